"""The outlines and first nodes from which a mesh is grown."""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

RIM_SIDES = 24  # a polygon of so many lies within 1% of its circle
ROW_HEIGHT = np.sqrt(3) / 2  # of a lattice of equilateral triangles with unit sides


def rim_around(shape: Any, margin: float) -> Any:
    """A convex polygon whose sides are each `margin` away from the shape.

    Unlike a buffer it never cuts the margin short, and has no tiny sides to force tiny triangles.
    """
    angles = np.linspace(0, 2 * np.pi, RIM_SIDES, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    reach = (shapely.get_coordinates(shape.convex_hull) @ normals.T).max(axis=0) + margin
    neighbours = np.column_stack([np.arange(RIM_SIDES), np.roll(np.arange(RIM_SIDES), -1)])
    return shapely.Polygon(np.linalg.solve(normals[neighbours], reach[neighbours, None])[..., 0])


def simplified(domain: Any, cutoff: float) -> Any:
    """The domain without detail below `cutoff`. Long walls and channels stay, however thin."""

    def is_wide(shape: Any) -> bool:
        return 2 * shapely.minimum_bounding_radius(shape) >= cutoff

    parts = [
        shapely.Polygon(part.exterior, [hole for hole in part.interiors if is_wide(hole)])
        for part in shapely.get_parts(domain)
        if is_wide(part)
    ]
    return shapely.simplify(shapely.MultiPolygon(parts), cutoff / 2, preserve_topology=True)


def thinned(xy: np.ndarray, cutoff: float) -> np.ndarray:
    """Positions of points more than `cutoff` apart, such that every other is within it of one."""
    tree = KDTree(xy, balanced_tree=False)
    kept = np.ones(len(xy), dtype=bool)
    for position in range(len(xy)):
        if kept[position]:
            kept[tree.query_ball_point(xy[position], cutoff)] = False
            kept[position] = True
    return np.flatnonzero(kept)


def nested_lattice(sites: np.ndarray, step: float, halvings: int) -> np.ndarray:
    """The nodes to add to `lattice` for its step to halve so many times around the sites.

    The halving stops at a site that has no other within two steps, since it could show no more.
    """
    to_plane = np.array([[1, 0], [0.5, ROW_HEIGHT]])
    around = np.array([(0, 0), (1, 0), (0, 1), (-1, 1), (-1, 0), (0, -1), (1, -1)])
    gaps = KDTree(sites).query(sites, [2])[0][:, 0]
    nodes = [np.empty((0, 2))]
    for level in range(1, halvings + 1):
        basis = to_plane * step / 2**level
        close = sites[gaps < 2 * step / 2**level]
        nearest = np.unique(np.rint(close @ np.linalg.inv(basis)), axis=0)
        rings = np.unique((nearest[:, None] + around).reshape(-1, 2), axis=0)
        nodes.append(rings[(rings % 2).any(axis=1)] @ basis)  # the coarser lattice has the others
    return np.concatenate(nodes)


def lattice(region: Any, step: float) -> np.ndarray:
    """The nodes of an equilateral lattice that fall in the region.

    Rows are clipped before they are filled, so a thin region costs little however it lies.
    """
    if region.is_empty:
        return np.empty((0, 2))
    west, south, east, north = region.bounds
    height = ROW_HEIGHT * step
    levels = np.arange(np.floor(south / height), np.ceil(north / height) + 1) * height
    rows = shapely.MultiLineString([[(west - step, y), (east + step, y)] for y in levels])
    runs = shapely.get_parts(region.intersection(rows))
    nodes = [np.empty((0, 2))]
    for left, y, right, _ in shapely.bounds(runs[~shapely.is_empty(runs)]):
        shift = round(y / height) % 2 / 2
        x = (np.arange(np.ceil(left / step - shift), right / step - shift) + shift) * step
        nodes.append(np.column_stack([x, np.full_like(x, y)]))
    return np.unique(np.concatenate(nodes), axis=0)
