"""A model's graph, drawn by Matplotlib so that it needs no Graphviz."""

from collections.abc import Mapping
from graphlib import TopologicalSorter

import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from pymc.model_graph import ModelGraph

from spatialzoo.errors import InputError
from spatialzoo.plots.style import axes_or_new, literal

INCHES_FOR_A_LETTER, INCHES_FOR_A_ROW = 0.085, 0.95


def plot_model_graph(model: pm.Model, *, ax: Axes | None = None) -> Axes:
    """The model as a directed graph, with an arrow to each variable from those that it depends on.

    Each box gives a variable's name, and under it the distribution and any dims. Observed variables
    are grey, and deterministic ones have square corners.

    Parameters
    ----------
    model : pymc.Model
        Any PyMC model.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if not isinstance(model, pm.Model) or not model.named_vars:
        raise InputError("The first argument must be a pm.Model that has some variables.")
    parents = ModelGraph(model).make_compute_graph()
    rows = _rows(parents, list(model.named_vars))
    labels = {name: _label(model, name) for name in parents}
    places: dict[str, tuple[float, int]] = {}
    widest = 0.0
    for height, row in enumerate(rows):
        letters = np.array([max(map(len, labels[name].splitlines())) for name in row])
        widths = INCHES_FOR_A_LETTER * letters + 0.4
        middles = widths.cumsum() - widths / 2 - widths.sum() / 2
        places |= {name: (x, height) for name, x in zip(row, middles, strict=True)}
        widest = max(widest, widths.sum())

    ax, boxes = axes_or_new(ax, (widest + 0.6, INCHES_FOR_A_ROW * len(rows))), {}
    for name, (x, y) in places.items():
        box = {
            "boxstyle": "round,pad=0.4" if model[name] in model.basic_RVs else "square,pad=0.4",
            "facecolor": "0.85" if model[name] in model.observed_RVs else "white",
            "edgecolor": "0.3",
        }
        text = ax.text(x, y, literal(labels[name]), ha="center", va="center", size=9, bbox=box)
        boxes[name] = text
    for child, each in parents.items():
        for parent in sorted(each):
            start, end = places[parent], places[child]
            # An arrow that skips a row bends outwards, round the boxes in between.
            bend = 0.0 if start[1] - end[1] == 1 else 0.35 if start[0] <= end[0] else -0.35
            ax.annotate(
                "",
                (0.5, 0.5),
                (0.5, 0.5),
                xycoords=boxes[child],
                textcoords=boxes[parent],
                arrowprops={
                    "arrowstyle": "-|>",
                    "color": "0.3",
                    "connectionstyle": f"arc3,rad={bend}",
                    "patchA": boxes[parent].get_bbox_patch(),
                    "patchB": boxes[child].get_bbox_patch(),
                },
            )
    ax.set(xlim=(-widest / 2, widest / 2), ylim=(-0.4, len(rows) - 0.6))
    ax.set_axis_off()
    return ax


def _rows(parents: Mapping[str, set[str]], declared: list[str]) -> list[list[str]]:
    """From the bottom up. A variable stands just above its highest child, and near its children."""
    children = {name: [x for x in parents if name in parents[x]] for name in parents}
    height: dict[str, int] = {}
    for name in TopologicalSorter(children).static_order():
        height[name] = max((height[child] + 1 for child in children[name]), default=0)
    rows: list[list[str]] = []
    across: dict[str, float] = {}
    for level in range(max(height.values()) + 1):
        row = [name for name in declared if height.get(name) == level]
        row.sort(key=lambda name: float(np.mean([across[x] for x in children[name]] or [0])))
        across |= {name: (k + 0.5) / len(row) for k, name in enumerate(row)}
        rows.append(row)
    return rows


def _label(model: pm.Model, name: str) -> str:
    variable = model[name]
    kind = "Data"
    if variable in model.basic_RVs:
        op = variable.owner.op
        kind = getattr(op, "_print_name", "_")[0]
        if kind.startswith("_"):  # PyMC has given it no name for readers
            kind = type(op).__name__.strip("_").removesuffix("RV")
    elif variable in model.deterministics or variable in model.potentials:
        kind = "Deterministic" if variable in model.deterministics else "Potential"
    dims = [str(dim) for dim in model.named_vars_to_dims.get(name, ()) if dim is not None]
    return f"{name}\n{kind}" + (f" ({' × '.join(dims)})" if dims else "")
