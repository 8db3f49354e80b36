"""The commands and their options, most of which are the keywords of the library's functions."""

import argparse
import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from spatialzoo.cli.flags import (
    DATA,
    FILES,
    MESH_SIZES,
    THRESHOLD,
    add_command,
    add_graph_reading,
    add_keywords,
    add_layer,
    add_output,
    add_places,
    add_reading,
    flag,
    number,
    only,
)
from spatialzoo.cli.parser_prepare import add_prepare
from spatialzoo.cli.parser_results import add_results, add_scores
from spatialzoo.cli.signatures import Function, Keyword, factories, function

EXAMPLES = {
    "roads": "simulated rut surveys, traffic, accidents and centre lines",
    "tunnel": "simulated damage records and a centre line",
    "crashes": "simulated crashes on a map of real streets",
    "disease": "real infant deaths in a spreadsheet, and a map of the counties",
    "lake": "simulated readings at points, and the lake's outline",
}
_COMPOSE = """Any model, with its fields written in the formula.

    "cases ~ poverty + bym2(zone) + rw1(year) + (1 | clinic)"

    bym2(area), bym, icar, leroux, car, sar   over the areas of --graph
    matern(x, y), barrier(x, y)               a surface; a barrier goes round all but --domain
    covariogram(site, x, y)                   by distance, or along --graph with distance=network
    road(position, road=column)               along roads
    rw1(time), rw2(time), series(time)        in time
    iid(group), interaction(icar(a), rw1(t))  independent effects, and the product of two fields

A map of points needs no x and y. Each field also takes the keywords of its term in Python, as in
leroux(zone, time=year), matern(x, y, replicate=year, name=yearly) or rw1(hour, cyclic=TRUE)."""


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
        description="Bayesian spatial models, from your own files to a report and a map layer.",
        epilog="Exit codes: 0 done, 1 the demo or check --strict found a problem, 2 a mistake in "
        "the input, 130 interrupted.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add_command(commands, "list", "List the models.")
    demo = add_command(commands, "demo", "Fit a real example, and write its picture and report.")
    demo.add_argument(
        "--output", type=Path, default=Path("spatialzoo-demo"), metavar="FOLDER", help="A folder."
    )
    _add_example(add_command(commands, "example", "Write example files to try the commands on."))
    add_prepare(add_command(commands, "prepare", "Turn raw records into a table for a model."))

    fit = add_command(commands, "fit", "Fit a model to a table, and save the fit.")
    models = fit.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, factory in _models().items():
        _add_fit(add_command(models, name, factory.summary, factory.description), factory)
    add_scores(commands)
    add_results(commands)

    report = add_command(commands, "report", "Write the HTML report of a saved fit.")
    report.add_argument("fit", type=Path, help="A file from `fit`.")
    add_output(report, None, "The HTML file. By default, the fit's name with .html.")
    _add_report_options(report)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"spatialzoo {version('spatialzoo')}")
        parser.exit()


def _models() -> dict[str, Function]:
    """The factories, and the composer with files in place of its terms."""
    composer = only(function("models.composer", "compose"), "family", "exposure", "noise")
    crs = only(function("geometry.meshing", "make_mesh"), "crs").keywords
    files = [Keyword(name, "", False, None, "", []) for name in ("graph", "domain", "mesh")]
    composer = composer._replace(
        summary=_COMPOSE.partition("\n")[0],
        description=_COMPOSE,
        keywords=composer.keywords + files + crs,
    )
    return dict(sorted(factories().items())) | {"compose": composer}


def _add_example(parser: argparse.ArgumentParser) -> None:
    kinds = "; ".join(f"{name}: {words}" for name, words in EXAMPLES.items())
    parser.add_argument("name", choices=list(EXAMPLES), metavar="NAME", help=f"{kinds}.")
    parser.add_argument(
        "--output", "-o", type=Path, default=Path(), metavar="FOLDER", help="By default, this one."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")


def _add_fit(parser: argparse.ArgumentParser, factory: Function) -> None:
    parser.usage = "%(prog)s FORMULA DATA " + "".join(
        f"{flag(each.name)} {'FILE' if each.name in FILES else 'COLUMN'} "
        for each in factory.keywords
        if each.required
    )
    parser.usage += "[options]"
    parser.add_argument("formula", metavar="FORMULA", help=factory.help["formula"])
    parser.add_argument("data", metavar="DATA", type=Path, help=DATA)
    group, keywords = parser.add_argument_group("the model"), [x.name for x in factory.keywords]
    add_keywords(group, factory, "model")
    if "domain" in keywords:
        add_layer(group, "--domain-layer", "--domain")
    group.add_argument(
        "--prior",
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='One prior, such as "field_sd=HalfNormal(1)", or a number to fix it. May be repeated.',
    )
    if "mesh" in keywords:
        group = parser.add_argument_group("the mesh, in the coordinates' units or else in metres")
        sizes = only(function("geometry.meshing", "make_mesh"), *MESH_SIZES)
        add_keywords(group, sizes, "mesh", MESH_SIZES)
    results = parser.add_argument_group("results")
    add_output(results, Path("fit.nc"), "The saved fit (default: fit.nc).")
    results.add_argument("--title", metavar="TEXT", help="What reports call this fit.")
    results.add_argument("--report", type=Path, metavar="FILE", help="Also write the HTML report.")
    _add_report_options(results)
    sample = function("inference.sample", "sample")
    sample = sample._replace(keywords=[x for x in sample.keywords if x.name != "client"])
    add_keywords(parser.add_argument_group("sampling"), sample, "sample")
    add_reading(parser)
    if "graph" in keywords:
        add_graph_reading(parser)


def _add_report_options(parser: Any) -> None:
    parser.add_argument("--threshold", type=number, metavar="NUMBER", help=THRESHOLD)
    add_places(parser)
    add_keywords(parser, only(function("report.page", "write_report"), "basemap"), "report")


def flags_by_keyword(parser: argparse.ArgumentParser) -> dict[str, str]:
    """Where the table and the graph share a keyword, it is the table's.

    Advice on sampling or on the model can reach any command that reads a fit, and then names the
    flags of `fit`.
    """
    of_fit = function("inference.sample", "sample").keywords
    if any(action.dest == "fit" for action in parser._actions):
        of_fit = of_fit + [each for model in _models().values() for each in model.keywords]
    flags = {each.name: flag(each.name) for each in of_fit if each.name != "client"}
    actions = [action for action in reversed(parser._actions) if action.option_strings]
    return flags | {action.dest.rpartition(".")[2]: action.option_strings[0] for action in actions}


def list_models() -> str:
    lines = []
    for name, factory in _models().items():
        needs = " ".join(flag(each.name) for each in factory.keywords if each.required)
        lines += [f"{name:<17}{factory.summary}", *([f"{'':<17}needs {needs}"] if needs else [])]
    return "\n".join([*lines, "", "For a model's formula and options: spatialzoo fit MODEL --help"])
