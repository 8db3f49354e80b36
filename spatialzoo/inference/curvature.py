"""The likelihood's curvature in η: a number for each observation, or else a small matrix."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.likelihood import Distribution
from spatialzoo.precision.pattern import Pattern

TINY = 1e-300
FLOOR = 0.02  # where the curvature is negative, this share of its size takes its place


def hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a mean under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum())


class Curvature:
    """For one predictor. Arrays are flat along their last axis, as `Likelihood` gives them."""

    predictors = 1
    nodes, log_weights = hermite_rule(15)

    def pattern(self, count: int) -> tuple[Pattern, np.ndarray]:
        """Of the whole matrix for so many observations, and the entry that each weight is."""
        return Pattern(count), np.arange(count)

    def times(self, weights: Array, x: Array) -> Array:
        return weights * x

    def summed(self, x: np.ndarray) -> np.ndarray:
        """Over each observation's predictors."""
        return x

    def repeated(self, x: np.ndarray, like: np.ndarray) -> np.ndarray:
        """A value for each observation, given to each of its entries in an array like that."""
        return x

    def positive(self, weights: np.ndarray) -> np.ndarray:
        return np.maximum(weights, -FLOOR * weights)

    def to_free(self, weights: np.ndarray) -> np.ndarray:
        """On a scale where any value gives positive weights."""
        return np.log(self.positive(weights) + TINY)

    def from_free(self, free: Array) -> Array:
        return am.exp(free)

    def offsets(self, covariances: np.ndarray) -> np.ndarray:
        """From the mean of each η to each node of the quadrature."""
        return np.sqrt(covariances.clip(0)) * self.nodes[:, None]


class DiagonalCurvature(Curvature):
    """For several predictors that the likelihood does not tie to each other."""

    def __init__(self, predictors: int) -> None:
        self.predictors = predictors
        nodes, log_weights = hermite_rule(7 if predictors == 2 else 5)
        self.nodes = np.stack(np.meshgrid(*[nodes] * predictors), axis=-1).reshape(-1, predictors)
        self.log_weights = reduce(np.add.outer, [log_weights] * predictors).ravel()

    def pattern(self, count: int) -> tuple[Pattern, np.ndarray]:
        return super().pattern(self.predictors * count)

    def summed(self, x: np.ndarray) -> np.ndarray:
        return reduce(np.add, _split(x, self.predictors))

    def repeated(self, x: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.tile(x, like.shape[-1] // x.shape[-1])

    def offsets(self, covariances: np.ndarray) -> np.ndarray:
        sds = np.sqrt(covariances.clip(0)).reshape(self.predictors, -1)
        return (self.nodes[:, :, None] * sds).reshape(len(self.nodes), -1)


class BlockCurvature(DiagonalCurvature):
    """The free form of a matrix is its symmetric square root."""

    def __init__(self, predictors: int) -> None:
        super().__init__(predictors)
        self._pairs = np.tril_indices(predictors)
        self._entry = np.zeros((predictors, predictors), int)
        self._entry[self._pairs] = self._entry.T[self._pairs] = np.arange(len(self._pairs[0]))

    def pattern(self, count: int) -> tuple[Pattern, np.ndarray]:
        rows, columns = ((count * each[:, None] + np.arange(count)).ravel() for each in self._pairs)
        pattern = Pattern(self.predictors * count, rows, columns)
        return pattern, pattern.locator()(rows, columns)

    def times(self, weights: Array, x: Array) -> Array:
        parts, entries = _split(x, self.predictors), _split(weights, len(self._pairs[0]))
        rows = [
            sum(entries[at] * part for at, part in zip(row, parts, strict=True))
            for row in self._entry
        ]
        return am.concatenate(rows) if am.is_symbolic(*rows) else np.concatenate(rows, axis=-1)

    def positive(self, weights: np.ndarray) -> np.ndarray:
        return self._flat(self._function(weights, super().positive))

    def to_free(self, weights: np.ndarray) -> np.ndarray:
        return self._flat(self._function(weights, lambda x: np.sqrt(Curvature.positive(self, x))))

    def from_free(self, free: Array) -> Array:
        root, entry = _split(free, len(self._pairs[0])), self._entry
        products = [
            sum(root[a] * root[b] for a, b in zip(entry[j], entry[k], strict=True))
            for j, k in zip(*self._pairs, strict=True)
        ]
        return am.concatenate(products)

    def offsets(self, covariances: np.ndarray) -> np.ndarray:
        # An entry off the diagonal stands for two, so it comes doubled.
        halved = (
            covariances.reshape(len(self._pairs[0]), -1) / (1 + np.not_equal(*self._pairs))[:, None]
        )
        roots = self._function(halved.ravel(), lambda x: np.sqrt(x.clip(0)))
        return np.einsum("ijk,nk->nji", roots, self.nodes).reshape(len(self.nodes), -1)

    def _function(self, weights: np.ndarray, of_eigenvalues: Callable) -> np.ndarray:
        """Of each observation's matrix; NaN where that is not finite."""
        matrices = weights.reshape(len(self._pairs[0]), -1).T[:, self._entry]
        finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(finite, matrices, 0))
        return np.where(finite, vectors * of_eigenvalues(values)[:, None] @ vectors.mT, np.nan)

    def _flat(self, matrices: np.ndarray) -> np.ndarray:
        return matrices[:, *self._pairs].T.ravel()


def curvature_for(distribution: Distribution) -> Curvature:
    if distribution.predictors == 1:
        return Curvature()
    kind = DiagonalCurvature if distribution.separable else BlockCurvature
    return kind(distribution.predictors)


def _split(x: Array, count: int) -> list[Array]:
    size = x.shape[-1] // count
    return [x[..., k * size : (k + 1) * size] for k in range(count)]
