"""Reading a table as people really save it."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from spatialzoo.columns import as_table, column, name_key
from spatialzoo.data_adapters.column_types import typed_table
from spatialzoo.data_adapters.map_files import is_map_file, read_map
from spatialzoo.data_adapters.table_layout import text_table
from spatialzoo.data_adapters.text_files import read_text, reading, require_size
from spatialzoo.data_adapters.text_rows import (
    delimited_rows,
    find_separator,
    with_row_labels_named,
    workbook_rows,
)
from spatialzoo.data_adapters.totals import question_sums
from spatialzoo.errors import InputError, listing, require_choice

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET = (".parquet", ".pq")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    last_row: int | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] = (),
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Read a text file, a workbook, a Parquet file or a map, of up to 1 GB.

    The options are worked out from the file. Where it can be read in two ways, it is refused
    with the name of the option that settles it. Text may be packed as zip, gz, bz2 or xz, and a
    workbook is xlsx, xls or ods. Parquet and maps state their own types; a map, GeoParquet
    included, gives a GeoDataFrame.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    sheet : str, optional
        The name of the sheet, if a workbook has several, or of the layer of a map.
    encoding : str, optional
        The code page of a text file, such as "cp1252".
    separator : str, optional
        The character between the entries of a text file.
    decimal : {".", ","}, optional
        The decimal mark, "." or ",". The other then sets off thousands.
    header_row : int, optional
        The row of the column names, counted from 1 as in a spreadsheet.
    last_row : int, optional
        The last row of data, counted from 1 as in a spreadsheet.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    missing : collection of str, optional
        Further spellings of a missing value, such as "-999", which also matches -999.0.
    text : collection of str, optional
        Columns to keep as text, whatever they look like.

    Returns
    -------
    pandas.DataFrame or geopandas.GeoDataFrame
        The table, with its numbers, dates and text in columns of those types.
    """
    require_choice("decimal", decimal, [None, ".", ","])
    require_choice("dayfirst", dayfirst, [None, True, False])
    for name, row in [("header_row", header_row), ("last_row", last_row)]:
        if row is not None and (not pd.api.types.is_integer(row) or row < 1):
            raise InputError(f"{name}={row!r} must be a row number, counted from 1.")
    missing, text = _strings(missing), _strings(text)

    with reading(path) as file:
        suffix = file.suffix.lower()
        rows: Iterable[list[str]]
        if (is_map := is_map_file(file)) or suffix in (*PARQUET, ".dbf"):
            _refuse_unused(separator=separator, decimal=decimal, dayfirst=dayfirst)
            _refuse_unused(header_row=header_row, last_row=last_row)
            _refuse_unused(missing=missing or None, text=text or None)
            if suffix in PARQUET:
                _refuse_unused(sheet=sheet, encoding=encoding)
                table = _read_parquet(file, is_map)
            else:
                table = _read_layer(file, sheet, encoding)
            return as_table(table, allow_empty=True)
        if suffix in WORKBOOKS:
            _refuse_unused(encoding=encoding, separator=separator)
            rows = workbook_rows(file, sheet, decimal or ".")
        else:
            _refuse_unused(sheet=sheet)
            content = read_text(file, encoding)
            separator = separator or find_separator(content)
            rows = delimited_rows(with_row_labels_named(content, separator), separator)
        entries = text_table(
            rows, header_row=header_row, last_row=last_row, ragged=suffix in WORKBOOKS
        )
        for name in text:
            column(entries, name)
        text = [name for name in entries if name_key(name) in map(name_key, text)]
        table = typed_table(
            entries,
            separator=separator,
            decimal=decimal,
            dayfirst=dayfirst,
            missing=missing,
            text=text,
        )
        question_sums(table, end_confirmed=last_row is not None)
    return table.reset_index(drop=True)


def _read_layer(file: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """A map, or the table of a shapefile without its shapes."""
    if file.suffix.lower() != ".dbf":
        try:
            return read_map(file, layer=layer, encoding=encoding)
        except InputError as error:  # here the layer is chosen as a sheet is
            raise InputError(str(error).replace("layer=", "sheet=")) from error.__cause__
    import pyogrio

    _refuse_unused(sheet=layer)
    try:
        return pyogrio.read_dataframe(file.absolute(), encoding=encoding, read_geometry=False)
    except (RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"It cannot be read as a dBase table ({error}). Save it as CSV."
        ) from error


def _read_parquet(file: Path, is_map: bool) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        metadata = pq.read_metadata(file)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        require_size(sum(group.total_byte_size for group in groups))
        table = read_map(file) if is_map else pd.read_parquet(file)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"It is not a whole Parquet file ({error}). Export it again.") from error
    return table.reset_index(drop=not any(table.index.names))


def _strings(values: Any) -> list[str]:
    return list(map(str, values if pd.api.types.is_list_like(values) else [values]))


def _refuse_unused(**options: object) -> None:
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise InputError(f"This kind of file has no use for {listing(given)}. Leave that out.")
