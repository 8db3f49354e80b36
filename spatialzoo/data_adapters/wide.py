"""From a column for each year or hour to a row for each."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from spatialzoo.columns import as_table, numeric_column
from spatialzoo.errors import InputError, listing
from spatialzoo.values import uncoded


def wide_to_long(table: pd.DataFrame, columns: Mapping[str, str], *, time: str) -> pd.DataFrame:
    """Reshape a table that has a column for each time into one that has a row for each.

    The other columns are repeated. An empty entry, or a time that only some variables have, becomes
    a missing value, and its row stays.

    Parameters
    ----------
    table : pandas.DataFrame
        The wide table.
    columns : dict of str to str
        For each new column, the pattern of its old names, with {} for the time: `{"rut": "rut_{}",
        "aadt": "AADT {}"}`, or `{"rut": "{}"}` for bare years.
    time : str
        The name of the new column of times, which are whole numbers.

    Returns
    -------
    pandas.DataFrame
        One row for each row of the table and each time, in that order.
    """
    table = as_table(table, allow_empty=True)
    if not isinstance(columns, Mapping) or not columns:
        raise InputError("`columns` must map new names to patterns, as in {'rut': 'rut_{}'}.")
    table = table.rename(columns=str)
    sources = {name: _columns_by_time(table, pattern) for name, pattern in columns.items()}
    fixed = table.drop(columns=[old for found in sources.values() for old in found.values()])
    names = pd.Index([*fixed.columns, time, *columns])
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()])
        raise InputError(f"The long table would have two columns {repeated}. Choose other names.")

    times = sorted({when for found in sources.values() for when in found})
    long = fixed.iloc[np.repeat(np.arange(len(table)), len(times))].reset_index()
    long = long if any(table.index.names) else long.iloc[:, table.index.nlevels :]
    long[time] = np.tile(times, len(table))
    for name, found in sources.items():
        block = table[list(found.values())].apply(uncoded).set_axis(list(found), axis="columns")
        if any(dtype.kind in "if" and block[when].count() for when, dtype in block.dtypes.items()):
            for old in found.values():  # text in one year would make text of them all
                numeric_column(table, old, allow_missing=True)
            block = block.apply(pd.to_numeric)
        long[name] = pd.Series(block.reindex(columns=times).to_numpy().ravel()).infer_objects()
    return long


def _columns_by_time(table: pd.DataFrame, pattern: str) -> dict[int, str]:
    if not isinstance(pattern, str) or pattern.count("{}") != 1:
        raise InputError(f"The pattern {pattern!r} needs one {{}} for the time, as in 'rut_{{}}'.")
    wanted = re.compile("([0-9]+)".join(map(re.escape, pattern.split("{}"))), re.IGNORECASE)
    found: dict[int, str] = {}
    for match in filter(None, map(wanted.fullmatch, table.columns)):
        when = int(match[1])
        if when in found:
            raise InputError(f"Columns {found[when]!r} and {match[0]!r} are one time. Keep one.")
        found[when] = match[0]
    if not found:
        raise InputError(f"No column fits {pattern!r}. The table has {listing(table.columns, 12)}.")
    return found
