"""Pictures along a road. Each shows one `road`, by default the first."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.aliases import also_spelled
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.scores.road_scores import score_differences
from spatialzoo.errors import require_choice
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.outputs.road_pairs import road_variogram
from spatialzoo.outputs.roads import (
    pavement_stress,
    rank_stretches,
    road_fields,
    road_forecast,
    road_term,
)
from spatialzoo.plots.style import BLUE, PALETTE, VERMILION, axes_or_new, literal

MARKED_STRETCHES = 5


def _one_road(
    model: pm.Model, table: pd.DataFrame, road: Any, title: str, ax: Any
) -> tuple[pd.DataFrame, Axes]:
    """That road's rows, and axes labelled for it."""
    term = road_term(composed_of(model))
    if term.road is None:
        require_choice("road", road, [None])
    else:
        roads = distinct_labels(table[term.road])
        number = 0 if road is None else find(roads, [road])[0]
        if number < 0:
            require_choice("road", road, roads)
        table = table[find(roads, table[term.road]) == number]
        title = f"{title}, {term.road} {roads[number]}"
    ax = axes_or_new(ax)
    ax.set(xlabel=literal(term.position), title=literal(title))
    return table, ax


def _broken_at_gaps(model: pm.Model, table: pd.DataFrame) -> pd.DataFrame:
    """Indexed by position, with a blank row in each gap so that no line crosses it."""
    field = road_fields(composed_of(model))[0]
    table = table.set_index(field.term.position)
    along = table.index.to_numpy()
    blanks = along[:-1][np.diff(along) > field.mesh.gap] + field.spacing
    return table.reindex(np.sort(np.r_[along, blanks]))


def _curves(
    table: pd.DataFrame, position: str, differing: list[str]
) -> list[tuple[str, pd.DataFrame]]:
    """A label and the rows for each curve, where a segment has several rows, as for lanes."""
    if differing and len(groups := table.groupby(differing)) <= len(PALETTE):
        pairs = ((zip(differing, key, strict=True), rows) for key, rows in groups)
        return [(literal(", ".join(f"{a} {b}" for a, b in key)), rows) for key, rows in pairs]
    numbered = table.groupby(table.groupby(position).cumcount())
    return [("Posterior mean" * (k == 0), rows) for k, rows in numbered]


def _band(
    ax: Axes, x: Any, lower: Any, upper: Any, label: str, alpha: float = 0.3, colour: str = BLUE
) -> None:
    ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0, label=label)


def _finish(ax: Axes, ylabel: str) -> Axes:
    ax.set_ylabel(literal(ylabel))
    ax.legend(
        frameon=False, fontsize="small", ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.18)
    )
    return ax


def _response(model: pm.Model) -> str:
    return composed_of(model).design.responses[0]


