"""The pictures of a fit over time."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.columns import time_scale
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.outputs.prediction import rows_to_predict
from spatialzoo.outputs.row_order import row_order
from spatialzoo.outputs.rows import components, fitted, terms_of
from spatialzoo.outputs.sensitivity import field_sd_sensitivity
from spatialzoo.plots.style import BLUE, axes_or_new, literal
from spatialzoo.priors.terms.series import Series


def plot_series(
    model: pm.Model,
    idata: xr.DataTree,
    table: pd.DataFrame | None = None,
    *,
    probability: float = 0.8,
    field: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The data, the posterior mean with its interval, and the interval for a new observation.

    Pass a table that runs on past the data to see a forecast.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    table : pandas.DataFrame, optional
        The rows to predict. By default, the fitted ones.
    probability : float, default 0.8
        The probability of each credible interval.
    field : str, optional
        The name of the `Series` whose time runs across. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed = composed_of(model)
    term = _series(composed, field, "plot_series")
    table = rows_to_predict(composed, table)
    data = composed.recipe.data
    scale, fit = time_scale(data, term.time), fitted(model, idata, table, probability=probability)
    order = np.lexsort((row_order(table).argsort(), scale.read(table)))
    fit, times = fit.iloc[order], scale.labels(scale.read(table)[order])
    seen = np.lexsort((composed.y[:, 0], scale.read(data)))

    ax, share = axes_or_new(ax), f"{100 * probability:g}%"
    band: dict[str, Any] = {"color": BLUE, "linewidth": 0}
    ax.fill_between(
        times,
        fit["y_lower"],
        fit["y_upper"],
        step="mid",
        alpha=0.12,
        label=f"{share} prediction interval",
        **band,
    )
    ax.fill_between(
        times, fit["lower"], fit["upper"], alpha=0.35, label=f"{share} interval of the mean", **band
    )
    ax.plot(times, fit["mean"], color=BLUE, label="Posterior mean")
    ax.scatter(
        scale.labels(scale.read(data)[seen]),
        composed.y[seen, 0],
        s=9,
        color="0.2",
        label="Data",
    )
    ax.set(xlabel=literal(term.time), ylabel=literal(composed.design.responses[0]))
    ax.set_title(literal(composed.recipe.title))
    ax.legend(fontsize="small")
    return ax


def plot_components(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str | None = None,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """The fixed effects, each field and their total over time, with bands of one sd.

    These are figures 1 to 4 of Abrash and Tebäck (2024). The panels share the scale of the linear
    predictor, which shows how much better the total is known than its parts.

    Parameters
    ----------
    model : pymc.Model
        A model with a `Series` term, such as `coal_mining` gives.
    idata : xarray.DataTree
        Its fit.
    field : str, optional
        The name of the `Series` whose time runs across. By default, the first.
    ax : list of Axes, optional
        One for each part of `outputs.components`. By default, on a new figure.

    Returns
    -------
    numpy.ndarray
        The axes of the panels.
    """
    composed = composed_of(model)
    term, data = _series(composed, field, "plot_components"), composed.recipe.data
    scale, parts = time_scale(data, term.time), components(model, idata)
    order = np.lexsort((row_order(data).argsort(), scale.read(data)))
    times, names = scale.labels(scale.read(data)[order]), parts.columns.unique(0)
    axes, titles = _panels(ax, names), {"beta": "Fixed effects", "total": "Total"}
    for panel, name in zip(axes, names, strict=True):
        mean, sd = (parts[name, moment].to_numpy()[order] for moment in ("mean", "sd"))
        panel.fill_between(
            times, mean - sd, mean + sd, color=BLUE, alpha=0.25, linewidth=0, label="± 1 sd"
        )
        panel.plot(times, mean, color=BLUE, label="Posterior mean")
        panel.set(xlabel=literal(term.time), title=titles.get(name, literal(name.capitalize())))
    axes[0].set_ylabel("Part of the linear predictor")
    axes[0].legend(fontsize="small")
    return axes


def plot_field_sd_sensitivity(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str | None = None,
    factors: Sequence[float] = (0.5, 1.0, 2.0),
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """The trend's sd given the data, as each hyperparameter in turn is multiplied by some factors.

    This is figure 5 of Abrash and Tebäck (2024). Where the curves lie far apart, a fit that holds
    the hyperparameters at one value misjudges its uncertainty.

    Parameters
    ----------
    model : pymc.Model
        A model with a `Series` term, such as `coal_mining` gives.
    idata : xarray.DataTree
        Its fit.
    field : str, optional
        The name of the `Series`. By default, the first.
    factors : list of float, default (0.5, 1.0, 2.0)
        What each hyperparameter is multiplied by.
    ax : list of Axes, optional
        One for each positive hyperparameter. By default, on a new figure.

    Returns
    -------
    numpy.ndarray
        The axes of the panels.
    """
    term = _series(composed_of(model), field, "plot_field_sd_sensitivity")
    table = field_sd_sensitivity(model, idata, field=term.name, factors=factors)
    names = table.columns.unique("parameter")
    axes = _panels(ax, names)
    for panel, name in zip(axes, names, strict=True):
        for factor, sd in table[name].items():
            panel.plot(table.index, sd, label=f"× {factor:g}")
        panel.set(xlabel=literal(term.time), title=literal(f"Changing {name}"))
    axes[0].set_ylabel(literal(f"Sd of {term.name}, given the data"))
    axes[0].legend(fontsize="small")
    return axes


def _series(composed: ComposedModel, field: str | None, caller: str) -> Series:
    series = {term.name: term for term in terms_of(composed, Series)}
    if not series or composed.y.shape[1] > 1:
        raise InputError(f"{caller} needs one response and a Series term, as in coal_mining.")
    require_choice("field", field := field or next(iter(series)), series)
    return series[field]


def _panels(ax: Sequence[Axes] | None, names: pd.Index) -> np.ndarray:
    if ax is None:
        size = (1 + 3 * len(names), 3.2)
        return np.ravel(
            plt.subplots(1, len(names), figsize=size, sharey=True, layout="constrained")[1]
        )
    if np.size(np.asarray(ax)) != len(names):
        raise InputError(f"`ax` needs one Axes for each panel: {listing(names)}.")
    return np.asarray(ax).ravel()
