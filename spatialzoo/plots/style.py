"""What all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"


def axes_or_new(ax: Any, size: tuple[float, float] = (8, 3.6)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A small plot for each parameter, four to a row."""
    columns = min(count, 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(max(2.4 * columns, 7.5), 1.8 * rows + 0.8), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def round_log_ticks(axis: Axis, low: float, high: float, most: int = 6) -> None:
    """A few plain numbers on a log scale, where Matplotlib would crowd in powers of ten."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    ladders = [np.outer(decades, rungs).ravel() for rungs in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1])]
    if high < 3 * low:
        even = ticker.MaxNLocator(most - 1, steps=[1, 2, 5, 10])
        ladders = [np.array(even.tick_values(low, high))]
    inside = [ladder[(low <= ladder) & (ladder <= high)] for ladder in ladders]
    ticks = next((each for each in inside if len(each) <= most), inside[-1])
    axis.set_major_locator(ticker.FixedLocator(list(ticks[:: max(-(-len(ticks) // most), 1)])))
    axis.set_major_formatter("{x:.6g}")
    axis.set_minor_locator(ticker.NullLocator())


def literal(text: Any) -> str:
    """A user's text for a label, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
