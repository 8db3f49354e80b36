"""Priors stated as beliefs, such as "the range is under 100 m with probability 5%"."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from spatialzoo.errors import InputError, require_choice
from spatialzoo.priors.hyperprior import Prior


def _check(probability: float, **values: Any) -> None:
    if not 0 < probability < 1:
        raise InputError(f"The probability must lie between 0 and 1, not at {probability}.")
    for name, value in values.items():
        if not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            raise InputError(f"{name}={value} must be a positive number.")


def pc_sd(above: Any, probability: float = 0.05) -> Prior:
    """The penalised-complexity prior with P(sd > above) = probability.

    The sd is exponential (Simpson et al. 2017).
    """
    _check(probability, above=above)
    return Prior("Exponential", (-np.asarray(above, float)[()] / np.log(probability),))


def pc_range(below: float, probability: float = 0.05, *, dimension: int) -> Prior:
    """The penalised-complexity prior with P(range < below) = probability.

    For a field in d dimensions, range^(−d/2) is exponential (Fuglstad et al. 2019).
    """
    _check(probability, below=below)
    require_choice("dimension", dimension, (1, 2))
    power = -dimension / 2
    return Prior("Exponential", (-(float(below) ** power) / np.log(probability),), power)


def between(lower: float, upper: float, probability: float = 0.9) -> Prior:
    """The log-normal prior that puts this probability between two values, and equal tails outside."""
    _check(probability, lower=lower, upper=upper)
    if lower >= upper:
        raise InputError(f"lower={lower} must be less than upper={upper}.")
    middle, half = np.log(lower * upper) / 2, np.log(upper / lower) / 2
    return Prior("LogNormal", (middle, half / ndtri((1 + probability) / 2)))
