"""Labelled neighbour graphs."""

import os
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatialzoo.columns import label_column, numeric_column
from spatialzoo.errors import InputError, listing
from spatialzoo.geometry.labels import distinct_labels, node_labels, positions
from spatialzoo.geometry.weights import Symmetrise, refuse_loops, undirected, weight_matrix


class Graph:
    """An undirected, weighted graph whose nodes have labels.

    Parameters
    ----------
    weights
        A square matrix, usually sparse. A zero is no edge.
    labels
        The id of each row.
    symmetrise
        Asymmetric or row-standardised weights and self-loops are refused, unless this is "binary"
        (weight 1 wherever either node lists the other) or "mean" ((W + Wᵀ) / 2). Both remove self-
        loops.

    Attributes
    ----------
    labels
        The id of each node.
    weights
        W, symmetric, with a zero diagonal and no stored zeros.
    """

    def __init__(self, weights: Any, labels: Any, *, symmetrise: Symmetrise = None) -> None:
        self.labels: pd.Index = node_labels(labels)
        self.weights: sparse.csr_array = undirected(weights, self.labels, symmetrise)

    @classmethod
    def from_edges(cls, edges: Any, labels: Any = None, *, symmetrise: Symmetrise = None) -> Self:
        """The graph of a table with two columns of ids and, optionally, a third of weights.

        The table lists every pair in one direction, or every pair in both; a mixture is
        asymmetric. `labels` names all the nodes in order, islands included. Without it, the
        nodes are the ids in the table, sorted.
        """
        table = _edge_table(edges)
        a, b, *weight = table.columns
        # Integers and floats in one array would become floats, which cannot hold a long id.
        kind = table.dtypes.iloc[0] if table.dtypes.iloc[0] == table.dtypes.iloc[1] else object
        ends = pd.concat([label_column(table, name).astype(kind) for name in (a, b)])
        labels = node_labels(distinct_labels(ends) if labels is None else labels)
        rows, columns = positions(labels, ends, "The table of edges").reshape(2, -1)
        values = numeric_column(table, weight[0]) if weight else np.ones(len(table))
        matrix = weight_matrix(rows, columns, values, labels)

        listed = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=matrix.shape)
        if sparse.triu(listed * listed.T, k=1).nnz:
            return cls(matrix, labels, symmetrise=symmetrise)
        if symmetrise is None:
            refuse_loops(matrix, labels)
        # Pairs that are listed once are undirected as they stand, so "mean" changes no weight.
        return cls(
            matrix + matrix.T, labels, symmetrise="mean" if symmetrise is None else symmetrise
        )

    @cached_property
    def components(self) -> np.ndarray:
        """The connected component of each node, numbered from 0. An island has its own."""
        return connected_components(self.weights, directed=False)[1].astype(int)

    def locate(self, table: pd.DataFrame, column: str) -> np.ndarray:
        """The node of each row of the table, joined by the ids in `column`."""
        return positions(self.labels, label_column(table, column), f"Column {column!r}")

    def edges(self) -> pd.DataFrame:
        """Each edge once, in the columns a, b and weight."""
        upper = sparse.triu(self.weights, format="coo")
        return pd.DataFrame(
            {"a": self.labels[upper.row], "b": self.labels[upper.col], "weight": upper.data}
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        sizes = np.bincount(self.components)
        return (
            f"Graph(nodes={len(self)}, edges={self.weights.nnz // 2}, "
            f"components={len(sizes)}, islands={np.sum(sizes == 1)})"
        )


def as_graph(thing: Any, *, id_column: str | None = None, symmetrise: Symmetrise = None) -> Graph:
    """A `Graph` from any of the forms in which neighbours come.

    Parameters
    ----------
    thing
        A `Graph`, a table of edges, a libpysal `W` or `Graph`, a GeoDataFrame of polygons (queen
        contiguity) or lines (touching ends), or a pair `(matrix, labels)`.
    id_column
        The column that labels a GeoDataFrame, in place of its index. The other forms carry their
        own labels and do not use it.
    symmetrise
        As for `Graph`.
    """
    if isinstance(thing, Graph):
        if symmetrise is None:
            return thing
        weights, labels = thing.weights, thing.labels
    elif isinstance(thing, tuple) and len(thing) == 2 and getattr(thing[0], "ndim", 0) == 2:
        weights, labels = thing
    elif isinstance(thing, pd.DataFrame | pd.Series) and hasattr(thing, "geom_type"):
        weights, labels = _map_weights(thing, id_column)
    elif isinstance(thing, pd.DataFrame | np.ndarray | list | tuple):
        return Graph.from_edges(thing, symmetrise=symmetrise)
    elif hasattr(thing, "sparse") and hasattr(thing, "id_order"):  # libpysal.weights.W
        weights, labels = thing.sparse, thing.id_order
    elif hasattr(thing, "sparse") and hasattr(thing, "unique_ids"):  # libpysal.graph.Graph
        weights, labels = thing.sparse, thing.unique_ids
    elif sparse.issparse(thing):
        raise InputError("A matrix does not say which area each row is. Pass (matrix, labels).")
    elif isinstance(thing, str | os.PathLike):
        raise InputError(f"To use a file as a graph, pass read_graph({os.fspath(thing)!r}).")
    else:
        raise InputError(
            f"A {type(thing).__name__} is not a graph. Pass a table of edges, a libpysal graph, "
            "a GeoDataFrame, or (matrix, labels)."
        )
    return Graph(weights, labels, symmetrise=symmetrise)


def graph_of_areas(thing: Any, area: str) -> Graph:
    """The graph whose labels are the ids in a table's column `area`."""
    labelled = isinstance(area, str) and area in getattr(thing, "columns", ())
    return as_graph(thing, id_column=area if labelled else None)


def _edge_table(edges: Any) -> pd.DataFrame:
    try:
        table = pd.DataFrame(edges)
    except (TypeError, ValueError) as error:
        raise InputError(f"The edges must be a table or a list of pairs ({error}).") from error
    if table.shape == (0, 0):
        return pd.DataFrame(columns=["a", "b"])
    is_matrix = table.index.dtype.kind != "i" and table.index.equals(table.columns)
    if is_matrix or table.shape[1] not in (2, 3):
        raise InputError(
            "A table of edges has two columns of ids and perhaps a third of weights, but this "
            f"has the columns {listing(table.columns)}. Select those, or, if it is a matrix of "
            "weights, pass (matrix, labels)."
        )
    table = table.rename(columns=str)
    weight_last = np.argsort(table.columns.str.lower() == "weight", kind="stable")
    return table.iloc[:, weight_last] if table.shape[1] == 3 else table


def _map_weights(frame: Any, id_column: str | None) -> tuple[sparse.csr_array, pd.Index]:
    from spatialzoo.geometry.contiguity import touching_pairs  # only maps need shapely

    by_index = id_column in (None, frame.index.name)
    labels = node_labels(frame.index if by_index else label_column(frame, str(id_column)))
    return weight_matrix(*touching_pairs(frame), 1.0, labels), labels
