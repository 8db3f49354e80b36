"""Where a command's results go: to the format that the file's name says, or to stdout."""

import sys
from argparse import Namespace
from collections.abc import Collection, Iterable
from pathlib import Path

import pandas as pd

from spatialzoo.cli.map_layers import LAYER_SUFFIXES, write_layer
from spatialzoo.cli.spreadsheets import WRITERS, safe_csv, write_table
from spatialzoo.data_adapters.tables import PARQUET
from spatialzoo.errors import InputError
from spatialzoo.files import require_suffix, writable

TABLES, ROWS = [*WRITERS], [*WRITERS, *LAYER_SUFFIXES]


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def check_outputs(
    outputs: Iterable[tuple[Path | None, Collection[str]]],
    inputs: Iterable[object],
    options: Namespace,
) -> None:
    """Each path with the suffixes that suit it. This comes before the work that would be lost."""
    taken = {path.resolve() for path in inputs if isinstance(path, Path)}
    for path, suffixes in outputs:
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice. Give each result a file of its own.")
        require_suffix(path, suffixes)
        taken.add(writable(path, options.overwrite).resolve())


def needs_shapes(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in LAYER_SUFFIXES


def holds_shapes(path: Path | None) -> bool:
    """Whether the format has a place for shapes and their CRS."""
    return path is not None and path.suffix.lower() in (*LAYER_SUFFIXES, *PARQUET)


def write_rows(table: pd.DataFrame, path: Path | None, overwrite: bool) -> None:
    """The columns, without the index."""
    if path is None:
        sys.stdout.write(safe_csv(table))
        return
    note = ""
    if needs_shapes(path):
        note = write_layer(table, path, overwrite)
    else:
        write_table(table, path, overwrite)
    say(f"Wrote {path}{note}")
