"""Checked access to the columns of a user's table."""

import difflib
import os
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.errors import InputError, listing
from spatialzoo.values import ISO_DATE, STATION, from_arrow, is_dates, plain, uncoded

_TRUTH = {"true": 1.0, "false": 0.0}
_EPOCH = pd.Timestamp("1970-01-01")


def is_table(thing: object) -> bool:
    """Whether this is a data frame of any library that `as_table` reads."""
    if isinstance(thing, pd.DataFrame):
        return True
    import narwhals as nw

    wrapped = nw.from_native(thing, pass_through=True)
    is_arrow = hasattr(thing, "__arrow_c_stream__") and hasattr(thing, "schema")
    return is_arrow or isinstance(wrapped, nw.DataFrame | nw.LazyFrame)


def as_table(data: object, what: str = "The data", *, allow_empty: bool = False) -> pd.DataFrame:
    """Every table that a user passes comes in through here, and leaves in pandas' plain dtypes."""
    if not is_table(data):
        hint = " Read a file with sz.read_table." if isinstance(data, str | os.PathLike) else ""
        raise InputError(
            f"{what} must be a table, such as a pandas DataFrame or one from polars or Arrow, "
            f"not a {type(data).__name__}.{hint}"
        )
    table = data.copy(deep=False) if isinstance(data, pd.DataFrame) else _in_pandas(data)
    if len(table) == 0 and not allow_empty:
        raise InputError(f"{what} must have at least one row.")
    for k in range(table.shape[1]):
        stored = table.iloc[:, k]
        if (values := plain(stored)) is not stored:
            table.isetitem(k, values.array)
    return table


def _in_pandas(data: Any) -> pd.DataFrame:
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return from_arrow(frame.to_arrow() if isinstance(frame, nw.DataFrame) else data)


def refuse_rows(table: pd.DataFrame | pd.Series, bad: Any, problem: str, remedy: str) -> None:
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
        table = as_table(table, allow_empty=True)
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
    """The columns that these latent terms read."""
    return [name for term in terms for name in term.columns()]


