"""Labelled neighbour graphs."""

import os
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatialzoo.columns import as_table, is_table, label_column, name_key, numeric_column
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.edge_tables import edge_table
from spatialzoo.geometry.labels import distinct_labels, find, node_labels, positions, spellings
from spatialzoo.geometry.maps import as_map, has_row_numbers, labelled_map, map_ids, with_shapes
from spatialzoo.geometry.types import Edges, GraphLike, Labels, Matrix
from spatialzoo.geometry.weights import Symmetrise, refuse_loops, undirected, weight_matrix


class Graph:
    """An undirected, weighted graph whose nodes have labels.

    Parameters
    ----------
    weights : sparse array, array_like or pandas.DataFrame
        A square matrix. A zero is no edge. A table whose columns are named by the labels is read by
        those names.
    labels : sequence
        The id of each row.
    symmetrise : {"binary", "mean"}, optional
        Asymmetric or row-standardised weights and self-loops are refused, unless this is "binary"
        (weight 1 wherever either node lists the other) or "mean" ((W + Wᵀ) / 2). Both remove
        self-loops.

    Attributes
    ----------
    labels : pandas.Index
        The id of each node.
    weights : scipy.sparse.csr_array
        W, symmetric, with a zero diagonal and no stored zeros.
    shapes : geopandas.GeoDataFrame or None
        If the graph was made from a map, its shapes and its columns of text, indexed by id.
    """

    shapes: pd.DataFrame | None = None

    def __init__(self, weights: Matrix, labels: Labels, *, symmetrise: Symmetrise = None) -> None:
        self.labels: pd.Index = node_labels(labels)
        self.weights: sparse.csr_array = undirected(
            _in_order(weights, self.labels), self.labels, symmetrise
        )

    @classmethod
    def from_edges(
        cls, edges: Edges, labels: Labels | None = None, *, symmetrise: Symmetrise = None
    ) -> Self:
        """The graph of a list of edges.

        Parameters
        ----------
        edges : pandas.DataFrame or array_like
            Two columns of ids and, optionally, a third of weights. It lists every pair in one
            direction, or every pair in both; a mixture is asymmetric.
        labels : sequence, optional
            All the nodes in order, islands included. By default, the ids in `edges`, sorted.
        symmetrise : {"binary", "mean"}, optional
            As for `Graph`.

        Returns
        -------
        Graph
            With weights of 1 unless others were given.
        """
        table = edge_table(edges)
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

    @property
    def islands(self) -> pd.Index:
        """The labels of the nodes that have no neighbours."""
        return self.labels[np.diff(self.weights.indptr) == 0]

    def locate(self, table: pd.DataFrame, column: str) -> np.ndarray:
        """Join the rows of a table to the nodes.

        Parameters
        ----------
        table : pandas.DataFrame
            The rows.
        column : str
            The column of their ids, which must all be labels of the graph.

        Returns
        -------
        numpy.ndarray
            The index of each row's node.
        """
        ids = label_column(table if isinstance(table, pd.DataFrame) else as_table(table), column)
        return positions(self.labels, ids, f"Column {column!r}")

    def edges(self) -> pd.DataFrame:
        """List the edges.

        Returns
        -------
        pandas.DataFrame
            Each edge once, in the columns `a`, `b` and `weight`.
        """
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


def as_graph(
    thing: GraphLike,
    *,
    id_column: str | None = None,
    symmetrise: Symmetrise = None,
    snap: float | None = None,
) -> Graph:
    """A `Graph` from any of the forms in which neighbours come.

    Parameters
    ----------
    thing : Graph, table, map, RoadNetwork, libpysal weights or tuple
        A `Graph`, a table of edges, a libpysal `W` or `Graph`, a `RoadNetwork`, a map of polygons
        (queen contiguity) or lines (touching ends), or a pair `(matrix, labels)`. A map may repeat
        an area's shape, as a table with a row for each year does.
    id_column : str, optional
        The column that labels a map, in place of its index. The other forms carry their own labels
        and do not use it.
    symmetrise : {"binary", "mean"}, optional
        As for `Graph`.
    snap : float, optional
        Shapes of a map that are at most this far apart, in its units, are neighbours. A warning
        names the areas that narrow gaps part, unless this is 0.

    Returns
    -------
    Graph
        The neighbours, with their labels.
    """
    frame = as_map(thing)
    if frame is None and snap is not None:
        raise InputError("snap= closes the gaps in a map, and this is not one. Leave it out.")
    if isinstance(own := getattr(thing, "graph", None), Graph):  # a road network
        thing = own
    if frame is not None:
        thing = _map_graph(frame, _ids(frame, id_column), snap)
    if isinstance(thing, Graph):
        if symmetrise is None:
            return thing
        return with_shapes(Graph(thing.weights, thing.labels, symmetrise=symmetrise), thing.shapes)
    if isinstance(thing, tuple) and len(thing) == 2 and len(getattr(thing[0], "shape", ())) == 2:
        weights, labels = thing
    elif is_table(thing) or isinstance(thing, np.ndarray | list | tuple):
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
    """The graph whose labels are the ids in a table's column `area`, and never row numbers."""
    frame = as_map(thing)
    if frame is None:
        return as_graph(thing)
    if not isinstance(area, str):
        raise InputError(f"Expected the name of a column, not a {type(area).__name__}.")
    graph = _map_graph(frame, map_ids(frame, area), None)
    if len(graph.islands) and len(graph) > 1:
        warn(
            f"These areas of the map are islands, and borrow nothing from neighbours: "
            f"{listing(graph.islands, 12)}. If that is right, say so by passing "
            f"sz.geometry.as_graph(map, id_column={area!r}, snap=0) as the graph."
        )
    return graph


def _ids(frame: Any, id_column: str | None) -> pd.Index:
    others = list(frame.columns.drop(frame.geometry.name)) if frame.ndim == 2 else []
    if id_column is not None:
        if name_key(id_column) not in map(name_key, [*others, *frame.index.names]):
            raise InputError(
                f"The map has no column {id_column!r}. Pass id_column= with the column of ids, "
                f"of {listing(others, 12)}."
            )
        return map_ids(frame, id_column)
    if others and has_row_numbers(frame):
        warn(
            "The graph's labels are the map's row numbers. To join it to a table by id, pass "
            f"id_column= with the column of ids, of {listing(others, 12)}."
        )
    return frame.index


def _map_graph(frame: Any, ids: pd.Index, snap: float | None) -> Graph:
    from spatialzoo.geometry.contiguity import touching_pairs  # only maps need shapely

    shapes = labelled_map(frame, ids)
    repeated = shapes.index[spellings(shapes.index).duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"The map has several different shapes for {listing(repeated)}. If they are parts of "
            "one area, dissolve the map by its ids. Otherwise give each area its own id."
        )
    labels = node_labels(shapes.index)
    weights = weight_matrix(*touching_pairs(shapes.geometry, snap), 1.0, labels)
    return with_shapes(Graph(weights, labels), shapes.set_axis(labels))


def _in_order(weights: Any, labels: pd.Index) -> Any:
    """A matrix in the order of the labels, if it is a table that names its own columns or rows."""
    if not is_table(weights) or weights.shape != (len(labels),) * 2:
        return weights
    table = as_table(weights, "The weights")

    def order(axis: pd.Index) -> np.ndarray | None:
        found = find(labels, axis)
        named = not isinstance(axis, pd.RangeIndex) and set(found) == set(range(len(labels)))
        return found.argsort() if named else None

    orders = [each for each in map(order, table.axes) if each is not None]
    return table.iloc[orders[0], orders[-1]] if orders else table
