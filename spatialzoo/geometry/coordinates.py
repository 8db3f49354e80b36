"""Points and polygons in a plane, from tables, maps and files.

Both readers take `crs`, the system of input that states none, and `to_crs`, the system that an
earlier call returned. Domains and later predictions pass that on, so that all share one plane.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import as_table, is_table, numeric_column, refuse_rows
from spatialzoo.errors import InputError, warn
from spatialzoo.geometry.projection import PLANAR, choose_plane, is_geographic, transform

# A side that is straight in degrees is curved in the plane, so it is projected in pieces.
LONGEST_SIDE_IN_DEGREES = 0.1
LOCAL_REACH = 5  # coordinates this near to (0, 0), which is at sea, are hardly degrees


class PlanarPoints(NamedTuple):
    """One row of x and y for each input row, and their CRS as text ("planar" if it is unknown)."""

    xy: np.ndarray
    crs: str


class PlanarDomain(NamedTuple):
    """A polygon or multipolygon, and its CRS as text ("planar" if it is unknown)."""

    polygon: Any
    crs: str


def planar_points(
    data: Any, coords: Any = None, *, crs: Any = None, to_crs: str | None = None
) -> PlanarPoints:
    """Planar coordinates of the rows of `data`, in their order.

    Parameters
    ----------
    data
        A table, a GeoDataFrame or GeoSeries of points, or an array of two columns.
    coords
        The names of the table's x and y columns, longitude first. If they repeat a map's own
        coordinates, they have its CRS.
    crs
        The CRS of data that state none, such as "EPSG:4326". With "planar" the numbers are
        never taken for degrees, whatever the data state.
    to_crs
        The CRS that an earlier call returned. Without it, degrees are projected to metres.
    """
    data = as_table(data, "The points", allow_empty=True) if is_table(data) else data
    if coords is None and _is_map(data):
        shapes = _shapes(data, {"Point"}, "a point", "Use centroids, or name columns in coords=.")
        xy = coordinate_array(shapely.get_coordinates(shapes), data.index)
        source = _source_crs(data.crs, crs)
    else:
        if coords is None and isinstance(data, pd.DataFrame) and data.shape[1] != 2:
            raise InputError('Name the two columns of coordinates, as in coords=("x", "y").')
        xy = coordinate_array(data) if coords is None else _named_columns(data, coords)
        source = crs if to_crs == PLANAR else crs_of_columns(data, coords, crs)
    if source is None and to_crs != PLANAR:
        _warn_of_degrees(xy, "The coordinates", () if coords is None else coords)
    plane = choose_plane(xy, source, to_crs)
    xy = transform(xy, source, plane)
    rows = pd.DataFrame(index=_row_labels(data, len(xy)))
    problem = f"The coordinates cannot be projected to {plane}"
    refuse_rows(rows, ~np.isfinite(xy).all(axis=1), problem, "Check them and their CRS.")
    return PlanarPoints(xy, plane)


def crs_of_columns(data: Any, coords: Any, crs: Any) -> Any:
    """`crs` or, failing that, a map's own if the columns `coords` lie where its shapes do."""
    is_map = _is_map(data) and getattr(data, "active_geometry_name", None) is not None
    if crs is not None or coords is None or not is_map or data.crs is None or not len(data):
        return crs
    xy, (low, high) = _named_columns(data, coords), data.total_bounds.reshape(2, 2)
    slack = (high - low).max() / 10 + 1e-5 * np.abs(high).max()  # for rounded columns
    return data.crs.to_string() if ((low - slack <= xy) & (xy <= high + slack)).all() else None


def planar_domain(domain: Any, *, crs: Any = None, to_crs: str | None = None) -> PlanarDomain:
    """The union of the polygons in a shapely geometry, GeoSeries, GeoDataFrame or map file.

    `crs` and `to_crs` are as in `planar_points`. A GeoJSON file with no "crs" member states no
    CRS: it is not taken for degrees unless `crs` says so.
    """
    if isinstance(domain, str | os.PathLike):
        domain = _read_map(Path(domain))
    if isinstance(domain, shapely.Geometry):
        table, source = pd.DataFrame({"geometry": [domain]}), crs
    elif _is_map(domain):
        table, source = domain, _source_crs(domain.crs, crs)
    else:
        raise InputError(
            "The domain must be a shapely polygon, a GeoSeries, a GeoDataFrame or the path of a "
            f"map file, not a {type(domain).__name__}. shapely.Polygon(corners) makes one."
        )
    if not len(table):
        raise InputError("The domain has no rows. Give at least one polygon.")
    shapes = _shapes(table, {"Polygon", "MultiPolygon"}, "a polygon", "Keep only polygons.")
    _refuse_invalid(table, shapes)

    corners = shapely.get_coordinates(shapes)
    if source is None and to_crs != PLANAR:
        _warn_of_degrees(corners, "The domain's coordinates")
    plane = choose_plane(corners, source, to_crs)
    # Joining first keeps shared borders from parting when they are projected.
    polygon = shapely.force_2d(shapely.union_all(shapes))
    if is_geographic(source):
        polygon = shapely.segmentize(polygon, LONGEST_SIDE_IN_DEGREES)
    polygon = shapely.transform(polygon, lambda xy: transform(xy, source, plane))
    if not np.isfinite(shapely.get_coordinates(polygon)).all():
        raise InputError(f"The domain cannot be projected to {plane}. Clip it to the study area.")
    if not polygon.is_valid:  # rings that touched can cross by a rounding error
        polygon = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    return PlanarDomain(polygon, plane)


