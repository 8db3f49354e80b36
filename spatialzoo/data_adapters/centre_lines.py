"""Shapes for what is known only by its distance along a road or a tunnel: linear referencing."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import as_table, numeric_column, refuse_rows
from spatialzoo.data_adapters.stretches import Rows, Stretches, rows_by, unshared
from spatialzoo.errors import InputError, warn
from spatialzoo.geometry.coordinates import planar_points
from spatialzoo.geometry.maps import as_map
from spatialzoo.geometry.projection import transform

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

LEAST_COVERED = 0.01  # of the lines; kilometres or miles that are read as metres cover a thousandth
LARGEST_STRETCH = 0.05  # of a tunnel's line, to fit it to the chainages, beyond which we warn
SHARPEST_MITRE = 0.2  # 1 + cos(turn), below which a corner's offset stops growing


def add_shapes(
    segments: pd.DataFrame,
    centre_lines: pd.DataFrame,
    *,
    position: str,
    length: float | str | None = None,
    road: str | None = None,
    start: str | None = None,
    end: str | None = None,
) -> "GeoDataFrame":
    """Give each segment its piece of the road's centre line, so that results can go on a map.

    Parameters
    ----------
    segments : pandas.DataFrame
        A row for each segment, or for each segment and year.
    centre_lines : geopandas.GeoDataFrame
        A line for each road, drawn in the direction in which its positions grow. With `start` and
        `end`, a road may come in several pieces.
    position : str
        The segments' column of the distance along the road. A segment is centred on it.
    length : float or str, optional
        The length of every segment, or the column of their lengths. By default, the usual
        distance between the positions on its road.
    road : str, optional
        The column, in both tables, that names the road.
    start, end : str, optional
        The lines' columns of the positions at their first and last vertices, between which
        positions are spread evenly. Without them a position is the distance from the first vertex,
        in the map's units, or in metres if those are degrees.

    Returns
    -------
    geopandas.GeoDataFrame
        The segments with `geometry`, in the CRS of the lines. A segment that overhangs the end of
        its line is cut short there.
    """
    segments, lines = as_table(segments, "The segments"), _Lines(centre_lines)
    if (start is None) != (end is None):
        raise InputError("Name both `start` and `end` of the centre lines, or neither.")
    first, last = np.zeros(len(lines.lengths)), lines.lengths
    if start is not None and end is not None:
        first, last = (numeric_column(lines.table, name) for name in (start, end))
        refuse_rows(lines.table, first == last, "The centre line ends where it starts", "Mend it.")
    remedy = "Name the `road` column, and the `start` and `end` of a road's several pieces."
    low, high = np.minimum(first, last), np.maximum(first, last)
    pieces = Stretches(lines.table, low, high, rows_by(lines.table, road), remedy)

    along, roads = numeric_column(segments, position), rows_by(segments, road)
    remedy = unshared(roads, pieces.groups) + (
        f"The lines run from {low.min():g} to {high.max():g}. Check the unit of {position!r}, or "
        "give the positions at the lines' ends as `start` and `end`."
    )
    off_line = pieces.containing(along, roads) < 0
    refuse_rows(segments, off_line, "No centre line reaches the segment", remedy)
    lengths, shapes = _lengths(segments, length, along, roads), np.empty(len(segments), object)
    covered = 0.0
    for key, rows in roads.items():
        ends = along[rows, None] + np.outer(lengths[rows], [-0.5, 0.5])
        distinct, which = np.unique(ends, axis=0, return_inverse=True)
        own, cut = pieces.groups[key], []
        for a, b in distinct:
            reached = own[(low[own] < b - pieces.slack) & (high[own] > a + pieces.slack)]
            shares = (np.array([[a], [b]]) - first[reached]) / (last - first)[reached]
            parts = [lines.cut(k, *share) for k, share in zip(reached, shares.T, strict=True)]
            cut.append(shapely.line_merge(shapely.MultiLineString(parts), directed=True))
        shapes[rows] = np.array(cut)[which]
        covered = max(covered, np.ptp(ends) / (high - low)[own].sum())
    if start is None and covered < LEAST_COVERED:
        warn(
            f"The segments cover only {covered:.2%} of their centre line. If {position!r} is not "
            "in the map's units, give the positions at the lines' ends as `start` and `end`."
        )
    return lines.with_shapes(segments, shapes)


def unrolled(
    cells: pd.DataFrame, centre_line: Any, rings: np.ndarray, widths: list[float]
) -> "GeoDataFrame":
    """A tunnel's cells as its lining laid flat along its line, with the vault in the middle.

    `rings` holds the chainages between the rings, and `widths` those of the faces from the left.
    """
    line = _Lines(centre_line)
    if len(line.lengths) != 1:
        raise InputError(f"`centre_line` has {len(line.lengths)} lines. Keep the tunnel's alone.")
    metres, span = line.lengths[0] * line.unit, rings[-1] - rings[0]
    if abs(metres / span - 1) > LARGEST_STRETCH:
        warn(
            f"The centre line is {metres:,.0f} m long, and the tunnel {span:,.0f}. The cells were "
            "spread evenly along the whole line. Check that it runs from one end of `extent` to "
            "the other."
        )
    shares = (rings - rings[0]) / span
    sides = (sum(widths) / 2 - np.cumsum([0, *widths])) / line.unit
    strips = [
        shapely.Polygon(np.vstack([line.cut(0, a, b, left), line.cut(0, a, b, right)[::-1]]))
        for a, b in pairwise(shares)
        for left, right in pairwise(sides)
    ]
    return line.with_shapes(cells, np.array(strips)[cells["cell"].to_numpy() - 1])


def _lengths(
    segments: pd.DataFrame, length: float | str | None, along: np.ndarray, roads: Rows
) -> np.ndarray:
    if length is None:
        lengths = np.full(len(segments), np.nan)
        for rows in roads.values():
            steps = np.diff(np.unique(along[rows]))
            lengths[rows] = np.median(steps) if len(steps) else np.nan
        refuse_rows(segments, np.isnan(lengths), "The road has one position", "Give `length`.")
        return lengths
    given = numeric_column(segments, length) if isinstance(length, str) else float(length)
    lengths = np.broadcast_to(given, along.shape)
    usable = np.isfinite(lengths) & (lengths > 0)
    refuse_rows(segments, ~usable, "The length is not positive", "Mend it or drop the row.")
    return lengths


def unbroken_lines(lines: Any) -> np.ndarray:
    """A map's shapes as single lines. One that is stored in parts keeps its direction if it can."""
    shapes = np.array(lines.geometry)
    for directed in (True, False):
        in_parts = shapely.get_type_id(shapes) == shapely.GeometryType.MULTILINESTRING
        shapes[in_parts] = shapely.line_merge(shapes[in_parts], directed=directed)
    single = shapely.get_type_id(shapes) == shapely.GeometryType.LINESTRING
    usable = single & (shapely.length(shapes) > 0) & shapely.is_valid(shapes)
    remedy = "Split it into unbroken lines, or drop the row."
    refuse_rows(lines, ~usable, "The geometry is not one line of some length", remedy)
    return shapes


