"""Reading a neighbour graph from the files that other programs write."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

from spatialzoo.data_adapters import neighbour_lists
from spatialzoo.data_adapters.edge_lists import read_edges
from spatialzoo.data_adapters.map_files import MAP_SUFFIXES, is_map_file, read_map
from spatialzoo.data_adapters.neighbour_lists import Links
from spatialzoo.data_adapters.text_files import read_text, reading
from spatialzoo.errors import InputError, listing, require_choice, warn
from spatialzoo.geometry.graph import Graph, as_graph
from spatialzoo.geometry.labels import distinct_labels, node_labels, positions
from spatialzoo.geometry.maps import with_shapes
from spatialzoo.geometry.types import Labels
from spatialzoo.geometry.weights import Symmetrise, weight_matrix

SUFFIXES = {
    "edges": [".csv", ".tsv", ".xlsx", ".xlsm", ".parquet", ".pq"],
    "gal": [".gal"],
    "gwt": [".gwt"],
    "inla": [".graph"],
    "winbugs": [],
    "map": [*MAP_SUFFIXES, ".zip"],
}
PARSERS = {
    "gal": neighbour_lists.parse_gal,
    "inla": neighbour_lists.parse_inla,
    "winbugs": neighbour_lists.parse_winbugs,
}


def read_graph(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    labels: Labels | None = None,
    symmetrise: Symmetrise = None,
    header: bool | None = None,
    id_column: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    snap: float | None = None,
) -> Graph:
    """Read a list of edges, a GAL, GWT, INLA or WinBUGS file, or a map, of up to 1 GB.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    format : str, optional
        "edges", "gal", "gwt", "inla", "winbugs" or "map", where the name and the content of the
        file do not tell.
    labels : sequence, optional
        The ids of all the nodes, in order. It adds the islands that a list of edges or a GWT file
        cannot name.
    symmetrise : {"binary", "mean"}, optional
        Accept weights that are not symmetric. "binary" joins two nodes wherever either lists the
        other, and "mean" averages the two weights.
    header : bool, optional
        Whether a list of edges begins with column names.
    id_column : str, optional
        The column of a map that holds the ids.
    layer : str, optional
        The layer of a map that has several.
    encoding : str, optional
        The code page of the file, such as "cp1252".
    snap : float, optional
        Shapes of a map that are at most this far apart, in its units, are neighbours. A warning
        names the areas that narrow gaps part, unless this is 0.

    Returns
    -------
    Graph
        The neighbours, with the file's ids as labels.
    """
    require_choice("format", format, [None, *SUFFIXES])
    require_choice("header", header, [None, True, False])
    with reading(path) as file:
        format = format or _find_format(file, encoding)
        if format == "map":
            frame = read_map(file, layer=layer, encoding=encoding)
            _require_ids(frame, id_column)
            graph = as_graph(frame, id_column=id_column, symmetrise=symmetrise, snap=snap)
        elif snap is not None:
            raise InputError("snap= closes the gaps in a map, and this is not one. Leave it out.")
        elif format == "edges":
            edges = read_edges(file, header=header, encoding=encoding)
            if labels is None:
                labels = _natural(distinct_labels(edges.iloc[:, :2].stack().dropna())).sort_values()
            return Graph.from_edges(edges, labels, symmetrise=symmetrise)
        elif format == "gwt":
            graph = _read_gwt(file, encoding, labels, symmetrise)
        else:
            graph = _from_links(PARSERS[format](read_text(file, encoding)), symmetrise)
        return graph if labels is None else _among(graph, node_labels(labels))


def _find_format(file: Path, encoding: str | None) -> str:
    if is_map_file(file):
        return "map"
    for format, suffixes in SUFFIXES.items():
        if file.suffix.lower() in suffixes:
            return format
    text = re.sub("#.*", "", read_text(file, encoding))
    if re.search(r"\badj\s*(=|<-)", text):
        return "winbugs"
    return "inla" if re.match(r"\s*[0-9]+ *\n", text) else "edges"


def _natural(ids: pd.Index) -> pd.Index:
    """Integers, if every id is the plain spelling of one."""
    plain = ids.astype("str").str.fullmatch("0|-?[1-9][0-9]{0,17}").all()
    return ids.astype(int) if plain else ids


def _from_links(links: Links, symmetrise: Symmetrise) -> Graph:
    labels = node_labels(_natural(pd.Index(links.nodes)))
    rows, columns = (positions(labels, ids, "The file") for ids in (links.origins, links.targets))
    matrix = weight_matrix(rows, columns, links.weights or 1.0, labels)
    return Graph(matrix, labels, symmetrise=symmetrise)


def _read_gwt(file: Path, encoding: str | None, labels: Any, symmetrise: Symmetrise) -> Graph:
    links, size = neighbour_lists.parse_gwt(read_text(file, encoding))
    named = len(links.nodes if labels is None else node_labels(labels))
    if len(links.nodes) > size or named < size:
        raise InputError(
            f"The header states {size} nodes, but {named} are named. Mend it or, if the others "
            "are islands, pass every id in labels=."
        )
    nodes = _natural(pd.Index(links.nodes)).sort_values().astype("str").tolist()
    # Two points in one place are at distance 0, and are neighbours all the same.
    weights = None if symmetrise == "binary" else links.weights
    graph = _from_links(links._replace(nodes=nodes, weights=weights), symmetrise)
    if symmetrise is None and set(weights or []) - {1}:
        warn(
            f"The values in {file.name} were read as weights, but GeoDa writes distances there. "
            "Pass symmetrise='binary' for weights of 1, or symmetrise='mean' to keep them."
        )
    return graph


def _require_ids(frame: Any, id_column: str | None) -> None:
    """Row numbers would match a table's ids 1, 2, ... without complaint, and be off by one."""
    attributes = frame.columns.drop(frame.geometry.name)
    if id_column is None and len(attributes) and frame.index.name is None:
        raise InputError(f"Pass id_column= with the column of ids, of {listing(attributes, 12)}.")


def _among(graph: Graph, labels: pd.Index) -> Graph:
    """The same edges among these nodes, of which the new ones are islands."""
    indices, links = positions(labels, graph.labels, "The file"), graph.weights.tocoo()
    matrix = weight_matrix(indices[links.row], indices[links.col], links.data, labels)
    larger = Graph(matrix, labels, symmetrise="mean")  # already symmetric, so nothing changes
    return with_shapes(larger, graph.shapes)
