"""Stretches of road, from a start to an end, and the points that lie on them."""

import numpy as np
import pandas as pd

from spatialzoo.columns import label_column, numeric_column, refuse_rows
from spatialzoo.errors import listing
from spatialzoo.geometry.labels import spellings

type Rows = dict[tuple, np.ndarray]


def rows_by(table: pd.DataFrame, *names: str | None) -> Rows:
    """The row numbers that share their labels in the named columns. `None` names no column."""
    keys = [spellings(label_column(table, name)).tolist() for name in names if name is not None]
    groups: dict[tuple, list[int]] = {}
    for row, *key in zip(range(len(table)), *keys, strict=True):
        groups.setdefault(tuple(key), []).append(row)
    return {key: np.array(rows) for key, rows in groups.items()}


def whole_numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as integers."""
    values = numeric_column(table, name)
    refuse_rows(table, values % 1 != 0, f"Column {name!r} is not a whole number", "Mend it.")
    return values.astype(np.int64)


def rounding_error(*positions: np.ndarray) -> float:
    """How far apart two positions may be and still be one place, as 0.1 + 0.2 and 0.3 are."""
    return 1e-12 * max(float(np.abs(values).max(initial=0)) for values in positions)


class Stretches:
    """The rows of a table as stretches that do not overlap within a group, such as a road."""

    def __init__(
        self, table: pd.DataFrame, start: np.ndarray, end: np.ndarray, groups: Rows, remedy: str
    ) -> None:
        refuse_rows(table, end < start, "The end comes before the start", "Swap or mend them.")
        self.start, self.end = start, end
        self.slack = rounding_error(start, end)
        self.groups = {
            key: rows[np.lexsort((end[rows], start[rows]))] for key, rows in groups.items()
        }
        before, after = self.consecutive().T
        overlap = start[after] < end[before] - self.slack
        overlapping = np.isin(np.arange(len(table)), [before[overlap], after[overlap]])
        refuse_rows(table, overlapping, "Stretches of one road overlap", remedy)

    def consecutive(self) -> np.ndarray:
        """Each stretch paired with the next in its group, whether or not a gap parts them."""
        pairs = [np.column_stack([rows[:-1], rows[1:]]) for rows in self.groups.values()]
        return np.concatenate([np.empty((0, 2), dtype=int), *pairs])

    def containing(self, points: np.ndarray, groups: Rows) -> np.ndarray:
        """The stretch that holds each point, or -1. Where two meet, it is the later one."""
        found = np.full(len(points), -1)
        for key in groups.keys() & self.groups.keys():
            rows, stretches = groups[key], self.groups[key]
            begun = np.searchsorted(self.start[stretches], points[rows] + self.slack, side="right")
            latest = stretches[begun - 1]
            inside = (begun > 0) & (points[rows] <= self.end[latest] + self.slack)
            found[rows[inside]] = latest[inside]
        return found


def unshared(wanted: Rows, known: Rows) -> str:
    """A sentence that shows labels from both tables, if one has labels that the other lacks."""
    lacking = [key[0] if len(key) == 1 else key for key in wanted if key and key not in known]
    present = [key[0] if len(key) == 1 else key for key in known]
    if not lacking:
        return ""
    return f"The other table lacks {listing(lacking)}; it has {listing(present) or 'no rows'}. "
