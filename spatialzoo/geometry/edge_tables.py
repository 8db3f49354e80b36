"""Which columns of a table of edges hold the two ends, and which the weights."""

import re
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.columns import as_table, is_table, name_key
from spatialzoo.errors import InputError, listing, warn

END_NAMES = {"a", "b", "i", "j", "u", "v", "from", "to", "source", "target", "origin"}
END_NAMES |= {"destination", "area", "id", "focal", "neighbour", "neighbor", "node1", "node2"}
WEIGHT_NAMES = {"weight", "weights", "w"}
# What pandas, R and Arrow call the row numbers that they write in front of a table.
_ROW_NUMBERS = re.compile(r"|unnamed: 0|index|level_0|\.\.\.1|__index_level_0__")


def edge_table(edges: Any) -> pd.DataFrame:
    """Two columns of ids, and then one of weights if there is one."""
    if is_table(edges) and not (isinstance(edges, pd.DataFrame) and edges.empty):
        edges = as_table(edges, "The edges")
    try:
        table = pd.DataFrame(edges)
    except (TypeError, ValueError) as error:
        raise InputError(f"The edges must be a table or a list of pairs ({error}).") from error
    if table.shape == (0, 0):
        return pd.DataFrame(columns=["a", "b"])
    is_matrix = table.index.dtype.kind != "i" and table.index.equals(table.columns)
    named = table.columns.dtype.kind != "i"
    table = without_row_numbers(table.rename(columns=str))
    if is_matrix or table.shape[1] not in (2, 3):
        raise InputError(
            "A table of edges has two columns of ids and perhaps a third of weights, but this "
            f"has the columns {listing(table.columns)}. Select those, or, if it is a matrix of "
            "weights, pass (matrix, labels)."
        )
    last = table.columns[-1]
    unstated = named and table.shape[1] == 3 and not _are_weights(table).any()
    if unstated and name_key(last) not in END_NAMES:
        warn(
            f"The third column of the edges, {last!r}, was taken for their weights. Name it "
            "'weight' to confirm that, or keep just the two columns of ids."
        )
        return table
    return weights_last(table) if named else table


def without_row_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """The table less a first column of row numbers, if two columns of ids are left."""
    numbered = table.shape[1] > 2 and _ROW_NUMBERS.fullmatch(name_key(table.columns[0]))
    return table.iloc[:, 1:] if numbered and (~_are_weights(table)).sum() > 2 else table


def weights_last(table: pd.DataFrame) -> pd.DataFrame:
    """A third column could as well be a distance or a row number, so its name must tell."""
    is_weight = _are_weights(table)
    if table.shape[1] == 2 and any(name_key(name).startswith("weight") for name in table):
        raise InputError(
            f"The edges have the columns {listing(table.columns)}, of which only one holds ids. "
            "Give both ends of each edge a column."
        )
    if table.shape[1] == 3 and is_weight.sum() != 1:
        raise InputError(
            f"None of the columns {listing(table.columns)} is plainly the weights. Name one "
            "'weight', or keep just the two of ids."
        )
    return table.iloc[:, is_weight.argsort(kind="stable")] if table.shape[1] == 3 else table


def _are_weights(table: pd.DataFrame) -> np.ndarray:
    return np.array([name_key(name) in WEIGHT_NAMES for name in table.columns])
