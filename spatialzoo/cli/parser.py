"""The commands and their options, most of which are the keywords of the library's functions."""

import argparse
import difflib
import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

from spatialzoo.cli.signatures import Function, Keyword, factories, function

# What Python passes as an object, a command names as a file.
_FILES = {
    "graph": "The neighbours: a list of edges, a GAL, GWT, INLA or WinBUGS file, or a map. For "
    "network distance, a map of lines.",
    "domain": "The study area, such as water or streets: a map file of polygons.",
    "covariates": "A table or a map of points, with values all over the domain.",
    "mesh": "An .npz file with the arrays vertices and triangles. By default a mesh is made.",
}
_STRETCHES = " With --position, a table of stretches of road with the columns start and end."
_DATA = "A CSV, TSV, xlsx or Parquet table, or a map file."
_THRESHOLD = "A level in the units of the response. Adds the probability of exceeding it."
# The keywords of `read_graph` that the table has too, so that their flags begin with --graph-.
GRAPH_FLAGS = {name: f"--graph-{name}" for name in ("format", "header", "layer", "encoding")}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message[0].upper()}{message[1:]}. See {self.prog} --help.\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options, unknown = build_parser().parse_known_args(arguments)
    if unknown:
        word, flags = unknown[0].partition("=")[0], options.parser._option_string_actions
        if not word.startswith("-"):
            options.parser.error(f"{word!r} is one word too many. Put a formula in quotes")
        near = difflib.get_close_matches(word, flags, 1, 0.7)
        options.parser.error(
            f"there is no option {word}" + "".join(f", but there is {x}" for x in near)
        )
    return options


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="spatialzoo",
        description="Bayesian spatial models, from your own files to a report.",
        epilog="Exit codes: 0 done, 1 the demo failed its checks, 2 a mistake in the input, "
        "130 interrupted.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _command(commands, "list", "List the models.")
    demo = _command(commands, "demo", "Fit a real example, and write its picture and report.")
    demo.add_argument(
        "--output", type=Path, default=Path("spatialzoo-demo"), metavar="FOLDER", help="A folder."
    )

    fit = _command(commands, "fit", "Fit a model to a table, and save the fit.")
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, factory in sorted(factories().items()):
        _add_fit(_command(models, name, factory.summary, factory.description), factory)

    compare = _command(commands, "compare", "Rank saved fits of one table by cross-validation.")
    compare.add_argument("fits", nargs="+", type=Path, metavar="FIT", help="Files from `fit`.")
    _add_output(compare, None, "A .csv, .tsv, .xlsx or .parquet file for the table.")

    predict = _command(commands, "predict", "Predict the rows of a table from a saved fit.")
    predict.add_argument("fit", type=Path, help="A file from `fit`.")
    predict.add_argument("data", nargs="?", type=Path, help=f"{_DATA} By default, the fitted one.")
    predict.add_argument("--threshold", type=_number, metavar="NUMBER", help=_THRESHOLD)
    predict.add_argument(
        "--probability",
        type=_number,
        default=0.95,
        metavar="NUMBER",
        help="The probability of the intervals (default: 0.95).",
    )
    predict.add_argument(
        "--random-seed", "--seed", type=_seed, default=0, metavar="N", help="Fixes the draws."
    )
    _add_output(predict, None, "A .csv, .tsv, .xlsx or .parquet file. By default, CSV is printed.")
    _add_reading(predict)

    report = _command(commands, "report", "Write the HTML report of a saved fit.")
    report.add_argument("fit", type=Path, help="A file from `fit`.")
    _add_output(report, None, "The HTML file. By default, the fit's name with .html.")
    _add_report_options(report)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"spatialzoo {version('spatialzoo')}")
        parser.exit()


def _command(commands: Any, name: str, summary: str, description: str = "") -> Any:
    parser = commands.add_parser(
        name,
        help=summary.replace("%", "%%"),
        description=description or summary,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new option could break a user's script
    )
    parser.set_defaults(parser=parser)
    return parser


