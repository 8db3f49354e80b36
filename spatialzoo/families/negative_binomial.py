"""Counts that vary more than Poisson ones."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family
from spatialzoo.families.poisson import log_rate, next_count, poisson_draw
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import Parameters


class NegativeBinomial(Family):
    """y has the mean μ = exp η and the variance μ + μ²/alpha."""

    name, parameters, exposure = "negative_binomial", ("alpha",), "rate"
    counts = log_concave = True
    link, summary = "log", "a negative binomial count"
    latex = r"y \sim \operatorname{NegativeBinomial}(\mu, \alpha), \quad \log \mu = \eta"
    formula = "y ~ NegativeBinomial(μ, alpha),   log μ = η"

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
        below = am.betainc(alpha, next_count(y), am.sigmoid(am.log(alpha) - eta))
        return am.where(y < 0, 0.0, below)

    def survival(self, y: Array, eta: Array, alpha: Array) -> Array:
        above = am.betainc(next_count(y), alpha, am.sigmoid(eta - am.log(alpha)))
        return am.where(y < 0, 1.0, above)

    def score(self, name: str, y: Array, eta: Array, alpha: Array) -> Array:
        mean, rising = np.exp(eta), special.digamma(y + alpha) - special.digamma(alpha)
        return alpha * (rising - np.log1p(mean / alpha) + (mean - y) / (mean + alpha))

    def remedy(self, check: str) -> str | None:
        return {
            "excess_zeros": 'Use family="zero_inflated_negative_binomial" or '
            '"hurdle_negative_binomial".'
        }.get(check)

    def draw(self, rng: np.random.Generator, eta: Array, alpha: Array) -> Array:
        return poisson_draw(rng, rng.gamma(alpha, np.exp(eta) / alpha))

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.NegativeBinomial(name, mu=am.exp(eta), **parameters, **options)
