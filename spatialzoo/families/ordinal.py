"""Ordered grades, such as a road's condition from poor to good."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.columns import numeric_column, refuse_rows
from spatialzoo.errors import InputError, listing
from spatialzoo.families.family import Family, Problem, Wording
from spatialzoo.priors.hyperpriors.constructors import between
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.structure import Values
from spatialzoo.values import is_numbers

MOST_GRADES = 30  # each has a hyperparameter
FAR = 1e4  # on the logit scale, for the cutpoints before the first grade and after the last


class Ordinal(Family):
    """The cumulative logit model: logit P(y ≤ k) = cutpoint k − η.

    The first cutpoint is zero, since the intercept takes its place. Whole numbers keep their
    values, and ordered categories are numbered from zero. The mean is that of these numbers.
    """

    name, parameters, counts, log_concave = "ordinal", ("cutpoints",), True, True
    link, summary = "logit", "an ordered grade"
    latex = r"\operatorname{logit} P(y \le k) = c_k - \eta, \quad c_0 = 0"
    formula = "logit P(y ≤ k) = cutpoints[k] − η,   with the first cutpoint at 0"
    wording = Wording("mean grade of {}", "odds of a higher grade of {}", "Odds ratio")

    def __init__(self, grades: Sequence[Any] = (), first: int = 0) -> None:
        self.grades, self.first = list(grades), first
        self._numbered = all(grade == first + k for k, grade in enumerate(grades))

    def fitted_to(self, column: pd.Series) -> "Ordinal":
        name = str(column.name)
        if getattr(column.dtype, "ordered", False) and not is_numbers(column):
            grades, first = column.cat.categories.tolist(), 0
        elif is_numbers(column):
            y = numeric_column(column.to_frame(name), name, allow_missing=True)
            problem, remedy = f"The response {name!r} is not a grade", "Number them 0, 1, 2 and on."
            refuse_rows(column, (y < 0) | (y % 1 > 0), problem, remedy)
            first = int(np.nanmin(y))
            grades = range(first, int(np.nanmax(y)) + 1)
        else:
            raise InputError(
                f"The grades of {name!r} have no order. Number them, or use "
                "pd.Categorical(column, [lowest, ..., highest], ordered=True)."
            )
        if not 3 <= len(grades) <= MOST_GRADES:
            raise InputError(
                f"The response {name!r} spans {len(grades):,} grades, and an ordinal one needs 3 "
                f'to {MOST_GRADES}. For two, use family="bernoulli"; for more, merge some.'
            )
        return Ordinal(grades, first)

    def as_numbers(self, column: pd.Series) -> pd.Series:
        if self._numbered:
            return column
        codes = pd.Index(self.grades).get_indexer(pd.Index(column.astype(object)))
        problem, remedy = f"{column.name!r} has a new grade", f"Use {listing(self.grades, 12)}."
        refuse_rows(column, (codes < 0) & column.notna(), problem, remedy)
        return pd.Series(np.where(codes < 0, np.nan, codes), column.index, name=column.name)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        outside = (y < self.first) | (y >= self.first + len(self.grades)) | (y % 1 > 0)
        yield outside, "is not a fitted grade", f"Use {listing(self.grades, 12)}."

    def declare(self, parameters: Parameters) -> None:
        axes, count = {"grade": pd.Index(self.grades[1:-1])}, len(self.grades)
        parameters.add("cutpoint_gaps", between(0.6 / count, 20 / count), axes=axes)
        parameters.derive("cutpoints", lambda values: values["cutpoint_gaps"].cumsum(), axes=axes)

    def keywords(self, values: Values, response: np.ndarray) -> Values:
        cutpoints = values["cutpoint_gaps"].cumsum()
        return {f"cutpoint_{k + 1}": cutpoints[k] for k in range(len(self.grades) - 2)}

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return special.logit(((y > self.first).sum() + 0.5) / (len(y) + 1))

    def _cutpoint(self, y: Array, cutpoints: Values) -> Array:
        """The one above the grade y."""
        result = am.where(y < self.first, -FAR, 0.0)
        for k, cutpoint in enumerate([*cutpoints.values(), FAR], 1):
            result = am.where(y >= self.first + k, cutpoint, result)
        return result

    def log_density(self, y: Array, eta: Array, **cutpoints: Array) -> Array:
        return self.kernel(y, eta, **cutpoints) + self.normaliser(y, **cutpoints)

    def kernel(self, y: Array, eta: Array, **cutpoints: Array) -> Array:
        lower, upper = self._cutpoint(y - 1, cutpoints), self._cutpoint(y, cutpoints)
        return -am.softplus(lower - eta) - am.softplus(eta - upper)

    def normaliser(self, y: Array, **cutpoints: Array) -> Array:
        return am.log(-am.expm1(self._cutpoint(y - 1, cutpoints) - self._cutpoint(y, cutpoints)))

    def gradient(self, y: Array, eta: Array, **cutpoints: Array) -> Array:
        return self.derivatives(y, eta, **cutpoints)[0]

    def derivatives(self, y: Array, eta: Array, **cutpoints: Array) -> tuple[Array, Array]:
        below, above = self.cdf(y - 1, eta, **cutpoints), self.survival(y, eta, **cutpoints)
        return below - above, below * (1 - below) + above * (1 - above)

    def mean(self, eta: Array, **cutpoints: Array) -> Array:
        return self.first + sum(am.sigmoid(eta - each) for each in [0.0, *cutpoints.values()])

    def cdf(self, y: Array, eta: Array, **cutpoints: Array) -> Array:
        return am.sigmoid(self._cutpoint(y, cutpoints) - eta)

    def survival(self, y: Array, eta: Array, **cutpoints: Array) -> Array:
        return am.sigmoid(eta - self._cutpoint(y, cutpoints))

    def draw(self, rng: np.random.Generator, eta: Array, **cutpoints: Array) -> Array:
        latent = rng.logistic(eta)
        return self.first + sum(latent > each for each in [0.0, *cutpoints.values()])
