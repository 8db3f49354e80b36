"""Next year's damage, where to inspect, and a check on held-out cells, for any graph."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import TimeScale, refuse_rows, time_scale
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.areas import areal_term, described, graph_of
from spatialzoo.outputs.prediction import each_prediction, rows_to_predict
from spatialzoo.outputs.row_order import distinct_rows
from spatialzoo.outputs.rows import fitted, thinned_posterior
from spatialzoo.priors.terms.areal import Areal
from spatialzoo.randomness import Seed, generator

HIGH_QUANTILE = 0.95  # of each observed response: the default threshold for an inspection


class _Forecast(NamedTuple):
    cells: pd.Index
    now: np.ndarray  # draws × cells × responses, of mu at the last fitted time
    later: np.ndarray
    observation: np.ndarray


def damage_forecast(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """For each cell and response, the mean one step past the data, and its change.

    `now` is the posterior mean at the last fitted time. `mean`, `sd`, `median`, `lower` and `upper`
    are of the mean a step later, and `y_lower` and `y_upper` bound an observation of it. The four
    with `change_` in front are of the difference, and `increase` is the probability of a rise.

    Covariates and exposures stay as in each cell's latest row. To set them, as for planned repairs,
    or to look further ahead, pass a table with one row for each cell wanted.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The cells, times and covariates to forecast. By default, every cell at the next step.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each cell and response.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    cells, now, later, observation = _forecast(model, idata, table, random_seed)
    y_lower, y_upper = np.quantile(observation, tails, axis=0, method="inverted_cdf")
    columns = {"now": now.mean(axis=0).ravel()} | described(later, tails)
    columns |= {"y_lower": y_lower.ravel(), "y_upper": y_upper.ravel()}
    columns |= described(later - now, tails, "change_")
    columns["median"] = np.median(later, axis=0).ravel()
    columns["increase"] = (later > now).mean(axis=0).ravel()
    levels = [cells, pd.Index(composed.design.responses, name="response")]
    return pd.DataFrame(columns, pd.MultiIndex.from_product(levels))


