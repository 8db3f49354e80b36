"""The options of `prepare`, which has a step for each of the data adapters."""

import argparse
from pathlib import Path
from typing import Any

from spatialzoo.cli.flags import (
    DATA,
    ROWS,
    add_command,
    add_keywords,
    add_layer,
    add_output,
    add_reading,
    only,
    pair,
)
from spatialzoo.cli.signatures import Function, function

_RUTTING = """Turn raw surveys of rut depth into the yearly change, which the rutting models take.

Each reading moves to the nearest segment of its road's newest survey, and each segment keeps its
closest reading of each year. The column `rutting` is that depth less the year before's. It is
blank after maintenance, which is a fall of more than half of the new depth, and where either depth
is missing. The first year has no change, and is left out."""


def add_prepare(parser: argparse.ArgumentParser) -> None:
    steps = parser.add_subparsers(dest="step", required=True, metavar="STEP")
    matching = function("data_adapters.roads", "match_surveys")
    rutting = matching._replace(
        summary=_RUTTING.partition("\n")[0],
        description=_RUTTING,
        keywords=only(function("data_adapters.roads", "add_rutting"), "depth").keywords
        + matching.keywords,
    )
    _step(steps, "rutting", rutting)
    for name in ("traffic", "accidents"):
        adapter = function("data_adapters.roads", f"add_{name}")
        step = _step(steps, name, adapter)
        step.add_argument("second", type=Path, metavar=name.upper(), help=adapter.help[name])
        step.add_argument(
            f"--{name}-sheet",
            dest="second_sheet",
            metavar="NAME",
            help=f"The sheet or layer, if {name.upper()} has several.",
        )
    _step(steps, "curvature", function("data_adapters.roads", "add_curvature"))

    adapter = function("data_adapters.centre_lines", "add_shapes")
    step = _step(steps, "shapes", adapter)
    step.add_argument("second", type=Path, metavar="LINES", help=adapter.help["centre_lines"])
    add_layer(step, "--lines-layer", "LINES")

    step = _step(steps, "tunnel", function("data_adapters.tunnel", "tunnel_cells"))
    add_layer(step, "--centre-line-layer", "--centre-line")
    step.add_argument(
        "--edges",
        type=Path,
        metavar="FILE",
        help="A .csv, .tsv, .xlsx or .parquet file for the cells' neighbours, which `fit` takes "
        "as --graph.",
    )
    graph = function("data_adapters.tunnel", "tunnel_graph")
    add_keywords(step, only(graph, "neighbourhood"), "graph")

    step = _step(steps, "wide", function("data_adapters.wide", "wide_to_long"))
    step.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        type=pair,
        required=True,
        metavar="NAME=PATTERN",
        help='Each new column, and its old names with {} for the time, as in "rut=rut_{}".',
    )


def _step(steps: Any, name: str, adapter: Function) -> argparse.ArgumentParser:
    parser = add_command(steps, name, adapter.summary, adapter.description)
    words = f"{adapter.help[adapter.positional[0]]} {DATA}"
    parser.add_argument("data", type=Path, metavar="DATA", help=words)
    add_keywords(parser, adapter, "adapter")
    add_output(parser, None, f"{ROWS} By default, CSV is printed.")
    add_reading(parser)
    return parser
