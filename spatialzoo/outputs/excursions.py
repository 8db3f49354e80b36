"""Statements that hold for many rows at once (Bolin and Lindgren 2015).

A band or a set is chosen from a family with one parameter. Early draws fix the family, and the
later ones measure its members' probabilities. The same draws for both would flatter the choice.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from spatialzoo.errors import InputError, require_choice, require_probability
from spatialzoo.outputs.joint_draws import JointDraws
from spatialzoo.outputs.rows import MOST_VALUES
from spatialzoo.randomness import Seed

FEWEST_EARLY_DRAWS = 200
FEWEST_MISSES = 5  # expected among the later draws, for their share to mean something
SHAPE_QUANTILES = (0.025, 0.5, 0.975)

type Transform = Callable[[np.ndarray], np.ndarray]
_SCALES: list[tuple[Transform, Transform]] = [
    (np.positive, np.positive),
    (np.log, np.exp),
    (special.logit, special.expit),
]


def joint_band(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    of: str = "mu",
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """A credible band that holds the values of all the rows at once, with a stated probability.

    Each row's own interval is stretched by one factor, on the linear, log or logit scale,
    whichever makes the draws most symmetric.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows; by default the fitted ones.
    of : str
        "mu" for the response's mean, or a field's name for its part of the linear predictor.
    probability : float
        That no row lies outside the band. At 0.95, 4,000 draws give it to within about 0.01.
    random_seed : int or numpy.random.Generator
        For new times and groups, and for the variance that is restored between a mesh's nodes.

    Returns
    -------
    pandas.DataFrame
        For each row and response, its `median` and the band's `lower` and `upper` limits.
    """
    if of == "y":
        raise InputError('A joint band is for of="mu" or for a field, not for new observations.')
    draws = JointDraws(model, idata, table, of, random_seed)
    median, lower, upper = band_of(draws, draws.count, draws.size, probability)
    return draws.frame(median=median, lower=lower, upper=upper)


def excursion_set(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    threshold: float | str,
    side: Literal["above", "below"] = "above",
    of: str = "mu",
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The rows that are all beyond a threshold at once, with a stated probability.

    Rows are ranked by their own probability of being beyond it, and the set takes as many from the
    top as it can. A row outside the set is not thereby shown to be on the other side.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows; by default the fitted ones.
    threshold : float or str
        A number or a column. The mean includes any exposure, so for a relative risk above 1, name
        the column of expected counts.
    side : {"above", "below"}
        The side of the threshold on which the rows lie.
    of : str
        "mu" for the response's mean, "y" for new observations, or a field's name.
    probability : float
        That every row in the set is beyond the threshold.
    random_seed : int or numpy.random.Generator
        For new observations, times and groups, and for the restored variance.

    Returns
    -------
    pandas.DataFrame
        For each row and response: `marginal`, its own probability of being beyond the threshold;
        `joint`, that it and all ranked before it are (the excursion function); and `in_set`.

    Notes
    -----
    Between a mesh's nodes, the restored variance is independent between places, and so rougher
    than the field. For rows much closer together than the nodes, that makes a set a little too
    small, and a joint band a little too wide.

    References
    ----------
    Bolin and Lindgren (2015). Excursion and contour uncertainty regions for latent Gaussian
    models. Journal of the Royal Statistical Society B 77, 85-106.
    """
    require_choice("side", side, ("above", "below"))
    draws = JointDraws(model, idata, table, of, random_seed)
    limit, sign = draws.for_each_row("threshold", threshold)[:, None], 1 if side == "above" else -1
    margins = (sign * (draw - limit) for draw in draws)
    marginal, joint = excursions_of(margins, draws.count, draws.size, probability)
    return draws.frame(marginal=marginal, joint=joint, in_set=joint >= probability)


def band_of(
    draws: Iterable[np.ndarray], count: int, size: int, probability: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median and the joint limits, from so many draws of arrays of this size."""
    early, later = _split(draws, count, size, probability)
    quantiles = np.quantile(early, SHAPE_QUANTILES, axis=0)
    with np.errstate(all="ignore"):
        forward, back = min(_SCALES, key=lambda scale: _asymmetry(scale[0], early, quantiles))
        low, centre, high = forward(quantiles)
        rounding = 1e-12 * np.abs(centre) + np.finfo(float).tiny  # for a value that is known
        down, up = centre - low + rounding, high - centre + rounding
        gaps = (forward(draw) - centre for draw in later)
        stretches = np.sort([np.maximum(gap / up, -gap / down).max() for gap in gaps])
    stretch = stretches[int(np.ceil(probability * (len(stretches) + 1))) - 1]
    return quantiles[1], back(centre - stretch * down), back(centre + stretch * up)


def excursions_of(
    margins: Iterable[np.ndarray], count: int, size: int, probability: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's probability of being positive, alone and with all those ranked before it."""
    early, later = _split(margins, count, size, probability)
    positive = (early > 0).sum(axis=0)
    # Values that were positive in every draw are ranked by how many sds they have to spare.
    spare = early.mean(axis=0) / (early.std(axis=0) + np.finfo(float).tiny ** 0.5)
    order, reached = np.lexsort((-spare, -positive)), np.zeros(size)
    for draw in later:
        positive += draw > 0
        reached[order] += np.logical_and.accumulate(draw[order] > 0)
    marginal, joint = positive / count, reached / (count - len(early))
    # Monte Carlo error must not make a set more probable than one of its members.
    joint[order] = np.minimum.accumulate(np.minimum(joint, marginal)[order])
    return marginal, joint


def _split(
    draws: Iterable[np.ndarray], count: int, size: int, probability: float
) -> tuple[np.ndarray, Iterator[np.ndarray]]:
    """Half of the draws, or as many as memory allows, and the rest still to come."""
    require_probability(probability=probability)
    if count < (needed := round(2 * FEWEST_MISSES / (1 - probability))):
        raise InputError(
            f"A joint probability of {probability:g} needs at least {needed:,} draws, and the fit "
            f"has {count:,}. Take more `draws`, or lower `probability`."
        )
    flat = (draw.ravel() for draw in draws)
    kept = min(count // 2, max(MOST_VALUES // size, FEWEST_EARLY_DRAWS))
    return np.fromiter(islice(flat, kept), np.dtype((float, (size,))), kept), flat


def _asymmetry(forward: Transform, draws: np.ndarray, quantiles: np.ndarray) -> float:
    """Infinite if the scale cannot hold the draws."""
    if not np.isfinite(forward(np.array([draws.min(), draws.max()]))).all():
        return np.inf
    low, centre, high = forward(quantiles)
    return float(np.nansum(np.abs(high + low - 2 * centre) / (high - low)))
