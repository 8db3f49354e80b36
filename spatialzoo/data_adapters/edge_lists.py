"""Reading a file with one pair of neighbours in each row."""

from pathlib import Path

import pandas as pd

from spatialzoo.columns import column
from spatialzoo.data_adapters.column_types import MISSING, typed_table
from spatialzoo.data_adapters.table_layout import NUMERAL, entry_grid, tidy
from spatialzoo.data_adapters.tables import PARQUET, WORKBOOKS, read_table
from spatialzoo.data_adapters.text_files import read_text
from spatialzoo.data_adapters.text_rows import delimited_rows, find_separator, workbook_rows
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.edge_tables import END_NAMES, weights_last, without_row_numbers

AS_DATAFRAME = "Remove the rest, or choose the columns from read_table and pass them as the graph."


def read_edges(file: Path, *, header: bool | None, encoding: str | None) -> pd.DataFrame:
    """Two columns of ids, and one of weights if the file has it."""
    suffix = file.suffix.lower()
    if suffix in PARQUET:
        return weights_last(without_row_numbers(read_table(file)))
    separator = None
    if suffix in WORKBOOKS:
        rows = workbook_rows(file, None, ".")
    else:
        text = read_text(file, encoding)
        separator = find_separator(text)
        rows = list(delimited_rows(text, separator))
    entries = _entries(rows, ragged=separator is None)

    if _has_header(entries) if header is None else header:
        entries = weights_last(entries.iloc[1:].set_axis(entries.iloc[0].tolist(), axis="columns"))
    else:
        entries = entries.set_axis(["a", "b", "weight"][: entries.shape[1]], axis="columns")
    if entries.empty:
        raise InputError("There are no edges below the column names.")
    ends = entries.columns[:2]
    for name in ends:
        column(entries, name)
    entries[ends] = _ids(entries[ends])
    if entries.shape[1] == 3:
        weights = typed_table(entries.iloc[:, 2:], separator=separator)
        entries[weights.columns] = weights
    return entries


def _entries(rows: list[list[str]], *, ragged: bool) -> pd.DataFrame:
    """The grid below any title, without its empty columns."""
    start = next((i for i, row in enumerate(rows) if sum(map(bool, row)) > 1), None)
    # A lone id above the pairs would be lost as a title, so a title must be set apart.
    if start is None or (start and any(rows[start - 1]) and not rows[start - 1][0].startswith("#")):
        raise InputError(
            "It does not begin with a pair of ids or of column names. "
            "Mend it, or pass format= if it is not a list of edges."
        )
    width = max(j for j, entry in enumerate(rows[start]) if entry) + 1
    entries = entry_grid(rows[start:], width, start + 1, ragged=ragged)
    entries = entries.loc[:, (entries != "").any()].map(tidy)
    if not NUMERAL.fullmatch(entries.iloc[0, -1]):  # the first row may be column names
        entries = without_row_numbers(entries.set_axis(entries.iloc[0].tolist(), axis="columns"))
        entries = entries.set_axis(range(entries.shape[1]), axis="columns")
    if entries.shape[1] not in (2, 3):
        raise InputError(
            "A list of edges has two columns of ids and perhaps one of weights, but this begins "
            f"with {listing(entries.iloc[0])}. {AS_DATAFRAME}"
        )
    return entries


def _has_header(entries: pd.DataFrame) -> bool:
    first, ids = entries.iloc[0], pd.Series(entries.iloc[1:, :2].to_numpy().ravel(), dtype="str")
    if len(first) == 3:
        return not NUMERAL.fullmatch(first.iloc[2])
    usual, recurs = first.str.lower().isin(END_NAMES).all(), first.isin(ids).any()
    if usual != recurs:
        return bool(usual)
    if not usual and first.str.fullmatch("[0-9]+").all():
        return False
    if not usual and len(ids) and ids.str.fullmatch("[0-9.]+").all():
        return True
    if not usual and len(ids) and ids.str.contains("[0-9]").all():
        # Ids that follow a pattern, such as S02000260, set a header apart by its shape.
        shapes = set(ids.str.replace("[0-9]+", "0", regex=True))
        return not first.str.replace("[0-9]+", "0", regex=True).isin(shapes).any()
    raise InputError(
        f"Row {entries.index[0]}, {listing(first)}, may be column names or an edge. "
        "Pass header=True or header=False."
    )


def _ids(ends: pd.DataFrame) -> pd.DataFrame:
    """Ids as they are spelled, but for the 12.0 that a spreadsheet or pandas makes of 12."""
    ends = ends.mask(ends.isin(MISSING - {"NA"}))
    ids = ends.stack().dropna()
    whole = ids.str.fullmatch(r"-?[0-9]+(\.0)?")
    if whole.all():
        return ends.apply(lambda end: end.str.removesuffix(".0"))
    # 1.23457E+11 is what a spreadsheet leaves of a long id, and its last digits are lost.
    rounded = ids.str.fullmatch(r"[0-9.,]+[eE]\+[0-9]+")
    slips = (whole.mean() > 0.5) & ~ids.str.fullmatch(r"[A-Za-z0-9_]*[0-9][A-Za-z0-9_]*")
    for (row, _), stray in ids[rounded | slips].head(1).items():
        raise InputError(
            f"Row {row} has {stray!r} where an id in plain digits is expected. "
            "Mend it or, if it is an id, pass a DataFrame of the edges as the graph."
        )
    distinct = ids.drop_duplicates()
    if len(twins := distinct[distinct.str.casefold().duplicated(keep=False)]):
        warn(
            f"The ids {listing(sorted(twins, key=str.casefold), 4)} differ only in letter case, "
            "and are kept apart. If they are one area, spell them alike."
        )
    return ends
