"""The contract between a response's distribution and the rest of the package."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.arraymath import Array
from spatialzoo.likelihood import Distribution
from spatialzoo.priors.hyperpriors.parameters import Parameters

type Exposure = Literal["rate", "trials"] | None
type Problem = tuple[np.ndarray, str, str]  # the rows that have it, what it is, and the remedy


class Family(Distribution):
    """A response's distribution, as a function of the linear predictor η.

    Write `log_density`, `cdf`, `mean` and `centre`. Any hyperparameters are named in `parameters`,
    given their priors in `declare`, and passed to every method by keyword. If `log_density` uses
    the functions of `spatialzoo.arraymath`, it serves PyMC and NUTS as well as NumPy.

    Attributes
    ----------
    name : str
        What the family is called.
    parameters : tuple of str
        The names of its hyperparameters.
    exposure : {None, "rate", "trials"}
        What an exposure is: a factor of the mean, whose log is added to η, or a number of trials,
        which is passed to every method as `trials`.
    counts : bool
        Whether the response is a whole number from zero up.
    """

    name: str
    parameters: tuple[str, ...] = ()
    exposure: Exposure = None

    def declare(self, parameters: Parameters) -> None:
        """Add each hyperparameter with its default prior, by `parameters.add`."""

    @abstractmethod
    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        """A typical η before any exposure, about which the intercept's default prior lies."""

    def spread(self, y: np.ndarray) -> float:
        """The plausible size of variation in η, to which default priors are scaled."""
        return 1.0

    @abstractmethod
    def mean(self, eta: Array, **parameters: Array) -> Array:
        """The mean of the response."""

    @abstractmethod
    def cdf(self, y: Array, eta: Array, **parameters: Array) -> Array:
        """P(Y ≤ y)."""

    def as_numbers(self, column: pd.Series) -> pd.Series:
        """The response's column, with any words that stand for numbers replaced."""
        return column

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        """The ways in which a response can be impossible. A missing one is NaN."""
        if self.counts:
            remedy = "Give counts, not rates, and leave a missing one blank."
            yield (y < 0) | (y % 1 > 0), "is not a count", remedy

    def variable(self, name: str, eta: Array, parameters: dict[str, Array], **options: Any) -> Any:
        """The response as a variable of the PyMC model in context."""

        def log_density(y: Array, eta: Array, *values: Array) -> Array:
            return self.log_density(y, eta, **dict(zip(parameters, values, strict=True)))

        def draw(eta: Array, *values: Array, rng: np.random.Generator, size: Any) -> Array:
            return self.draw(rng, eta, **dict(zip(parameters, values, strict=True)))

        return pm.CustomDist(
            name,
            eta,
            *parameters.values(),
            logp=log_density,
            random=draw,
            dtype="int64" if self.counts else "float64",
            class_name=type(self).__name__,
            **options,
        )
