"""The pictures that suit any field and any fit."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import require_choice
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.row_order import row_order
from spatialzoo.outputs.rows import fitted, thinned_posterior
from spatialzoo.plots.style import BLUE, axes_or_new, literal


def plot_values(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str = "field",
    along_axis: bool = False,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and credible interval of each of a field's values.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    field : str, default "field"
        The field's name in the posterior.
    along_axis : bool, default False
        Whether a field with one dim, such as time, is drawn along it. Otherwise it is sorted.
    probability : float, default 0.95
        The probability of each credible interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    sizes = {each.name: each.size for each in composed.fields}
    require_choice("field", field, sizes)
    values = thinned_posterior(composed, idata, sizes[field])[field]
    draws = values.values.reshape(-1, sizes[field])
    mean, (lower, upper) = draws.mean(axis=0), np.quantile(draws, tails, axis=0)
    order, along, label = np.argsort(mean), np.arange(len(mean)) + 1, "Rank of the posterior mean"
    if along_axis and values.ndim == 3:
        order, label = np.arange(len(mean)), str(values.dims[2])
        along = values[label].values
    ax, interval = axes_or_new(ax), f"{100 * probability:g}% credible interval"
    band: dict[str, Any] = {"alpha": 0.3, "color": BLUE, "linewidth": 0, "step": "mid"}
    ax.fill_between(along, lower[order], upper[order], label=interval, **band)
    ax.plot(along, mean[order], ".", color=BLUE, label="Posterior mean")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel=literal(label), ylabel=literal(f"{field}, on the link scale"))
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_fitted(model: pm.Model, idata: xr.DataTree, *, ax: Axes) -> None:
    composed = composed_of(model)
    means = fitted(model, idata)["mean"].to_numpy().reshape(composed.y.shape)
    order = row_order(composed.recipe.data)
    pairs = zip(means[order].T, composed.y[order].T, strict=True)
    points = [ax.scatter(x, y, s=10, alpha=0.5) for x, y in pairs]
    line = ax.axline((means.mean(), means.mean()), slope=1, color="0.4", linewidth=0.8)
    names = [*map(literal, composed.design.responses), "Equality"]
    ax.legend([*points, line], names, frameon=False, fontsize="small")
    ax.set(xlabel="Posterior mean", ylabel="Observed")
