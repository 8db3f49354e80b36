"""What `prepare` does: each step reads files, calls a data adapter, and writes a table."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import spatialzoo as sz
from spatialzoo.cli.flags import given
from spatialzoo.cli.inputs import read_rows, read_shapes, second_table
from spatialzoo.cli.spreadsheets import shape_columns
from spatialzoo.cli.writing import ROWS, TABLES, check_outputs, holds_shapes, say, write_rows
from spatialzoo.columns import column, numeric_column
from spatialzoo.errors import InputError, listing, warn

MOST_LABELS = 12


def prepare(options: Namespace) -> None:
    keywords = given(options, "adapter")
    outputs = [(options.output, ROWS), (getattr(options, "edges", None), TABLES)]
    sources = [options.data, getattr(options, "second", None), *keywords.values()]
    check_outputs(outputs, sources, options)
    table = _STEPS[options.step](read_rows(options), options, **keywords)
    if shape_columns(table) and not holds_shapes(options.output):
        warn("A plain table cannot pass its shapes on to a fit. End `output` with .gpkg.")
    write_rows(table, options.output, options.overwrite)


def _rutting(
    surveys: pd.DataFrame, options: Namespace, *, depth: str, **where: Any
) -> pd.DataFrame:
    matched = sz.data_adapters.match_surveys(surveys, **where)
    if "road" in where:
        say(f"Readings on each road: {_tally(surveys, where['road'])}")
    if not (closest := matched.pop("closest")).all():
        say(
            f"Left out {(~closest).sum():,} readings, because their segments have a closer one in "
            f"the same year: rows {listing(matched.index[~closest])}."
        )
    columns = {name: where[name] for name in ("position", "year", "road") if name in where}
    table = sz.data_adapters.add_rutting(matched[closest], depth=depth, **columns)
    if table["rutting"].isna().all():
        raise InputError(
            "No segment has a depth in two years in a row, so there is no yearly change. Check "
            "`year`, `road` and `position`."
        )
    years = numeric_column(table, where["year"])
    table = table[years > years.min()]
    repaved, known = table["maintenance"].sum(), table["rutting"].count()
    say(
        f"Left out {years.min():.0f}, the first year, which has no change. The other "
        f"{len(table):,} rows have {known:,} values of 'rutting'. It is blank in {repaved:,} after "
        f"maintenance, and in {len(table) - known - repaved:,} that lack a depth in either year."
    )
    return table


def _traffic(segments: pd.DataFrame, options: Namespace, **keywords: Any) -> pd.DataFrame:
    traffic = second_table(options.second, options, options.second_sheet, "--traffic-sheet")
    table = sz.data_adapters.add_traffic(segments, traffic, **keywords)
    if blank := table.drop(columns=segments.columns).isna().any(axis=1).sum():
        say(f"{blank:,} of the {len(table):,} rows have no traffic.")
    return table


def _accidents(segments: pd.DataFrame, options: Namespace, **keywords: Any) -> pd.DataFrame:
    events = second_table(options.second, options, options.second_sheet, "--accidents-sheet")
    table = sz.data_adapters.add_accidents(segments, events, **keywords)
    say(
        f"Counted {table['accident_count'].sum():,} of the {len(events):,} accidents, on "
        f"{table['accident'].sum():,} of the {len(table):,} segments."
    )
    return table


def _curvature(segments: pd.DataFrame, options: Namespace, **keywords: Any) -> pd.DataFrame:
    return sz.data_adapters.add_curvature(segments, **keywords)


def _shapes(segments: pd.DataFrame, options: Namespace, **keywords: Any) -> pd.DataFrame:
    lines = read_shapes(options.second, options.lines_layer, "--lines-layer")
    return sz.data_adapters.add_shapes(segments, lines, **keywords)


def _tunnel(records: pd.DataFrame, options: Namespace, **keywords: Any) -> pd.DataFrame:
    if given(options, "graph") and not options.edges:
        raise InputError("`neighbourhood` is for the list of neighbours. Name a file as `edges`.")
    if path := keywords.get("centre_line"):
        layer = options.centre_line_layer
        keywords["centre_line"] = read_shapes(path, layer, "--centre-line-layer")
    cells = sz.data_adapters.tunnel_cells(records, **keywords)
    if "place" not in cells:  # it could be a type of damage
        places = zip(cells["chainage"], cells["face"], strict=True)
        cells.insert(1, "place", [f"{face} at {chainage:.10g}" for chainage, face in places])
    say(f"Records of each type: {_tally(records, keywords.get('damage_type', 'damage_type'))}")
    say(f"Made {cells['cell'].nunique():,} cells for each of {cells['year'].nunique():,} years.")
    if options.edges:
        graph = sz.data_adapters.tunnel_graph(cells, **given(options, "graph"))
        write_rows(graph.edges(), options.edges, options.overwrite)
    return cells


def _wide(table: pd.DataFrame, options: Namespace, *, time: str) -> pd.DataFrame:
    if len(columns := dict(options.columns)) < len(options.columns):
        raise InputError("`columns` names a new column twice. Give each one pattern.")
    return sz.data_adapters.wide_to_long(table, columns, time=time)


def _tally(table: pd.DataFrame, name: str) -> str:
    """Rarest first, since a misspelt label would pass for a road or a type of its own."""
    counts = column(table, name).value_counts(ascending=True)
    shown = ", ".join(f"{label!r} {count:,}" for label, count in counts[:MOST_LABELS].items())
    return shown + f", and {len(counts) - MOST_LABELS:,} more" * (len(counts) > MOST_LABELS) + "."


_STEPS: dict[str, Callable[..., pd.DataFrame]] = {
    "rutting": _rutting,
    "traffic": _traffic,
    "accidents": _accidents,
    "curvature": _curvature,
    "shapes": _shapes,
    "tunnel": _tunnel,
    "wide": _wide,
}
