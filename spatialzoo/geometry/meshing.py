"""Make a mesh from points, polygons or both."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.coordinates import planar_domain, planar_points
from spatialzoo.geometry.initial_vertices import (
    ROW_HEIGHT,
    lattice,
    nested_lattice,
    rim_around,
    simplified,
    thinned,
)
from spatialzoo.geometry.mesh import Mesh
from spatialzoo.geometry.projection import PLANAR
from spatialzoo.geometry.refinement import MAX_NODES, refined_triangulation
from spatialzoo.geometry.triangles import smallest_angles
from spatialzoo.geometry.types import Crs, Points, Shapes

MAX_ANGLE = 30  # refinement need not end beyond this
# With so many nodes over the study area and along its boundary, a default fit stays quick.
DEFAULT_INNER_NODES, DEFAULT_SHORE_NODES = 900, 1200
DEFAULT_MARGIN = 0.3  # of the study area's diameter, as a guess at the field's range
OUTER_COARSENING = 3  # of the edge in the margin, which only keeps the boundary away
SHORTEST_EDGE = 1 / 16  # of the boundary's detail, at which refinement stops
SLACK = 0.01  # in comparisons of lengths, which the frame has rounded
FINEST = 2.0**-20  # the smallest detail kept, as a share of the data's width
# The lattice's step over the longest edge. Below √3/2, a node added among its triangles makes no
# edge too long, so mending a seam does not spread.
STEP = 0.85


def make_mesh(
    points: Points | None = None,
    *,
    coords: Sequence[str] | None = None,
    domain: Shapes | None = None,
    edge: float | None = None,
    site_edge: float | None = None,
    outer_edge: float | None = None,
    margin: float | None = None,
    cutoff: float | None = None,
    min_angle: float = 21.0,
    crs: Crs | None = None,
) -> Mesh:
    """A mesh that is fine over the points and the domain, and coarse in a margin around them.

    Edges follow the domain's boundary, and its holes and bays are meshed too, as the barrier model
    needs. Lengths are in the units of the coordinates, or in metres if those were degrees. The
    defaults come from the data and give about 500 to 3,000 nodes.

    Parameters
    ----------
    points : pandas.DataFrame, geopandas.GeoDataFrame or array_like, optional
        The sites: a table, a map of points, or an array with two columns.
    coords : (str, str), optional
        The table's columns of x and y.
    domain : shapely.Geometry, GeoSeries, GeoDataFrame or path, optional
        Polygons, or a map file of them.
    edge : float, optional
        The longest edge over the domain or, without one, over the convex hull of the points.
        Aim for a fifth of the field's range or less.
    site_edge : float, optional
        The usual edge where points lie close together: `edge` is halved around them until it is
        this short, or is half the distance between them. That suits clusters and transects.
    outer_edge : float, optional
        The longest edge elsewhere.
    margin : float, optional
        The least distance from the data to the rim of the mesh. Aim for the field's range.
        With 0 the mesh is the domain itself, holes left open, or else the convex hull.
    cutoff : float, optional
        The size of detail to ignore. A point becomes a node unless it is this close to the
        boundary or to a point that did. The boundary may move this far, and islands that are
        smaller across get no edges of their own.
    min_angle : float, default 21
        The smallest angle of a triangle, in degrees, up to 30. It cannot hold beside sharper
        corners of the domain, or in gaps much narrower than `cutoff`.
    crs : str, int or pyproj.CRS, optional
        The CRS of input that states none, or "planar" to say that it is not in degrees.

    Returns
    -------
    Mesh
        The triangles, and the plane in which they lie.
    """
    _check_settings(
        min_angle,
        edge=edge,
        site_edge=site_edge,
        outer_edge=outer_edge,
        margin=margin,
        cutoff=cutoff,
    )
    xy, polygon, plane = _read(points, coords, domain, crs)
    frame = _Frame.around(np.concatenate([xy, shapely.get_coordinates(polygon)]), margin)

    sites, site_rows = _sorted_sites(frame, xy)
    region = shapely.transform(polygon, frame.inward)
    region = shapely.set_precision(region, frame.grid).normalize()
    if region.is_empty and not polygon.is_empty:
        raise InputError("The domain is too thin or small beside the points. Check their units.")
    strays = sites[~shapely.intersects_xy(region, *sites.T)]
    study = shapely.GeometryCollection([region, shapely.multipoints(strays).convex_hull])
    sizes = _choose_sizes(study, *map(frame.length, (edge, site_edge, outer_edge, margin)))

    unit_cutoff = frame.length(cutoff)
    shore, rim = _outlines(region, study, sizes, unit_cutoff)
    _refuse_too_many_nodes(study, rim, sizes, frame)
    lines = shapely.union_all(
        [
            shore.boundary.segmentize(STEP * sizes.edge) if shore else None,
            rim.boundary.segmentize(STEP * _rim_edge(sizes)),
        ]
    )
    chosen = _sites_as_nodes(sites, lines, rim, study, sizes, unit_cutoff)
    followed = rim if margin == 0 else shore
    shortest = _shortest_edge(followed, sizes.site_edge, unit_cutoff)
    near = nested_lattice(sites, STEP * sizes.edge, sizes.halvings)
    vertices, triangles = _triangulate(
        lines, sites[chosen], near, rim, study, sizes, min_angle, shortest
    )
    _warn_of_small_angles(vertices[triangles], followed, sizes.edge / 2, min_angle, frame)

    _, site_nodes = KDTree(vertices).query(sites[chosen])
    vertices = frame.outward(vertices)
    vertices[site_nodes] = xy[site_rows[chosen]]
    mesh = Mesh(vertices, triangles, plane)
    if margin == 0 and not (covered := mesh.contains(xy)).all():
        raise InputError(
            f"With margin=0 the mesh ends at the domain's boundary, and leaves out the points at "
            f"positions {listing(np.flatnonzero(~covered))}. Give a margin, or a smaller cutoff."
        )
    return mesh


@dataclass(frozen=True)
class _Frame:
    """Coordinates in which the data are one wide, and lie on a grid.

    Metres and kilometres round to the same numbers here, so they break every tie the same way.
    """

    origin: np.ndarray
    width: float
    grid: float

    @classmethod
    def around(cls, xy: np.ndarray, margin: float | None) -> "_Frame":
        width = float(np.ptp(xy, axis=0).max()) if len(xy) else 0.0
        if width == 0:
            raise InputError("A mesh needs points at two places or more, or a domain.")
        # With no margin the rim is the user's own boundary, which must not visibly move.
        return cls(xy.min(axis=0), width, 2.0**-36 if margin == 0 else FINEST / 16)

    def inward(self, xy: np.ndarray) -> np.ndarray:
        return (xy - self.origin) / self.width

    def outward(self, xy: np.ndarray) -> np.ndarray:
        return xy * self.width + self.origin

    def rounded(self, values: Any) -> Any:
        return np.round(values / self.grid) * self.grid

    def length(self, value: float | None) -> float | None:
        return value and max(float(self.rounded(value / self.width)), self.grid)


@dataclass(frozen=True)
class _Sizes:
    edge: float
    outer_edge: float
    margin: float
    halvings: int  # of the edge, on the way to a site

    @property
    def site_edge(self) -> float:
        return self.edge / 2**self.halvings


def _check_settings(min_angle: Any, **lengths: Any) -> None:
    for name, value in lengths.items():
        zero_allowed = name in {"margin", "cutoff"}
        if value is None or (zero_allowed and isinstance(value, Real) and value == 0):
            continue
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            wanted = "zero or more" if zero_allowed else "above zero"
            raise InputError(f"{name}={value!r} is not a length. Give one number, {wanted}.")
    if not (isinstance(min_angle, Real) and 0 <= float(min_angle) <= MAX_ANGLE):
        raise InputError(f"min_angle={min_angle!r} cannot be met. Give 0 to {MAX_ANGLE} degrees.")
    if (lengths["outer_edge"] or np.inf) < (lengths["edge"] or 0):
        raise InputError("outer_edge is shorter than edge. Make it at least as long.")


def _read(points: Any, coords: Any, domain: Any, crs: Any) -> tuple[np.ndarray, Any, str]:
    """The points and the domain in one plane. Either may be empty."""
    xy, polygon, plane = np.empty((0, 2)), shapely.Polygon(), None
    if points is not None:
        xy, plane = planar_points(points, coords, crs=crs)
    if domain is not None:
        polygon, plane = planar_domain(domain, crs=crs, to_crs=plane)
    if polygon and len(xy) and not polygon.envelope.intersects(shapely.box(*xy.min(0), *xy.max(0))):
        raise InputError(
            f"The points, such as {tuple(xy[0].tolist())}, are nowhere near the domain, whose "
            f"bounds are {polygon.bounds}. Check that x comes first, and give the crs of both."
        )
    return xy, polygon, plane or PLANAR


def _sorted_sites(frame: _Frame, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in the frame, in an order of their own, and a row of `xy` for each."""
    sites = frame.rounded(frame.inward(xy))
    order = np.lexsort((*xy.T, *sites.T))
    rows = order[np.diff(sites[order], axis=0, prepend=np.nan).any(axis=1)]
    return sites[rows], rows


