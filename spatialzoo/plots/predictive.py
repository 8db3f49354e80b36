"""The data beside data sets simulated from the prior or the posterior."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.simulation import draw_parameters, require_proper_priors, simulate
from spatialzoo.diagnostics.scores.predictive import thinned
from spatialzoo.diagnostics.studies.refits import refittable
from spatialzoo.errors import require_choice, require_count
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.outputs.prediction import each_draw
from spatialzoo.outputs.row_order import new_observations, observation_order
from spatialzoo.plots.style import BLUE, axes_or_new, literal
from spatialzoo.randomness import Seed, generator

TAILS = (0.05, 0.25, 0.75, 0.95)
INCHES_FOR_A_DIGIT = 0.075  # of a tick's label


def plot_prior_predictive(
    model: pm.Model,
    *,
    response: str | None = None,
    draws: int = 200,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """The data against `draws` data sets simulated from the prior.

    Measurements and binomial shares are shown by their distribution, counts by how often each
    occurs, and a 0/1 response by its number of events. `response` chooses one of several.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    response : str, optional
        The response to show. By default, the first.
    draws : int, default 200
        The number of simulated data sets.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_count(2, draws=draws)
    composed, rng = refittable(model), generator(random_seed)
    require_proper_priors(composed)
    order = observation_order(composed)
    name, own = _chosen(composed, response, order)
    sets = []
    for branch in map(generator, rng.integers(2**63, size=draws)):
        # Its own generator, since how far `simulate` advances one depends on the rows' order.
        values = simulate(composed, draw_parameters(composed, branch), branch)[0]
        sets.append(new_observations(composed, values, order, rng)[own])
    return _draw(axes_or_new(ax, (7, 3.8)), composed, name, own, np.array(sets), None)


def plot_posterior_predictive(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    response: str | None = None,
    draws: int = 200,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """As `plot_prior_predictive`, but a 0/1 response is grouped by its fitted probability.

    A flexible field can match the data that it was fitted to; `plot_pit` is the harder test.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    response : str, optional
        The response to show. By default, the first.
    draws : int, default 200
        The number of simulated data sets.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    require_count(2, draws=draws)
    composed, rng = composed_of(model), generator(random_seed)
    order = observation_order(composed)
    name, own = _chosen(composed, response, order)
    sets, means, posterior = [], [], checked_posterior(composed.structure, idata)
    for values in each_draw(composed, thinned(composed.structure, posterior, draws)):
        sets.append(new_observations(composed, values, order, rng)[own])
        means.append(composed.likelihood(values).mean(composed.linear_predictor(values))[own])
    return _draw(axes_or_new(ax, (7, 3.8)), composed, name, own, np.array(sets), np.array(means))


def _chosen(
    composed: ComposedModel, response: str | None, order: np.ndarray
) -> tuple[str, np.ndarray]:
    """The response's name, and the positions of its observations in that order."""
    names = list(composed.design.responses)
    name = names[0] if response is None else response
    require_choice("response", name, names)
    return name, order[composed.observations.response[order] == names.index(name)]


def _draw(
    ax: Axes, composed: ComposedModel, name: str, own: np.ndarray, sets: np.ndarray, means: Any
) -> Axes:
    y, label = composed.observations.y[own], literal(name)
    picture = composed.families[composed.design.responses.index(name)].picture
    if picture == "distribution":
        _distribution(ax, y, sets, label)
    elif picture == "shares":
        trials = np.maximum(composed.observations.trials[own], 1)
        _distribution(ax, y / trials, sets / trials, f"{label}, as a share of the trials")
    elif picture == "frequencies":
        _frequencies(ax, y, sets, label)
    elif means is None:
        _events(ax, y, sets, label)
    else:
        _by_probability(ax, y, sets, means, label)
    kind = "prior" if means is None else "posterior"
    ax.set_title(f"{literal(composed.recipe.title)}: {kind} predictive check")
    ax.legend(frameon=False, fontsize="small")
    return ax


def _distribution(ax: Axes, y: np.ndarray, sets: np.ndarray, label: str) -> None:
    """Bands for each quantile, so that the axis shows how far the simulated values reach."""
    levels = np.linspace(0, 1, min(len(y), 200))
    ends = np.quantile(np.quantile(sets, levels, axis=1), TAILS, axis=1)
    for k, (share, alpha) in enumerate((("90%", 0.2), ("50%", 0.35))):
        style: dict[str, Any] = {"color": BLUE, "alpha": alpha, "linewidth": 0}
        ax.fill_betweenx(levels, ends[k], ends[3 - k], label=f"{share} of simulated sets", **style)
    ax.plot(np.quantile(y, levels), levels, color="0.1", label="Data")
    ax.set(xlabel=label, ylabel="Share of observations below")


def _bars(ax: Axes, data: np.ndarray, simulated: np.ndarray, labels: list[str]) -> None:
    x, ends = np.arange(len(data)), np.quantile(simulated, TAILS, axis=0)
    for k, (share, alpha) in enumerate((("90%", 0.2), ("50%", 0.35))):
        style: dict[str, Any] = {"color": BLUE, "alpha": alpha}
        ax.bar(
            x, ends[3 - k] - ends[k], bottom=ends[k], label=f"{share} of simulated sets", **style
        )
    ax.plot(x, data, "o", color="0.1", label="Data", clip_on=False)
    room = 0.85 * ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi / len(labels)
    is_crowded = max(map(len, labels)) * INCHES_FOR_A_DIGIT > room
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(x, labels, fontsize="small", **slant if is_crowded else {})
    ax.set_ylim(bottom=0)


def _frequencies(ax: Axes, y: np.ndarray, sets: np.ndarray, label: str) -> None:
    """Zeros and small counts have a bar each, and larger ones share ever wider bars."""
    top = max(y.max(), np.median(sets.max(axis=1)), 2) + 1
    starts = np.unique(np.r_[0, np.linspace(0, top**0.5, 15) ** 2].round())
    starts = np.arange(top + 1) if top < 15 else starts
    counts = np.array([np.histogram(each, np.r_[starts, np.inf])[0] for each in (y, *sets)])
    pairs = zip(starts[:-1], starts[1:] - 1, strict=True)
    labels = [f"{a:.0f}" if a == b else f"{a:.0f}–{b:.0f}" for a, b in pairs]
    _bars(ax, counts[0], counts[1:], [*labels, f"{starts[-1]:.0f}+"])
    ax.set(xlabel=label, ylabel="Observations")
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def _events(ax: Axes, y: np.ndarray, sets: np.ndarray, label: str) -> None:
    ax.hist(sets.sum(axis=1), 20, color=BLUE, alpha=0.5, label="Simulated")
    ax.axvline(y.sum(), color="0.1", label="Data")
    ax.set(xlabel=f"Rows with {label} = 1, of {len(y):,}", ylabel="Simulated data sets")


def _by_probability(
    ax: Axes, y: np.ndarray, sets: np.ndarray, means: np.ndarray, label: str
) -> None:
    """Each draw makes its own groups. The posterior mean would sort the rows by their own y."""
    order, count = np.argsort(means, kind="stable"), int(np.clip(len(y) // 10, 1, 10))
    observed, simulated, fitted = (
        np.column_stack([group.mean(axis=1) for group in np.array_split(each, count, axis=1)])
        for each in (y[order], *(np.take_along_axis(x, order, axis=1) for x in (sets, means)))
    )
    _bars(ax, observed.mean(axis=0), simulated, [f"{x:.2g}" for x in fitted.mean(axis=0)])
    ax.set(xlabel="Fitted probability, in groups of equal size", ylabel=f"Share with {label} = 1")
