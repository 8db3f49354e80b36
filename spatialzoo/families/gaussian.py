"""Measurements with normal noise."""

from typing import Any

import numpy as np
import pymc as pm

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family
from spatialzoo.priors.hyperpriors.parameters import Parameters


class Gaussian(Family):
    """y ~ N(η, sigma²)."""

    name, parameters, log_concave = "gaussian", ("sigma",), True
    link, summary, formula = "identity", "a measurement with normal noise", "y ~ N(η, sigma²)"
    latex = r"y \sim \operatorname{N}(\eta, \sigma^2)"

    def declare(self, parameters: Parameters) -> None:
        prior = parameters.default_sd(by_response=True)
        parameters.add("sigma", prior, axes=parameters.response_axis)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return y.mean()

    def spread(self, y: np.ndarray) -> float:
        return float(y.std() if np.ptp(y) else abs(y[0])) or 1.0

    def log_density(self, y: Array, eta: Array, sigma: Array) -> Array:
        return self.kernel(y, eta, sigma) + self.normaliser(y, sigma)

    def kernel(self, y: Array, eta: Array, sigma: Array) -> Array:
        return -0.5 * ((y - eta) / sigma) ** 2

    def normaliser(self, y: Array, sigma: Array) -> Array:
        return -am.log(sigma * np.sqrt(2 * np.pi))

    def gradient(self, y: Array, eta: Array, sigma: Array) -> Array:
        return (y - eta) / sigma**2

    def derivatives(self, y: Array, eta: Array, sigma: Array) -> tuple[Array, Array]:
        return self.gradient(y, eta, sigma), np.ones_like(eta) / sigma**2

    def noise_sd(self, sigma: Array) -> Array:
        return sigma

    def mean(self, eta: Array, sigma: Array) -> Array:
        return eta

    def cdf(self, y: Array, eta: Array, sigma: Array) -> Array:
        return am.ndtr((y - eta) / sigma)

    def survival(self, y: Array, eta: Array, sigma: Array) -> Array:
        return am.ndtr((eta - y) / sigma)

    def scale(self, sigma: Array) -> Array:
        return sigma

    def score(self, name: str, y: Array, eta: Array, sigma: Array) -> Array:
        return ((y - eta) / sigma) ** 2 - 1

    def remedy(self, check: str) -> str | None:
        return {
            "heavy_tails": 'Use family="student_t", or let the noise vary: "y ~ x; sigma ~ x".',
            "calibration": 'For a skewed, positive response use family="gamma" or "lognormal"; if '
            'it has zeros too, "hurdle_gamma" or "tweedie".',
        }.get(check)

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Array) -> Array:
        return rng.normal(eta, sigma)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.Normal(name, eta, **parameters, **options)
