"""Each observation's distribution given the others and the part of a draw that LOO keeps.

Importance weights, probabilities and predictive draws are right together only if the same latent
values are integrated out of each. So one object gives all three, for a batch of draws.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

from spatialzoo.inference.gaussian_loo import GaussianLoo, gaussian_loo
from spatialzoo.inference.leave_out import LineIntegrals
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.stand_ins import Exact
from spatialzoo.inference.target import Target
from spatialzoo.priors.parameters import Values

PAIRS_AT_A_TIME = 50_000


class Conditionals(Protocol):
    """Every array has a row for each draw, and a column for each observation."""

    terms: np.ndarray

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def draw(self, rng: np.random.Generator) -> np.ndarray: ...


def integrated(target: Target, draws: list[Values]) -> Iterator[Conditionals]:
    """For one batch of the draws after another."""
    thetas = np.array([target.latent.parameters.to_free(values) for values in draws])
    if target.is_gaussian:
        yield _ClosedForm(target, thetas)
        return
    centre = np.median(thetas, axis=0)
    integrals = LineIntegrals(target, target.hyper(centre), Profile(target).fit(centre).u)
    step = max(PAIRS_AT_A_TIME // (integrals.work + len(target.observations) // 8 + 1), 1)
    for start in range(0, len(draws), step):
        rows = slice(start, start + step)
        yield _AlongLines(target, integrals, thetas[rows], draws[rows])


class _ClosedForm:
    def __init__(self, target: Target, thetas: np.ndarray) -> None:
        distinct, which = np.unique(thetas, axis=0, return_inverse=True)
        exact = Exact(target)
        found = [gaussian_loo(target, target.whitening(theta, exact)) for theta in distinct]
        loo = GaussianLoo(*(np.array(each)[which] for each in zip(*found, strict=True)))
        self.terms = loo.log_density()
        self._mean, self._sd = target.observations.y - loo.error, loo.sd

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return special.ndtr((at - self._mean) / self._sd)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self._mean, self._sd)


class _AlongLines:
    def __init__(
        self, target: Target, integrals: LineIntegrals, thetas: np.ndarray, draws: list[Values]
    ) -> None:
        latent, seen, family = target.latent, target.observations, target.family
        hypers = [target.hyper(theta) for theta in thetas]
        self._family, self._trials, self._chosen = family, seen.trials, integrals.chosen
        self._eta = np.array([latent.linear_predictor(values) for values in draws])
        self._dispersion = self._own = self._lines = None
        if family.dispersion:
            self._dispersion = np.array([np.broadcast_to(x.dispersion, len(seen)) for x in hypers])
            self._own = self._dispersion[:, self._chosen]
        self.terms = family.log_density(seen.y, self._eta, seen.trials, self._dispersion)
        if integrals.work:
            chosen, self._lines = self._chosen, integrals.through(hypers, draws, self._eta)
            normaliser = family.normaliser(seen.y[chosen], seen.trials[chosen], self._own)
            self.terms[:, chosen] = self._lines.log_kernels() + normaliser

    def cdf(self, at: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        result, chosen = (
            self._family.cdf(at, self._eta, self._trials, self._dispersion),
            self._chosen,
        )
        if self._lines is not None:
            etas, weights = self._lines.grid(rng)
            along = self._family.cdf(at[chosen], etas, self._trials[chosen], self._own)
            result[:, chosen] = (weights * along).sum(axis=0)
        return result

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        eta = self._eta.copy()
        if self._lines is not None:
            etas, weights = self._lines.grid(rng)
            picked = (weights.cumsum(axis=0)[:-1] < rng.random(etas.shape[1:])).sum(axis=0)
            eta[:, self._chosen] = np.take_along_axis(etas, picked[None], axis=0)[0]
        return self._family.draw(rng, eta, self._trials, self._dispersion)
