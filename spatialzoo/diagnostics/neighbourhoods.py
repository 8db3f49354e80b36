"""Moran's I for each of several ways to define neighbours."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import pandas as pd

from spatialzoo.columns import as_table, label_column, numeric_column
from spatialzoo.diagnostics.autocorrelation import moran
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import graph_of_areas
from spatialzoo.geometry.types import GraphLike
from spatialzoo.randomness import Seed, generator


def moran_by_neighbourhood(
    table: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    graphs: Mapping[str, GraphLike],
    area: str,
    permutations: int = 999,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Moran's test of several columns under several definitions of a neighbour.

    Parameters
    ----------
    table : pandas.DataFrame
        One row for each area, so choose one year of a longer table.
    columns : str or sequence of str
        The columns to test.
    graphs : dict of str to Graph
        The neighbourhoods, by the names to show.
    area : str
        The column of the graphs' labels.
    permutations : int, default 999
        The number of shuffles in each permutation test.
    random_seed : int or numpy.random.Generator, optional
        Makes the shuffles repeatable.

    Returns
    -------
    pandas.DataFrame
        A row of `moran`'s results for each column and graph. Each test is on the areas that have a
        value, whose number is `n`.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names or not isinstance(graphs, Mapping) or not graphs:
        raise InputError('Give at least one column, and graphs by name, as in {"rook": graph}.')
    table = as_table(table)
    ids, rng = pd.Index(label_column(table, area)), generator(random_seed)
    built = {key: graph_of_areas(graph, area) for key, graph in graphs.items()}
    rows = {}
    for name in names:
        values = pd.Series(numeric_column(table, name, allow_missing=True), ids).dropna()
        for key, graph in built.items():
            rows[name, key] = asdict(
                moran(values, graph, permutations=permutations, random_seed=rng)
            )
    index = pd.MultiIndex.from_tuples(list(rows), names=["column", "neighbourhood"])
    return pd.DataFrame(list(rows.values()), index)
