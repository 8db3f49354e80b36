"""The picture of a fit over time."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.columns import time_scale
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice
from spatialzoo.outputs.prediction import rows_to_predict
from spatialzoo.outputs.row_order import row_order
from spatialzoo.outputs.rows import fitted, terms_of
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
    series = {term.name: term for term in terms_of(composed, Series)}
    if not series or composed.y.shape[1] > 1:
        raise InputError("plot_series needs one response and a Series term, as in coal_mining.")
    require_choice("field", field := field or next(iter(series)), series)
    term = series[field]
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