def coordinate_array(points: Any, labels: Any = None) -> np.ndarray:
    """Points as finite floats of shape (n, 2). Errors name them by `labels`, or by position."""
    try:
        xy = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Points must be numbers, in two columns: x and y.") from None
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise InputError(f"Points must have two columns, x and y, but their shape is {xy.shape}.")
    if labels is not None and len(labels) != len(xy):
        raise InputError(f"There are {len(labels)} labels for {len(xy)} points. Give one for each.")
    if not np.isfinite(xy).all():
        names = points.columns.map(str) if isinstance(points, pd.DataFrame) else ["x", "y"]
        index = _row_labels(points, len(xy)) if labels is None else labels
        _named_columns(pd.DataFrame(xy, index=index, columns=names), names)
    return xy


def _row_labels(data: Any, count: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else pd.RangeIndex(count)


def _named_columns(table: pd.DataFrame, coords: Any) -> np.ndarray:
    if np.shape(coords) != (2,) or coords[0] == coords[1]:
        raise InputError(f'coords must name two different columns, as ("x", "y"), not {coords!r}.')
    return np.column_stack([numeric_column(table, name) for name in coords])


def _is_map(data: Any) -> bool:
    """Whether this is a GeoDataFrame or GeoSeries, found without importing geopandas."""
    return hasattr(type(data), "to_crs")


def _source_crs(stated: Any, given: Any) -> Any:
    if stated is None or (isinstance(given, str) and given == PLANAR and stated.is_geographic):
        return given
    return stated


def _shapes(table: Any, kinds: set[str], noun: str, remedy: str) -> np.ndarray:
    """The geometries of a map, all present and of the right kind."""
    shapes = np.asarray(table.geometry)
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    refuse_rows(table, absent, "The geometry is missing", "Fill it in or drop the row.")
    allowed = [shapely.GeometryType[kind.upper()] for kind in kinds]
    wrong = ~np.isin(shapely.get_type_id(shapes), allowed)
    refuse_rows(table, wrong, f"The geometry is not {noun}", remedy)
    return shapes


def _refuse_invalid(table: Any, shapes: np.ndarray) -> None:
    invalid = ~shapely.is_valid(shapes)
    if invalid.any():
        problem = f"The polygon is invalid ({shapely.is_valid_reason(shapes[invalid][0])})"
        refuse_rows(table, invalid, problem, 'Mend it with make_valid(method="structure").')


def _read_map(path: Path) -> Any:
    import geopandas

    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}. Check the path of the domain.")
    try:
        frame = geopandas.read_file(path)
    except RuntimeError as error:
        raise InputError(f"{path.name} cannot be read as a map: {error}") from error
    if not _is_map(frame):
        raise InputError(f"{path.name} holds no geometry. Use GeoJSON, GeoPackage or a shapefile.")
    # The reader labels every GeoJSON as degrees, whether or not the file says so.
    if path.suffix.lower() in {".geojson", ".json"} and not json.loads(path.read_bytes()).get(
        "crs"
    ):
        return frame.set_crs(None, allow_override=True)
    return frame


def _warn_of_degrees(xy: np.ndarray, subject: str, names: Any = ()) -> None:
    """Warn of numbers that fit on a globe, unless they plainly belong to a local frame."""
    if not len(xy):
        return
    low, high = xy.min(axis=0), xy.max(axis=0)
    if (low < (-180, -90)).any() or (high > (360, 90)).any():
        return
    named_as_degrees = any(name.lower().startswith(("lon", "lng", "lat")) for name in names)
    starts_at_origin = (np.abs(low) <= (high - low).max() / 4).all()
    local_frame = starts_at_origin or np.abs(xy).max() <= LOCAL_REACH
    if named_as_degrees or not local_frame:
        warn(
            f"{subject} look like longitude and latitude, but have no CRS and are used as they "
            'are. If they are degrees, pass crs="EPSG:4326" to have them projected; if they are '
            'not, crs="planar" silences this warning.'
        )
