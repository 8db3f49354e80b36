"""What all pictures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
PALETTE = (BLUE, VERMILION, GREEN, PURPLE, ORANGE)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"


def axes_or_new(ax: Any, size: tuple[float, float] = (8, 3.6)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """A user's text for a label, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")
