"""Checked access to the columns of a user's table."""

import difflib
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.errors import InputError, listing

_COLUMN_OPTIONS = "area coords group nonstationary position road site time year".split()  # noqa: SIM905


def as_table(data: Any, what: str = "The data") -> pd.DataFrame:
    """Every table that a user passes comes in through here."""
    if not isinstance(data, pd.DataFrame) or len(data) == 0:
        raise InputError(f"{what} must be a pandas DataFrame with at least one row.")
    return data


def refuse_rows(table: pd.DataFrame, bad: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the rows marked in `bad` by their index labels, if any are."""
    labels = table.index[np.asarray(bad, dtype=bool)]
    if len(labels):
        rows = "row" if len(labels) == 1 else "rows"
        raise InputError(f"{problem} in {rows} {listing(labels)}. {remedy}")


def name_key(name: Any) -> str:
    """What is left of a name without letter case, stray spaces and the coding of its accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _spellings(table: pd.DataFrame, name: str) -> list[Any]:
    if name in table.columns:
        return [name]
    return [known for known in table.columns.unique() if name_key(known) == name_key(name)]


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """The one column of that name, or else the one that differs only in case or spaces."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not a {type(table).__name__}.")
    if not isinstance(name, str):
        raise InputError(f"Expected the name of a column, not a {type(name).__name__}.")
    found = _spellings(table, name)
    if not found:
        known = {name_key(each): str(each) for each in table.columns}
        near = [known[key] for key in difflib.get_close_matches(name_key(name), known, n=1)]
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(table.columns, 12)}."
        raise InputError(f"The table has no column {name!r}. {hint}")
    if len(found) > 1:
        raise InputError(f"{name!r} could be any of the columns {listing(found)}. Spell it as one.")
    if isinstance(table[found[0]], pd.DataFrame):
        raise InputError(f"The table has several columns named {name!r}. Rename all but one.")
    return table[found[0]].rename(name)


def respelled(table: pd.DataFrame, names: Iterable[Any]) -> pd.DataFrame:
    """The table with these names spelled exactly so, wherever `column` would find them."""
    wanted = dict.fromkeys(name for name in names if isinstance(name, str))
    outlines = getattr(table, "active_geometry_name", None)
    for name in wanted:
        found = _spellings(table, name)
        if len(found) == 1 and found[0] not in (name, outlines):
            if found[0] in wanted:  # it is asked for in two spellings
                table = table.copy()
                table[name] = column(table, found[0])
            else:
                table = table.rename(columns={found[0]: name})
    return table


def columns_named(terms: Iterable[Any]) -> list[str]:
    """The names of columns among the options of latent terms."""
    names: list[Any] = []
    for term in terms:
        for option in _COLUMN_OPTIONS:
            given = getattr(term, option, None)
            names += given if isinstance(given, list | tuple | dict) else [given]
    return [name for name in names if isinstance(name, str)]


def label_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of ids or other labels, none of them missing."""
    labels = column(table, name)
    refuse_rows(table, labels.isna(), f"Column {name!r} is missing", "Fill it in or drop the row.")
    return labels


def numeric_column(table: pd.DataFrame, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column as finite floats, with NaN for missing values where those are allowed."""
    raw = column(table, name)
    if raw.dtype.kind == "m":
        raise InputError(
            f"Column {name!r} holds durations. Give them as numbers, such as "
            f"table[{name!r}].dt.total_seconds() / 3600 for hours."
        )
    if raw.dtype.kind == "M" or pd.api.types.infer_dtype(raw) in ("date", "datetime"):
        raise InputError(
            f"Column {name!r} holds dates, and the model needs numbers in a unit of your choice. "
            "Add a column of years, with =YEAR(A2) in a spreadsheet or "
            f"pd.to_datetime(table[{name!r}]).dt.year in Python, or of days since a fixed date, "
            "and name that."
        )
    values = pd.to_numeric(raw, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = raw.isna().to_numpy()
    refuse_rows(table, np.isnan(values) & ~missing, f"Column {name!r} is not a number", "Mend it.")
    refuse_rows(table, np.isinf(values), f"Column {name!r} is infinite", "Mend it or drop the row.")
    if not allow_missing:
        refuse_rows(table, missing, f"Column {name!r} is missing", "Fill it in or drop the row.")
    return values
