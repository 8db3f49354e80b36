"""R-hat and effective sample sizes, and the rule by which chains have converged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from spatialzoo.labelling import DRAW, element_labels, scalar_draws

LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400
# Among thousands of a field's values, some miss those limits by chance. So they apply to most of
# a sample of the values, and the very worst are held to wider ones.
LARGEST_FIELD_R_HAT, SMALLEST_FIELD_ESS = 1.05, 100
SAMPLED_VALUES, TOLERATED_SHARE, WORST_VALUES = 20, 0.25, 4
BATCHES = 5  # in each chain, for the search for the worst values


class Failure(NamedTuple):
    """A quantity that misses a limit."""

    statistic: str  # "r_hat", "ess_bulk" or "ess_tail"
    label: str
    value: float


def convergence(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Bulk and tail ESS and rank R-hat (Vehtari et al. 2021). NaN for a constant."""
    rows = {}
    for name, x in draws.items():
        rows[name] = [np.nan] * 3
        if np.ptp(x) > 0 and x.shape[1] >= 4:
            # A lone chain is compared with itself, half against half.
            chains = x if len(x) > 1 else x[0, : x.size // 2 * 2].reshape(2, -1)
            with np.errstate(all="ignore"):
                tail = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
                rows[name] = [array_stats.ess(x), tail, array_stats.rhat(chains)]
    columns = ["ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).astype(float)


def has_converged(posterior: xr.Dataset) -> bool:
    return next(failures(posterior), None) is None


def failures(posterior: xr.Dataset) -> Iterator[Failure]:
    """Of the parameters first, and then of each field."""
    scalars = {name: scalar_draws(posterior[[name]]) for name in posterior.data_vars}
    draws = {label: x for each in scalars.values() for label, x in each.items()}
    yield from _beyond(convergence(draws), LARGEST_R_HAT, SMALLEST_ESS)
    for name, elements in scalars.items():
        if not elements and posterior[name].size:
            yield from _field_failures(posterior[name].transpose(*DRAW, ...))


def _beyond(table: pd.DataFrame, r_hat: float, ess: float) -> list[Failure]:
    return [
        Failure(str(statistic), str(label), value)
        for statistic, column in table.items()
        for label, value in column.items()
        if (value > r_hat if statistic == "r_hat" else value < ess)
    ]


def _field_failures(field: xr.DataArray) -> list[Failure]:
    values = field.values
    size = values[0, 0].size
    # A fixed seed keeps the verdict repeatable. An even spacing could fall on one year or response.
    sampled = np.random.default_rng(0).choice(size, min(size, SAMPLED_VALUES), replace=False)
    worst = np.argsort(-_drift_between_batches(values), axis=None)[:WORST_VALUES]
    draws = {}
    for index in pd.unique(np.r_[sampled, worst]):
        at = np.unravel_index(index, values.shape[2:])
        labels = [field[dim].values[[k]] for dim, k in zip(field.dims[2:], at, strict=True)]
        (label,) = element_labels(str(field.name), labels).values()
        draws[label] = values[:, :, *at]
    table = convergence(draws)
    usual = _beyond(table.iloc[: len(sampled)], LARGEST_R_HAT, SMALLEST_ESS)
    statistics = [each.statistic for each in usual]
    widespread = [
        each for each in usual if statistics.count(each.statistic) > TOLERATED_SHARE * len(sampled)
    ]
    extreme = _beyond(table, LARGEST_FIELD_R_HAT, SMALLEST_FIELD_ESS)
    return list(dict.fromkeys(extreme + widespread))


def _drift_between_batches(values: np.ndarray) -> np.ndarray:
    """How much each value's mean and sd vary between batches of draws, in one cheap pass."""
    count = max(min(BATCHES, values.shape[1] // 2), 1)
    batches = [batch for chain in values for batch in np.array_split(chain, count)]
    means = np.array([batch.mean(axis=0) for batch in batches])
    variances = np.array([batch.var(axis=0) for batch in batches]) + 1e-300
    with np.errstate(over="ignore"):
        return means.var(axis=0) / variances.mean(axis=0) + np.log(variances).var(axis=0) / 2
