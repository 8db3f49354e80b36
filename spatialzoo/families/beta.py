"""Shares between 0 and 1 that are not counts out of trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Problem, Wording
from spatialzoo.families.gamma import TINY
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import UNIT, Parameters


class Beta(Family):
    """y has the mean μ, with logit μ = η, and the variance μ(1 − μ)/(1 + phi)."""

    name, parameters, bounds = "beta", ("phi",), UNIT
    link, summary = "logit", "a share with beta noise"
    latex = r"y \sim \mathrm{Beta}(\mu \phi, (1 - \mu) \phi), \quad \mathrm{logit}\, \mu = \eta"
    formula = "y ~ Beta(μ phi, (1 − μ) phi),   logit μ = η"
    wording = Wording(effect="odds of the mean share {}", measure="Odds ratio")

    def declare(self, parameters: Parameters) -> None:
        parameters.add("phi", between(1, 500), axes=parameters.response_axis)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        yield (y < 0) | (y > 1), "is not between 0 and 1", "Give shares, not percentages."
        yield y == 0, "is zero", 'Use family="hurdle_beta", or "binomial" if it has trials.'
        remedy = 'Use family="binomial" if it has trials, or else "hurdle_beta" for 1 minus it.'
        yield y == 1, "is exactly 1", remedy

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return special.logit(y.mean())

    def log_density(self, y: Array, eta: Array, phi: Array) -> Array:
        return self.kernel(y, eta, phi) + self.normaliser(y, phi)

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        a, b = _shapes(eta, phi)
        return a * am.log(y) + b * am.log1p(-y) - am.gammaln(a) - am.gammaln(b)

    def normaliser(self, y: Array, phi: Array) -> Array:
        return am.gammaln(phi) - am.log(y) - am.log1p(-y)

    def gradient(self, y: Array, eta: Array, phi: Array) -> Array:
        a, b = _shapes(eta, phi)
        return a * b / phi * (special.logit(y) - special.digamma(a) + special.digamma(b))

    def derivatives(self, y: Array, eta: Array, phi: Array) -> tuple[Array, Array]:
        (a, b), gradient = _shapes(eta, phi), self.gradient(y, eta, phi)
        information = (a * b / phi) ** 2 * (special.zeta(2, a) + special.zeta(2, b))
        return gradient, information + gradient * (a - b) / phi

    def mean(self, eta: Array, phi: Array) -> Array:
        return am.sigmoid(eta)

    def cdf(self, y: Array, eta: Array, phi: Array) -> Array:
        return am.betainc(*_shapes(eta, phi), _share(y))

    def survival(self, y: Array, eta: Array, phi: Array) -> Array:
        return am.betainc(*_shapes(-eta, phi), _share(1 - y))

    def draw(self, rng: np.random.Generator, eta: Array, phi: Array) -> Array:
        shapes = (np.maximum(each, TINY) for each in _shapes(eta, phi))
        return np.clip(rng.beta(*shapes), TINY, np.nextafter(1, 0))

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.Beta(name, *_shapes(eta, parameters["phi"]), **options)


def _shapes(eta: Array, phi: Array) -> tuple[Array, Array]:
    return phi * am.sigmoid(eta), phi * am.sigmoid(-eta)


def _share(y: Array) -> Array:
    return am.where(y < 1, am.maximum(y, 0.0), 1.0)