class _Lines:
    """A map of lines in a plane, with the distance along its line to each vertex."""

    def __init__(self, lines: Any) -> None:
        self.table = as_map(lines)
        if self.table is None or not len(self.table):
            raise InputError("The centre line must be a map with a line in it.")
        self.table = self.table.to_frame() if self.table.ndim == 1 else self.table
        shapes, crs = shapely.remove_repeated_points(unbroken_lines(self.table)), self.table.crs
        points, self._plane = planar_points(shapely.get_coordinates(shapes), crs=crs)
        is_projected = crs is not None and crs.is_projected
        self.unit = crs.axis_info[0].unit_conversion_factor if is_projected else 1.0  # in metres
        ends = shapely.get_num_coordinates(shapes).cumsum()[:-1]
        self._vertices = np.split(points @ [1, 1j], ends)
        self._along = [np.r_[0, np.abs(np.diff(z)).cumsum()] for z in self._vertices]
        self._lefts = list(map(_mitres, self._vertices))
        self.lengths = np.array([along[-1] for along in self._along])

    def cut(self, line: int, start: float, end: float, left: float = 0.0) -> np.ndarray:
        """The vertices between two shares of a line's length, moved so far to its left."""
        along = self._along[line]
        a, b = np.clip([start, end], 0, 1) * along[-1]
        inner = along[along.searchsorted(min(a, b), "right") : along.searchsorted(max(a, b))]
        stops = np.r_[a, inner if a < b else inner[::-1], b]
        z = np.interp(stops, along, self._vertices[line])
        if left:
            z += left * np.interp(stops, along, self._lefts[line])
        return np.column_stack([z.real, z.imag])

    def with_shapes(self, table: pd.DataFrame, shapes: np.ndarray) -> "GeoDataFrame":
        """The table with shapes from the plane, in the CRS that the lines came in."""
        import geopandas  # slow to import

        if "geometry" in table.columns:
            raise InputError("The table already has a column 'geometry'. Rename or drop it.")
        shapes = shapely.transform(shapes, lambda xy: transform(xy, self._plane, self.table.crs))
        return geopandas.GeoDataFrame(table, geometry=shapes, crs=self.table.crs)


def _mitres(vertices: np.ndarray) -> np.ndarray:
    """At each vertex, the step that leads one unit to the left of both of its sides."""
    normals = 1j * np.sign(np.diff(vertices))
    before, after = np.r_[normals[:1], normals], np.r_[normals, normals[-1:]]
    return (before + after) / np.maximum(1 + (before * after.conj()).real, SHARPEST_MITRE)
