"""The contract between a response's distribution and the rest of the package."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.arraymath import Array
from spatialzoo.likelihood import Distribution
from spatialzoo.priors.hyperpriors.parameters import REAL, Parameters
from spatialzoo.structure import Values

type Exposure = Literal["rate", "trials"] | None
type Problem = tuple[np.ndarray, str, str]  # the rows that have it, what it is, and the remedy


class Wording(NamedTuple):
    """How a report speaks of a response, whose name takes the place of {}."""

    mean: str = "mean of {}"  # over any exposure or trials
    effect: str = "mean of {}"  # what a term adds to, or multiplies if the link is log or logit
    measure: str = "Difference"  # the name of that change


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
    bounds : tuple of float
        The least and the greatest value of a response that is not a count.
    link : str
        The function of the mean that η is, such as "log".
    summary, formula, latex : str
        The response in words, such as "a Poisson count", and its distribution in symbols.
    """

    name: str
    parameters: tuple[str, ...] = ()
    exposure: Exposure = None
    bounds: tuple[float, float] = REAL
    link = summary = formula = latex = ""
    is_canonical = False  # whether η is the natural parameter of an exponential family
    can_be_censored = True  # which needs a `cdf` in `arraymath`, for PyMC and NUTS

    @property
    def mean_is_exp(self) -> bool:
        """Whether the mean is exp η, so that each term multiplies it."""
        return self.exposure == "rate"

    @property
    def picture(self) -> str:
        """How a predictive check is drawn: "distribution", "frequencies", "shares" or "events"."""
        return "frequencies" if self.counts else "distribution"

    @property
    def wording(self) -> Wording:
        """For the report's sentences, which are otherwise worded from the link."""
        if self.link == "log":
            ratio = Wording(measure="Ratio")
            return Wording(effect="rate of {}", measure="Rate ratio") if self.counts else ratio
        if self.link == "logit":
            return Wording(effect="odds of {}", measure="Odds ratio")
        return Wording() if self.link == "identity" else Wording(effect="linear predictor of {}")

    def fitted_to(self, column: pd.Series) -> "Family":
        """This family with whatever it must learn from the response, such as its categories."""
        return self

    def for_response(self, response: int) -> "Family":
        """The family of one of a model's responses, by its number."""
        return self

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

    def survival(self, y: Array, eta: Array, **parameters: Array) -> Array:
        """P(Y > y). Write it to keep its digits far into the upper tail."""
        return 1 - self.cdf(y, eta, **parameters)

    def scale(self, **parameters: Array) -> Array:
        """A change in η that matters to one observation, for finite differences."""
        return 1.0

    def score(self, name: str, y: Array, eta: Array, **parameters: Array) -> Array | None:
        """The log density's derivative in the log or logit of a parameter, if it is written out."""
        return None

    def in_normaliser(self, name: str) -> bool:
        """Whether `normaliser` may depend on this parameter."""
        return True

    def stands_apart(self, name: str) -> bool:
        """Whether this parameter has a concave part of the log density to itself, on its link."""
        return False

    def keywords(self, values: Values, response: np.ndarray) -> Values:
        """The methods' parameters, for cells of these responses."""
        return {
            name: values[name][..., response] if getattr(values[name], "ndim", 0) else values[name]
            for name in self.parameters
        }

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
        count = self.predictors

        def split(inputs: tuple[Array, ...]) -> tuple[Array, Values]:
            own = list(inputs[:count]) if count > 1 else inputs[0]
            return own, dict(zip(parameters, inputs[count:], strict=True))

        def log_density(y: Array, *inputs: Array) -> Array:
            own, values = split(inputs)
            return self.log_density(y, own, **values)

        def draw(*inputs: Array, rng: np.random.Generator, size: Any) -> Array:
            shape = np.broadcast_shapes(*map(np.shape, inputs)) if size is None else size
            own, values = split(tuple(np.broadcast_to(x, shape) for x in inputs))
            return self.draw(rng, own, **values)

        return pm.CustomDist(
            name,
            *(eta if count > 1 else [eta]),
            *parameters.values(),
            logp=log_density,
            random=draw,
            dtype="int64" if self.counts else "float64",
            class_name=self.name.title().replace("_", "").replace(" ", ""),
            **options,
        )
