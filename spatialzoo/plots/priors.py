"""Posteriors over their priors."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import scalar_draws
from spatialzoo.plots.style import BLUE, VERMILION, literal, panels, round_log_ticks
from spatialzoo.priors.hyperpriors.prior import Prior


def plot_prior_and_posterior(
    model: pm.Model, idata: xr.DataTree, *, var_names: str | Sequence[str] | None = None
) -> Figure:
    """Each hyperparameter's draws over its prior. Where the two agree, the data said nothing.

    A parameter whose prior is stated for its log or its reciprocal is shown on a log scale. Name
    "beta" among `var_names` to see the coefficients too.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    var_names : str or list of str, optional
        The parameters to show. By default, every free hyperparameter.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each parameter.
    """
    composed = composed_of(model)
    free = [each.name for each in composed.parameters.free]
    names = [var_names] if isinstance(var_names, str) else list(var_names or free)
    betas = [each.beta for each in composed.predictors if each.coefficients.size]
    for name in names:
        require_choice("var_names", name, betas + free)
    if not names:
        raise InputError('This model has no free hyperparameter. Pass var_names="beta".')
    draws, priors = (
        scalar_draws(checked_posterior(composed.structure, idata), names),
        composed.structure.marginal_priors(),
    )
    figure, axes = panels(len(draws))
    for ax, (label, x) in zip(axes, draws.items(), strict=True):
        draw_over_prior(ax, x.ravel(), priors[label])
        ax.set(xlabel=literal(label), yticks=[])
    figure.supylabel("Density", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def draw_over_prior(ax: Axes, x: np.ndarray, prior: Prior) -> None:
    on_log = prior.distribution == "LogNormal" or prior.power < 0
    stretch, back = (np.log, np.exp) if on_log else (np.positive, np.positive)
    low, high = np.quantile(stretch(x), [0.002, 0.998])
    held = low == high  # as in a fit that keeps the hyperparameters at their mode
    if held:
        low, high = low - max(abs(low), 1) / 2, high + max(abs(high), 1) / 2
    if prior.is_proper:  # as much of the prior as leaves the posterior visible
        ends, reach = stretch(prior.quantile(np.array([0.02, 0.98]))), 2 * (high - low)
        low, high = np.clip(ends[0], low - reach, low), np.clip(ends[1], high, high + reach)
    edges, grid = back(np.linspace(low, high, 41)), back(np.linspace(low, high, 300))
    if held:
        ax.axvline(x[0], color=BLUE, label="Held value")
    else:
        heights = np.histogram(x, edges)[0] / len(x) / np.diff(stretch(edges))
        ax.stairs(heights, edges, fill=True, color=BLUE, alpha=0.6, label="Posterior")
    with np.errstate(all="ignore"):
        inside = prior.is_proper & (prior.support[0] < grid) & (grid < prior.support[1])
        density = np.where(inside, np.exp(prior.log_density(grid)), np.nan)
    ax.plot(grid, density * (grid if on_log else 1), color=VERMILION, label="Prior")
    ax.set_xscale("log" if on_log else "linear")
    ax.tick_params(labelsize="small")
    if on_log:
        ax.set_xlim(edges[0], edges[-1])
        round_log_ticks(ax.xaxis, edges[0], edges[-1], most=4)
    else:
        ax.locator_params("x", nbins=3)
        ax.xaxis.set_major_formatter("{x:z.6g}")
