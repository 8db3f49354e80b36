"""The precision of values whose correlation depends on distance: exact, or by Vecchia (1988).

Each form has `distances`, one for each distinct pair that it needs, and makes a `Precision` from
the correlations at those.
"""

import numpy as np
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.conditionals import conditionals
from spatialzoo.precision.congruence import gram
from spatialzoo.precision.pattern import LinearMap, Pattern


class Exact:
    """The inverse of the whole correlation matrix, from the matrix of distances."""

    def __init__(self, distances: np.ndarray) -> None:
        # Separate pieces make full blocks, so the inverse has no entry outside this pattern.
        rows, columns = np.nonzero(np.tril(np.isfinite(distances)))
        pattern = Pattern(len(distances), rows, columns)
        self.size = len(distances)
        self._pattern, self.distances = pattern, distances[pattern.rows, pattern.columns]

    def precision(self, correlations: Array) -> Precision:
        factor = Symmetric(self._pattern, correlations).cholesky()
        return Precision(factor.selected_inverse(), -factor.log_det())


class Vecchia:
    """Each value depends on those before it only through a few neighbours.

        p(u) = Π p(u_i | u at the neighbours of i),   Q = BᵀB

    Row i of B gives the standardised residual of u_i. Value `order[i]` comes i-th, and `earlier`
    and `distances` are as `RoadNetwork.nearest_earlier` returns them. The first `given` values are
    conditioned on, and have no density of their own.
    """

    def __init__(
        self, order: np.ndarray, earlier: np.ndarray, distances: np.ndarray, given: int = 0
    ) -> None:
        members = np.column_stack([earlier, np.arange(len(order))])[given:]
        distances = distances[given:]
        count, size = distances.shape[:2]
        i, j = np.tril_indices(size, -1)
        apart = distances[:, i, j]
        real = np.isfinite(apart)
        self.distances, pair = np.unique(apart[real], return_inverse=True)
        indices = np.full(apart.shape, -1)
        indices[real] = pair
        self._sets = np.concatenate([[count, size], indices.ravel()], dtype=np.int32)

        # A missing neighbour's weight is zero, so it can stand in the site's own column.
        columns = order[np.where(members < 0, members[:, -1:], members)].ravel()
        starts = size * np.arange(count + 1)
        structure = sparse.csr_array((np.ones(len(columns)), columns, starts), (count, len(order)))
        self._pattern, self._gram = gram(structure)
        self._diagonal = LinearMap.scatter(len(columns), starts[1:] - 1).T

    def precision(self, correlations: Array) -> Precision:
        rows = conditionals(self._sets, correlations)
        matrix = Symmetric(self._pattern, self._gram(rows, rows))
        return Precision(matrix, 2 * am.log(self._diagonal @ rows).sum())


class ExactThenVecchia:
    """Exact for the first values, and Vecchia's conditionals for those that follow."""

    def __init__(self, first: Exact, rest: Vecchia) -> None:
        self._first, self._rest = first, rest
        self.distances = np.r_[first.distances, rest.distances]
        self._pattern: Pattern | None = None

    def precision(self, correlations: Array) -> Precision:
        split = len(self._first.distances)
        first = self._first.precision(correlations[:split])
        rest = self._rest.precision(correlations[split:])
        if self._pattern is None:
            own = first.matrix.pattern
            self._pattern = Pattern(rest.matrix.size, own.rows, own.columns)
        # Patterns run column by column, so the diagonal of the later values comes last.
        padded = am.concatenate(
            [first.matrix.values, np.zeros(rest.matrix.size - first.matrix.size)]
        )
        return Precision(
            Symmetric(self._pattern, padded) + rest.matrix, first.log_det + rest.log_det
        )
