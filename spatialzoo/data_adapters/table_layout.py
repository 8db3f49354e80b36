"""Finding the header and the data among the rows of a file."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import batched, chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from spatialzoo.data_adapters.text_rows import SAMPLE_ROWS
from spatialzoo.data_adapters.totals import refuse_footer
from spatialzoo.errors import InputError, listing, warn

BATCH_ROWS = 2_000  # held as Python strings at one time
YEARS = 1700, 2200  # numbers in this span may head the columns of a wide table
NUMERAL = re.compile(r"[-+−]?[.,]?[0-9][0-9., ]*([eE][-+]?[0-9]+)?")


def tidy(entry: str) -> str:
    """Text in the one form of those that look alike."""
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2009\u202f]", " ", entry)).strip()


def text_table(
    rows: Iterable[list[str]], *, header_row: int | None, last_row: int | None, ragged: bool
) -> pd.DataFrame:
    """The entries below the header, as text, indexed by their row numbers in the file.

    `ragged` allows rows to stop short, as they do in a workbook.
    """
    rows = islice(rows, last_row)
    top = [[tidy(entry) for entry in row] for row in islice(rows, (header_row or 0) + SAMPLE_ROWS)]
    header_row = header_row or _find_header(top)
    if header_row > len(top) or not any(top[header_row - 1]):
        raise InputError(f"Row {header_row} has no column names. Correct header_row=.")
    names = [" ".join(name.split()) for name in top[header_row - 1]]
    while not names[-1]:
        names.pop()
    body = entry_grid(chain(top[header_row:], rows), len(names), header_row + 1, ragged=ragged)
    if body.empty:
        raise InputError(f"There are no data below the column names in row {header_row}.")
    table = _named(body, names, header_row)
    if table.iloc[0].str.fullmatch("[-–—=:]*").all():
        raise InputError(f"Row {table.index[0]} has only dashes, and no data. Delete it.")
    if last_row is None:
        refuse_footer(table)
    return table


def entry_grid(
    rows: Iterable[list[str]], width: int, first_row: int, *, ragged: bool = False
) -> pd.DataFrame:
    """The rows that are not blank, trimmed, in `width` columns, and indexed by row number."""
    columns: list[list[pa.Array]] = [[] for _ in range(width)]
    numbers = [np.empty(0, dtype=int)]
    # In batches, so that a large file is never held as one Python string for each entry.
    for batch in batched(rows, BATCH_ROWS):
        nested = pa.array(batch, pa.list_(pa.large_string()))
        entries = pc.utf8_trim_whitespace(nested.values)
        starts, lengths = nested.offsets.to_numpy()[:-1], np.diff(nested.offsets)
        filled_before = np.append(0, np.cumsum(pc.binary_length(entries).to_numpy() > 0))
        filled = filled_before[starts + lengths] - filled_before[starts]
        inside = filled_before[starts + np.minimum(lengths, width)] - filled_before[starts]
        kept = np.flatnonzero(filled)
        misfit = (inside < filled) | ((lengths < width) & (not ragged))
        for row in kept[misfit[kept]][:1]:
            raise InputError(
                f"Row {first_row + row} has {lengths[row]} entries where {width} are expected: "
                f"{listing(batch[row])}. Mend the row or name every column. For a wrong split pass "
                "separator=, and for notes around the data header_row= or last_row=."
            )
        for j, column in enumerate(columns):
            indices = pa.array(starts[kept] + j, mask=lengths[kept] <= j)
            column.append(entries.take(indices).fill_null(""))
        numbers.append(first_row + kept)
        first_row += len(batch)
    arrays = (pd.array(pa.chunked_array(c, pa.large_string()), dtype="str") for c in columns)
    return pd.DataFrame(dict(enumerate(arrays)), index=np.concatenate(numbers))


def _find_header(top: list[list[str]]) -> int:
    """The first row that spans the table. Titles, notes and groups of columns are narrower."""
    filled = np.array([sum(map(bool, row)) for row in top])
    if not filled.any():
        raise InputError("It is empty. Export it again.")
    # R and pandas leave the first name blank, above their row labels.
    spans = np.array([sum(map(bool, row[1:])) for row in top])
    # The widest rows may be broken ones, which are better refused under the right header.
    usual = np.percentile(spans[filled > 0], 75, method="higher")
    found = int(np.argmax((spans >= usual) & (filled > 0)))
    if not _could_be_names(top[found]):
        raise InputError(
            f"Row {found + 1} is the first full row, but holds numbers and not column names: "
            f"{listing(top[found])}. Give every column a name, or pass header_row=."
        )
    if (filled[:found] > 1).any():
        warn(
            f"Row {found + 1} was taken for the column names, and the rows above it were skipped. "
            f"Pass header_row={found + 1} to confirm that, or name another row."
        )
    return found + 1


def _could_be_names(row: list[str]) -> bool:
    """Whether the only numbers are the years or running numbers that head a wide table."""
    numerals = [entry for entry in row if NUMERAL.fullmatch(entry)]
    if not numerals:
        return True
    if NUMERAL.fullmatch(row[0]) or not all(n.isdecimal() and len(n) <= 4 for n in numerals):
        return False
    numbers = np.array([int(n) for n in numerals])
    years = ((numbers >= YEARS[0]) & (numbers <= YEARS[1])).all()
    return len(numbers) > 1 and bool(years or (len(numbers) > 2 and (np.diff(numbers) == 1).all()))


def _named(body: pd.DataFrame, names: list[str], header_row: int) -> pd.DataFrame:
    for j in [j for j, name in enumerate(names) if not name]:
        if (body[j] == "").all():
            del body[j]
        elif j == 0:
            names[j] = "index"
        else:
            raise InputError(
                f"Column {j + 1} has values but no name in row {header_row}. "
                "Name it, or pass header_row= if the names are in another row."
            )
    body.columns = pd.Index([names[j] for j in body.columns])
    if body.columns.has_duplicates:
        repeated = listing(body.columns[body.columns.duplicated()].unique())
        raise InputError(
            f"Row {header_row} names several columns {repeated}. "
            "Rename all but one, or pass header_row= if the names are in another row."
        )
    return body
