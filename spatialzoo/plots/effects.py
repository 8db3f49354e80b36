"""The picture of a covariate's effect."""

from collections.abc import Hashable, Mapping
from itertools import cycle

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.columns import column
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.outputs.effects import covariate_effect, is_continuous
from spatialzoo.plots.style import PALETTE, axes_or_new, literal

FEWEST_FOR_A_CURVE = 13  # distinct values; fewer, such as months or years, are drawn as points


def plot_effect(
    model: pm.Model,
    idata: xr.DataTree,
    covariate: str,
    *,
    at: Mapping[str, Hashable] | None = None,
    of: str = "mu",
    probability: float = 0.95,
    joint: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A covariate's effect on the linear predictor, with its credible band.

    It shows `sz.outputs.covariate_effect`, so zero is the average over the fitted rows. Ticks
    along the bottom mark the observed values.

    Parameters
    ----------
    model : pymc.Model
        From a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    covariate : str
        A column that the formula, a smooth or a random walk reads.
    at : dict, optional
        Values of other columns, for interactions; by default their medians or commonest values.
    of : str
        The predictor: "mu", or another that has a formula of its own, such as "zero" or "sigma".
    probability : float
        That of the credible band.
    joint : bool
        Whether the band holds the whole curve with that probability, and not each value alone.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The picture.
    """
    effect = covariate_effect(
        model, idata, covariate, at=at, of=of, probability=probability, joint=joint
    )
    composed, ax = composed_of(model), axes_or_new(ax, (6, 3.6))
    responses, values = composed.design.responses, effect.index.unique(0)
    is_curve = is_continuous(values) and len(values) >= FEWEST_FOR_A_CURVE
    for k, (response, colour) in enumerate(zip(responses, cycle(PALETTE))):
        own, label = effect.iloc[k :: len(responses)], literal(response)
        if is_curve:
            ax.fill_between(values, own["lower"], own["upper"], color=colour, alpha=0.25, lw=0)
            ax.plot(values, own["mean"], color=colour, label=label)
        else:
            x = np.arange(len(values)) + 0.5 * ((k + 0.5) / len(responses) - 0.5)
            ax.vlines(x, own["lower"], own["upper"], color=colour)
            ax.plot(x, own["mean"], "o", color=colour, label=label)
    if is_curve:
        seen = np.unique(np.asarray(column(composed.recipe.data, covariate)))
        bottom = ax.get_xaxis_transform()
        ax.plot(seen, np.full(len(seen), 0.015), "|", color="0.3", alpha=0.4, transform=bottom)
    else:
        ax.set_xticks(range(len(values)), map(literal, values))
        ax.set_xlim(-0.5, len(values) - 0.5)
    ax.axhline(0, color="0.4", linewidth=0.8)
    subject = literal(responses[0]) if len(responses) == 1 else "each response"
    link = next(each.link for each in composed.predictors if each.name == of)
    scale = "" if link == "identity" else f" ({link or 'link'} scale)"
    ax.set_xlabel(literal(covariate))
    ax.set_ylabel(f"Effect on {subject if of == 'mu' else of}{scale}")
    kind = f"{'joint' if joint else 'pointwise'} credible {'band' if is_curve else 'intervals'}"
    given = "".join(f", at {name} = {value}" for name, value in (at or {}).items())
    ax.set_title(literal(f"Posterior mean and {100 * probability:g}% {kind}{given}"), size="medium")
    if len(responses) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax
