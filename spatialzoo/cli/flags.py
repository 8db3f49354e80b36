"""Options that several commands share, and those that are the keywords of a library function."""

import argparse
import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

from spatialzoo.cli.signatures import Function, Keyword, function

# What Python passes as an object, a command names as a file.
FILES = {
    "graph": "The neighbours: a list of edges, a GAL, GWT, INLA or WinBUGS file, or a map. For "
    "network distance, a map of lines.",
    "domain": "The study area, such as water or streets: a map file of polygons.",
    "covariates": "A table or a map of points, with values all over the domain.",
    "mesh": "An .npz file with the arrays vertices and triangles. By default a mesh is made.",
    "labels": "A table with the id of every node in its first column. It adds the islands.",
    "centre_line": "A map of one line, from the start of --extent to its end. Each cell then has "
    "a shape: its piece of the lining, laid flat along that line.",
}
_STRETCHES = " With --position, a table of stretches of road with the columns start and end."
DATA = "A CSV, TSV, xlsx or Parquet table, or a map file."
THRESHOLD = (
    "Places are listed with the probability of being above this level. For roads and tunnels it is "
    "in the response's units, and for crash sites it is a number of excess crashes. Otherwise it "
    "is a level of the mean over any exposure, which for expected counts is a relative risk. The "
    "result states it, and its default. The report and `rank` read it alike."
)
ROWS = "A .csv, .tsv, .xlsx, .parquet, .gpkg or .geojson file."
# The keywords of `read_graph` that the table has too, so that their flags begin with --graph-.
GRAPH_FLAGS = {name: f"--graph-{name}" for name in ("format", "header", "layer", "encoding")}
MESH_SIZES = ("edge", "site_edge", "outer_edge", "margin", "cutoff", "min_angle")


def add_command(commands: Any, name: str, summary: str, description: str = "") -> Any:
    parser = commands.add_parser(
        name,
        help=summary.replace("%", "%%"),
        description=description or summary,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new option could break a user's script
    )
    parser.set_defaults(parser=parser)
    return parser


def add_output(parser: Any, default: Path | None, help: str, required: bool = False) -> None:
    parser.add_argument(
        "--output", "-o", type=Path, default=default, required=required, metavar="FILE", help=help
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def add_layer(group: Any, flag: str, whose: str) -> None:
    group.add_argument(flag, metavar="NAME", help=f"The layer, if {whose} is a map of several.")


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    add_keywords(group, function("data_adapters.tables", "read_table"), "table")
    add_layer(group, "--layer", "DATA")
    group.add_argument(
        "--where",
        metavar="CONDITION",
        help='Use only the rows that meet it, such as "length > 0 & year >= 2015".',
    )


def add_graph_reading(parser: argparse.ArgumentParser) -> None:
    reader = function("data_adapters.graph_files", "read_graph")
    add_keywords(parser.add_argument_group("reading the graph"), reader, "graph", GRAPH_FLAGS)


def add_places(parser: Any) -> None:
    parser.add_argument(
        "--shapes",
        type=Path,
        metavar="FILE",
        help="A map of the areas or sites, with their ids. A model whose data or graph is a map "
        "needs none.",
    )
    add_layer(parser, "--shapes-layer", "--shapes")
    parser.add_argument(
        "--names",
        metavar="COLUMN",
        help="The column, of the data or of the map, that holds each place's name.",
    )


def only(source: Function, *names: str) -> Function:
    return source._replace(keywords=[each for each in source.keywords if each.name in names])


def add_keywords(group: Any, source: Function, use: str, prefixed: Collection[str] = ()) -> None:
    """An option that is not given is not passed on, so the defaults stay the function's own."""
    for keyword in source.keywords:
        name = keyword.name
        if name == "priors" and '"paper"' not in keyword.help:
            continue  # there is no set to choose, and --prior gives single ones
        prefix = f"{use}_" * (name in prefixed)
        spellings = [name, *keyword.aliases, *["seed"] * (name == "random_seed")]
        settings = {"help": keyword.help} | _settings(keyword)
        if name == "domain" and "position" in source.help:
            settings["help"] += _STRETCHES
        if keyword.default is not None and keyword.default is not False:
            settings["help"] += f" (default: {keyword.default})"
        group.add_argument(
            *(flag(prefix + each) for each in spellings),
            dest=f"{use}.{name}",
            required=keyword.required,
            default=argparse.SUPPRESS,
            **settings | {"help": settings["help"].replace("%", "%%")},
        )


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _settings(keyword: Keyword) -> dict[str, Any]:
    name, kinds = keyword.name, keyword.annotation.split(" | ")
    if name in FILES:
        return {"type": Path, "metavar": "FILE", "help": FILES[name]}
    if name == "priors":
        text = keyword.help.removeprefix("A dict by name, or ")
        return {
            "choices": ["default", "paper", *["design_a"] * ('"design_a"' in keyword.help)],
            "help": text.replace("A number fixes a parameter.", ""),
        }
    if name == "log_likelihood":
        text = keyword.help.replace("False", '"none"')
        return {"choices": ["integrated", "conditional", "none"], "help": text}
    if name in _BY_NAME:
        return _BY_NAME[name]
    if "tuple[str, str]" in kinds:
        return {"nargs": 2, "metavar": ("FROM", "TO")}
    if "Collection[str]" in kinds:
        return {"nargs": "+", "action": "extend", "metavar": "TEXT"}
    if "Sequence[str]" in kinds:
        return {"nargs": "+", "metavar": "NAME" if name == "types" else "COLUMN"}
    if "Sequence[float]" in kinds:
        return {"nargs": "+", "type": number, "metavar": "NUMBER"}
    if "bool" in kinds:
        return {"action": argparse.BooleanOptionalAction}
    if "float" in kinds and "str" in kinds:
        return {"type": number_or_text, "metavar": "NUMBER|COLUMN"}
    if "int" in kinds:
        return {"type": int, "metavar": "N"}
    if "float" in kinds:
        return {"type": number, "metavar": "NUMBER"}
    return {"metavar": "COLUMN" if " column" in keyword.help[:24].lower() else name.upper()}


def number(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} must be a number, such as 1.5")


def number_or_text(text: str) -> float | str:
    try:
        return int(text) if text.isdecimal() else number(text)
    except argparse.ArgumentTypeError:
        return text


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number from 0 up")
    return int(text)


def pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name.strip() and sign and value):
        raise argparse.ArgumentTypeError(f"{text!r} must be a name, an = and a value")
    return name.strip(), value


_BY_NAME: dict[str, dict[str, Any]] = {
    "random_seed": {"type": whole, "metavar": "N"},
    "coords": {"nargs": 2, "metavar": ("X", "Y")},
    "nonstationary": {"nargs": "+", "metavar": "COLUMN"},
    "extent": {"nargs": 2, "type": number, "metavar": ("START", "END")},
    "bounds": {"nargs": 4, "type": number, "metavar": ("WEST", "SOUTH", "EAST", "NORTH")},
    "fully_inspected": {"nargs": "*", "type": int, "metavar": "YEAR"},
    "store": {
        "type": Path,
        "metavar": "FOLDER",
        "help": "A folder, such as fit.zarr, to which the draws go as they are made. Repeat the "
        "command to resume a fit that was stopped. A store of any other fit is refused.",
    },
    "basemap": {"metavar": "URL"},
    "faces": {"type": int, "choices": [3, 8], "help": "The number of cells in each ring."},
}


def given(options: argparse.Namespace, use: str) -> dict[str, Any]:
    """The keywords that the user gave for one use, such as the "model", "sample" or "table"."""
    pairs = ((key.partition("."), value) for key, value in vars(options).items())
    return {name: value for (owner, _, name), value in pairs if owner == use and name}
