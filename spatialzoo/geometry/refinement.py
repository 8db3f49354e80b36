"""Constrained Delaunay triangulation, refined until its angles and edges are as asked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pythoncdt as cdt
import shapely

from spatialzoo.errors import InputError
from spatialzoo.geometry.initial_vertices import thinned
from spatialzoo.geometry.triangles import edges

MAX_NODES = 5_000_000  # more come from a slip in the units, and would exhaust the memory


def refined_triangulation(
    lines: Any,
    seeds: np.ndarray,
    *,
    too_long: Callable[[np.ndarray], np.ndarray],
    min_angle: float,
    shortest: float,
    with_holes: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and triangles that fill the outermost of `lines`, and have edges along them all.

    The `seeds` become nodes. `too_long` marks the edges to split, given their ends with shape
    (edges, 2, 2); it must accept the segments of `lines`. Edges below `shortest` are not split
    for the sake of an angle. `with_holes` leaves inner rings empty.
    """
    xy, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    corners, number = np.unique(xy, axis=0, return_inverse=True)
    segments = np.column_stack([number[:-1], number[1:]])[line[:-1] == line[1:]]

    triangulation = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 0.0
    )
    # Without nodes beyond it, a straight rim is backed by slivers, and then cannot be split.
    guards = shapely.get_coordinates(lines.envelope.buffer(np.ptp(xy, axis=0).max()).envelope)[:4]
    triangulation.insert_vertices(np.concatenate([corners, seeds, guards]))
    triangulation.insert_edges(segments.astype(np.uintc))
    collect_outside = (
        triangulation.collect_outer_triangles_and_holes
        if with_holes
        else triangulation.collect_outer_triangles
    )
    # The triangulator bounds angles but not lengths, so the two are mended in turn.
    while True:
        outside = collect_outside()
        triangulation.refine_triangles(
            max(MAX_NODES - triangulation.vertices_count(), 0),
            cdt.RefinementCriterion.SMALLEST_ANGLE,
            np.radians(min_angle),
            outside,
            shortest,
        )
        if triangulation.vertices_count() >= MAX_NODES:
            raise InputError(
                f"The mesh passed the limit of {MAX_NODES:,} nodes while it was being refined. "
                "Raise cutoff or edge, or lower min_angle."
            )
        vertices = triangulation.vertices_array().view(float).reshape(-1, 2)
        triangles = triangulation.triangles_array()["vertices"].astype(np.int64)
        triangles = np.delete(triangles, list(outside), axis=0)
        ends = vertices[edges(triangles)]
        ends = ends[too_long(ends)]
        if not len(ends):
            used, renumbered = np.unique(triangles, return_inverse=True)
            return vertices[used], renumbered
        # The long sides of a thin triangle have nearly the same midpoint, and one is enough.
        midpoints, apart = ends.mean(axis=1), np.hypot(*(ends[:, 0] - ends[:, 1]).T).min() / 3
        triangulation.insert_vertices(midpoints[thinned(midpoints, apart)])
