"""The picture of a field's range and sd against a covariate."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes

from spatialzoo.errors import InputError
from spatialzoo.outputs.nonstationary import range_and_sd
from spatialzoo.plots.style import BLUE, literal


def plot_range_and_sd(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str = "field",
    covariate: str | None = None,
    probability: float = 0.95,
    ax: Sequence[Axes] | None = None,
) -> np.ndarray:
    """A field's range and sd against a covariate, as in `outputs.range_and_sd`.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    field : str, default "field"
        The field's name in the posterior.
    covariate : str, optional
        The covariate to vary. By default, the first.
    probability : float, default 0.95
        The probability of each credible interval.
    ax : list of Axes, optional
        One for the range and one for the sd. By default, on a new figure.

    Returns
    -------
    numpy.ndarray
        The two axes.
    """
    table = range_and_sd(model, idata, field=field, covariate=covariate, probability=probability)
    pair: Any = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")[1] if ax is None else ax
    if np.shape(pair) != (2,):
        raise InputError("`ax` must be a pair of axes: one for the range and one for the sd.")
    units = {"range": "coordinates", "sd": "linear predictor"}
    for panel, part in zip(pair, units, strict=True):
        curve, share = table[part], f"{100 * probability:g}% credible interval"
        band: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "label": share}
        panel.fill_between(table.index, curve["lower"], curve["upper"], **band)
        panel.plot(table.index, curve["median"], color=BLUE, label="Posterior median")
        panel.set(xlabel=literal(table.index.name), ylim=(0, None))
        panel.locator_params("x", nbins=5)
        panel.set_ylabel(f"{literal(field)} {part}\n(units of the {units[part]})")
    pair[0].legend(frameon=False, fontsize="small")
    return np.asarray(pair)
