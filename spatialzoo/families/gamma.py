"""Positive amounts whose sd is proportional to their mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Problem
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import POSITIVE, Parameters

TINY = np.finfo(float).tiny  # a draw that rounds to zero would be impossible


class Gamma(Family):
    """y has the mean μ = exp η and the variance μ²/alpha."""

    name, parameters, exposure, log_concave = "gamma", ("alpha",), "rate", True
    link, summary, bounds = "log", "a positive amount with gamma noise", POSITIVE
    latex = r"y \sim \operatorname{Gamma}(\alpha, \alpha / \mu), \quad \log \mu = \eta"
    formula = "y ~ Gamma(alpha, alpha / μ),   log μ = η"

    def declare(self, parameters: Parameters) -> None:
        parameters.add("alpha", between(0.2, 100), axes=parameters.response_axis)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        return not_positive(y, self.name)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return np.log(y.sum() / exposure.sum())

    def log_density(self, y: Array, eta: Array, alpha: Array) -> Array:
        return self.kernel(y, eta, alpha) + self.normaliser(y, alpha)

    def kernel(self, y: Array, eta: Array, alpha: Array) -> Array:
        return -alpha * (eta + y * am.exp(-eta))

    def normaliser(self, y: Array, alpha: Array) -> Array:
        return alpha * am.log(alpha) - am.gammaln(alpha) + (alpha - 1) * am.log(y)

    def gradient(self, y: Array, eta: Array, alpha: Array) -> Array:
        return alpha * (y * np.exp(-eta) - 1)

    def derivatives(self, y: Array, eta: Array, alpha: Array) -> tuple[Array, Array]:
        curvature = alpha * y * np.exp(-eta)
        return curvature - alpha, curvature

    def score(self, name: str, y: Array, eta: Array, alpha: Array) -> Array:
        own = np.log(alpha) + 1 - special.digamma(alpha)
        return alpha * (own + np.log(y) - eta - y * np.exp(-eta))

    def mean(self, eta: Array, alpha: Array) -> Array:
        return am.exp(eta)

    def cdf(self, y: Array, eta: Array, alpha: Array) -> Array:
        return am.gammainc(alpha, alpha * am.maximum(y, 0.0) * am.exp(-eta))

    def survival(self, y: Array, eta: Array, alpha: Array) -> Array:
        return am.gammaincc(alpha, alpha * am.maximum(y, 0.0) * am.exp(-eta))

    def draw(self, rng: np.random.Generator, eta: Array, alpha: Array) -> Array:
        return np.maximum(rng.gamma(alpha, np.exp(eta) / alpha), TINY)

    def remedy(self, check: str) -> str | None:
        return {"heavy_tails": 'Use family="lognormal", or add an effect for each row.'}.get(check)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        alpha = parameters["alpha"]
        return pm.Gamma(name, alpha=alpha, beta=alpha * am.exp(-eta), **options)


def not_positive(y: np.ndarray, family: str) -> Iterator[Problem]:
    yield y < 0, "is negative", 'Mend it, or use family="gaussian" or "student_t".'
    yield y == 0, "is zero", f'Use family="hurdle_{family}" or "tweedie", which allow zeros.'