def label_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of ids or other labels, none of them missing."""
    labels = column(table, name)
    refuse_rows(labels, labels.isna(), f"Column {name!r} is missing", "Fill it in or drop the row.")
    return labels


def refuse_infinite(values: pd.Series) -> None:
    if values.dtype.kind == "f":
        problem = f"Column {values.name!r} is infinite"
        refuse_rows(values, np.isinf(values), problem, "Mend it or drop the row.")


def numeric_column(table: pd.DataFrame, name: str, *, allow_missing: bool = False) -> np.ndarray:
    """A column as finite floats, with NaN for missing values where those are allowed."""
    raw = uncoded(column(table, name))
    if raw.dtype.kind == "m":
        raise InputError(f"Column {name!r} holds durations. Give them as numbers, such as hours.")
    if is_dates(raw):
        raise InputError(
            f"Column {name!r} holds dates, and the model needs numbers in a unit of your choice. "
            "Add a column of years, with =YEAR(A2) in a spreadsheet, or of days since a fixed "
            "date, and name that."
        )
    if raw.dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers. Give real ones.")
    values = raw.to_numpy(float) if raw.dtype.kind in "biuf" else _spelled_numbers(raw)
    refuse_infinite(pd.Series(values, raw.index, name=name))
    if not allow_missing:
        problem = f"Column {name!r} is missing"
        refuse_rows(raw, np.isnan(values), problem, "Fill it in or drop the row.")
    return values


def _spelled_numbers(raw: pd.Series) -> np.ndarray:
    """Text as numbers, where it can mean only one thing: 2.5, TRUE, or the station 12+345."""
    codes, distinct = raw.astype(object).factorize()
    numbers, decimals = np.full(len(distinct) + 1, np.nan), set()  # the last is for missing values
    for k, entry in enumerate(distinct):
        text = str(entry).strip().lower()
        if station := STATION.fullmatch(text):
            text = "".join(station.groups("")).replace(",", ".")
            decimals.add(len(station[2]))
        with suppress(ValueError):
            numbers[k] = _TRUTH[text] if text in _TRUTH else float(text.replace("_", "?"))
    bad = np.isnan(numbers[codes]) & (codes >= 0)
    if bad.any():
        remedy = f"It has {listing(raw[bad].unique(), 3)}. Give a plain number, or leave it blank."
        refuse_rows(raw, bad, f"Column {raw.name!r} is not a number", remedy)
    if len(decimals) > 1:
        raise InputError(
            f"Column {raw.name!r} has stations with two digits after the + and others with three. "
            "Write them all alike, as in 12+045."
        )
    return numbers[codes]


@dataclass(frozen=True)
class TimeScale:
    """How a column of times is counted, as settled on the fitted table by `time_scale`."""

    name: str
    unit: str | None  # "years", "months", "days" or "hours"; None if the times are numbers

    def read(self, table: pd.DataFrame) -> np.ndarray:
        """The times of any table, as floats. Days and hours are counted from 1970, in UTC."""
        if is_dates(label_column(table, self.name)) != (self.unit is not None):
            fitted = "dates" if self.unit else "numbers"
            raise InputError(
                f"Column {self.name!r} held {fitted} when the model was fitted, but does not in "
                f"this table. Give {fitted} here too."
            )
        if self.unit is None:
            return numeric_column(table, self.name)
        if self.unit in ("days", "hours"):
            elapsed = _dates(table, self.name) - _EPOCH
            return (elapsed / pd.Timedelta(**{self.unit: 1})).to_numpy(float)
        dates = _dates(table, self.name, local=True).dt
        counted = dates.year if self.unit == "years" else 12 * dates.year + dates.month - 1
        return counted.to_numpy(float)

    def labels(self, times: np.ndarray) -> pd.Index:
        """Times for a result or a picture: numbers, calendar years, or else dates."""
        if self.unit in (None, "years"):
            return pd.Index(times)
        if self.unit == "months":
            months = (np.rint(times).astype(np.int64) - 12 * _EPOCH.year).astype("M8[M]")
            return pd.Index(months.astype("M8[s]"))
        seconds = np.asarray(times) * pd.Timedelta(**{str(self.unit): 1}).total_seconds()
        return pd.Index(np.rint(seconds * 1e3).astype(np.int64).astype("M8[ms]"))


def time_scale(data: pd.DataFrame, name: str, *, steps: bool = False) -> TimeScale:
    """The one reading of a column of times, which may be numbers or dates.

    Dates are counted in days, which is then the unit of a range or a period. A term that moves in
    whole `steps` gets the longest calendar unit that keeps the fitted dates apart.
    """
    if not is_dates(label_column(data, name)):
        return TimeScale(name, None)
    if not steps:
        return TimeScale(name, "days")
    dates = pd.DatetimeIndex(_dates(data, name, local=True).unique())
    periods = {"years": "Y", "months": "M", "days": "D"}
    apart = (unit for unit, code in periods.items() if dates.to_period(code).is_unique)
    return TimeScale(name, next(apart, "hours"))


def _dates(table: pd.DataFrame, name: str, *, local: bool = False) -> pd.Series:
    """Dates without their zone: in UTC, which has no summer time, or by the `local` calendar."""
    raw = uncoded(label_column(table, name))
    if isinstance(raw.dtype, pd.PeriodDtype):
        return raw.dt.start_time
    if pd.api.types.infer_dtype(raw) == "string":
        raw = raw.str.strip()
        remedy = "Write dates like 2024-01-31; sz.read_table also reads other spellings."
        problem = f"Column {name!r} is not a date with its year first"
        parsed = pd.to_datetime(raw, format="ISO8601", errors="coerce", utc=True)
        refuse_rows(table, ~raw.str.fullmatch(ISO_DATE) | parsed.isna(), problem, remedy)
        return parsed.dt.tz_localize(None)
    return pd.to_datetime(raw, utc=not local or raw.dtype == object).dt.tz_localize(None)
