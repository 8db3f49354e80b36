"""Counts that vary more than Poisson ones."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family
from spatialzoo.families.poisson import log_rate, poisson_draw
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import Parameters


class NegativeBinomial(Family):
    """y has the mean μ = exp η and the variance μ + μ²/alpha."""

    name, parameters, exposure = "negative_binomial", ("alpha",), "rate"
    counts = log_concave = True

    def declare(self, parameters: Parameters) -> None:
        parameters.add("alpha", between(0.2, 100), axes=parameters.response_axis)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return log_rate(y, exposure)

    def log_density(self, y: Array, eta: Array, alpha: Array) -> Array:
        return self.kernel(y, eta, alpha) + self.normaliser(y, alpha)

    def kernel(self, y: Array, eta: Array, alpha: Array) -> Array:
        return y * eta - (y + alpha) * am.log1p(am.exp(eta) / alpha)

    def normaliser(self, y: Array, alpha: Array) -> Array:
        rising = am.gammaln(y + alpha) - am.gammaln(alpha)
        return rising - am.gammaln(y + 1) - y * am.log(alpha)

    def gradient(self, y: Array, eta: Array, alpha: Array) -> Array:
        return y - (y + alpha) / (1 + alpha * np.exp(-eta))

    def derivatives(self, y: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        share = 1 / (1 + alpha * np.exp(-eta))
        expected = (y + alpha) * share
        return y - expected, expected * (1 - share)

    def mean(self, eta: Array, alpha: Array) -> Array:
        return am.exp(eta)

    def cdf(self, y: Array, eta: Array, alpha: Array) -> Array:
        return np.where(
            y < 0, 0.0, special.betainc(alpha, y + 1, special.expit(np.log(alpha) - eta))
        )

    def draw(self, rng: np.random.Generator, eta: Array, alpha: Array) -> Array:
        return poisson_draw(rng, rng.gamma(alpha, np.exp(eta) / alpha))

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.NegativeBinomial(name, mu=am.exp(eta), **parameters, **options)
