"""Checked access to the columns of a user's table."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.errors import InputError, listing


def refuse_rows(table: pd.DataFrame, bad: Any, problem: str, remedy: str) -> None:
    """Raise an error that names the rows marked in `bad` by their index labels, if any are."""
    labels = table.index[np.asarray(bad, dtype=bool)]
    if len(labels):
        rows = "row" if len(labels) == 1 else "rows"
        raise InputError(f"{problem} in {rows} {listing(labels)}. {remedy}")


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """The one column of that name."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not a {type(table).__name__}.")
    if not isinstance(name, str):
        raise InputError(f"Expected the name of a column, not a {type(name).__name__}.")
    if name not in table.columns:
        near = difflib.get_close_matches(name, [str(known) for known in table.columns], n=1)
        hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(table.columns, 12)}."
        raise InputError(f"The table has no column {name!r}. {hint}")
    if isinstance(table[name], pd.DataFrame):
        raise InputError(f"The table has several columns named {name!r}. Rename all but one.")
    return table[name]


def label_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of ids or other labels, none of them missing."""
    labels = column(table, name)
    refuse_rows(table, labels.isna(), f"Column {name!r} is missing", "Fill it in or drop the row.")
    return labels


def numeric_column(table: pd.DataFrame, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column as finite floats, with NaN for missing values where those are allowed."""
    raw = column(table, name)
    if raw.dtype.kind in "mM":
        raise InputError(f"Column {name!r} holds dates. Convert them to numbers, such as years.")
    values = pd.to_numeric(raw, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = raw.isna().to_numpy()
    refuse_rows(table, np.isnan(values) & ~missing, f"Column {name!r} is not a number", "Mend it.")
    refuse_rows(table, np.isinf(values), f"Column {name!r} is infinite", "Mend it or drop the row.")
    if not allow_missing:
        refuse_rows(table, missing, f"Column {name!r} is missing", "Fill it in or drop the row.")
    return values
