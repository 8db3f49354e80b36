"""What all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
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


def literal(text: Any) -> str:
    """A user's text for a label, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
