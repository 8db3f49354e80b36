"""Writing a table in the format that its name says, so that a user's text stays text."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from spatialzoo.errors import InputError, listing
from spatialzoo.files import whole_file

WORKBOOK_ROWS = 2**20 - 1  # under the row of names
WORKBOOK_TEXT = 32_767  # the most characters in a workbook's cell

# A spreadsheet that is set to another separator also begins a cell after each of these.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")


def as_text(cell: Any) -> Any:
    """An apostrophe in front keeps a spreadsheet from running text as a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def safe_csv(table: pd.DataFrame, separator: str = ",") -> str:
    """The columns, without the index. Numbers stay numbers, negative ones too."""
    columns = [
        values if values.dtype.kind in "biufmM" else values.astype(object).map(as_text)
        for _, values in table.reset_index(drop=True).items()
    ]
    header = [as_text(str(name)) for name in table.columns]
    return pd.concat(columns, axis=1).to_csv(
        sep=separator, index=False, header=header, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC
    )


def write_table(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """A name whose suffix stands for no format gets CSV."""
    with whole_file(path, overwrite) as partial:
        WRITERS.get(path.suffix.lower(), _write_csv)(table, partial)


def _write_csv(table: pd.DataFrame, path: Path, separator: str = ",") -> None:
    path.write_text(safe_csv(table, separator), "utf-8-sig", newline="")  # Excel needs the mark


def _write_tsv(table: pd.DataFrame, path: Path) -> None:
    _write_csv(table, path, "\t")


def _write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(table) > WORKBOOK_ROWS:
        raise InputError(
            f"A workbook holds {WORKBOOK_ROWS:,} rows, and there are {len(table):,}. End the name "
            "with .csv or .parquet."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return None
        if _fits_a_cell(value):
            return value
        # A workbook spells a control character as _x001B_.
        text = ILLEGAL_CHARACTERS_RE.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))
        if len(text) > WORKBOOK_TEXT:
            raise InputError("A text or shape is too long for a workbook. Use .csv or .parquet.")
        written = WriteOnlyCell(sheet, text)
        written.data_type = "s"  # never a formula
        return written

    sheet.append([cell(str(name)) for name in table.columns])
    for row in table.astype(object).itertuples(index=False):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _fits_a_cell(value: Any) -> bool:
    """A spreadsheet keeps 15 digits of an id, and knows neither infinity nor time zones."""
    if isinstance(value, int):
        return abs(value) < 10**15
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, pd.Timestamp) and value.tz is None and value.year >= 1900


def shape_columns(table: pd.DataFrame) -> list[Any]:
    return [name for name, kind in table.dtypes.items() if kind.name == "geometry"]


def with_plain_columns(table: pd.DataFrame) -> pd.DataFrame:
    """For a format that gives a column one type: names are text, and so are mixed columns."""
    table = table.rename(columns=str)
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise InputError(f"The table has several columns named {repeated}. Rename all but one.")
    for name, values in table.items():
        if pd.api.types.infer_dtype(values.astype(object)) in ("mixed", "mixed-integer"):
            table[name] = values if values.dtype.name == "geometry" else values.astype("str")
    return table


def _write_parquet(table: pd.DataFrame, path: Path) -> None:
    """A table with shapes becomes GeoParquet."""
    table = with_plain_columns(table)
    if shapes := shape_columns(table):
        import geopandas

        table = geopandas.GeoDataFrame(table, geometry=shapes[0])
    table.to_parquet(path, index=False)


WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": _write_csv,
    ".tsv": _write_tsv,
    ".xlsx": _write_workbook,
    ".parquet": _write_parquet,
    ".pq": _write_parquet,
}
