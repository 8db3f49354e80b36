"""Each observation's distribution given the others and the part of a draw that LOO keeps.

Importance weights, probabilities and predictive draws are right together only if the same latent
values are integrated out of each. So one object gives all three, for a batch of draws.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

from spatialzoo.inference.approximations import Exact
from spatialzoo.inference.loo.directions import LineIntegrals
from spatialzoo.inference.loo.gaussian import GaussianLoo, gaussian_loo
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target
from spatialzoo.structure import Values

PAIRS_AT_A_TIME = 50_000


class Conditionals(Protocol):
    """Every array has a row for each draw, and a column for each observation."""

    terms: np.ndarray

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def draw(self, rng: np.random.Generator) -> np.ndarray: ...


def integrated(target: Target, draws: list[Values]) -> Iterator[Conditionals]:
    """For one batch of the draws after another."""
    thetas = np.array([target.structure.theta_of(values) for values in draws])
    if target.is_gaussian:
        yield _ClosedForm(target, thetas)
        return
    fit = Profile(target, target.coordinates(draws[0])).fit(np.median(thetas, axis=0))
    integrals = LineIntegrals(target, fit)
    step = max(PAIRS_AT_A_TIME // (integrals.work + len(target.y) // 8 + 1), 1)
    for start in range(0, len(draws), step):
        rows = slice(start, start + step)
        yield _AlongLines(target, integrals, thetas[rows], draws[rows])


class _ClosedForm:
    def __init__(self, target: Target, thetas: np.ndarray) -> None:
        distinct, which = np.unique(thetas, axis=0, return_inverse=True)
        exact = Exact(target)
        found = [gaussian_loo(target, target.whitening(theta, exact)) for theta in distinct]
        loo = GaussianLoo(*(np.array(each)[which] for each in zip(*found, strict=True)))
        self.terms, self._mean, self._sd = loo.log_density(), target.y - loo.error, loo.sd

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return special.ndtr((at - self._mean) / self._sd)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self._mean, self._sd)


class _AlongLines:
    def __init__(
        self, target: Target, integrals: LineIntegrals, thetas: np.ndarray, draws: list[Values]
    ) -> None:
        structure, self._curvature, self._chosen = (
            target.structure,
            target.curvature,
            integrals.chosen,
        )
        givens, x = [*map(structure.given, thetas)], np.array([*map(structure.latent_of, draws)])
        self._eta = np.array([structure.eta(*pair) for pair in zip(givens, x, strict=True)])
        self._likelihood = givens[0].likelihood.stacked([given.likelihood for given in givens])
        self.terms, self._lines = self._likelihood.log_density(self._eta), None
        if integrals.work:
            self._lines = integrals.through(givens, x, self._eta)
            self._own = self._likelihood.take(self._chosen)
            self.terms[:, self._chosen] = self._lines.log_kernels() + self._own.normaliser()

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        result = self._likelihood.cdf(at, self._eta)
        if self._lines is not None:
            etas, weights = self._lines.grid(rng)
            result[:, self._chosen] = (weights * self._own.cdf(at[self._chosen], etas)).sum(axis=0)
        return result

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        eta = self._eta.copy()
        if self._lines is not None:
            etas, weights = self._lines.grid(rng)
            picked = (weights.cumsum(axis=0)[:-1] < rng.random(weights.shape[1:])).sum(axis=0)
            picked = self._curvature.repeated(picked, etas)[None]
            eta[:, self._likelihood.indices(self._chosen)] = np.take_along_axis(
                etas, picked, axis=0
            )[0]
        return self._likelihood.draw(rng, eta)
