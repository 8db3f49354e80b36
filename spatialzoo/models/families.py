"""Response distributions, as functions of the linear predictor η.

Arguments are arrays that broadcast together. `trials` is the binomial's, and `dispersion` is the
Gaussian's sd or the negative binomial's shape; a family ignores what it does not have.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.priors.beliefs import between
from spatialzoo.priors.parameters import Parameters


class Family(ABC):
    dispersion: str | None = None  # the hyperparameter's name
    counts = True  # whether the response is a whole number from zero up
    exposure: str | None = None  # what an exposure is: a "rate" multiplier, or the "trials"

    def declare(self, parameters: Parameters) -> None:  # noqa: B027 (most have nothing to declare)
        """Add the dispersion, if there is one."""

    @abstractmethod
    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        """A typical η, before any exposure."""

    @abstractmethod
    def kernel(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        """The part of the log density that depends on η."""

    @abstractmethod
    def normaliser(self, y: Array, trials: Array, dispersion: Array) -> Array:
        """The rest of the log density."""

    def log_density(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return self.kernel(y, eta, trials, dispersion) + self.normaliser(y, trials, dispersion)

    @abstractmethod
    def slope_and_weight(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any]:
        """The kernel's first derivative in η, and minus its second."""

    @abstractmethod
    def cdf(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        """P(Y ≤ y)."""

    @abstractmethod
    def mean(self, eta: Any, trials: Any) -> np.ndarray: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> Any: ...

    @abstractmethod
    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        """The response as a variable of the PyMC model in context."""


class Gaussian(Family):
    """y ~ N(η, sigma²)."""

    dispersion, counts = "sigma", False

    def declare(self, parameters: Parameters) -> None:
        parameters.add(
            "sigma", parameters.default_sd(by_response=True), axes=parameters.response_axis
        )

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return y.mean()

    def kernel(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return -0.5 * ((y - eta) / dispersion) ** 2

    def normaliser(self, y: Array, trials: Array, dispersion: Array) -> Array:
        return -am.log(dispersion * np.sqrt(2 * np.pi)) * np.ones_like(y)

    def slope_and_weight(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any]:
        weight = np.ones_like(eta) / dispersion**2
        return (y - eta) * weight, weight

    def cdf(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        return special.ndtr((y - eta) / dispersion)

    def mean(self, eta: Any, trials: Any) -> np.ndarray:
        return eta

    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> Any:
        return rng.normal(eta, dispersion)

    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        return pm.Normal(name, eta, dispersion, **kwargs)


class Poisson(Family):
    """y ~ Poisson(exp η), where η includes the log of the exposure."""

    exposure = "rate"

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return np.log((y.sum() + 0.5) / exposure.sum())

    def kernel(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return y * eta - am.exp(eta)

    def normaliser(self, y: Array, trials: Array, dispersion: Array) -> Array:
        return -am.gammaln(y + 1)

    def slope_and_weight(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any]:
        mean = np.exp(eta)
        return y - mean, mean

    def cdf(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        return special.pdtr(y, np.exp(eta))

    def mean(self, eta: Any, trials: Any) -> np.ndarray:
        return np.exp(eta)

    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> Any:
        return _poisson(rng, np.exp(eta))

    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        return pm.Poisson(name, am.exp(eta), **kwargs)


class NegativeBinomial(Poisson):
    """y has the mean μ = exp η and the variance μ + μ²/alpha."""

    dispersion = "alpha"

    def declare(self, parameters: Parameters) -> None:
        parameters.add("alpha", between(0.2, 100), axes=parameters.response_axis)

    def kernel(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return y * eta - (y + dispersion) * am.log1p(am.exp(eta) / dispersion)

    def normaliser(self, y: Array, trials: Array, dispersion: Array) -> Array:
        rising = am.gammaln(y + dispersion) - am.gammaln(dispersion)
        return rising - am.gammaln(y + 1) - y * am.log(dispersion)

    def slope_and_weight(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any]:
        share = 1 / (1 + dispersion * np.exp(-eta))
        expected = (y + dispersion) * share
        return y - expected, expected * (1 - share)

    def cdf(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        return special.betainc(dispersion, y + 1, special.expit(np.log(dispersion) - eta))

    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> Any:
        return _poisson(rng, rng.gamma(dispersion, np.exp(eta) / dispersion))

    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        return pm.NegativeBinomial(name, mu=am.exp(eta), alpha=dispersion, **kwargs)


class Binomial(Family):
    """y ~ Binomial(trials, p), with logit p = η. The exposure gives the trials."""

    exposure: str | None = "trials"

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return special.logit((y.sum() + 0.5) / (exposure.sum() + 1))

    def kernel(self, y: Array, eta: Array, trials: Array, dispersion: Array) -> Array:
        return y * eta - trials * am.softplus(eta)

    def normaliser(self, y: Array, trials: Array, dispersion: Array) -> Array:
        return -special.betaln(y + 1, trials - y + 1) - np.log1p(trials)

    def slope_and_weight(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> tuple[Any, Any]:
        chance = 1 / (1 + np.exp(-eta))
        expected = trials * chance
        return y - expected, expected * (1 - chance)

    def cdf(self, y: Any, eta: Any, trials: Any, dispersion: Any) -> np.ndarray:
        below = special.betainc(np.maximum(trials - y, 1), y + 1, special.expit(-eta))
        return np.where(y < trials, below, 1.0)

    def mean(self, eta: Any, trials: Any) -> np.ndarray:
        return trials * special.expit(eta)

    def draw(self, rng: np.random.Generator, eta: Any, trials: Any, dispersion: Any) -> Any:
        return rng.binomial(np.asarray(trials, np.int64), special.expit(eta))

    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        return pm.Binomial(name, trials.astype(np.int64), logit_p=eta, **kwargs)


class Bernoulli(Binomial):
    """y is 1 with probability p, and logit p = η."""

    exposure = None

    def variable(self, name: str, eta: Array, trials: Any, dispersion: Array, **kwargs: Any) -> Any:
        return pm.Bernoulli(name, logit_p=eta, **kwargs)


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    # A far forecast can wander past what a 64-bit count holds; such a count stops at 10¹⁸.
    return rng.poisson(np.minimum(mean, 1e18))


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "bernoulli": Bernoulli(),
    "binomial": Binomial(),
}