def _choose_sizes(
    study: Any,
    edge: float | None,
    site_edge: float | None,
    outer_edge: float | None,
    margin: float | None,
) -> _Sizes:
    if margin is None:
        margin = DEFAULT_MARGIN * 2 * shapely.minimum_bounding_radius(study)
    if edge is None:
        edge = min(edge_for(study, DEFAULT_INNER_NODES), outer_edge or np.inf)
    halvings = np.ceil(np.log2(edge / max(site_edge or edge, FINEST)) - SLACK)
    outer_edge = outer_edge or max(OUTER_COARSENING * edge, margin / 3)
    return _Sizes(edge, outer_edge, margin, max(int(halvings), 0))


def edge_for(shape: Any, nodes: float) -> float:
    """The edge that covers a shapely geometry with about so many nodes."""
    # Solve nodes = a / edge² + b / edge. The second term rules along a road or a long shore.
    girth = shape.envelope.length
    a, b = _lattice_nodes(shape.area, 1.0), np.clip(1.5 * shape.length, 2 * girth, 8 * girth)
    return (b + np.sqrt(b**2 + 4 * a * nodes)) / (2 * nodes)


def _rim_edge(sizes: _Sizes) -> float:
    """The longest edge on the rim, which is short if the rim is close to the fine triangles."""
    return sizes.edge if sizes.margin <= sizes.edge else sizes.outer_edge


