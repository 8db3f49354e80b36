"""Measurements with outliers."""

from typing import Any

import numpy as np
import pymc as pm

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Wording
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.hyperpriors.prior import Prior

SDS_IN_QUARTILES = 1.349  # a normal distribution's interquartile range


class StudentT(Family):
    """(y − η) / sigma has Student's t distribution with nu degrees of freedom.

    η is reported as the mean. For nu ≤ 1 there is none, and η is the median only.
    """

    name, parameters = "student_t", ("sigma", "nu")
    link, summary = "identity", "a measurement with heavy-tailed noise"
    latex = r"y \sim \operatorname{StudentT}(\nu, \eta, \sigma)"
    formula = "y ~ StudentT(nu, η, sigma)"
    wording = Wording("central value of {}", "central value of {}")

    def declare(self, parameters: Parameters) -> None:
        axes = parameters.response_axis
        parameters.add("sigma", parameters.default_sd(by_response=True), axes=axes)
        parameters.add("nu", Prior("Gamma", (2.0, 0.1)), axes=axes)  # Juárez and Steel (2010)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return float(np.median(y))

    def spread(self, y: np.ndarray) -> float:
        """From the quartiles, so that an outlier does not set the priors."""
        quartiles = np.ptp(np.quantile(y, [0.25, 0.75])) / SDS_IN_QUARTILES
        return float(quartiles or y.std() or abs(y[0])) or 1.0

    def log_density(self, y: Array, eta: Array, sigma: Array, nu: Array) -> Array:
        return self.kernel(y, eta, sigma, nu) + self.normaliser(y, sigma, nu)

    def kernel(self, y: Array, eta: Array, sigma: Array, nu: Array) -> Array:
        return -(nu + 1) / 2 * am.log1p(((y - eta) / sigma) ** 2 / nu)

    def normaliser(self, y: Array, sigma: Array, nu: Array) -> Array:
        return am.gammaln((nu + 1) / 2) - am.gammaln(nu / 2) - am.log(sigma * am.sqrt(np.pi * nu))

    def gradient(self, y: Array, eta: Array, sigma: Array, nu: Array) -> Array:
        return (nu + 1) * (y - eta) / (nu * sigma**2 + (y - eta) ** 2)

    def derivatives(self, y: Array, eta: Array, sigma: Array, nu: Array) -> tuple[Array, Array]:
        width, square = nu * sigma**2, (y - eta) ** 2
        weight = (nu + 1) / (width + square)
        return weight * (y - eta), weight * (width - square) / (width + square)

    def score(self, name: str, y: Array, eta: Array, sigma: Array, nu: Array) -> Array | None:
        return self.gradient(y, eta, sigma, nu) * (y - eta) - 1 if name == "sigma" else None

    def scale(self, sigma: Array, nu: Array) -> Array:
        return sigma

    def mean(self, eta: Array, sigma: Array, nu: Array) -> Array:
        return eta

    def cdf(self, y: Array, eta: Array, sigma: Array, nu: Array) -> Array:
        return am.stdtr(nu, (y - eta) / sigma)

    def survival(self, y: Array, eta: Array, sigma: Array, nu: Array) -> Array:
        return am.stdtr(nu, (eta - y) / sigma)

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Array, nu: Array) -> Array:
        return eta + sigma * rng.standard_t(nu, np.broadcast(eta, sigma, nu).shape)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.StudentT(name, mu=eta, **parameters, **options)
