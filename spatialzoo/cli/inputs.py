"""Reading the tables, maps, graphs and fits that a command names."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo.cli.flags import GRAPH_FLAGS, given
from spatialzoo.cli.messages import with_flags
from spatialzoo.cli.writing import say
from spatialzoo.columns import column, name_key
from spatialzoo.composition.formula_syntax import TOKEN, expression, with_backticks
from spatialzoo.composition.formula_values import Evaluator, columns_read
from spatialzoo.data_adapters.map_files import is_map_file, read_map
from spatialzoo.data_adapters.tables import PARQUET, WORKBOOKS
from spatialzoo.data_adapters.text_files import reading
from spatialzoo.errors import InputError, listing

if TYPE_CHECKING:  # `prepare` has no need of them, and they take seconds to import
    import pymc as pm
    import xarray as xr


def read_shapes(path: Path, layer: str | None, layer_flag: str) -> Any:
    """The map that an option names. `layer_flag` is the option that chooses its layer."""
    with with_flags({"layer": layer_flag}), reading(path) as file:
        return read_map(file, layer=layer)


def read_data(path: Path, options: dict[str, Any], layer: str | None) -> pd.DataFrame:
    if not is_map_file(path):
        if layer is not None:
            raise InputError(f"{path} is not a map, so it has no layers. Leave out `layer`.")
        return sz.read_table(path, **options)
    if unused := [f"`{name}`" for name in options if name != "encoding"]:
        raise InputError(f"{path} is a map. Leave out {' and '.join(unused)}.")
    with reading(path) as file:
        return read_map(file, layer=layer, **options)


def read_rows(options: Namespace) -> pd.DataFrame:
    """The table that a command names as DATA."""
    return chosen_rows(
        read_data(options.data, given(options, "table"), options.layer), options.where
    )


def chosen_rows(table: pd.DataFrame, condition: str | None) -> pd.DataFrame:
    """Those that meet a condition, which is written as within a formula's I()."""
    if condition is None:
        return table
    remedy = 'Write it like "length > 0 & year == 2020".'
    try:
        tokens = TOKEN.findall(with_backticks(condition, table))
        tree = expression(tokens, set(map(name_key, table.columns)))
    except (SyntaxError, RecursionError):
        raise InputError(f"The condition {condition!r} cannot be read. {remedy}") from None
    for name in columns_read(tree):
        column(table, name)
    met = Evaluator(table).numbers(tree, table)
    if not np.isin(met, [0, 1]).all():
        raise InputError(f"The condition {condition!r} is not true or false in every row. {remedy}")
    if not met.any():
        raise InputError(f"No row meets the condition {condition!r}. {remedy}")
    say(f"Using {met.sum():,.0f} of the {len(table):,} rows, those where {condition}")
    return table[met == 1]


def load_with_map(options: Namespace) -> "tuple[pm.Model, xr.DataTree]":
    """A saved fit, with any shapes and names from the options in place of its own."""
    shapes = optional_shapes(options)
    model, idata = sz.load(options.fit)
    sz.outputs.set_map(model, shapes, names=options.names)
    return model, idata


def optional_shapes(options: Namespace) -> Any:
    return options.shapes and read_shapes(options.shapes, options.shapes_layer, "--shapes-layer")


def second_table(
    path: Path, options: Namespace, sheet: str | None = None, sheet_flag: str = "`sheet`"
) -> pd.DataFrame:
    """It is read with the options for DATA that say how values are spelled, unless it is a map."""
    shared = ("encoding", "separator", "decimal", "missing")
    spelling = {name: x for name, x in given(options, "table").items() if name in shared}
    with with_flags({"sheet": sheet_flag, "layer": sheet_flag}):
        if is_map_file(path):
            return read_data(path, {}, sheet)
        if path.suffix.lower() in WORKBOOKS:
            spelling = {name: x for name, x in spelling.items() if name in shared[2:]}
        return sz.read_table(
            path, sheet=sheet, **{} if path.suffix.lower() in PARQUET else spelling
        )


def refuse_graph_options(options: Namespace) -> None:
    for name in given(options, "graph"):
        spelled = GRAPH_FLAGS.get(name, f"`{name}`")
        raise InputError(f"{spelled} tells how to read a graph. Give `graph`, or leave it out.")


def read_neighbours(
    path: Path, options: Namespace, ids: str | None, as_network: bool = False
) -> Any:
    """A graph or a road network. A map has its ids in the column `ids`, unless the options say."""
    settings = given(options, "graph")
    if is_map := is_map_file(path) or settings.get("format") == "map":
        settings.setdefault("id_column", ids)
    if "labels" in settings:
        settings["labels"] = sz.read_table(settings["labels"]).iloc[:, 0].unique()
    with with_flags(GRAPH_FLAGS | {"tolerance": "--snap"}):
        if not as_network:
            graph = sz.read_graph(path, **settings)
            if len(graph.islands):
                say(f"Islands, which have no neighbours in the graph: {listing(graph.islands, 12)}")
            return graph
        if not is_map:
            raise InputError("Network distance needs the roads. Give a map of lines as `graph`.")
        with reading(path) as file:
            lines = read_map(file, layer=settings.get("layer"), encoding=settings.get("encoding"))
        return sz.data_adapters.network_from_lines(
            lines, site=settings["id_column"], tolerance=settings.get("snap", 0.0)
        )
