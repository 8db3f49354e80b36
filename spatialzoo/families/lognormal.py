"""Positive amounts whose logs have normal noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Problem, Wording
from spatialzoo.families.gamma import TINY, not_positive
from spatialzoo.priors.hyperpriors.parameters import POSITIVE, Parameters


class LogNormal(Family):
    """log y ~ N(η, sigma²). So exp η is the median, and the mean is exp(η + sigma²/2)."""

    name, parameters, exposure, log_concave = "lognormal", ("sigma",), "rate", True
    link, summary, bounds = "log", "a positive amount with log-normal noise", POSITIVE
    latex = r"\log y \sim \operatorname{N}(\eta, \sigma^2)"
    formula, mean_is_exp = "log y ~ N(η, sigma²)", False
    wording = Wording(effect="median of {}", measure="Ratio of medians")

    def declare(self, parameters: Parameters) -> None:
        prior = parameters.default_sd(by_response=True)
        parameters.add("sigma", prior, axes=parameters.response_axis)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        return not_positive(y, self.name)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return np.log(y / exposure).mean()

    def log_density(self, y: Array, eta: Array, sigma: Array) -> Array:
        return self.kernel(y, eta, sigma) + self.normaliser(y, sigma)

    def kernel(self, y: Array, eta: Array, sigma: Array) -> Array:
        return -0.5 * ((am.log(y) - eta) / sigma) ** 2

    def normaliser(self, y: Array, sigma: Array) -> Array:
        return -am.log(sigma * np.sqrt(2 * np.pi)) - am.log(y)

    def gradient(self, y: Array, eta: Array, sigma: Array) -> Array:
        return (np.log(y) - eta) / sigma**2

    def derivatives(self, y: Array, eta: Array, sigma: Array) -> tuple[Array, Array]:
        return self.gradient(y, eta, sigma), np.ones_like(eta) / sigma**2

    def score(self, name: str, y: Array, eta: Array, sigma: Array) -> Array:
        return ((np.log(y) - eta) / sigma) ** 2 - 1

    def scale(self, sigma: Array) -> Array:
        return sigma

    def mean(self, eta: Array, sigma: Array) -> Array:
        return am.exp(eta + sigma**2 / 2)

    def cdf(self, y: Array, eta: Array, sigma: Array) -> Array:
        return am.where(y > 0, am.ndtr((am.log(am.maximum(y, TINY)) - eta) / sigma), 0.0)

    def survival(self, y: Array, eta: Array, sigma: Array) -> Array:
        return am.where(y > 0, am.ndtr((eta - am.log(am.maximum(y, TINY))) / sigma), 1.0)

    def draw(self, rng: np.random.Generator, eta: Array, sigma: Array) -> Array:
        return rng.lognormal(eta, sigma)

    def remedy(self, check: str) -> str | None:
        return {"heavy_tails": 'Model the log of the response with family="student_t".'}.get(check)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.LogNormal(name, eta, **parameters, **options)
