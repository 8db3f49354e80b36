"""Warnings of times and places so far from the rest that they are probably slips."""

import numpy as np
import pandas as pd

from spatialzoo.errors import listing, warn

FEWEST_FOR_A_STRAY = 8  # among fewer rows, none is called a stray
FAR = 20  # in extents of the other values
MOST_STRAYS = 0.05  # of the rows, on each side; any more are a second survey, not a slip


def warn_of_strays(
    table: pd.DataFrame, values: np.ndarray, subject: str, least_extent: float = 0.0
) -> None:
    """Warn of a few rows whose values, one or several for each, lie far from all the others."""
    points = np.sort(values.reshape(len(table), -1), axis=0)
    few = max(int(MOST_STRAYS * len(points)), int(len(points) >= FEWEST_FOR_A_STRAY))
    low, high = points[few], points[-1 - few]
    if extent := max(float((high - low).max()), least_extent):
        far = _distances(values, low, high) > FAR * extent
        # A long tail is no slip: the nearest stray must be as far from the last of the others.
        others = values[~far]
        _warn_if_far(table, values, others, least_extent, f"{subject} far from all the others")


def warn_if_far(
    table: pd.DataFrame,
    values: np.ndarray,
    fitted: np.ndarray,
    subject: str,
    least_extent: float = 0.0,
) -> None:
    """Warn of new or blank rows that lie far from all the fitted values."""
    _warn_if_far(table, values, fitted, least_extent, f"{subject} far from the fitted data")


def _warn_if_far(
    table: pd.DataFrame, values: np.ndarray, others: np.ndarray, least_extent: float, problem: str
) -> None:
    low, high = others.min(axis=0), others.max(axis=0)
    extent, distances = max(float(np.max(high - low)), least_extent), _distances(values, low, high)
    far = distances > FAR * extent
    if extent and far.any():
        worst = distances.argmax()
        shown = ", ".join(f"{each:.10g}" for each in np.atleast_1d(values[worst]))
        warn(
            f"{problem} in {'row' if far.sum() == 1 else 'rows'} {listing(table.index[far])}: "
            f"{shown} is {distances[worst] / extent:,.0f} times their extent away. Check for a "
            "slip of typing or of units."
        )


def _distances(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """From each value to the box between `low` and `high`."""
    outside = np.maximum(
        low - values.reshape(len(values), -1), values.reshape(len(values), -1) - high
    )
    return np.linalg.norm(outside.clip(min=0), axis=1)