def plot_pavement_stress(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    road: Hashable = None,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The pavement stress along a road, marked wherever its whole interval is above zero.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    road : label, optional
        The road to show. By default, the first.
    probability : float, default 0.95
        The probability of each credible interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = pavement_stress(model, idata, probability=probability)
    table, ax = _one_road(model, table, road, "Pavement stress", ax)
    table = _broken_at_gaps(model, table)
    ax.axhline(0, color="0.5", linewidth=0.6)
    _band(
        ax, table.index, table["lower"], table["upper"], f"{100 * probability:g}% credible interval"
    )
    ax.plot(table["mean"], color=BLUE, linewidth=0.8, label="Posterior mean")
    ax.plot(table["mean"][table["lower"] > 0], ".", color=VERMILION, label="Interval above zero")
    return _finish(ax, f"Stress (units of {_response(model)})")


@also_spelled(year="time")
def plot_road_forecast(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    time: Hashable = None,
    road: Hashable = None,
    probability: float = 0.8,
    ax: Axes | None = None,
) -> Axes:
    """The forecast along a road, with the intervals for the mean and for a new reading.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    time : label, optional
        The year to forecast. `year` is another spelling.
    road : label, optional
        The road to show. By default, the first.
    probability : float, default 0.8
        The probability of each credible interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = road_forecast(model, idata, time=time, probability=probability)
    term, share = road_term(composed_of(model)), f"{100 * probability:g}%"
    table, ax = _one_road(model, table, road, f"Forecast for {table[term.year].iloc[0]}", ax)
    differing = list(table.loc[:, term.year : "mean"].columns[1:-1])
    for k, (label, rows) in enumerate(_curves(table, term.position, differing)):
        rows, colour = (
            _broken_at_gaps(model, rows),
            PALETTE[k % len(PALETTE)] if differing else BLUE,
        )
        for lower, upper, words, alpha in (
            ("y_lower", "y_upper", f"{share} prediction interval", 0.12),
            ("lower", "upper", f"{share} interval of the mean", 0.3),
        ):
            _band(ax, rows.index, rows[lower], rows[upper], words * (k == 0), alpha, colour)
        ax.plot(rows["mean"], color=colour, linewidth=0.8, label=label)
    return _finish(ax, _response(model))


@also_spelled(year="time")
def plot_stretches(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    threshold: float,
    length: float | None = None,
    time: Hashable = None,
    road: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Each stretch's probability of exceeding a threshold, and the ranks of the first five.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float
        In the units of the response's mean.
    length : float, optional
        The length of a stretch. By default each segment is one.
    time : label, optional
        The year, by default the newest. A later one ranks the forecast. `year` is another spelling.
    road : label, optional
        The road to show. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = rank_stretches(model, idata, threshold=threshold, length=length, time=time)
    title = "Stretches to inspect" + ("" if time is None else f" in {time}")
    table, ax = _one_road(model, table, road, title, ax)
    middles, above = (table["start"] + table["end"]) / 2, table["exceedance"]
    ax.vlines(middles, 0, above, color=BLUE, linewidth=1)
    ax.plot(middles, above, ".", color=BLUE, markersize=3)
    labelled: list[float] = []
    for rank in table.index[:MARKED_STRETCHES]:
        point = middles[rank], above[rank]
        ax.plot(*point, "o", color=VERMILION, markersize=4)
        if all(abs(point[0] - other) > np.ptp(middles) / 60 for other in labelled):  # has room
            ax.annotate(str(rank), point, (0, 4), textcoords="offset points", ha="center")
            labelled.append(point[0])
    label = f"Probability that mean {_response(model)} > {threshold:g}"
    ax.set(ylim=(0, 1.1), ylabel=literal(label))
    return ax


def plot_score_differences(
    model: pm.Model,
    idata: xr.DataTree,
    other: xr.DataTree,
    *,
    road: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """The difference between two fits' scores, summed along a road. It climbs where `idata` wins.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    other : xarray.DataTree
        Another fit of the same observations.
    road : label, optional
        The road to show. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed = composed_of(model)
    term, title = road_term(composed), f"{composed.recipe.title} against the other fit"
    table = score_differences(model, idata, other).reset_index(drop=True)
    table, ax = _one_road(model, table, road, title, ax)

    def running(rows: pd.DataFrame) -> pd.Series:
        return rows.groupby(term.position)["elpd_diff"].sum().cumsum()

    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.plot(running(table), color="0.1", drawstyle="steps-post", label="All observations")
    for k, (year, rows) in enumerate([] if term.year is None else table.groupby(term.year)):
        cycle, colour = divmod(k, len(PALETTE))
        style: dict[str, Any] = {"color": PALETTE[colour], "linestyle": ("-", "--", ":")[cycle % 3]}
        ax.plot(running(rows), **style, linewidth=0.8, drawstyle="steps-post", label=literal(year))
    return _finish(ax, "Running difference in elpd")


def plot_road_variogram(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    max_distance: float | None = None,
    bins: int = 15,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The empirical and fitted variograms of `outputs.road_variogram`, for all roads together.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    max_distance : float, optional
        The longest distance between two segments to compare.
    bins : int, default 15
        The number of distance classes.
    probability : float, default 0.95
        The probability of each credible interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = road_variogram(
        model, idata, max_distance=max_distance, bins=bins, probability=probability
    ).set_index("distance")
    composed, ax = composed_of(model), axes_or_new(ax, (6, 3.8))
    _band(
        ax, table.index, table["lower"], table["upper"], f"{100 * probability:g}% credible interval"
    )
    ax.plot(table["fitted"], color=BLUE, label="Fitted")
    ax.plot(table["empirical"], "o", color="0.2", markersize=4, label="Empirical")
    ax.set(xlim=(0, None), ylim=(0, None), title=literal(composed.recipe.title))
    ax.set_xlabel(literal(f"Distance (units of {road_term(composed).position})"))
    return _finish(ax, f"Semivariance of {_response(model)}")
