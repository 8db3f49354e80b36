"""Shapes as plain paths in a plane, for the browser's map and the printed one."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from spatialzoo.geometry.projection import DEGREES, transform

if TYPE_CHECKING:
    from geopandas import GeoSeries

POINT, LINE, POLYGON = range(3)
WORLD = 256  # the width of the one tile at zoom 0, in which Leaflet counts
EQUATOR = 40_075_016.686  # metres
LATTICE = 200_000  # steps across the map, to which coordinates are rounded
MOST_VERTICES = 400_000


class Outlines(NamedTuple):
    """A point of the map is at `origin` + `unit` × `xy`, with north up."""

    kind: np.ndarray  # of each shape; −1 if it is missing
    owner: np.ndarray  # the shape of each path
    lengths: np.ndarray  # of each path
    xy: np.ndarray  # whole numbers
    anchors: np.ndarray  # a point on each shape, likewise
    origin: np.ndarray
    unit: float
    metres: float | None  # in one of the map's units, at its middle

    def paths(self) -> list[np.ndarray]:
        return np.split(self.xy, self.lengths.cumsum()[:-1])


def outlines_of(shapes: "GeoSeries", for_tiles: bool) -> Outlines:
    """In the shapes' own plane, or in Web Mercator if they are in degrees or lie on tiles."""
    given, crs, metres = shapely.force_2d(shapes.to_numpy()), shapes.crs, None
    xy = shapely.get_coordinates(given)
    if crs is not None and (for_tiles or crs.is_geographic):
        longitude, latitude = transform(xy, crs, DEGREES).T
        longitude = min(longitude, longitude % 360, key=lambda x: np.ptp(x).round(6))
        latitude = np.radians(latitude.clip(-85, 85))
        xy = WORLD * np.c_[longitude / 360 + 0.5, np.arcsinh(np.tan(latitude)) / (2 * np.pi) - 0.5]
        metres = EQUATOR / WORLD * np.cos((latitude.min() + latitude.max()) / 2)
    else:
        scale = (np.ptp(xy, axis=0).max() or 1) / WORLD
        xy = (xy - xy.min(axis=0)) / scale
        metres = None if crs is None else scale * crs.axis_info[0].unit_conversion_factor
    origin, unit = xy.min(axis=0), (np.ptp(xy, axis=0).max() or 1e-3) / LATTICE
    placed = shapely.set_coordinates(given.copy(), (xy - origin) / unit)

    # Detail that no screen would show is dropped, and more if the page would be slow.
    for tolerance in (4, 16, 64, 256):
        drawn = shapely.simplify(placed, tolerance)
        if shapely.get_num_coordinates(drawn).sum() <= MOST_VERTICES:
            break
    kind, (parts, owner) = (
        shapely.get_dimensions(drawn),
        shapely.get_parts(drawn, return_index=True),
    )
    parts, within = shapely.get_parts(parts, return_index=True)  # a collection's may have parts
    owner = owner[within]
    kept = (shapely.get_dimensions(parts) == kind[owner]) & ~shapely.is_empty(parts)
    parts, owner = shapely.orient_polygons(parts[kept]), owner[kept]
    rings, of = shapely.get_rings(parts, return_index=True)
    flat = kind[owner] != POLYGON
    paths, owner = np.r_[rings, parts[flat]], np.r_[owner[of], owner[flat]]

    anchors = shapely.point_on_surface(drawn)
    lines = np.isin(shapely.get_type_id(drawn), (1, 5))
    anchors[lines] = shapely.line_interpolate_point(drawn[lines], 0.5, normalized=True)
    points, at = shapely.get_coordinates(anchors, return_index=True)
    anchors = np.zeros((len(drawn), 2), int)
    anchors[at] = np.rint(points)
    xy, lengths = np.rint(shapely.get_coordinates(paths)), shapely.get_num_coordinates(paths)
    return Outlines(kind, owner, lengths, xy.astype(int), anchors, origin, float(unit), metres)
