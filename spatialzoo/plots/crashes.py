"""Pictures of a crash model: the ranked sites, and the covariogram."""

from textwrap import fill
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.outputs.crashes import (
    covariogram_term,
    excess_crashes,
    fitted_covariogram,
    range_and_sd,
)
from spatialzoo.plots.style import BLUE, VERMILION, axes_or_new, literal


def plot_excess_crashes(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    top: int = 20,
    probability: float = 0.95,
    field: str = "site_effect",
    ax: Axes | None = None,
) -> Axes:
    """The sites with the most excess crashes, and each one's probability of being among them.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    top : int, default 20
        How many sites to show.
    probability : float, default 0.95
        The probability of each credible interval.
    field : str, default "site_effect"
        The name of the sites' independent effects in the posterior.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    sites = excess_crashes(model, idata, top=top, probability=probability, field=field).head(top)
    ax, rows = axes_or_new(ax, (8, 1.6 + 0.22 * len(sites))), sites["rank"]
    ax.axvline(0, color="0.6", linewidth=0.8)
    interval = f"{100 * probability:g}% credible interval"
    ax.hlines(rows, sites["lower"], sites["upper"], color=BLUE, alpha=0.5, label=interval)
    ax.scatter(sites["excess"], rows, s=20, color=BLUE, label="Posterior mean")
    ax.set_yticks(rows, [literal(site) for site in sites.index])
    ax.set(ylim=(len(sites) + 0.7, 0.3), ylabel=literal(sites.index.name))
    ax.set_xlabel("Crashes per period beyond those of a typical site")
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [f"{share:.0%}" for share in sites["p_top"]])
    right.set_ylabel(f"Probability of being in the top {top}")
    ax.set_title(literal(fill(composed_of(model).recipe.title, 55)), fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def plot_covariogram(
    model: pm.Model, idata: xr.DataTree, *, probability: float = 0.95, ax: Axes | None = None
) -> Axes:
    """The field's covariance by distance with its band, and the effective range.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    probability : float, default 0.95
        The probability of each credible interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    composed, fit = composed_of(model), fitted_covariogram(model, idata, probability=probability)
    term, curve = covariogram_term(composed), fit["covariance"]
    ax, interval = axes_or_new(ax), f"{100 * probability:g}% credible interval"
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "label": interval}
    ax.fill_between(fit.index, curve["lower"], curve["upper"], **band)
    ax.plot(fit.index, curve["mean"], color=BLUE, label="Posterior mean")
    median = np.median(range_and_sd(composed, idata, term)[0])
    ax.axvline(median, color=VERMILION, linestyle="--", label="Median effective range")
    units = "the coordinates" if term.network is None else "the network"
    ax.set(xlabel=f"Distance (units of {units})", ylabel="Covariance of the field")
    ax.set(xlim=(0, fit.index[-1]), ylim=(0, None))
    ax.set_title(literal(fill(composed.recipe.title, 55)), fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax
