"""A triangle mesh, with the matrices of piecewise linear finite elements on it."""

from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import KDTree

from spatialzoo.errors import InputError, listing
from spatialzoo.geometry.coordinates import coordinate_array, planar_points
from spatialzoo.geometry.triangles import (
    boundary_edges,
    checked_triangles,
    cross,
    edges,
    opposite_sides,
    signed_areas,
)
from spatialzoo.geometry.types import Crs, Labels, Points

POINTS_AT_A_TIME = 50_000  # bounds the memory of a search


class Mesh:
    """Triangles in a plane. Node i carries ψᵢ: 1 there, 0 at other nodes, linear in between.

    Parameters
    ----------
    vertices : Points
        One row of x and y for each node.
    triangles : array_like
        One row of three vertex numbers for each triangle, in either orientation. They count from
        0, or from 1 as in R if they run from 1 to the number of vertices.
    crs : Crs, optional
        The CRS of the vertices. Degrees are projected to metres.

    Attributes
    ----------
    vertices, triangles : numpy.ndarray
        Read-only arrays in the order given, with vertex numbers counted from 0.
    crs : str
        The CRS as text, or "planar" if it is unknown. Methods take points in this CRS.
    """

    dimension = 2

    def __init__(self, vertices: Points, triangles: ArrayLike, crs: Crs | None = None) -> None:
        self.vertices, self.crs = planar_points(vertices, crs=crs)
        self.triangles = checked_triangles(self.vertices, triangles)
        self.vertices.flags.writeable = self.triangles.flags.writeable = False
        self._areas = np.abs(signed_areas(self.vertices[self.triangles]))

    def __len__(self) -> int:
        return len(self.vertices)

    def __repr__(self) -> str:
        return f"Mesh({len(self):,} nodes, {len(self.triangles):,} triangles, crs={self.crs!r})"

    def mass(self, weight: ArrayLike | None = None) -> np.ndarray:
        """The lumped mass matrix, Cᵢᵢ = ∫ w ψᵢ.

        Parameters
        ----------
        weight : array_like, optional
            The w of each triangle, which is 1 unless given.

        Returns
        -------
        numpy.ndarray
            Its diagonal.
        """
        thirds = self._weight(weight) * self._areas / 3
        return np.bincount(self.triangles.ravel(), np.repeat(thirds, 3), len(self))

    def stiffness(
        self, weight: ArrayLike | None = None, *, diffusion: ArrayLike | None = None
    ) -> sparse.csr_array:
        """The stiffness matrix, Gᵢⱼ = ∫ w ∇ψᵢ·H∇ψⱼ.

        Parameters
        ----------
        weight : array_like, optional
            The w of each triangle, which is 1 unless given.
        diffusion : array_like, optional
            The symmetric 2 × 2 matrix H, which is the identity unless given.

        Returns
        -------
        scipy.sparse.csr_array
            Every node and edge has a stored entry, even a zero, so the pattern is always the same.
        """
        # ∇ψᵢ is the side opposite i, turned a right angle and divided by twice the area.
        sides = opposite_sides(self.vertices[self.triangles])
        scale = self._weight(weight) / (4 * self._areas)
        weighted = sides if diffusion is None else sides @ _turned(diffusion)
        entries = np.einsum("tid,tjd->tij", weighted, sides) * scale[:, None, None]
        rows, columns = np.repeat(self.triangles, 3).ravel(), np.tile(self.triangles, 3).ravel()
        return sparse.csr_array((entries.ravel(), (rows, columns)), shape=(len(self), len(self)))

    def spacing(self) -> np.ndarray:
        """How fine the mesh is at each node.

        Returns
        -------
        numpy.ndarray
            The mean length of the edges that meet there.
        """
        ends = edges(self.triangles)
        lengths = np.hypot(*(self.vertices[ends[:, 0]] - self.vertices[ends[:, 1]]).T)
        return np.bincount(ends.ravel(), np.repeat(lengths, 2)) / np.bincount(ends.ravel())

    def centroids(self) -> np.ndarray:
        """The centre of each triangle.

        Returns
        -------
        numpy.ndarray
            One row of x and y for each.
        """
        return self.vertices[self.triangles].mean(axis=1)

    def contains(self, points: Points) -> np.ndarray:
        """Whether each point lies in the mesh.

        Parameters
        ----------
        points : Points
            One row of x and y for each, in the mesh's CRS.

        Returns
        -------
        numpy.ndarray
            True within the mesh and on its boundary.
        """
        return self.locate(points) >= 0

    def locate(self, points: Points) -> np.ndarray:
        """The triangle that holds each point.

        Parameters
        ----------
        points : Points
            One row of x and y for each, in the mesh's CRS.

        Returns
        -------
        numpy.ndarray
            Its number, or −1 outside the mesh.
        """
        return self._locate(coordinate_array(points))[0]

    def projector(self, points: Points, labels: Labels | None = None) -> sparse.csr_array:
        """The matrix Aₖᵢ = ψᵢ(point k), which interpolates values at the nodes to the points.

        Parameters
        ----------
        points : Points
            One row of x and y for each, in the mesh's CRS.
        labels : Labels, optional
            Names for the points in the error that refuses any outside the mesh.

        Returns
        -------
        scipy.sparse.csr_array
            One row for each point, and one column for each node.
        """
        xy = coordinate_array(points, labels)
        triangle, weights = self._locate(xy)
        outside = np.flatnonzero(triangle < 0)
        if len(outside):
            names = outside if labels is None else pd.Index(labels)[outside]
            (west, south), (east, north) = self.vertices.min(axis=0), self.vertices.max(axis=0)
            x, y = xy[outside[0]]
            raise InputError(
                f"The mesh does not cover {'row' if len(names) == 1 else 'rows'} {listing(names)}: "
                f"({x:.8g}, {y:.8g}) is outside it. It spans x from {west:.8g} to {east:.8g} and y "
                f"from {south:.8g} to {north:.8g}. Check the units and the CRS, or make a mesh "
                "that covers these points too."
            )
        matrix = sparse.csr_array(
            (weights.ravel(), self.triangles[triangle].ravel(), np.arange(0, weights.size + 1, 3)),
            shape=(len(xy), len(self)),
        )
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def boundary_distance(self, points: Points) -> np.ndarray:
        """How far each point is from the rim of the mesh or of a hole in it.

        Parameters
        ----------
        points : Points
            One row of x and y for each, in the mesh's CRS.

        Returns
        -------
        numpy.ndarray
            The distances, which are negative outside the mesh.
        """
        xy = coordinate_array(points)
        rim = shapely.STRtree(shapely.linestrings(self.vertices[boundary_edges(self.triangles)]))
        _, distance = rim.query_nearest(shapely.points(xy), return_distance=True, all_matches=False)
        return np.where(self.contains(xy), distance, -distance)

    def _weight(self, weight: ArrayLike | None) -> np.ndarray:
        count = len(self.triangles)
        values = np.ones(count) if weight is None else np.asarray(weight, dtype=float)
        if values.shape != (count,):
            raise InputError(
                f"weight has shape {values.shape}. Give one number for each of {count} triangles."
            )
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise InputError(
                f"weight is missing or infinite for triangles {listing(bad)}. Mend it."
            )
        return values

    @cached_property
    def _rounding(self) -> float:
        """How far rounding may put a point of the boundary outside the mesh."""
        width = np.ptp(self.vertices, axis=0).max()
        return float(1e-10 * width + 8 * np.spacing(np.abs(self.vertices).max()))

    @cached_property
    def _boxes(self) -> shapely.STRtree:
        corners = self.vertices[self.triangles]
        low, high = corners.min(axis=1) - self._rounding, corners.max(axis=1) + self._rounding
        return shapely.STRtree(shapely.box(*low.T, *high.T))

    def _locate(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's triangle (−1 for none) and its barycentric coordinates there."""
        found, weights = np.full(len(xy), -1), np.zeros((len(xy), 3))
        # Points that are searched together lie close together, which spares the cache.
        order = KDTree(xy, leafsize=256, balanced_tree=False).indices
        for start in range(0, len(xy), POINTS_AT_A_TIME):
            batch = order[start : start + POINTS_AT_A_TIME]
            place, triangle = self._boxes.query(shapely.points(xy[batch]))
            point = batch[place]
            corners = self.vertices[self.triangles[triangle]]
            sides = opposite_sides(corners)
            # Twice the area between the point and each side, positive within the triangle.
            shares = cross(sides, xy[point, None] - corners[:, [1, 2, 0]])
            shares *= np.sign(signed_areas(corners))[:, None]
            depth = (shares / np.hypot(sides[..., 0], sides[..., 1])).min(axis=1)

            hits = np.flatnonzero(depth >= -self._rounding)
            hits = hits[np.lexsort((-depth[hits], place[hits]))]
            deepest = hits[np.diff(place[hits], prepend=-1) > 0]
            shares = shares[deepest].clip(min=0)
            found[point[deepest]] = triangle[deepest]
            weights[point[deepest]] = shares / shares.sum(axis=1, keepdims=True)
        return found, weights


def _turned(diffusion: ArrayLike) -> np.ndarray:
    """The matrix in axes that are turned a right angle."""
    matrix = np.asarray(diffusion, float)
    if matrix.shape != (2, 2) or not np.isfinite(matrix).all() or matrix[0, 1] != matrix[1, 0]:
        raise InputError(f"diffusion={matrix.tolist()} must be a symmetric 2 × 2 matrix.")
    return np.trace(matrix) * np.eye(2) - matrix
