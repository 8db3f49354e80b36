"""A precision matrix together with its determinant and its constraints."""

from typing import NamedTuple

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.precision.constraints import Constraints, kron_constraints
from spatialzoo.precision.symmetric import Symmetric


class Precision(NamedTuple):
    """The precision of a Gaussian field, with all that `sz.GMRF` needs to know of it.

    The functions in `sz.priors` whose names end in `_precision` make one.

    Parameters
    ----------
    matrix : Symmetric
        The matrix Q.
    log_det : float or TensorVariable
        Its log-determinant, within any constraints.
    nullity : int
        The number of constraints.
    """

    matrix: Symmetric
    log_det: Array
    nullity: int = 0

    @classmethod
    def identity(cls, size: int) -> "Precision":
        """Of independent values with variance 1."""
        return cls(Symmetric.diagonal(np.ones(size)), 0.0)

    @classmethod
    def factorised(cls, matrix: Symmetric) -> "Precision":
        """For a matrix that has no shorter way to its determinant."""
        return cls(matrix, matrix.cholesky().log_det())

    @property
    def rank(self) -> int:
        """The number of values less the number of constraints."""
        return self.matrix.size - self.nullity

    @property
    def constraints(self) -> Constraints | None:
        """The linear constraints that it carries, if any."""
        return None

    def within(self, constraints: Constraints | None) -> "Precision":
        """This precision, carrying the constraints within which its determinant was taken."""
        if constraints is None:
            return self
        constrained = _Constrained(self.matrix, self.log_det, constraints.count)
        constrained.carried = constraints
        return constrained

    def with_sd(self, sd: Array) -> "Precision":
        """The precision of the field multiplied by the scalar `sd`."""
        log_det = self.log_det - 2 * self.rank * am.log(sd)
        return Precision(self.matrix / sd**2, log_det, self.nullity).within(self.constraints)

    def kron(self, other: "Precision") -> "Precision":
        """The separable field whose first axis has this precision, and whose second the other's.

        Each one's constraints hold at every index of the other.
        """
        matrix = self.matrix.kron(other.matrix)
        log_det = other.rank * self.log_det + self.rank * other.log_det
        product = Precision(matrix, log_det, matrix.size - self.rank * other.rank)
        if self.constraints is None and other.constraints is None:
            return product
        sides = self.constraints, self.matrix.size, other.constraints, other.matrix.size
        return product.within(kron_constraints(*sides))


class _Constrained(Precision):
    """The constraints are no part of the tuple, so every precision unpacks as three."""

    carried: Constraints

    @property
    def constraints(self) -> Constraints:
        return self.carried
