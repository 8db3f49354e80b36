"""Priors stated by probabilities, such as "the range is under 100 m with probability 5%"."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from spatialzoo.errors import InputError, require_choice, require_positive, require_probability
from spatialzoo.priors.hyperpriors.prior import Prior


def pc_sd(above: ArrayLike, probability: float = 0.05) -> Prior:
    """The penalised-complexity prior with P(sd > above) = probability.

    The sd is exponential (Simpson et al. 2017).

    Parameters
    ----------
    above : float or array
        A large sd; with several responses, there may be one for each.
    probability : float
        The probability of an sd above it.

    Returns
    -------
    Prior
        For a factory's `priors`.
    """
    require_positive(above=above)
    require_probability(probability=probability)
    return Prior("Exponential", (-np.asarray(above, float)[()] / np.log(probability),))


def pc_range(below: float, probability: float = 0.05, *, dimension: int) -> Prior:
    """The penalised-complexity prior with P(range < below) = probability.

    For a field in d dimensions, range^(−d/2) is exponential (Fuglstad et al. 2019).

    Parameters
    ----------
    below : float
        A short range.
    probability : float
        The probability of a range below it.
    dimension : {1, 2}
        1 along a road or in time, and 2 in a plane.

    Returns
    -------
    Prior
        For a factory's `priors`.
    """
    require_positive(below=below)
    require_probability(probability=probability)
    require_choice("dimension", dimension, (1, 2))
    power = -dimension / 2
    return Prior("Exponential", (-(float(below) ** power) / np.log(probability),), power)


def between(lower: float, upper: float, probability: float = 0.9) -> Prior:
    """The log-normal prior with this probability between two values, and equal tails outside.

    Parameters
    ----------
    lower, upper : float
        The two values, which are positive.
    probability : float
        The probability between them.

    Returns
    -------
    Prior
        For a factory's `priors`.
    """
    require_positive(lower=lower, upper=upper)
    require_probability(probability=probability)
    if lower >= upper:
        raise InputError(f"lower={lower} must be less than upper={upper}.")
    middle, half = np.log(lower * upper) / 2, np.log(upper / lower) / 2
    return Prior("LogNormal", (middle, half / ndtri((1 + probability) / 2)))


def quantile_recipe(
    *,
    range: tuple[float, float],
    sd: tuple[float, float],
    probabilities: tuple[float, float] = (0.5, 0.9),
    variation: tuple[float, float] | None = None,
    increase: ArrayLike | None = None,
    field: str = "field",
) -> dict[str, Prior]:
    """A Matérn field's priors by name, from two quantiles each of its range and its sd.

    The recipe is that of Ingebrigtsen et al. (2015), as Vedvik (2021) gives it, but the independent
    normals are log range and log sd, not log τ and log κ. So it meets any quantiles, in any
    dimension.

    Parameters
    ----------
    range, sd : tuple of float
        Their quantiles at the two `probabilities`.
    probabilities : tuple of float
        In increasing order.
    variation : tuple of float, optional
        For a non-stationary field: the coefficients of variation of the factors by which the range
        and the sd change when the covariate grows by `increase`. Each factor has the median 1.
    increase : float or array, optional
        In the covariate's own units; with several covariates, one for each.
    field : str
        The field's name, such as "stress".

    Returns
    -------
    dict
        For a factory's `priors`.
    """
    scores = ndtri(_pair("probabilities", probabilities, increasing=True))
    require_probability(probabilities=probabilities[1])
    priors = {}
    for name, quantiles in (("range", range), ("sd", sd)):
        logs = np.log(_pair(name, quantiles, increasing=True))
        sigma = (logs[1] - logs[0]) / (scores[1] - scores[0])
        priors[f"{field}_{name}"] = Prior("LogNormal", (logs[0] - sigma * scores[0], sigma))
    if (variation is None) != (increase is None):
        raise InputError("Give `variation` and `increase` together, or neither.")
    if variation is not None:
        require_positive(increase=increase)
        sigmas = np.sqrt(np.log1p(_pair("variation", variation, increasing=False) ** 2))
        for name, sigma in zip(("range", "sd"), sigmas, strict=True):
            priors[f"{field}_{name}_slope"] = Prior("Normal", (0.0, sigma / np.asarray(increase)))
    return priors


def _pair(name: str, given: Any, *, increasing: bool) -> np.ndarray:
    pair = np.asarray(given)
    usable = pair.shape == (2,) and pair.dtype.kind in "iuf"
    if not (usable and np.isfinite(pair).all() and pair.min() > 0):
        raise InputError(f"{name}={given!r} must be two positive numbers.")
    if increasing and pair[0] >= pair[1]:
        raise InputError(f"{name}={given!r} must be in increasing order.")
    return pair.astype(float)