def _outlines(region: Any, study: Any, sizes: _Sizes, cutoff: float | None) -> tuple[Any, Any]:
    """The polygon whose boundary the edges follow within the mesh, and the one that it fills."""
    if region and cutoff and cutoff >= 2 * shapely.minimum_bounding_radius(region):
        raise InputError("cutoff is wider than the whole domain. Lower cutoff, or check its units.")
    if sizes.margin == 0:
        rim = simplified(region, cutoff or FINEST) if region else study.convex_hull
        if rim.area < FINEST:
            raise InputError("There is no area to mesh. Give a margin, or a smaller cutoff.")
        return shapely.Polygon(), rim
    rim = rim_around(study, sizes.margin + FINEST)
    if cutoff is not None:
        return simplified(region, max(cutoff, FINEST)), rim
    # A finer mesh can afford a finer shore.
    allowed = max(DEFAULT_SHORE_NODES, _lattice_nodes(study.area, sizes.edge) / 2)
    for share in 2.0 ** np.arange(-3, 0.5, 0.5):
        shore = simplified(region, share * min(sizes.edge, 0.1))
        if shapely.get_num_coordinates(shore) <= allowed:
            break
    return shore, rim


def _lattice_nodes(area: float, edge: float) -> float:
    return area / (ROW_HEIGHT * (STEP * edge) ** 2)


def _refuse_too_many_nodes(study: Any, rim: Any, sizes: _Sizes, frame: _Frame) -> None:
    inner = _lattice_nodes(study.area + study.length * sizes.edge, sizes.edge)
    outer = _lattice_nodes(max(rim.area - study.area, 0), sizes.outer_edge)
    if inner + outer > MAX_NODES:
        remedy = "Raise edge" if inner > outer else "Raise outer_edge or lower margin"
        raise InputError(
            f"These settings would give at least {inner + outer:,.0f} nodes, and the limit is "
            f"{MAX_NODES:,}. {remedy}. Lengths are in the units of the coordinates (metres, if "
            f"those were degrees), in which the data are {frame.width:.6g} wide."
        )


