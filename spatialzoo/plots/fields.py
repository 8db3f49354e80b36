"""Maps of a field in two dimensions."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.types import Points
from spatialzoo.outputs.grids import field_correlation, mapped_field, predict_grid
from spatialzoo.plots.mesh import label_plane
from spatialzoo.plots.style import DIVERGING, SEQUENTIAL, VERMILION, literal


def plot_field(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    show: str | float = "mean",
    of: str = "field",
    ax: Axes | None = None,
    **grid: Any,
) -> Axes:
    """A map of the posterior of the field, or of the response's mean.

    Dots mark the sites, and grey the barrier.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    show : str or float, default "mean"
        "mean", "sd", "median", or a probability such as 0.975 for that quantile.
    of : str, default "field"
        "field" for the field alone, or "mu" for the mean of the response.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **grid
        Passed to `outputs.predict_grid`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if isinstance(show, str):
        require_choice("show", show, ("mean", "sd", "median"))
    if show in ("mean", "sd"):
        values = predict_grid(model, idata, of=of, **grid)[show]
    else:
        level = 0.5 if isinstance(show, str) else show
        maps = predict_grid(model, idata, of=of, quantiles=[level], **grid)
        (values,) = maps.drop_vars(["mean", "sd", "exceedance"], errors="ignore").values()
        show = "median" if level == 0.5 else f"{100 * level:g}% quantile"
    colours: dict[str, Any] = {"cmap": SEQUENTIAL}
    if of == "field" and show != "sd":
        reach = float(abs(values).max())
        colours = {"cmap": DIVERGING, "vmin": -reach, "vmax": reach}
    title = f"Posterior {show}{_setting(grid)}"
    label = _quantity(model, of)
    label = label if show != "sd" else f"Sd of the {label[0].lower()}{label[1:]}"
    return _with_sites(model, values, title, label, ax, **colours)


def plot_exceedance(
    model: pm.Model,
    idata: xr.DataTree,
    threshold: float,
    *,
    of: str = "mu",
    ax: Axes | None = None,
    **grid: Any,
) -> Axes:
    """A map of the probability that the response's mean, or the field, is above a threshold.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float
        In the units of what `of` names.
    of : str, default "mu"
        "field" for the field alone, or "mu" for the mean of the response.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    **grid
        Passed to `outputs.predict_grid`, such as at={"hour": 6}.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    if threshold is None:
        raise InputError("plot_exceedance needs a number as its threshold.")
    above = predict_grid(model, idata, of=of, threshold=threshold, **grid)["exceedance"]
    title = f"{_quantity(model, of)} above {threshold:g}{_setting(grid)}"
    return _with_sites(model, above, title, "Probability", ax, cmap=DIVERGING, vmin=0, vmax=1)


def plot_correlation(
    model: pm.Model,
    idata: xr.DataTree | Mapping[str, ArrayLike],
    point: Points,
    *,
    ax: Sequence[Axes] | None = None,
    **grid: Any,
) -> np.ndarray:
    """The field's correlation with a point, and for a barrier model the stationary one beside it.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree or dict
        The model's fit, or the hyperparameters' values by name.
    point : points
        The point with which each cell is correlated.
    ax : list of Axes, optional
        One for each panel. By default, on a new figure.
    **grid
        Passed to `outputs.field_correlation`.

    Returns
    -------
    numpy.ndarray
        The axes of the panels.
    """
    maps = field_correlation(model, idata, point, **grid)
    titles = ["Barrier", "Stationary"] if len(maps) == 2 else ["Matérn field"]
    axes = np.asarray(_new_panels(len(titles), maps) if ax is None else ax).ravel()
    if len(axes) != len(titles):
        raise InputError(f"`ax` needs one Axes for each panel: {' and '.join(titles)}.")
    for panel, title, values in zip(axes, titles, maps.values(), strict=True):
        image = _draw(model, values, title, panel, cmap=SEQUENTIAL, vmin=0, vmax=1)
        panel.scatter(*maps.attrs["point"], s=30, color=VERMILION, edgecolor="white", zorder=4)
    axes[-1].figure.colorbar(image, ax=axes[-1], label="Correlation with the marked point")
    return axes


def _quantity(model: pm.Model, of: str) -> str:
    if of == "field":
        return "Field (scale of the linear predictor)"
    return f"Mean of {literal(composed_of(model).design.responses[0])}"


def _setting(grid: dict[str, Any]) -> str:
    fixed = [(name, value) for name, value in (grid.get("at") or {}).items() if not callable(value)]
    return "".join(literal(f", {name} = {value}") for name, value in fixed[:3])


def _with_sites(
    model: pm.Model, values: xr.DataArray, title: str, label: str, ax: Any, **colours: Any
) -> Axes:
    if "response" in values.dims:
        raise InputError(
            'A map shows one response. Use of="field", or plot predict_grid\'s result.'
        )
    ax = _new_panels(1, values) if ax is None else ax
    ax.figure.colorbar(_draw(model, values, title, ax, **colours), ax=ax, label=label)
    sites = np.unique(mapped_field(composed_of(model)).sites, axis=0)
    area = np.clip(1000 / len(sites), 0.1, 16)
    ax.scatter(*sites.T, s=area, color="black", linewidth=0, zorder=4)
    return ax


def _draw(model: pm.Model, values: xr.DataArray, title: str, ax: Axes, **colours: Any) -> Any:
    field = mapped_field(composed_of(model))
    image = ax.pcolormesh(values["x"], values["y"], values, rasterized=True, **colours)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim(), title=title, facecolor="0.8")
    if shores := field.shores():
        ax.add_collection(LineCollection(shores, color="0.3", linewidth=0.5))
    label_plane(ax, field.mesh.crs)
    return image


def _new_panels(count: int, values: Any) -> Any:
    height = float(np.clip(1 + 4.6 * values.sizes["y"] / values.sizes["x"], 3, 8))
    return plt.subplots(1, count, figsize=(1.5 + 5.2 * count, height), layout="compressed")[1]
