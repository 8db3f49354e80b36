"""Columns of times, which hold numbers or dates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spatialzoo.columns import column, numeric_column, refuse_rows
from spatialzoo.errors import InputError

EPOCH, DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)
ISO_DATE = r"\s*\d{4}-\d{2}(?:-\d{2}(?:[ T].*)?)?\s*"


def date_column(table: pd.DataFrame, name: str) -> pd.DatetimeIndex | None:
    """The dates in a column, in UTC if they have a zone, or None if it does not hold dates."""
    raw = column(table, name)
    if isinstance(raw.dtype, pd.CategoricalDtype):
        raw = raw.astype(object)
    kind = pd.api.types.infer_dtype(raw)
    if kind == "period":
        raw = pd.Series(pd.PeriodIndex(raw).to_timestamp())
    elif kind == "string" and raw.dropna().str.fullmatch(ISO_DATE).any():
        raw = raw.str.strip()
    elif raw.dtype.kind != "M" and kind not in ("date", "datetime", "datetime64"):
        return None
    dates = pd.DatetimeIndex(pd.to_datetime(raw, format="ISO8601", errors="coerce", utc=True))
    remedy = "Write it as year-month-day, such as 2020-01-31, or drop the row."
    refuse_rows(table, dates.isna(), f"Column {name!r} is not a date", remedy)
    return dates.tz_localize(None)


def time_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """Times as floats. Dates count in days since the start of 1970."""
    dates = date_column(table, name)
    return numeric_column(table, name) if dates is None else np.asarray((dates - EPOCH) / DAY)


@dataclass(frozen=True)
class TimeAxis:
    """A model's column of times. Rows to predict must give theirs as the fitted rows did."""

    name: str
    has_dates: bool

    @classmethod
    def of(cls, table: pd.DataFrame, name: str) -> Self:
        return cls(name, date_column(table, name) is not None)

    def read(self, table: pd.DataFrame) -> np.ndarray:
        times = time_column(table, self.name)
        if self != self.of(table, self.name):
            fitted, given = ("dates", "numbers") if self.has_dates else ("numbers", "dates")
            raise InputError(
                f"Column {self.name!r} holds {given}, but the model was fitted to {fitted}. Give "
                f"these times as {fitted} too."
            )
        return times

    def labels(self, times: np.ndarray) -> pd.Index:
        """The reverse of `read`."""
        if self.has_dates:
            # A float of days holds a date to about a microsecond.
            return pd.Index(np.rint(times * 86_400e3).astype("datetime64[ms]").astype("M8[ns]"))
        return pd.Index(times.astype(np.int64) if np.array_equal(times, np.rint(times)) else times)


@dataclass(frozen=True)
class Steps:
    """Whole steps of time: the numbers themselves, or the regular interval between dates."""

    axis: TimeAxis
    origin: pd.Timestamp | None = None
    interval: pd.DateOffset | pd.Timedelta | None = None
    days: float = 1.0  # in an interval, on average

    @classmethod
    def of(cls, table: pd.DataFrame, name: str) -> Self:
        axis, dates = TimeAxis.of(table, name), date_column(table, name)
        if dates is None:
            return cls(axis)
        dates = dates.unique().sort_values()
        months = np.gcd.reduce(np.diff(12 * dates.year + dates.month), initial=12)
        on_one_day = dates.day.nunique() == 1 or dates.is_month_end.all()
        if on_one_day and len(set(dates.time)) == 1:
            day = 31 if dates.is_month_end.all() else dates[0].day
            return cls(axis, dates[0], pd.DateOffset(months=int(months), day=day), 30.437 * months)
        # Dates a whole number of weeks or days apart step by one week or one day.
        ticks = np.diff(dates.to_numpy("M8[ns]")).astype(np.int64)
        interval = pd.Timedelta(int(np.gcd.reduce(ticks, initial=(7 * DAY).value)))
        return cls(axis, dates[0], interval, interval / DAY)

    def read(self, table: pd.DataFrame) -> np.ndarray:
        times, name = self.axis.read(table), self.axis.name
        if self.origin is None:
            problem = f"Column {name!r} is not a whole number"
            refuse_rows(table, times % 1 != 0, problem, "Use years, or number the periods 1, 2, 3.")
            return times.astype(np.int64)
        steps = np.rint((times - (self.origin - EPOCH) / DAY) / self.days).astype(np.int64)
        distinct, which = np.unique(steps, return_inverse=True)
        problem = f"Column {name!r} falls between the steps of the fitted dates"
        remedy = f"Use dates such as {self.labels(np.arange(2))[1]}, or number the periods 1, 2, 3."
        refuse_rows(table, self.labels(distinct)[which] != self.axis.labels(times), problem, remedy)
        return steps

    def labels(self, steps: np.ndarray) -> pd.Index:
        """The reverse of `read`."""
        if self.origin is None:
            return pd.Index(steps)
        if isinstance(self.interval, pd.Timedelta):
            return pd.DatetimeIndex(self.origin + pd.Index(steps) * self.interval).as_unit("ns")
        return pd.DatetimeIndex([self.origin + int(k) * self.interval for k in steps]).as_unit("ns")
