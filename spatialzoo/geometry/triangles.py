"""Measures of triangles, and the checks that a list of them is a sound mesh."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from spatialzoo.errors import InputError, listing

FLAT = 1e-12  # a triangle's area over its longest side squared, below which it is a line


def cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The cross products of plane vectors, which lie along the last axis."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def opposite_sides(corners: np.ndarray) -> np.ndarray:
    """The side opposite each corner as a vector, for corners of shape (triangles, 3, 2)."""
    return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]


def signed_areas(corners: np.ndarray) -> np.ndarray:
    """The area of each triangle, negative if its corners run clockwise."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def smallest_angles(corners: np.ndarray) -> np.ndarray:
    """The smallest angle of each triangle, in degrees."""
    _, middle, longest = np.sort(np.linalg.norm(opposite_sides(corners), axis=2), axis=1).T
    return np.degrees(np.arcsin(2 * np.abs(signed_areas(corners)) / (middle * longest)))


def edges(triangles: np.ndarray) -> np.ndarray:
    """Each edge once, as a pair of vertex numbers."""
    return _counted_edges(triangles)[0]


def boundary_edges(triangles: np.ndarray) -> np.ndarray:
    """The edges that belong to one triangle only."""
    pairs, counts = _counted_edges(triangles)
    return pairs[counts == 1]


def checked_triangles(vertices: np.ndarray, triangles: Any) -> np.ndarray:
    """The triangles as vertex numbers counted from 0, if they join the vertices into a mesh."""
    triangles, first = _vertex_numbers(triangles, len(vertices))

    def refuse(bad: Any, problem: str, remedy: str) -> None:
        if np.any(bad):
            numbers = listing(np.flatnonzero(bad) + first)
            raise InputError(f"{problem}: {numbers} (counted from {first}). {remedy}")

    corners = vertices[triangles]
    areas = signed_areas(corners)
    flat = np.abs(areas) <= FLAT * (opposite_sides(corners) ** 2).sum(axis=2).max(axis=1)
    refuse(flat, "These triangles have no area", "Give each three corners that are not in line.")
    repeated = pd.DataFrame(np.sort(triangles, axis=1)).duplicated()
    refuse(repeated, "These triangles repeat an earlier one", "Drop them.")
    unused = np.bincount(triangles.ravel(), minlength=len(vertices)) == 0
    refuse(unused, "These vertices are in no triangle", "Drop them and renumber the rest.")
    doubled = pd.DataFrame(vertices).duplicated()
    refuse(doubled, "These vertices repeat an earlier one", "Merge them and renumber the rest.")

    # Anticlockwise neighbours run along their common edge in opposite directions.
    start = np.where(areas[:, None] > 0, triangles, triangles[:, ::-1])
    directed = pd.Index((start * len(vertices) + start[:, [1, 2, 0]]).ravel())
    folded = directed.duplicated(keep=False).reshape(-1, 3).any(axis=1)
    refuse(folded, "These triangles overlap", "Check that the vertices are in their first order.")
    _check_rim(vertices[boundary_edges(triangles)], np.abs(areas).sum())
    return triangles


def _counted_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    following, base = triangles[:, [1, 2, 0]], triangles.max() + 1
    keys = np.minimum(triangles, following) * base + np.maximum(triangles, following)
    keys, counts = np.unique(keys, return_counts=True)
    return np.column_stack(np.divmod(keys, base)), counts


def _vertex_numbers(triangles: Any, count: int) -> tuple[np.ndarray, int]:
    """The numbers counted from 0, and the number from which the user counts."""
    try:
        numbers = np.asarray(triangles, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Triangles must be rows of three vertex numbers.") from None
    if numbers.ndim != 2 or numbers.shape[1] != 3 or not len(numbers):
        raise InputError(
            f"Triangles must be rows of three vertex numbers, but their shape is {numbers.shape}."
        )
    # Every vertex is used, so a sound mesh can be read in only one of the two ways.
    first = int(numbers.min() == 1 and numbers.max() == count)
    numbers = numbers - first
    known = (numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers))
    if not known.all():
        raise InputError(
            f"These triangles name a vertex that does not exist: "
            f"{listing(np.flatnonzero(~known.all(axis=1)) + first)} (counted from {first}). "
            f"Use whole numbers from 0 to {count - 1}, or from 1 to {count}."
        )
    return numbers.astype(np.int64), first


def _check_rim(segments: np.ndarray, area: float) -> None:
    """Refuse triangles that meet other than side to side, which shows in the boundary."""
    lines = shapely.linestrings(segments)
    remedy = "Triangles must meet along whole sides or at corners: triangulate the vertices again."
    if not shapely.is_simple(shapely.multilinestrings(lines)):
        first, second = shapely.STRtree(lines).query(lines, "intersects")
        meet_at_ends = shapely.relate_pattern(lines[first], lines[second], "FF*F*****")
        x, y = segments[first[(first != second) & ~meet_at_ends][0]].mean(axis=0)
        raise InputError(f"The mesh overlaps itself or is cracked near ({x:g}, {y:g}). {remedy}")
    if area > shapely.polygonize(lines).area * (1 + 1e-6):
        raise InputError(f"One part of the mesh lies on top of another. {remedy}")
