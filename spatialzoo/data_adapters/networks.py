"""Road networks from mileposts or from lines on a map. A site is the middle of its segment."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from spatialzoo.columns import as_table, label_column, numeric_column, refuse_rows
from spatialzoo.data_adapters.centre_lines import unbroken_lines
from spatialzoo.data_adapters.stretches import Stretches, rounding_error, rows_by
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.contiguity import HAIRLINE
from spatialzoo.geometry.coordinates import planar_points
from spatialzoo.geometry.labels import find
from spatialzoo.geometry.maps import as_map, labelled_map, with_shapes
from spatialzoo.geometry.network import RoadNetwork
from spatialzoo.geometry.projection import PLANAR, is_geographic
from spatialzoo.geometry.types import Crs


def network_from_mileposts(
    segments: pd.DataFrame,
    *,
    site: str,
    start: str,
    end: str,
    road: str | None = None,
    junctions: pd.DataFrame | None = None,
) -> RoadNetwork:
    """The network of segments that run from one milepost to another along their roads.

    Segments are neighbours if they meet end to start, or at a junction.

    Parameters
    ----------
    segments : pandas.DataFrame
        The segments. One may have a row for each year.
    site : str
        The column of their labels.
    start, end : str
        The columns of their mileposts.
    road : str, optional
        The column that names the road, if there are several.
    junctions : pandas.DataFrame, optional
        A row for each road at each junction, with the columns "junction" (a label), `road` and
        "position". Without it the roads are separate pieces.

    Returns
    -------
    RoadNetwork
        Its distances are in the unit of the mileposts, and run on through any gap in a road.
    """
    segments = as_table(segments, "The segments")
    extent = {name: numeric_column(segments, name) for name in (start, end)}
    roads = {} if road is None else {road: label_column(segments, road).to_numpy()}
    first = _first_rows(segments, site, extent | roads)
    segments, starts, ends = segments[first], extent[start][first], extent[end][first]
    remedy = "Mend the mileposts, or give each road and carriageway its own label in `road`."
    stretches = Stretches(segments, starts, ends, rows_by(segments, road), remedy)

    road_of = np.zeros(len(segments), dtype=int)
    for number, rows in enumerate(stretches.groups.values()):
        road_of[rows] = number
    pairs = stretches.consecutive()
    neighbours = pairs[starts[pairs[:, 1]] <= ends[pairs[:, 0]] + stretches.slack]

    stops = []
    if junctions is not None:
        if road is None:
            raise InputError("Junctions join roads. Name the `road` column of both tables.")
        junctions = as_table(junctions, "The junctions", allow_empty=True)
        junction = pd.factorize(label_column(junctions, "junction"))[0]
        at, names = numeric_column(junctions, "position"), label_column(junctions, road)
        line = find(pd.Index([key[0] for key in stretches.groups]), names)
        refuse_rows(junctions, line < 0, "The junction's road has no segments", "Mend or drop it.")
        stops = [pd.DataFrame({"line": line, "along": at, "junction": junction})]

        touching = [np.empty((0, 2), dtype=int)]
        for number in np.unique(line):
            rows, on_road = np.flatnonzero(line == number), np.flatnonzero(road_of == number)
            here = at[rows, None]
            beyond = np.maximum(starts[on_road] - here, here - ends[on_road])
            row, segment = np.nonzero(beyond <= stretches.slack)
            touching.append(np.column_stack([on_road[segment], junction[rows[row]]]))
        neighbours = np.vstack([neighbours, _meeting(*np.vstack(touching).T)])

    sites = pd.DataFrame({"line": road_of, "along": (starts + ends) / 2})
    return _network(label_column(segments, site), pd.concat([sites, *stops]), neighbours)


def network_from_lines(
    lines: pd.DataFrame, *, site: str, tolerance: float = 0, crs: Crs | None = None
) -> RoadNetwork:
    """The network of a map that has one line for each segment.

    Lines join, and are neighbours, where they share a vertex, so a bridge does not join the road
    below it. Longitude and latitude are projected to metres, with a warning.

    Parameters
    ----------
    lines : geopandas.GeoDataFrame
        The segments. One may have a row for each year.
    site : str
        The column of their labels.
    tolerance : float, default 0
        An end that shares no vertex is joined, at no distance, to every line that is this near.
    crs : str, int or pyproj.CRS, optional
        Replaces the one that the lines state. "planar" means that they are not in degrees.

    Returns
    -------
    RoadNetwork
        Its distances, like the tolerance, are in the unit of the coordinates.
    """
    lines = as_map(lines)
    if not isinstance(lines, pd.DataFrame):
        raise InputError("`lines` must be a GeoDataFrame. For a table, use network_from_mileposts.")
    if not 0 <= tolerance < np.inf:
        raise InputError(f"tolerance={tolerance!r} must be a distance of zero or more.")
    shapes = unbroken_lines(lines)
    first = _first_rows(lines, site, {"geometry": shapely.to_wkb(shapes)})

    points, line = shapely.get_coordinates(shapes[first], return_index=True)
    points = planar_points(points, crs=lines.crs if crs is None else crs).xy
    shapes = shapely.linestrings(points, indices=line)
    steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
    steps[np.diff(line, prepend=-1) > 0] = 0
    vertices = pd.DataFrame({"line": line, "along": pd.Series(steps).groupby(line).cumsum()})
    vertices["junction"] = np.unique(points, axis=0, return_inverse=True)[1]
    lengths = vertices.groupby("line")["along"].max().to_numpy()
    stops = vertices[vertices["junction"].duplicated(keep=False)]

    labels = label_column(lines, site)[first]
    is_end = (vertices["along"] == 0) | (vertices["along"] == lengths[line])
    loose = is_end & (vertices.groupby("junction")["line"].transform("nunique") == 1)
    reach = tolerance or HAIRLINE * np.ptp(points, axis=0).max()
    joins = _joins(vertices[loose], shapely.points(points[loose]), shapes, lengths, reach)
    if tolerance > 0:
        stops = pd.concat([stops, joins])
    elif len(joins):
        warn(
            f"Segments {listing(labels.iloc[np.unique(joins['line'])])} come within {reach:.2g} "
            "of each other at an end, but share no vertex, so they are not joined. To join them, "
            "give a distance as tolerance=."
        )

    sites = pd.DataFrame({"line": np.arange(len(shapes)), "along": lengths / 2})
    neighbours = _meeting(stops["line"].to_numpy(), stops["junction"].to_numpy())
    network = _network(labels, pd.concat([sites, stops]), neighbours)
    kept = labelled_map(lines[first], pd.Index(labels))
    if crs is not None and (crs != PLANAR or is_geographic(kept.crs)):
        kept = kept.set_crs(None if crs == PLANAR else crs, allow_override=True)
    return with_shapes(network, kept)


def _first_rows(table: pd.DataFrame, site: str, place: dict[str, np.ndarray]) -> np.ndarray:
    """Mark the first row of each site, whose other rows must agree on its place."""
    labels = label_column(table, site)
    if not len(table):
        raise InputError("The table has no rows. Give one for each segment.")
    first = ~labels.duplicated().to_numpy()
    repeat = pd.DataFrame({site: labels.to_numpy(), **place}).duplicated().to_numpy()
    remedy = f"Give each segment its own label in {site!r}."
    refuse_rows(table, ~first & ~repeat, "A site is in a second place", remedy)
    return first


def _joins(
    ends: pd.DataFrame, points: Any, shapes: np.ndarray, lengths: np.ndarray, tolerance: float
) -> pd.DataFrame:
    """The stops that tie each loose end to the nearest place on each line within reach."""
    end, line = shapely.STRtree(shapes).query(points, predicate="dwithin", distance=tolerance)
    other = line != ends["line"].to_numpy()[end]
    end, line = end[other], line[other]
    along = shapely.line_locate_point(shapes[line], points[end])
    # Two ends that overshoot each other must meet once, and not enclose a tiny loop.
    late = along > lengths[line] / 2
    tip = shapely.get_point(shapes[line], np.where(late, -1, 0))
    along = np.where(shapely.dwithin(tip, points[end], tolerance), late * lengths[line], along)
    return pd.concat([ends.iloc[end], ends.iloc[end].assign(line=line, along=along)])


def _meeting(sites: np.ndarray, junctions: np.ndarray) -> np.ndarray:
    """The pairs of sites that share a junction."""
    touching = pd.DataFrame({"site": sites, "junction": junctions})
    pairs = touching.merge(touching, on="junction")[["site_x", "site_y"]].to_numpy()
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _network(labels: pd.Series, stops: pd.DataFrame, neighbours: np.ndarray) -> RoadNetwork:
    """Link the stops on each line. The first stops are the sites, and the rest are junctions."""
    line, along = stops["line"].to_numpy(), stops["along"].to_numpy()
    order = np.lexsort((along, line))
    links = np.column_stack([order[:-1], order[1:]])[np.diff(line[order]) == 0]
    lengths = along[links[:, 1]] - along[links[:, 0]]

    same_place = links[lengths <= rounding_error(along)]
    if "junction" in stops:
        at_junction = np.arange(len(labels), len(stops))
        joined = _meeting(at_junction, stops["junction"].to_numpy()[at_junction])
        same_place = np.vstack([same_place, joined])
    merges = sparse.coo_array((np.ones(len(same_place)), same_place.T), shape=(len(stops),) * 2)
    node = csgraph.connected_components(merges, directed=False)[1]
    # A link that returns to its own node holds no site and shortens no route.
    useful = node[links[:, 0]] != node[links[:, 1]]
    return RoadNetwork(
        labels=labels.to_numpy(),
        nodes=node[: len(labels)],
        links=node[links[useful]],
        lengths=lengths[useful],
        neighbours=np.unique(np.sort(neighbours, axis=1), axis=0),
    )
