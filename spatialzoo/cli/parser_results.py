"""The options of the commands that judge a saved fit, and of those that make tables and grids."""

import argparse
from pathlib import Path
from typing import Any

from spatialzoo.cli.flags import (
    DATA,
    ROWS,
    THRESHOLD,
    add_command,
    add_graph_reading,
    add_keywords,
    add_output,
    add_places,
    add_reading,
    number,
    number_or_text,
    only,
    pair,
    whole,
)
from spatialzoo.cli.signatures import function

_MEAN = (
    "A level of the response's mean, in the response's own units: a count, and not a rate or a "
    "relative risk. Adds `exceedance`, the probability that the mean is above it."
)
_ON_GRID = (
    "A level of what --of maps: the response's mean for an exposure of 1, or the field. Adds "
    "`exceedance`, the probability of being above it."
)


def add_scores(commands: Any) -> None:
    check = function("diagnostics.checks.check", "check")
    parser = _of_a_fit(commands, "check", check.summary)
    parser.add_argument("--strict", action="store_true", help="Exit with 1 if there is a problem.")
    group = parser.add_argument_group("other neighbours for the test of the residuals")
    add_keywords(group, only(check, "graph", "area", "coords"), "check")
    _add_seed(parser)
    add_graph_reading(parser)

    parser = add_command(commands, "compare", "Rank saved fits of one table by cross-validation.")
    parser.add_argument("fits", nargs="+", type=Path, metavar="FIT", help="Files from `fit`.")
    add_output(parser, None, "A .csv, .tsv, .xlsx or .parquet file for the table.")

    scoring = function("diagnostics.scores.cross_validation", "cross_validate")
    parser = _of_a_fit(commands, "cross-validate", scoring.summary)
    add_keywords(parser, scoring, "scoring")
    add_output(parser, None, f"{ROWS} Only --pointwise scores can go on a map.")
    group = parser.add_argument_group("the refits")
    sample = only(function("inference.sample", "sample"), "method", "tune", "progressbar")
    add_keywords(group, sample, "sample")
    for name, words in {
        "draws": "The number of draws in each chain.",
        "chains": "The number of chains in each refit.",
        "cores": "How many refits run at once.",
    }.items():
        group.add_argument(
            f"--{name}",
            dest=f"sample.{name}",
            type=int,
            default=argparse.SUPPRESS,
            metavar="N",
            help=words,
        )
    _add_seed(group)


def add_results(commands: Any) -> None:
    parser = _of_a_fit(commands, "predict", "Predict the rows of a table from a saved fit.")
    parser.add_argument("data", nargs="?", type=Path, help=f"{DATA} By default, the fitted one.")
    _add_summaries(parser, _MEAN)
    add_output(parser, None, f"{ROWS} By default, CSV is printed.")
    add_places(parser)
    add_reading(parser)

    parser = _of_a_fit(commands, "rank", "List the places to act on, the worst first.")
    parser.add_argument("--threshold", type=number, metavar="NUMBER", help=THRESHOLD)
    parser.add_argument(
        "--response",
        metavar="NAME",
        help="Of several, the one to rank by. A tunnel's are taken together by default.",
    )
    parser.add_argument(
        "--top",
        type=whole,
        metavar="N",
        help="Keep only the first N. By default a file has all, and 10 are printed.",
    )
    add_output(parser, None, ROWS)
    add_places(parser)
    parser.add_argument(
        "--time",
        "--year",
        dest="list.time",
        type=number_or_text,
        default=argparse.SUPPRESS,
        metavar="YEAR",
        help="By default the newest. Along roads, a later one ranks the forecast.",
    )
    group = parser.add_argument_group("along roads")
    add_keywords(group, only(function("outputs.roads", "rank_stretches"), "length", "by"), "list")

    parser = _of_a_fit(commands, "grid", "Predict a surface on a regular grid, as a raster.")
    grid = function("outputs.grids", "predict_grid")
    add_keywords(parser, only(grid, "of", "cells", "bounds"), "grid")
    parser.add_argument(
        "--at",
        nargs="+",
        action="extend",
        type=pair,
        default=[],
        metavar="COLUMN=VALUE",
        help="A value for each other column that the model reads, such as hour=6.",
    )
    _add_summaries(parser, _ON_GRID)
    words = "A .tif (GeoTIFF) or .nc (netCDF) file. The formats for rows get a point for each cell."
    add_output(parser, None, words, required=True)


def _of_a_fit(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = add_command(commands, name, summary)
    parser.add_argument("fit", type=Path, help="A file from `fit`.")
    return parser


def _add_summaries(parser: argparse.ArgumentParser, threshold: str) -> None:
    parser.add_argument("--threshold", type=number, metavar="NUMBER", help=threshold)
    parser.add_argument(
        "--probability",
        type=number,
        default=0.95,
        metavar="NUMBER",
        help="The probability of the intervals (default: 0.95).",
    )
    _add_seed(parser)


def _add_seed(parser: Any) -> None:
    parser.add_argument(
        "--random-seed", "--seed", type=whole, default=0, metavar="N", help="Fixes the draws."
    )
