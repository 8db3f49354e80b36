"""The empirical variogram along roads, beside the one that the fitted model would give."""

from numbers import Integral

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError
from spatialzoo.geometry.road_mesh import in_steps
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.prediction import each_draw
from spatialzoo.outputs.roads import places, road_fields, road_term
from spatialzoo.outputs.row_order import new_observations, observation_order
from spatialzoo.randomness import Seed, generator
from spatialzoo.structure import Values

SIMULATIONS = 200
MOST_OFFSETS = 200  # partners of each observation; beyond this every k-th is taken


def road_variogram(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Half the mean squared difference of two residuals on one road in one year, by distance.

    Residuals are the response less what the fixed effects predict. The columns are `distance`
    (the mean in the bin), `pairs`, `empirical`, and `fitted`, `lower` and `upper`: the mean and
    interval of the same statistic over some 200 surveys simulated from the fit, each with new
    fields. So noise, gaps, the mesh and any non-stationarity are all allowed for.

    `max_distance` is by default twice the longest fitted range, but at most half the longest road.
    Where that spans over 200 segments, only every k-th pair is used.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    max_distance : float, optional
        The longest distance between two segments to compare.
    bins : int, default 15
        The number of distance classes.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each distance class.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    posterior = checked_posterior(composed.structure, idata)
    step = max(posterior.sizes["chain"] * posterior.sizes["draw"] // SIMULATIONS, 1)
    draws = list(each_draw(composed, posterior.isel(draw=slice(None, None, step))))
    reach = _default_reach(composed, draws) if max_distance is None else max_distance
    if not (0 < reach < np.inf and isinstance(bins, Integral) and bins > 0):
        raise InputError("`max_distance` must be positive, and `bins` a positive whole number.")
    order = observation_order(composed)
    first, second, distance = _pairs(composed, reach, order)

    observations, rng = composed.observations, generator(random_seed)
    trends = [composed.linear_predictor(values, fields=False) for values in draws]
    trend = composed.likelihood(draws[0]).mean(np.mean(trends, axis=0))
    surveys = np.column_stack([observations.y, *(_survey(composed, x, order, rng) for x in draws)])
    residuals, size = surveys - trend[:, None], len(observations)
    residuals -= residuals.mean(axis=0)

    rows, bin_of = [], np.ceil(in_steps(distance, reach / bins))
    for number in np.unique(bin_of):
        at = bin_of == number
        ends, count = (first[at], second[at]), int(at.sum())
        links = sparse.csr_array((np.ones(count), ends), (size, size))
        squares = np.bincount(np.concatenate(ends), minlength=size) @ residuals**2
        halves = (squares / 2 - (residuals * (links @ residuals)).sum(axis=0)) / count
        simulated = halves[1:].mean(), *np.quantile(halves[1:], tails)
        rows.append([distance[at].mean(), count, halves[0], *simulated])
    return pd.DataFrame(
        rows, columns=["distance", "pairs", "empirical", "fitted", "lower", "upper"]
    )


def _default_reach(composed: ComposedModel, draws: list[Values]) -> float:
    fields = road_fields(composed)
    longest = max(np.median([each[f"{field.name}_range"] for each in draws]) for field in fields)
    extent = max(np.ptp(along) for along in fields[0].mesh.sites)
    spacing = fields[0].spacing
    return float(min(max(2 * longest, 15 * spacing), max(extent / 2, spacing)))


def _pairs(
    composed: ComposedModel, reach: float, ties: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of observations in one survey of one road, and their distances."""
    term = road_term(composed)
    where = places(term, composed.recipe.data.iloc[composed.observations.cells]).reset_index(
        drop=True
    )
    along = where.pop(term.position).to_numpy()
    survey = where.groupby(list(where)).ngroup().to_numpy() if where.size else 0 * along
    order = np.lexsort((ties.argsort(), along, survey))
    keys = (survey + 1j * along)[order]  # complex numbers sort by their real part first
    partners = np.searchsorted(keys, keys + 1j * reach * (1 + 1e-9), "right") - np.arange(len(keys))
    if partners.max() == 1:
        raise InputError(f"No two observations lie within {reach:g}. Raise `max_distance`.")
    offsets = range(1, partners.max(), -(-partners.max() // MOST_OFFSETS))
    starts = [np.flatnonzero(partners > offset) for offset in offsets]
    first = order[np.concatenate(starts)]
    second = order[np.concatenate([at + k for at, k in zip(starts, offsets, strict=True)])]
    return first, second, along[second] - along[first]


def _survey(
    composed: ComposedModel, values: Values, order: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """New observations, from one draw's parameters and new fields along the roads."""
    new = {
        field.name: field.precision(values)
        .matrix.cholesky()
        .solve_upper(rng.standard_normal(field.size))
        for field in road_fields(composed)
    }
    return new_observations(composed, values | new, order, rng)
