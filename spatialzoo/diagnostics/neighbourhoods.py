"""Moran's I for each of several ways to define neighbours."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from spatialzoo.columns import as_table, label_column, numeric_column
from spatialzoo.diagnostics.autocorrelation import moran
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import graph_of_areas
from spatialzoo.randomness import generator


def moran_by_neighbourhood(
    table: pd.DataFrame,
    columns: str | Sequence[str],
    *,
    graphs: Mapping[str, Any],
    area: str,
    permutations: int = 999,
    random_seed: Any = None,
) -> pd.DataFrame:
    """A row of `moran`'s results for each column and each named graph.

    The table has one row for each area, so choose one year of it. Each test is on the areas that
    have a value, whose number is `n`.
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