def _add_fit(parser: argparse.ArgumentParser, factory: Function) -> None:
    parser.usage = "%(prog)s FORMULA DATA " + "".join(
        f"{_flag(each.name)} {'FILE' if each.name in _FILES else 'COLUMN'} "
        for each in factory.keywords
        if each.required
    )
    parser.usage += "[options]"
    parser.add_argument("formula", metavar="FORMULA", help=factory.help["formula"])
    parser.add_argument("data", metavar="DATA", type=Path, help=_DATA)
    group = parser.add_argument_group("the model")
    _add_keywords(group, factory, "model")
    if any(keyword.name == "domain" for keyword in factory.keywords):
        _add_layer(group, "--domain-layer", "--domain")
    group.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='One prior, such as "field_sd=HalfNormal(1)", or a number to fix it. May be repeated.',
    )
    results = parser.add_argument_group("results")
    _add_output(results, Path("fit.nc"), "The saved fit (default: fit.nc).")
    results.add_argument("--report", type=Path, metavar="FILE", help="Also write the HTML report.")
    _add_report_options(results)
    sample = function("inference.sample", "sample")
    _add_keywords(parser.add_argument_group("sampling"), sample, "sample")
    _add_reading(parser)
    if any(keyword.name == "graph" for keyword in factory.keywords):
        reader = function("data_adapters.graph_files", "read_graph")
        group = parser.add_argument_group("reading the graph")
        _add_keywords(group, reader, "graph", prefixed=GRAPH_FLAGS)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    reader = function("data_adapters.tables", "read_table")
    group = parser.add_argument_group("reading the table")
    _add_keywords(group, reader, "table")
    _add_layer(group, "--layer", "DATA")


def _add_layer(group: Any, flag: str, whose: str) -> None:
    group.add_argument(flag, metavar="NAME", help=f"The layer, if {whose} is a map of several.")


def _add_output(parser: Any, default: Path | None, help: str) -> None:
    parser.add_argument("--output", "-o", type=Path, default=default, metavar="FILE", help=help)
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def _add_report_options(parser: Any) -> None:
    helps = function("report.page", "write_report").help
    parser.add_argument("--threshold", type=_number, metavar="NUMBER", help=helps["threshold"])
    parser.add_argument(
        "--shapes", type=Path, metavar="FILE", help="A map of the areas, for the report's picture."
    )
    _add_layer(parser, "--shapes-layer", "--shapes")


def _add_keywords(group: Any, source: Function, use: str, prefixed: Collection[str] = ()) -> None:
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
            *(_flag(prefix + each) for each in spellings),
            dest=f"{use}.{name}",
            required=keyword.required,
            default=argparse.SUPPRESS,
            **settings | {"help": settings["help"].replace("%", "%%")},
        )


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _settings(keyword: Keyword) -> dict[str, Any]:
    name, kinds = keyword.name, keyword.annotation.split(" | ")
    if name in _FILES:
        return {"type": Path, "metavar": "FILE", "help": _FILES[name]}
    if name == "priors":
        text = keyword.help.removeprefix("A dict by name, or ")
        return {
            "choices": ["default", "paper"],
            "help": text.replace("A number fixes a parameter.", ""),
        }
    if name == "log_likelihood":
        text = keyword.help.replace("False", '"none"')
        return {"choices": ["integrated", "conditional", "none"], "help": text}
    if name == "random_seed":
        return {"type": _seed, "metavar": "N"}
    if name == "labels":
        text = "A table with the id of every node in its first column. It adds the islands."
        return {"type": Path, "metavar": "FILE", "help": text}
    if name == "nonstationary":
        return {"nargs": "+", "metavar": "COLUMN"}
    if "tuple[str, str]" in kinds or name == "coords":
        return {"nargs": 2, "metavar": ("X", "Y")}
    if "Collection[str]" in kinds:
        return {"nargs": "+", "action": "extend", "metavar": "TEXT"}
    if "bool" in kinds:
        return {"action": argparse.BooleanOptionalAction}
    if "int" in kinds or "float" in kinds:
        return (
            {"type": int, "metavar": "N"}
            if "int" in kinds
            else {"type": _number, "metavar": "NUMBER"}
        )
    return {"metavar": "COLUMN" if " column" in keyword.help[:12] else name.upper()}


def _number(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} must be a number, such as 1.5")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number from 0 up")
    return int(text)


def given(options: argparse.Namespace, use: str) -> dict[str, Any]:
    """The keywords that the user gave for the "model", "sample", "table" or "graph"."""
    pairs = ((key.partition("."), value) for key, value in vars(options).items())
    return {name: value for (owner, _, name), value in pairs if owner == use and name}


def flags_by_keyword(parser: argparse.ArgumentParser) -> dict[str, str]:
    """Where the table and the graph share a keyword, it is the table's.

    Advice on sampling can reach any command that reads a fit, and then names the flags of `fit`.
    """
    sampling = function("inference.sample", "sample").keywords
    flags = {each.name: _flag(each.name) for each in sampling}
    actions = [action for action in reversed(parser._actions) if action.option_strings]
    return flags | {action.dest.rpartition(".")[2]: action.option_strings[0] for action in actions}


def list_models() -> str:
    lines = []
    for name, factory in sorted(factories().items()):
        needs = " ".join(_flag(each.name) for each in factory.keywords if each.required)
        lines += [f"{name:<17}{factory.summary}", *([f"{'':<17}needs {needs}"] if needs else [])]
    return "\n".join([*lines, "", "For a model's formula and options: spatialzoo fit MODEL --help"])
