"""The rule by which chains have converged."""

from collections.abc import Iterable, Iterator
from itertools import batched, groupby, pairwise
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.blocks import draw_blocks, draw_ranges
from spatialzoo.inference.results.mixing import mixing
from spatialzoo.labelling import DRAW, element_labels, is_field, scalar_draws

LARGEST_R_HAT, SMALLEST_ESS = 1.01, 400
# Among thousands of a field's values, some miss those limits by chance. So they apply to most of
# a sample of the values, and the very worst are held to wider ones.
LARGEST_FIELD_R_HAT, FIELD_SHARE_OF_ESS = 1.05, 0.25
SAMPLED_VALUES, TOLERATED_SHARE, WORST_VALUES = 20, 0.25, 4
BATCHES = 5  # in each chain, for the search for the worst values
DRAWS_AT_A_TIME = 100_000  # of all the quantities that are diagnosed together
STATISTICS = ("ess_bulk", "ess_tail", "r_hat")


class Failure(NamedTuple):
    """A quantity that misses a limit."""

    statistic: str  # one of STATISTICS
    label: str
    value: float
    limit: float


def convergence(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """Bulk and tail ESS and rank R-hat of each (chain, draw) array. NaN for a constant."""
    return pd.DataFrame(diagnosed(draws.values()), list(draws), list(STATISTICS))


def diagnosed(draws: Iterable[np.ndarray]) -> np.ndarray:
    """A row of the STATISTICS for each (chain, draw) array."""
    tables = [
        mixing(np.array(batch, float))
        for shape, alike in groupby(draws, np.shape)
        for batch in batched(alike, max(DRAWS_AT_A_TIME // prod(shape), 1))
    ]
    return np.concatenate([np.empty((0, len(STATISTICS))), *tables])


def failures(posterior: xr.Dataset, ess: float = SMALLEST_ESS) -> list[Failure]:
    """Of the parameters first, and then of each field."""
    return [each for group in _failures_by_group(posterior, ess) for each in group]


def first_failures(posterior: xr.Dataset, ess: float = SMALLEST_ESS) -> list[Failure]:
    """Of the parameters, or else of the first field that has any. Empty if the chains converged."""
    return next(filter(None, _failures_by_group(posterior, ess)), [])


def has_converged(posterior: xr.Dataset) -> bool:
    return not first_failures(posterior)


def _failures_by_group(posterior: xr.Dataset, ess: float) -> Iterator[list[Failure]]:
    draws = scalar_draws(posterior)
    yield _beyond(list(draws), diagnosed(draws.values()), LARGEST_R_HAT, ess)
    for variable in posterior.data_vars.values():
        if variable.size and is_field(variable):
            yield _field_failures(variable.transpose(*DRAW, ...), ess)


def _beyond(labels: list[str], table: np.ndarray, r_hat: float, ess: float) -> list[Failure]:
    return [
        Failure(statistic, label, value, limit)
        for statistic, column, limit in zip(STATISTICS, table.T, (ess, ess, r_hat), strict=True)
        for label, value in zip(labels, column, strict=True)
        if (value > limit if statistic == "r_hat" else value < limit)
    ]


def _field_failures(field: xr.DataArray, ess: float) -> list[Failure]:
    size = prod(field.shape[2:])
    # A fixed seed keeps the verdict repeatable. An even spacing could fall on one year or response.
    sampled = np.random.default_rng(0).choice(size, min(size, SAMPLED_VALUES), replace=False)
    worst = np.argsort(-_drift_between_batches(field.variable))[:WORST_VALUES]
    chosen = pd.unique(np.r_[sampled, worst])
    values = np.concatenate([block[:, chosen] for block in draw_blocks(field)])
    axes, draws = [field[dim].values for dim in field.dims[2:]], {}
    for index, own in zip(chosen, values.T, strict=True):
        at = np.unravel_index(index, field.shape[2:])
        labels = [axis[[k]] for axis, k in zip(axes, at, strict=True)]
        (label,) = element_labels(str(field.name), labels).values()
        draws[label] = own.reshape(field.shape[:2])
    names, table = list(draws), diagnosed(draws.values())
    usual = _beyond(names[: len(sampled)], table[: len(sampled)], LARGEST_R_HAT, ess)
    statistics = [each.statistic for each in usual]
    widespread = [
        each for each in usual if statistics.count(each.statistic) > TOLERATED_SHARE * len(sampled)
    ]
    extreme = _beyond(names, table, LARGEST_FIELD_R_HAT, FIELD_SHARE_OF_ESS * ess)
    return list({each[:2]: each for each in widespread + extreme}.values())


def _drift_between_batches(field: xr.Variable) -> np.ndarray:
    """How much each value's mean and sd vary between batches of draws, in one cheap pass."""
    chains, draws = field.shape[:2]
    edges = np.linspace(0, draws, max(min(BATCHES, draws // 2), 1) + 1).astype(int)
    origin, means, variances = np.asarray(field[0, 0].values, float).ravel(), [], []
    for chain in range(chains):
        for first, end in pairwise(edges.tolist()):
            total, squares = np.zeros((2, len(origin)))
            for run in draw_ranges(end - first, len(origin)):
                block = field[chain, first + run.start : first + run.stop].values
                block = block.reshape(len(block), -1) - origin
                total += block.sum(axis=0)
                squares += np.einsum("ij,ij->j", block, block)
            means.append(total / (end - first))
            variances.append(np.maximum(squares / (end - first) - means[-1] ** 2, 1e-300))
    with np.errstate(over="ignore"):
        between = np.var(means, axis=0) / np.mean(variances, axis=0)
        return between + np.log(variances).var(axis=0) / 2
