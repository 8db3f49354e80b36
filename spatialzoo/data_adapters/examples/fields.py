"""Exact draws of the latent fields, as linear maps of standard normal noise.

Each column of `noise` gives one draw. Nothing here comes from the priors or the precision op, so
that a model fitted to these draws is tested against a second implementation.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from spatialzoo.errors import InputError


def matern_line(step: float, ranges: np.ndarray, sds: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A Matérn field of alpha = 2 on evenly spaced nodes, each with its own range and sd.

    Q = T (K²C + G) C⁻¹ (K²C + G) T,  so  x = T⁻¹ (K²C + G)⁻¹ C^½ z.
    """
    kappa = np.sqrt(12) / ranges
    tau = 1 / (2 * kappa**1.5 * sds)
    intervals = np.r_[1, np.full(len(ranges) - 2, 2), 1]
    mass = intervals * step / 2
    bands = [np.full(len(mass), -1 / step), kappa**2 * mass + intervals / step]
    return linalg.solveh_banded(bands, np.sqrt(mass)[:, None] * noise) / tau[:, None]


def barrier(
    points: np.ndarray, triangles: np.ndarray, ranges: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """A barrier field of sd 1, where each triangle has its own range r (Bakka et al. 2019).

    Q = (2/π) A C̃⁻¹ A,  with  A = C + Σ (r²/8) G  and  C̃ = Σ r² C.
    """
    sides = points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, -1, axis=1)]
    areas = np.abs(np.linalg.det(sides[:, :2])) / 2
    stiffness = sides @ sides.mT / (4 * areas[:, None, None])
    mass = areas[:, None, None] / 3 * np.eye(3)
    elements = mass + (ranges**2 / 8)[:, None, None] * stiffness
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    operator = sparse.csc_array((elements.ravel(), places))
    scaled_mass = np.bincount(triangles.ravel(), np.repeat(ranges**2 * areas / 3, 3))
    return splu(operator).solve(np.sqrt(np.pi / 2 * scaled_mass)[:, None] * noise)


def leroux(weights: sparse.csr_array, rho: float, noise: np.ndarray) -> np.ndarray:
    """A field of precision ρ (D − W) + (1 − ρ) I, on a graph whose weights are banded."""
    upper = sparse.triu(weights, k=1).tocoo()
    width = (upper.col - upper.row).max(initial=0)
    bands = np.zeros((width + 1, weights.shape[0]))
    bands[width + upper.row - upper.col, upper.col] = -rho * upper.data
    bands[width] = rho * weights.sum(axis=1) + 1 - rho
    return linalg.solve_banded((0, width), linalg.cholesky_banded(bands), noise)


def icar(pairs: np.ndarray, n: int, noise: np.ndarray) -> np.ndarray:
    """A field of precision D − W that sums to zero in each piece. `noise` has a row for each pair.

    With B the matrix of differences across the pairs, D − W = BᵀB, and x solves BᵀB x = Bᵀz.
    """
    identity = sparse.eye_array(n, format="csr")
    differences = identity[pairs[:, 0]] - identity[pairs[:, 1]]
    laplacian = differences.T @ differences
    piece = csgraph.connected_components(laplacian)[1]
    _, first, sizes = np.unique(piece, return_index=True, return_counts=True)
    # Pinning one node of each piece to zero picks one of the solutions, which is then centred.
    pins = identity[first].T @ identity[first]
    field = splu((laplacian + pins).tocsc()).solve(differences.T @ noise)
    totals = np.zeros((len(sizes), noise.shape[1]))
    np.add.at(totals, piece, field)
    return field - (totals / sizes[:, None])[piece]


def exponential(points: np.ndarray, effective_range: float, noise: np.ndarray) -> np.ndarray:
    """A field of covariance exp(−3 d / effective_range).

    Beyond 13 ranges the correlation is below rounding error, so with the points sorted from west
    to east the covariance is a band.
    """
    order, n = np.argsort(points[:, 0]), len(points)
    x, y = points[order].T
    width = (np.searchsorted(x, x + 13 * effective_range, side="right") - np.arange(n)).max()
    if width * n > 2.5e8:
        raise InputError(
            f"An exact draw at {n:,} sites with a range of {effective_range:g} needs over 2 GB. "
            "Use fewer sites or a shorter range."
        )
    bands = np.zeros((width, n), order="F")
    for lag in range(width):
        distance = np.hypot(x[lag:] - x[: n - lag], y[lag:] - y[: n - lag])
        bands[lag, : n - lag] = np.exp(-3 * distance / effective_range)
    factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True)
    field = np.zeros(noise.shape)
    for lag in range(width):
        field[lag:] += factor[lag, : n - lag, None] * noise[: n - lag]
    return field[np.argsort(order)]
