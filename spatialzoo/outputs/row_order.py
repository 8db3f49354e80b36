"""Rows in an order that their content fixes, so that a seed gives one result however they came."""

import numpy as np
import pandas as pd
import shapely

from spatialzoo.columns import column, columns_named, name_key
from spatialzoo.composition.model import ComposedModel
from spatialzoo.structure import Values
from spatialzoo.values import uncoded


def row_order(table: pd.DataFrame) -> np.ndarray:
    """The positions that sort the rows by their values. The index plays no part."""
    return row_numbers(table).argsort(kind="stable")


def row_numbers(table: pd.DataFrame) -> np.ndarray:
    """Each row's rank among the sorted, distinct rows."""
    by_name = sorted(range(table.shape[1]), key=lambda k: name_key(table.columns[k]))
    ranks = [np.zeros(len(table), int)]
    for k in by_name:
        ranks.append(_ranks(table.iloc[:, k]))
        if ranks[-1].max(initial=0) == len(table) - 1:  # no ties are left for later columns
            break
    return np.unique(np.column_stack(ranks), axis=0, return_inverse=True)[1]


def observation_order(composed: ComposedModel) -> np.ndarray:
    """The positions that sort a model's observations by the values in their rows."""
    rows, response = np.divmod(composed.observations.cells, composed.y.shape[1])
    return np.lexsort((response, row_order(composed.recipe.data).argsort()[rows]))


def new_observations(
    composed: ComposedModel, values: Values, order: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A simulated value for each observation, with the random numbers dealt in that order."""
    likelihood, drawn = composed.likelihood(values), np.empty(len(order))
    eta = composed.linear_predictor(values)[likelihood.indices(order)]
    with np.errstate(over="ignore"):  # a draw from a vague prior can be enormous
        drawn[order] = likelihood.take(order).draw(rng, eta)
    return drawn


def distinct_rows(
    composed: ComposedModel, table: pd.DataFrame, place: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """One of each set of rows that the model cannot tell apart, such as repeated readings.

    Returns their positions, sorted by `place`, and the columns that differ within a place.
    """
    recipe, terms = composed.recipe, [term for term, _ in composed.bound_terms]
    wanted = [*composed.covariates, recipe.exposure, *columns_named(terms)]
    present = set(map(name_key, table.columns))
    names = [name for name in dict.fromkeys(wanted) if name and name_key(name) in present]
    ranks = pd.DataFrame({name: _ranks(column(table, name)) for name in names}, range(len(table)))
    keys = np.column_stack([place, ranks])
    order = row_order(table)
    kept = order[np.unique(keys[order], axis=0, return_index=True)[1]]
    varies = ranks.groupby(place).nunique().max() > 1
    return kept, list(varies.index[varies])


def _ranks(values: pd.Series) -> np.ndarray:
    if values.dtype.name == "geometry":
        values = pd.Series(shapely.to_wkb(np.asarray(values), hex=True))
    values = uncoded(values)
    return pd.factorize(values.astype(str) if values.dtype == object else values, sort=True)[0]
