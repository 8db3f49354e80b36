"""A Cholesky factor within a few linear constraints for which there is no sparse basis.

With H = FFᵀ, the constraints Nu = 0 say that w = Fᵀu is orthogonal to the rows of V = NF⁻ᵀ. A
rotation takes the vectors with zeros at some pinned nodes to that subspace. This is conditioning
by kriging (Rue and Held 2005, section 2.3.3), in coordinates that stay standard normal.
"""

import numpy as np
import pytensor.tensor as pt

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.precision import Symmetric


class ConstrainedFactor:
    """As `Cholesky`, but F has one column fewer for each of the orthonormal rows of `normals`."""

    def __init__(self, matrix: Symmetric, normals: np.ndarray, pins: np.ndarray) -> None:
        self._factor, self._pattern, self._pins = matrix.cholesky(), matrix.pattern, pins
        self._free = np.delete(np.arange(matrix.size), pins)
        rows = self._factor.solve_lower(normals)
        symbolic = am.is_symbolic(rows)
        linalg, gram = pt.linalg if symbolic else np.linalg, rows @ rows.T
        usable = symbolic or (np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > 0)
        root = linalg.cholesky(gram) if usable else np.nan * gram
        self._rows = linalg.solve(root, rows) if usable else np.nan * rows
        self._log_det = 2 * am.log(root.diagonal()).sum()
        turn = np.eye(len(pins)) + self._rows[:, pins]
        self._turn = linalg.inv(turn) if usable else turn
        self._order = np.argsort(np.r_[self._free, pins])

    def log_det(self) -> Array:
        return self._factor.log_det() + self._log_det

    def solve_lower(self, right: Array) -> Array:
        w = self._factor.solve_lower(right)
        along = (w @ self._rows.T + w[..., self._pins]) @ self._turn
        return (w - along @ self._rows)[..., self._free]

    def solve_upper(self, right: Array) -> Array:
        along = right @ self._rows[:, self._free].T @ self._turn.T
        join = pt.concatenate if am.is_symbolic(along) else np.concatenate
        placed = join([right, -along], axis=-1)[..., self._order]
        return self._factor.solve_upper(placed - along @ self._rows)

    def solve(self, right: Array) -> Array:
        return self.solve_upper(self.solve_lower(right))

    def selected_inverse(self) -> Symmetric:
        pattern, removed = self._pattern, self._factor.solve_upper(self._rows)
        lost = (removed[:, pattern.rows] * removed[:, pattern.columns]).sum(axis=0)
        return Symmetric(pattern, self._factor.selected_inverse().values - lost)


def choose_pins(matrix: Symmetric, normals: np.ndarray) -> np.ndarray:
    """Places where the rows of V are small, so that the rotation is far from singular."""
    rows = np.nan_to_num(matrix.cholesky().solve_lower(normals))
    return np.sort(
        np.argsort((np.linalg.qr(rows.T)[0] ** 2).sum(axis=1), kind="stable")[: len(normals)]
    )
