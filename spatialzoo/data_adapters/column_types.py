"""Turning columns of text into numbers, dates and labels, without guessing."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatialzoo.data_adapters.table_layout import tidy
from spatialzoo.errors import InputError, warn
from spatialzoo.values import DECORATED_NUMBER

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}
# Among labels these may mean something, as "None" does for a kind of damage.
MISSING_NUMBER = r"(?i)n[./]?a\.?|nan|nat|null|none|missing|[-–—?]|\.{1,3}|#(i/t|puuttuu!|n/d)"

NUMBER = {
    mark: rf"[-+]?((([0-9]+|[1-9][0-9]{{0,2}}([{groups} '’][0-9]{{3}})+)([{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+)([eE][-+]?[0-9]+)?|(?i:inf|infinity))"
    for mark, groups in [(".", ","), (",", ".")]
}
SENTINELS = (-999, -999.9, -999.25, -9999, -9999.9, -99999)  # as loggers write for no value
NEARLY_PLAIN = r"\([0-9][0-9., ]*\)|-?[0-9][0-9., ]*(-|%| [^0-9 ]{1,5})"
CODE = r"[A-Za-z0-9_-]+"

MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"([ T][0-9]{1,2}:[0-9]{2}.*)?"
YEAR_FIRST = r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}" + CLOCK
YEAR_LAST = r"[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}" + CLOCK
NAMED_MONTH = rf"([0-9]{{1,2}}[ -]{MONTH}|{MONTH} [0-9]{{1,2}},?)[ -][0-9]{{4}}" + CLOCK


def typed_table(
    entries: pd.DataFrame,
    *,
    separator: str | None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[str] = (),
    text: Collection[str] = (),
) -> pd.DataFrame:
    """Give each column of text its type. `separator` is None for a workbook."""
    columns = [_Column(entries[name], missing, as_text=name in text) for name in entries]
    _refuse_second_header(columns)
    marks = {c.marks[0] for c in columns if len(c.marks) == 1}
    typed = {}
    for column in columns:
        if column.marks:
            values = column.numbers(decimal or column.decimal_mark(marks, separator))
        else:
            values = column.not_numbers(dayfirst)
        typed[column.name] = values.reindex(column.codes).array
    return pd.DataFrame(typed, index=entries.index)


class _Column:
    """A column's distinct values, so that each is examined once however often it occurs."""

    def __init__(self, entries: pd.Series, missing: Collection[str], *, as_text: bool) -> None:
        self.name, self.rows, self.as_text = entries.name, entries.index, as_text
        self.missing = missing
        self.codes, distinct = entries.factorize()
        absent = {*missing, *([""] if as_text else MISSING)}
        tidied = enumerate(entry if entry.isascii() else tidy(entry) for entry in distinct.tolist())
        labels = {code: label for code, label in tidied if label not in absent}
        self.labels = pd.Series(list(labels.values()), index=np.fromiter(labels, int), dtype="str")
        values = self.labels[~_matches(self.labels, MISSING_NUMBER)]
        self.values = values.str.replace("−", "-")
        self.fits = {mark: _matches(self.values, NUMBER[mark]) for mark in NUMBER}
        self.is_number = self.fits["."] | self.fits[","]
        # Leading zeros, or more digits than a float holds, belong to ids.
        if _matches(self.values, "0[0-9]+|[0-9]{16,}").any():
            self.as_text |= bool(_matches(self.values, CODE).all())
        could_be_numbers = not self.as_text and (len(values) or not len(self.labels))
        self.marks = [mark for mark in NUMBER if could_be_numbers and self.fits[mark].all()]

    def decimal_mark(self, marks_elsewhere: set[str], separator: str | None) -> str:
        """What the mark in a value such as 1.234 means, from this column or else the others."""
        if len(self.marks) == 1 or not (doubtful := _matches(self.values, ".*[.,].*")).any():
            return self.marks[0]
        points = not self.values.str.contains(",").any()
        if separator in (",", " ", None) and points and "," not in marks_elsewhere:
            return "."
        # A workbook's own numbers, and commas as separators, say little about commas in an entry.
        if separator is not None and marks_elsewhere == {"."}:
            return "."
        if separator not in (",", None) and marks_elsewhere == {","}:
            return ","
        raise InputError(
            f"{self._first(doubtful)}, where the mark may set off decimals or thousands. "
            "Pass decimal='.' or decimal=','."
        )

    def numbers(self, mark: str) -> pd.Series:
        if mark not in self.marks:
            raise InputError(
                f"{self._first(~self.fits[mark])}, which does not go with decimal={mark!r}. "
                f"{self._remedy()}"
            )
        plain = pc.replace_substring_regex(pa.array(self.values), f"[^-+0-9A-Za-z{mark}]", "")
        numbers = np.asarray(pc.replace_substring(plain, ",", ".").cast(pa.float64()))
        whole = pc.all(pc.match_substring_regex(plain, "^[-+]?[0-9]{1,15}$")).as_py()
        values = pd.Series(numbers.astype(int if whole else float), index=self.values.index)
        spelled = (word.replace(mark, ".").replace("−", "-") for word in self.missing)
        values = values[~values.isin(pd.to_numeric(pd.Series(spelled), errors="coerce").dropna())]
        lowest = values.min()
        if lowest in SENTINELS and values[values > lowest].min() > lowest / 10:
            warn(
                f"{self._first(values == lowest)}, far below its other values. If that stands for "
                f"no value, pass missing=['{lowest:g}']."
            )
        return values

    def not_numbers(self, dayfirst: bool | None) -> pd.Series:
        if self.as_text or self.values.empty:
            return self.labels
        if self.values.str.lower().isin(["true", "false"]).all():
            truth = self.values.str.lower() == "true"
            return truth if len(truth) > self.codes.max() else truth.astype("boolean")
        is_date = _matches(self.values, f"{YEAR_FIRST}|{YEAR_LAST}|{NAMED_MONTH}")
        if self._mostly(is_date):
            return self._dates(is_date, dayfirst)
        if self.is_number.all():
            raise InputError(
                f"{self._first(~self.fits['.'])}, but decimal points in other rows. "
                f"{self._remedy()}"
            )
        is_id = _matches(self.values, "0[0-9].*").any()
        # As text, a column of numbers with one slip in it would enter a model as categories.
        if self._mostly(self.is_number | _matches(self.values, NEARLY_PLAIN)):
            problem = f"{self._first(~self.is_number)}, which is not a plain number"
            if not _matches(self.values, CODE).all():
                raise InputError(f"{problem}. {self._remedy()}")
            warn(f"{problem}, so the column was read as text. {self._remedy()}")
        elif self._mostly(self.is_number | _matches(self.values, DECORATED_NUMBER)) and not is_id:
            warn(
                f"{self._first(~self.is_number)}, which is not a plain number, so the column was "
                "read as text. Remove the units and signs if it holds numbers, or pass "
                f"text=[{self.name!r}] if it holds labels."
            )
        return self.labels

    def _dates(self, is_date: pd.Series, dayfirst: bool | None) -> pd.Series:
        year_last = _matches(self.values, YEAR_LAST)

        def parsed(order: str) -> pd.Series:
            numeric = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})"
            iso = self.values.str.replace(numeric, order, regex=True).where(is_date)
            zoned = iso.str.contains(r":[0-9.]+ ?(?:Z|UTC|[-+][0-9:]+)$").any()
            dates = pd.to_datetime(iso, format="mixed", errors="coerce", utc=bool(zoned))
            # The parser swaps day and month rather than fail, so a 13th month is caught here.
            return dates.mask(iso.str.contains("^[0-9]{4}[-/.](?:1[3-9]|[2-9][0-9])"))

        if dayfirst is None and self.values[year_last].str.contains(r"^[0-9]+\.").all():
            dayfirst = True  # dates with points are not written month first
        orders = {True: [r"\3-\2-\1"], False: [r"\3-\1-\2"], None: [r"\3-\2-\1", r"\3-\1-\2"]}
        readings = [parsed(order) for order in orders[dayfirst]]
        valid = [dates for dates in readings if dates.notna().all()]
        if not valid:
            nearest = max(readings, key=pd.Series.count)
            raise InputError(
                f"{self._first(nearest.isna())}, which is not a date like the others. "
                f"{self._remedy()}"
            )
        if not valid[0].equals(valid[-1]):
            raise InputError(
                f"{self._first(valid[0] != valid[-1])}, where day and month may be either way "
                "round. Pass dayfirst=True or dayfirst=False."
            )
        return valid[0]

    def _mostly(self, marked: pd.Series) -> bool:
        rows = np.bincount(self.codes)[marked.index]
        return bool(np.average(marked, weights=rows) > 0.5)

    def _first(self, marked: pd.Series) -> str:
        code = marked.idxmax()
        row = self.rows[np.argmax(self.codes == code)]
        return f"Column {self.name!r} has {self.labels[code]!r} in row {row}"

    def _remedy(self) -> str:
        return (
            "Mend the entry, list it in missing=[...] if it stands for no value, "
            f"or pass text=[{self.name!r}] if the column holds labels."
        )


def _matches(values: pd.Series, pattern: str) -> pd.Series:
    """As `Series.str.fullmatch`, which takes longer to inspect a pattern than Arrow to run it."""
    found = pc.match_substring_regex(pa.array(values), f"^(?:{pattern})$")
    return pd.Series(np.asarray(found), index=values.index)


def _refuse_second_header(columns: list[_Column]) -> None:
    """Refuse a first row that has words above most of the columns of numbers."""
    # Distinct values are numbered as they first occur, so the first row's is number 0.
    numeric = [c for c in columns if c.is_number.any() and c.is_number.loc[1:].all()]
    headed = [c for c in numeric if not c.as_text and not c.is_number.get(0, True)]
    if len(headed) > max(1, len(numeric) / 2):
        row = headed[0].rows[0]
        raise InputError(
            f"Row {row} has words, such as {headed[0].labels[0]!r}, above the numbers. If they "
            f"are units, delete the row. If they are the column names, pass header_row={row}."
        )
