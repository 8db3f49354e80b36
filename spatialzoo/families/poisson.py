"""Counts whose variance is their mean."""

from typing import Any

import numpy as np
import pymc as pm

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family

LARGEST_MEAN = 1e18  # a far forecast can wander past what a 64-bit count holds


class Poisson(Family):
    """y ~ Poisson(exp η), where η includes the log of the exposure."""

    name, exposure, counts, log_concave = "poisson", "rate", True, True
    link, summary, formula = "log", "a Poisson count", "y ~ Poisson(μ),   log μ = η"
    latex = r"y \sim \operatorname{Poisson}(\mu), \quad \log \mu = \eta"
    is_canonical = True

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return log_rate(y, exposure)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.kernel(y, eta) + self.normaliser(y)

    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - am.exp(eta)

    def normaliser(self, y: Array) -> Array:
        return -am.gammaln(y + 1)

    def gradient(self, y: Array, eta: Array) -> Array:
        return y - np.exp(eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = np.exp(eta)
        return y - mean, mean

    def mean(self, eta: Array) -> Array:
        return am.exp(eta)

    def cdf(self, y: Array, eta: Array) -> Array:
        return am.where(y < 0, 0.0, am.gammaincc(next_count(y), am.exp(eta)))

    def survival(self, y: Array, eta: Array) -> Array:
        return am.where(y < 0, 1.0, am.gammainc(next_count(y), am.exp(eta)))

    def draw(self, rng: np.random.Generator, eta: Array) -> Array:
        return poisson_draw(rng, np.exp(eta))

    def remedy(self, check: str) -> str | None:
        return {
            "overdispersion": 'Use family="negative_binomial", or add an effect for each row.',
            "underdispersion": "Look for repeated rows, or for an upper limit to the counts.",
            "excess_zeros": 'Use family="negative_binomial", "zero_inflated_poisson" or '
            '"hurdle_poisson".',
            "heavy_tails": 'Use family="negative_binomial".',
        }.get(check)

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        return pm.Poisson(name, am.exp(eta), **options)


def next_count(y: Array) -> Array:
    """The least count above y, or 1 for a negative y, whose probability is known anyway."""
    return am.floor(am.maximum(y, 0.0)) + 1


def log_rate(y: np.ndarray, exposure: np.ndarray) -> float:
    return np.log((y.sum() + 0.5) / exposure.sum())


def poisson_draw(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(mean, LARGEST_MEAN))