def inspection_list(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    threshold: float | Mapping[str, float] | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The cells, ranked by the `chance` that any response's mean will be above its threshold.

    So a cell ranks high if it is known to be bad, or is too little known to be trusted. Ties go to
    the larger forecast, in sds of the data. `response` is the likeliest to exceed, and `mean` and
    `sd` are its forecast. `threshold` is a number, or a dict of the responses that matter; by
    default it is the 95th percentile of each. `table` is as for `damage_forecast`.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The cells, times and covariates to forecast. By default, every cell at the next step.
    threshold : float or dict, optional
        The level of the mean, in the response's units, that calls for an inspection.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each cell, in order of rank.
    """
    composed = composed_of(model)
    limits, names = _thresholds(composed, threshold), np.array(composed.design.responses)
    cells, _, later, _ = _forecast(model, idata, table, random_seed)
    above, mean, spread = later > limits, later.mean(axis=0), np.nanstd(composed.y, axis=0)
    excess = (mean - limits) / np.where(spread > 0, spread, 1)
    worst = np.lexsort((excess, above.mean(axis=0)))[:, -1]
    at, any_above = (np.arange(len(cells)), worst), above.any(axis=2).mean(axis=0)
    columns = {"chance": any_above, "response": names[worst], "threshold": limits[worst]}
    columns |= {"mean": mean[at], "sd": later.std(axis=0)[at]}
    ranked = pd.DataFrame(columns, cells).iloc[np.lexsort((-excess[at], -any_above))]
    ranked.insert(0, "rank", np.arange(len(ranked)) + 1)
    return ranked


def held_out_check(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame,
    *,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predictions beside the true values, for the responses in `table` that the fit did not see.

    Blank some responses, fit, and pass the whole table. Rows are matched by cell and time. The
    columns are those of `fitted`, with `observed`, and `inside` for whether the interval holds it.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame
        The whole table, with the true values.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each value that was held out.
    """
    composed = composed_of(model)
    term, table = _term_with_time(composed), rows_to_predict(composed, table)
    y = composed.responses_in(table)
    scale = time_scale(composed.recipe.data, str(term.time), steps=True)
    wanted, known = (_places(term, scale, each) for each in (table, composed.recipe.data))
    seen = np.column_stack(
        [_seen(wanted, *pair, known) for pair in zip(y.T, composed.y.T, strict=True)]
    )
    held = ~seen & ~np.isnan(y)
    if not held.any():
        raise InputError(
            "The fit saw every response in this table. Blank some before fitting, and pass the "
            "table that still has them."
        )
    rows = held.any(axis=1)
    check = fitted(model, idata, table[rows], probability=probability, random_seed=random_seed)
    check = check[held[rows].ravel()].assign(observed=y[held])
    row, response = np.nonzero(held)
    labels = [table[name].to_numpy()[row] for name in (term.time, term.area)]
    labels.append(np.array(composed.design.responses)[response])
    check.index = pd.MultiIndex.from_arrays(labels, names=[term.time, term.area, "response"])
    return check.assign(inside=check["observed"].between(check["y_lower"], check["y_upper"]))


def _term_with_time(composed: ComposedModel) -> Areal:
    term = areal_term(composed)
    if term.time is None:
        raise InputError("This needs a field that changes over time. Fit the model with `time`.")
    return term


def _places(term: Areal, scale: TimeScale, table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([graph_of(term).locate(table, term.area), scale.read(table)])


def _seen(
    wanted: pd.MultiIndex, y: np.ndarray, fitted_y: np.ndarray, known: pd.MultiIndex
) -> np.ndarray:
    """Which responses the fit saw. Where it saw only some of a cell's, their values tell which."""

    def readings(places: pd.MultiIndex, values: np.ndarray) -> pd.MultiIndex:
        keys = places.to_frame(index=False).assign(value=np.nan_to_num(values, nan=np.inf))
        return pd.MultiIndex.from_frame(keys.assign(copy=keys.groupby(list(keys)).cumcount()))

    blank = np.isnan(fitted_y)
    in_doubt = wanted.isin(known[blank]) | wanted.duplicated(keep=False)
    same = readings(wanted, y).isin(readings(known, fitted_y))
    return wanted.isin(known[~blank]) & (same | ~in_doubt)


def _moments(scale: TimeScale, times: np.ndarray) -> pd.Index:
    """Values of the time column that are read as these times."""
    if scale.unit == "years":
        return pd.Index((times.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[s]"))
    return scale.labels(times)


def _forecast(model: pm.Model, idata: xr.DataTree, table: Any, random_seed: Any) -> _Forecast:
    composed = composed_of(model)
    term, data = _term_with_time(composed), composed.recipe.data
    time = str(term.time)
    scale = time_scale(data, time, steps=True)
    nodes, times = graph_of(term).locate(data, term.area), scale.read(data)
    is_latest = times == pd.Series(times).groupby(nodes).transform("max").to_numpy()
    latest = data[is_latest].set_axis(nodes[is_latest])
    kept, differing = distinct_rows(composed, latest, nodes[is_latest])
    latest = latest.iloc[kept]
    if differing:
        repeated = listing(latest[term.area][latest.index.duplicated()].unique())
        raise InputError(
            f"Cells {repeated} have several rows at one time, which differ in "
            f"{listing(differing)}, so their change is not defined. Use sz.predict."
        )
    if table is None:
        later, ahead = latest, np.full(len(latest), times.max() + 1)
    else:
        later = rows_to_predict(composed, table)
        wanted, ahead = pd.Index(graph_of(term).locate(later, term.area)), scale.read(later)
        refuse_rows(later, wanted.duplicated(), "A cell is repeated", "Give each cell one row.")
        early = ahead <= times.max()
        refuse_rows(later, early, f"Column {time!r} is not after the data", "Give a later time.")
        # Checked here, since joining it to the fitted rows would hide a column that it lacks.
        composed.require_columns(later)
        later = later.set_axis(wanted)
    cells, order = graph_of(term).labels[later.index].rename(term.area), later.index.argsort()
    later, count = later.iloc[order], len(later)  # drawn in one order, however the rows came
    now = pd.concat([latest, later[~later.index.isin(latest.index)]]).loc[later.index]
    both = pd.concat([now, later], ignore_index=True)
    both[time] = _moments(scale, np.r_[np.full(count, times.max()), ahead[order]])
    both[term.area] = graph_of(term).labels[np.tile(later.index, 2)]

    (mu, y), back = _paired_draws(composed, idata, both, random_seed), order.argsort()
    return _Forecast(cells, mu[:, back], mu[:, count + back], y[:, count + back])


class _Mirrored(np.random.Generator):
    def standard_normal(self, *args: Any, **options: Any) -> Any:
        return -super().standard_normal(*args, **options)


def _paired_draws(
    composed: ComposedModel, idata: xr.DataTree, table: pd.DataFrame, random_seed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of mu and y, with each future innovation used twice, with opposite signs.

    An expected change is often far below an innovation's sd, and would be lost in their average.
    """
    rng = generator(random_seed)
    responses, seed = np.arange(composed.y.shape[1]), rng.integers(2**63)
    posterior = thinned_posterior(composed, idata, 2 * len(table) * len(responses))
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    mu, y = np.empty((2, 2 * count, len(table), len(responses)))
    for start, kind in ((0, np.random.Generator), (count, _Mirrored)):
        draws = each_prediction(composed, posterior, table, kind(np.random.PCG64(seed)))
        for at, each in enumerate(draws, start):
            mu[at], y[at] = each.mean(), each.draw(rng)
    return mu, y


def _thresholds(composed: ComposedModel, threshold: Any) -> np.ndarray:
    names = list(composed.design.responses)
    if threshold is None:
        return np.nanquantile(composed.y, HIGH_QUANTILE, axis=0)
    given = threshold if isinstance(threshold, Mapping) else dict.fromkeys(names, threshold)
    finite = (isinstance(x, int | float | np.number) and np.isfinite(x) for x in given.values())
    if not given or set(given) - set(names) or not all(finite):
        raise InputError(
            f"threshold={threshold!r} must be a number, or a dict of numbers for any of "
            f"{listing(names, 12)}."
        )
    return np.array([given.get(name, np.inf) for name in names], float)
