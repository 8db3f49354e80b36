"""A precision matrix together with its determinant."""

from typing import NamedTuple

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.precision.symmetric import Symmetric


class Precision(NamedTuple):
    """A precision matrix, with its log-determinant within any constraints, and their number."""

    matrix: Symmetric
    log_det: Array
    nullity: int = 0

    @classmethod
    def identity(cls, size: int) -> "Precision":
        return cls(Symmetric.diagonal(np.ones(size)), 0.0)

    @classmethod
    def factorised(cls, matrix: Symmetric) -> "Precision":
        """For a matrix that has no shorter way to its determinant."""
        return cls(matrix, matrix.cholesky().log_det())

    @property
    def rank(self) -> int:
        return self.matrix.size - self.nullity

    def with_sd(self, sd: Array) -> "Precision":
        """The precision of the field multiplied by `sd`."""
        return Precision(
            self.matrix / sd**2, self.log_det - 2 * self.rank * am.log(sd), self.nullity
        )

    def kron(self, other: "Precision") -> "Precision":
        matrix = self.matrix.kron(other.matrix)
        log_det = other.rank * self.log_det + self.rank * other.log_det
        return Precision(matrix, log_det, matrix.size - self.rank * other.rank)