def _sites_as_nodes(
    sites: np.ndarray, lines: Any, rim: Any, study: Any, sizes: _Sizes, cutoff: float | None
) -> np.ndarray:
    """The indices of the sites that become nodes."""
    apart = sizes.edge / 3 if cutoff is None else max(cutoff, FINEST)
    shapely.prepare(lines)
    clear = ~shapely.dwithin(lines, shapely.points(sites), apart)
    clear = np.flatnonzero(clear & shapely.contains_xy(rim, *sites.T))
    chosen = clear[thinned(sites[clear], apart)]
    # Crowded sites would multiply the nodes, where the plain lattice serves as well.
    crowded = len(chosen) > max(DEFAULT_INNER_NODES, _lattice_nodes(study.area, sizes.edge)) / 3
    # A lattice that is halved around the sites is more accurate if they leave it regular.
    return chosen[:0] if cutoff is None and (crowded or sizes.halvings) else chosen


def _shortest_edge(shore: Any, edge: float, cutoff: float | None) -> float:
    """Where refinement stops, since a sliver or a sharp corner would take ever more nodes."""
    if shore.is_empty:
        return FINEST / 2
    detail = edge / 2 if cutoff is None else np.clip(cutoff, edge / 30, edge)
    return max(detail * SHORTEST_EDGE, FINEST / 2)


def _triangulate(
    lines: Any,
    sites: np.ndarray,
    near_sites: np.ndarray,
    rim: Any,
    study: Any,
    sizes: _Sizes,
    min_angle: float,
    shortest: float,
) -> tuple[np.ndarray, np.ndarray]:
    step, outer_step = STEP * sizes.edge, STEP * sizes.outer_edge
    # Wide enough to reach the far side of every triangle that touches the study area.
    fine = study.buffer(0.95 * sizes.edge, quad_segs=2)
    padded = fine.buffer(sizes.edge / 4, quad_segs=2)
    inner = lattice(padded.intersection(rim), step)
    outer = lattice(
        rim.buffer(-outer_step / 2).difference(padded.buffer(outer_step / 2)), outer_step
    )
    seeds = np.concatenate([inner, outer, near_sites[shapely.contains_xy(rim, *near_sites.T)]])
    clearance = np.full(len(seeds), step / 2)
    if len(near_sites):
        clearance = np.minimum(clearance, KDTree(seeds).query(seeds, [2])[0][:, 0] / 2)
    clear = ~shapely.dwithin(lines, shapely.points(seeds), clearance)
    seeds = seeds[clear & (KDTree(sites).query(seeds)[0] > clearance)]
    shapely.prepare(fine)

    def too_long(ends: np.ndarray) -> np.ndarray:
        length = np.hypot(*(ends[:, 0] - ends[:, 1]).T) * (1 + SLACK)
        split = length > sizes.edge
        touches_fine = shapely.intersects(fine, shapely.linestrings(ends[split]))
        split[split] = touches_fine | (length[split] > sizes.outer_edge)
        return split

    return refined_triangulation(
        lines,
        np.concatenate([sites, seeds]),
        too_long=too_long,
        min_angle=min_angle * 1.001,  # so that rounding leaves no angle just below the limit
        shortest=shortest,
        with_holes=sizes.margin == 0,
    )


def _warn_of_small_angles(
    corners: np.ndarray, shore: Any, reach: float, min_angle: float, frame: _Frame
) -> None:
    """Warn of thin triangles, except within `reach` of the shore, whose shape can force them."""
    thin = corners[smallest_angles(corners) < min_angle]
    boundary = shore.boundary
    shapely.prepare(boundary)
    thin = thin[~shapely.dwithin(boundary, shapely.polygons(thin), reach)]
    if len(thin):
        x, y = frame.outward(thin[0, 0])
        warn(
            f"Angles fall below min_angle={min_angle:g} in {len(thin):,} of the triangles, as near "
            f"({x:.8g}, {y:.8g}), where points or shores are very close. Raise cutoff, or lower "
            "min_angle."
        )
