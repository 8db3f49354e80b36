"""Rows of a file that are not data: totals, subtotals and notes. Tables are indexed by row."""

import re

import numpy as np
import pandas as pd

from spatialzoo.data_adapters.text_rows import SAMPLE_ROWS
from spatialzoo.errors import InputError, listing, warn

TOTAL = (
    r"(?i).*\b((sub)?tota(l|ls|lt|les|le|al)|(ins)?gesamt|summe|i alt|yhteensä)\b.*|sum(a|ma)?:?"
)
SUMMARY = r"(mean|average|median|min(imum)?|max(imum)?|gjennomsnitt):?"
NOTE = r"(?i)((data )?sources?|notes?|kilde|källa|quelle|fuente|merknad)\b.*:.*|[*†©].* .*"
FOOTER_ROWS = 20  # at the end of a table, in which totals and notes are looked for
ROUNDED = 1e-3  # how far a total of decimals may be from the sum of its rounded parts
# A row may be the sum of a few others by chance, but hardly in two columns, or of many.
FEW_PARTS, MANY_PARTS = 3, 5


def refuse_footer(entries: pd.DataFrame) -> None:
    """Refuse the rows at the end of a table of text whose words show that they are not data."""
    footer = None
    for at in range(len(entries) - 1, max(len(entries) - 1 - FOOTER_ROWS, 0), -1):
        filled = [(name, entry) for name, entry in entries.iloc[at].items() if entry]
        name, label = filled[0]
        above = entries[name].iloc[:at]
        if re.fullmatch(f"{TOTAL}|{SUMMARY}", label) and not (above == label).any():
            footer = entries.index[at], label, "sum up the rows above"
        elif len(filled) == 1 < entries.shape[1] and _is_note(label, above):
            footer = entries.index[at], label, "be a note"
        else:
            break
    if footer:
        row, label, what = footer
        raise InputError(
            f"Row {row} begins with {label!r}, so it seems to {what}. Pass last_row={row - 1} to "
            f"leave it out, or last_row={entries.index[-1]} to keep it."
        )


def _is_note(label: str, above: pd.Series) -> bool:
    """A lone entry may be an id whose values are blank, unless it is far wordier than the rest."""
    usual = above.head(SAMPLE_ROWS).str.count(" ").median()
    return bool(re.fullmatch(NOTE, label)) or label.count(" ") > 2 * usual + 3


@np.errstate(over="ignore", invalid="ignore")  # a sum that overflows matches no row
def question_sums(table: pd.DataFrame, *, end_confirmed: bool) -> None:
    """Refuse a last row that is the sum of the others, and warn of totals elsewhere."""
    numbers = table.select_dtypes("number")
    last, matches = table.index[-1], _sums_of_the_rest(numbers)
    strong = {row for row, parts in matches.items() if len(parts) > 1}
    ends = {row for row in (table.index[0], last) if max(matches.get(row, [0])) >= MANY_PARTS}
    if last in strong and not end_confirmed:
        raise InputError(
            f"Row {last} holds the sums of the rows above, so it seems to be their total. "
            f"Pass last_row={last - 1} to leave it out, or last_row={last} to keep it."
        )
    doubtful = (strong | ends | _labelled_totals(table, numbers)) - (
        {last} if end_confirmed else set()
    )
    if doubtful:
        rows = (
            f"Row {min(doubtful)} holds"
            if len(doubtful) == 1
            else f"Rows {listing(sorted(doubtful))} hold"
        )
        warn(
            f"{rows} the sum of other rows. A total would be fitted as one more observation, so "
            "delete any from the file, or leave out one at the end with last_row=."
        )


def _sums_of_the_rest(numbers: pd.DataFrame) -> dict[int, list[int]]:
    """For each row that is the sum of the rest in some columns, how many parts each sum has."""
    found: dict[int, list[int]] = {}
    counted: list[np.ndarray] = []
    for _, column in numbers.items():
        values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
        at, parts = int(np.abs(values).argmax()), np.count_nonzero(values) - 1
        if parts < FEW_PARTS or not _agree(values[at], values.sum() - values[at], values):
            continue
        if not any(np.array_equal(values, other) for other in counted):  # a copy proves nothing
            counted.append(values)
            found.setdefault(numbers.index[at], []).append(int(parts))
    return found


def _labelled_totals(table: pd.DataFrame, numbers: pd.DataFrame) -> set[int]:
    """The rows called totals that sum up the run of rows before them, or the run after."""
    marked = np.zeros(len(table), bool)
    for _, labels in table.select_dtypes("str").items():
        distinct = labels.dropna().drop_duplicates()
        marked |= labels.isin(distinct[distinct.str.fullmatch(TOTAL)]).to_numpy()
    at = np.flatnonzero(marked)
    found = np.zeros(len(at), bool)
    for _, column in numbers.items() if len(at) else ():
        values = np.nan_to_num(column.to_numpy(float), posinf=0, neginf=0)
        runs = np.cumsum(marked)[~marked]
        sums = np.bincount(runs, values[~marked], len(at) + 1)
        sums[np.bincount(runs, minlength=len(at) + 1) < 2] = np.nan
        found |= _agree(values[at], sums[:-1], values) | _agree(values[at], sums[1:], values)
    return set(table.index[at[found]])


def _agree(stated: np.ndarray, summed: np.ndarray, column: np.ndarray) -> np.ndarray:
    tolerance = ROUNDED if np.any(column % 1) else 0
    return (stated != 0) & (np.abs(stated - summed) <= tolerance * np.abs(stated))
