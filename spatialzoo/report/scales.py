"""The classes of a map's colours, with round limits."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.ticker import MaxNLocator

from spatialzoo.report.formatting import exact, rounded

NO_VALUE = "#ffffff"
LIKELY = 0.95  # a place stands out if it is above the threshold with this probability
_FIVE = ["#2166ac", "#92c5de", "#d6d6d6", "#f4a582", "#b2182b"]  # grey, since lines must show
_RATIOS: list[list[float]] = [
    [0.95, 0.98, 1, 1.02, 1.05],
    [0.8, 0.9, 0.95, 1, 1.05, 1.1, 1.25],
    [0.5, 0.7, 0.85, 1, 1.2, 1.5, 2],
    [0.25, 0.5, 0.75, 1, 1.5, 2, 4],
    [0.1, 0.2, 0.5, 1, 2, 5, 10],
]


class Scale(NamedTuple):
    breaks: list[float]  # each belongs to the class above it
    colours: list[str]
    labels: list[str]

    def of(self, values: np.ndarray) -> np.ndarray:
        """Each value's colour, as RGBA."""
        classes = np.where(np.isnan(values), -1, np.searchsorted(self.breaks, values, "right"))
        return colors.to_rgba_array([*self.colours, NO_VALUE])[classes]


PROBABILITY = Scale(
    [0.05, 0.2, 0.8, LIKELY],
    _FIVE,
    ["under 5%", "5% to 20%", "20% to 80%", "80% to 95%", "95% or more"],
)
RESIDUAL = Scale([-2, -1, 1, 2], _FIVE, ["under −2", "−2 to −1", "−1 to 1", "1 to 2", "2 or more"])


def scale_of(values: np.ndarray, name: str = "YlOrBr", centre: float | None = None) -> Scale:
    """Blue below and red above a `centre`, which is 1 for ratios and 0 for differences."""
    values = values[np.isfinite(values)]
    breaks = _breaks(values)
    if not breaks:
        return Scale([], _shades(name, 1, 1), [exact(rounded(x, 3)) for x in values[:1]] or ["all"])
    if centre is not None and values.min() < centre < values.max():
        breaks = _ratios(values) if centre else _differences(values)
        breaks = [x for x in breaks if values.min() < x < values.max()]
        below = breaks.index(centre) + 1
        above = len(breaks) + 1 - below
        most = max(below, above)
        shades = _shades("Blues", below, most)[::-1] + _shades("OrRd", above, most)
    else:
        shades = _shades(name, len(breaks) + 1, len(breaks) + 1)
    words = [exact(x) for x in breaks]
    between = [f"{low} to {high}" for low, high in pairwise(words)]
    return Scale(breaks, shades, [f"under {words[0]}", *between, f"{words[-1]} or more"])


def _breaks(values: np.ndarray) -> list[float]:
    """Even steps, unless those would put most values in one class."""
    if not len(values) or np.ptp(values) <= 1e-9 * np.abs(values).max():
        return []
    low, high = np.quantile(values, [0.01, 0.99])
    low, high = (low, high) if low < high else (values.min(), values.max())
    ticks = MaxNLocator(7, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high)
    step = ticks[1] - ticks[0]
    even = [rounded(round(x / step) * step, 12) for x in ticks if low < x <= high]
    if len(values) < 30 or np.bincount(np.searchsorted(even, values)).max() < 0.6 * len(values):
        return even
    quantiles = np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
    if values.min() < 0 < values.max():  # those that scatter about zero are one class, not several
        quantiles = quantiles[np.abs(quantiles) >= np.abs(quantiles).max() / 100]
    enough = np.clip(len(quantiles), 2, 4)
    for digits in range(1, 10):
        cuts = {rounded(x, digits) for x in quantiles}
        if len(inside := sorted(x for x in cuts if values.min() < x <= values.max())) >= enough:
            return inside
    return even


def _ratios(values: np.ndarray) -> list[float]:
    """Steps that are about even in the log, so that a half is as striking as a double."""
    reach = np.exp(np.quantile(np.abs(np.log(values[values > 0])), 0.9))
    return next((each for each in _RATIOS if each[-1] >= reach), _RATIOS[-1])


def _differences(values: np.ndarray) -> list[float]:
    """The same on both sides of zero, and widening, since most are small and a few are large."""
    reach = np.quantile(np.abs(values[values != 0]), 0.98)
    rungs = np.outer(10.0 ** (np.floor(np.log10(reach)) + np.arange(-2, 1)), [1, 2, 5]).ravel()
    sizes = [rounded(x, 1) for x in rungs[rungs <= reach][::-2][:3]]
    return [*(-x for x in sizes), 0.0, *sizes[::-1]]


def _shades(name: str, count: int, of: int) -> list[str]:
    return [colors.to_hex(colormaps[name](x)) for x in np.linspace(0.22, 0.95, of)[:count]]
