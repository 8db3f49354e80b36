"""The base of the families that change another one."""

from collections.abc import Iterator
from copy import copy

import numpy as np
import pandas as pd

from spatialzoo.arraymath import Array
from spatialzoo.families.family import Family, Problem, Wording
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.structure import Values

STEP = 1e-3  # of finite differences, on a log or logit scale or as a share of `Family.scale`
_INHERITED = "name parameters exposure bounds link summary formula latex counts predictors"
_INHERITED += " log_concave can_be_censored"


class Wrapper(Family):
    """It has the priors, the data checks and the attributes of `base`, unless it says otherwise."""

    def __init__(self, base: Family) -> None:
        self.base = base
        for name in _INHERITED.split():
            setattr(self, name, getattr(base, name))

    @property
    def mean_is_exp(self) -> bool:
        return self.base.mean_is_exp

    @property
    def picture(self) -> str:
        return self.base.picture

    @property
    def wording(self) -> Wording:
        return self.base.wording

    def fitted_to(self, column: pd.Series) -> Family:
        if (base := self.base.fitted_to(column)) is self.base:
            return self
        fitted = copy(self)
        fitted.base = base
        return fitted

    def declare(self, parameters: Parameters) -> None:
        self.base.declare(parameters)

    def keywords(self, values: Values, response: np.ndarray) -> Values:
        return self.base.keywords(values, response)

    def centre(self, y: np.ndarray, exposure: np.ndarray) -> float:
        return self.base.centre(y, exposure)

    def spread(self, y: np.ndarray) -> float:
        return self.base.spread(y)

    def as_numbers(self, column: pd.Series) -> pd.Series:
        return self.base.as_numbers(column)

    def problems(self, y: np.ndarray, exposure: np.ndarray) -> Iterator[Problem]:
        return self.base.problems(y, exposure)

    def remedy(self, check: str) -> str | None:
        return self.base.remedy(check)

    def log_density(self, y: Array, eta: Array, **parameters: Array) -> Array:
        return self.kernel(y, eta, **parameters) + self.normaliser(y, **parameters)
