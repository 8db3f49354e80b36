"""Observations that count more or less than once."""

import numpy as np

from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family
from spatialzoo.families.wrapper import Wrapper


class Weighted(Wrapper):
    """Each log density is multiplied by its `weight`, so a weight of 2 is like a repeated row.

    The mean, the CDF and the draws are those of one observation.
    """

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.name = f"weighted_{base.name}"

    def kernel(self, y: Array, eta: Array, weight: Array, **others: Array) -> Array:
        return weight * self.base.kernel(y, eta, **others)

    def normaliser(self, y: Array, weight: Array, **others: Array) -> Array:
        return weight * self.base.normaliser(y, **others)

    def in_normaliser(self, name: str) -> bool:
        return self.base.in_normaliser(name)

    def stands_apart(self, name: str) -> bool:
        return self.base.stands_apart(name)

    def gradient(self, y: Array, eta: Array, weight: Array, **others: Array) -> Array:
        return weight * self.base.gradient(y, eta, **others)

    def derivatives(
        self, y: Array, eta: Array, weight: Array, **others: Array
    ) -> tuple[Array, Array]:
        gradient, curvature = self.base.derivatives(y, eta, **others)
        return weight * gradient, weight * curvature

    def score(
        self, name: str, y: Array, eta: Array, weight: Array, **others: Array
    ) -> Array | None:
        score = self.base.score(name, y, eta, **others)
        return None if score is None else weight * score

    def is_atom(self, y: Array, weight: Array, **others: Array) -> Array:
        atoms = self.base.is_atom(y, **others)
        if np.any(atoms & (weight != 1)):  # the PIT would take the weighted density for its mass
            raise NotImplementedError("A weighted count, zero or censored value has no PIT.")
        return atoms

    def mean(self, eta: Array, weight: Array, **others: Array) -> Array:
        return self.base.mean(eta, **others)

    def cdf(self, y: Array, eta: Array, weight: Array, **others: Array) -> Array:
        return self.base.cdf(y, eta, **others)

    def draw(self, rng: np.random.Generator, eta: Array, weight: Array, **others: Array) -> Array:
        return self.base.draw(rng, eta, **others)
