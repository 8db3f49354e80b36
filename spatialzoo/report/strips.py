"""Places that lie along lines: roads, the faces of a tunnel, or a series in time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

LONGEST_GAP = 3  # in usual spacings; a longer one is left empty


class Strip(NamedTuple):
    """The arrays have a value for each place. One that is not on the strip has NaN."""

    axis: str
    lanes: list[str]
    lane: np.ndarray
    x: np.ndarray
    start: np.ndarray
    end: np.ndarray
    dates: bool = False  # whether x counts days from 1970

    def touching(self, places: np.ndarray) -> np.ndarray:
        """Whether each of these places, after the first, follows on from the one before."""
        start, end, lane = self.start[places], self.end[places], self.lane[places]
        return (start[1:] - end[:-1] <= 0.01 * (end - start)[1:]) & (lane[1:] == lane[:-1])

    def between(self, first: int, last: int) -> str:
        """Words for the stretch from one place to another in its lane."""
        x = self.x[[first] if self.x[first] == self.x[last] else [first, last]]
        dates = pd.to_datetime(x, unit="D").round("s").astype(str) if self.dates else None
        ends = " to ".join([f"{each:.12g}" for each in x] if dates is None else dates)
        return ", ".join(filter(None, [self.lanes[self.lane[first]], f"{self.axis} {ends}"]))


def strip_of(
    x: np.ndarray, lane: np.ndarray, lanes: list[str], axis: str, survey: np.ndarray | int = 0
) -> Strip:
    """Each place reaches halfway to its neighbours. Surveys need not line up with each other."""
    places = pd.DataFrame({"x": x, "lane": lane, "survey": survey}).sort_values("x")
    along = places.groupby(["lane", "survey"])["x"]
    before, after = along.diff().sort_index(), -along.diff(-1).sort_index()
    usual = before.median() if before.notna().any() else 1.0
    left, right = (gap.where(gap <= LONGEST_GAP * usual, usual) / 2 for gap in (before, after))
    return Strip(axis, lanes, lane, x, x - left.to_numpy(), x + right.to_numpy())


def stretches(strip: Strip, chosen: np.ndarray, every: np.ndarray) -> list[str]:
    """The unbroken runs of the chosen places, in the order in which each is first chosen."""
    every = every[~np.isnan(strip.x[every])]
    along = every[np.lexsort((strip.x[every], strip.lane[every]))]
    inside = np.isin(along, chosen)
    run = np.cumsum(np.r_[True, ~(strip.touching(along) & inside[:-1] & inside[1:])])
    of_place = pd.Series(run, along).reindex(chosen).dropna()
    ends = (np.searchsorted(run, of_place.unique(), side) for side in ("left", "right"))
    return [strip.between(along[start], along[end - 1]) for start, end in zip(*ends, strict=True)]


def by_rank(means: np.ndarray, noun: str) -> Strip:
    """For places that lie nowhere."""
    x = np.where(np.isnan(means), np.nan, np.argsort(np.argsort(-means, kind="stable")) + 1.0)
    axis = f"{noun}s, from the highest estimate to the lowest"
    return Strip(axis, [""], np.zeros(len(x), int), x, x - 0.5, x + 0.5)
