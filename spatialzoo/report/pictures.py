"""The pictures that suit a model's terms."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialzoo import outputs, plots, priors
from spatialzoo.columns import name_key
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels
from spatialzoo.geometry.maps import as_map
from spatialzoo.outputs.row_order import row_order
from spatialzoo.outputs.rows import thinned_posterior
from spatialzoo.plots.style import BLUE, literal
from spatialzoo.priors.terms.term import Field
from spatialzoo.report.rankings import has_site_effects
from spatialzoo.values import uncoded

MOST_ROADS, MOST_RESPONSES = 4, 6
WIDE, MAP = (8, 3.6), (8, 5.5)


class Picture(NamedTuple):
    caption: str
    png: str  # in base 64; empty if it could not be drawn, when the caption says why


class _Plan(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # of the model, the fit and `ax`
    size: tuple[float, float] = WIDE
    panels: int = 1


def pictures(model: pm.Model, idata: xr.DataTree, threshold: Any, shapes: Any) -> list[Picture]:
    composed, plans = composed_of(model), list[_Plan]()
    for term in composed.recipe.terms:
        plans += _plans(term, composed, idata, model, threshold, shapes)
    if has_site_effects(composed):
        plans.append(_Plan("The sites with most excess crashes.", plots.plot_excess_crashes, MAP))
    if not plans:
        plans = [_values_plan(field) for field in composed.fields]
    plans.append(_Plan("The data against the posterior mean.", _plot_fitted))
    once = {plan.caption: plan for plan in plans}  # two fields may ask for the same picture
    return [_drawn(plan, model, idata) for plan in once.values()]


def _plans(
    term: Any, composed: ComposedModel, idata: Any, model: Any, threshold: Any, shapes: Any
) -> Iterator[_Plan]:
    data, one_response = composed.recipe.data, composed.y.shape[1] == 1
    if isinstance(term, priors.Areal):
        yield from _areal_plans(term, composed, idata, model, shapes)
    elif isinstance(term, priors.RandomWalk):
        fields = (field for field in composed.fields if field.name == f"{term.name}_effect")
        yield from map(_values_plan, fields)
    elif not one_response:
        return
    elif isinstance(term, priors.Series):
        yield _Plan("The data, the mean and a new observation over time.", plots.plot_series)
    elif isinstance(term, priors.Covariogram):
        yield _Plan("The field's covariance by distance.", plots.plot_covariogram)
    elif isinstance(term, priors.Matern | priors.Barrier):
        yield _Plan("The field's posterior mean.", plots.plot_field, MAP)
        yield _Plan("The field's posterior sd.", partial(plots.plot_field, show="sd"), MAP)
    elif isinstance(term, priors.RoadMatern):
        roads = [None] if term.road is None else list(distinct_labels(data[term.road]))
        for number, road in enumerate(roads[:MOST_ROADS], 1):
            where = "" if road is None else f" on {road} (road {number} of {len(roads)})"
            if term.lasting:
                draw = partial(plots.plot_pavement_stress, road=road)
                yield _Plan(f"The lasting field{where}.", draw)
            elif term.year and uncoded(data[term.year]).dtype.kind in "iuf":
                draw = partial(plots.plot_road_forecast, road=road)
                yield _Plan(f"The forecast for the next year{where}.", draw)
            draw = partial(plots.plot_stretches, threshold=threshold, road=road)
            yield _Plan(f"The chance that the mean is above {threshold:.3g}{where}.", draw)
    if isinstance(term, priors.RoadMatern | priors.Matern):
        given = term.nonstationary or ()
        for name in [given] if isinstance(given, str) else given:
            pair = partial(plots.plot_range_and_sd, field=term.name, covariate=name)
            yield _Plan(f"The range and sd of “{term.name}” against “{name}”.", pair, panels=2)


def _areal_plans(
    term: priors.Areal, composed: ComposedModel, idata: Any, model: Any, shapes: Any
) -> Iterator[_Plan]:
    data, responses = composed.recipe.data, composed.design.responses[:MOST_RESPONSES]
    by_response = bool(composed.parameters.response_axis)
    names = set(map(name_key, data.columns))
    if term.time and by_response and "face" in names and {"ring", "chainage"} & names:
        forecast = cache(partial(outputs.damage_forecast, model, idata))

        def unrolled(model: pm.Model, idata: xr.DataTree, **options: Any) -> Axes:
            return plots.plot_tunnel(model, idata, forecast(), **options)

        for name in responses:
            for show, what in (("now", "The fitted"), ("change_mean", "The forecast change in")):
                draw = partial(unrolled, show=show, response=name)
                yield _Plan(f"{what} “{name}”, with the tunnel unrolled.", draw, (8, 2.8))
    elif shapes is not None or as_map(data) is not None:
        for name in responses:
            draw = partial(plots.plot_areas, shapes=shapes, response=name if by_response else None)
            yield _Plan(f"The map of “{name}”.", draw, MAP)
    else:
        yield from (_values_plan(x) for x in composed.fields if x.name.startswith(term.name))


def _values_plan(field: Field) -> _Plan:
    return _Plan(f"The values of “{field.name}”.", partial(_plot_values, name=field.name))


def _plot_values(model: pm.Model, idata: xr.DataTree, *, name: str, ax: Any) -> None:
    """For a field with no picture of its own: over time if it is a walk, or else in order."""
    composed = composed_of(model)
    values = thinned_posterior(
        composed, idata, next(x.size for x in composed.fields if x.name == name)
    )[name]
    draws = values.values.reshape(values.shape[0] * values.shape[1], -1)
    mean, (lower, upper) = draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0)
    walks = [f"{x.name}_effect" for x in composed.recipe.terms if isinstance(x, priors.RandomWalk)]
    order, along, label = np.argsort(mean), np.arange(len(mean)) + 1, "Rank of the posterior mean"
    if name in walks and values.ndim == 3:
        order, label = np.arange(len(mean)), str(values.dims[2])
        along = values[label].values
    band = {"alpha": 0.3, "color": BLUE, "linewidth": 0, "step": "mid"}
    ax.fill_between(along, lower[order], upper[order], label="95% interval", **band)
    ax.plot(along, mean[order], ".", color=BLUE, label="Posterior mean")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel=literal(label), ylabel=literal(f"{name}, on the link scale"))
    ax.legend(frameon=False, fontsize="small")


def _plot_fitted(model: pm.Model, idata: xr.DataTree, *, ax: Any) -> None:
    composed = composed_of(model)
    means = outputs.fitted(model, idata)["mean"].to_numpy().reshape(composed.y.shape)
    order = row_order(composed.recipe.data)
    pairs = zip(means[order].T, composed.y[order].T, strict=True)
    points = [ax.scatter(x, y, s=10, alpha=0.5) for x, y in pairs]
    line = ax.axline((means.mean(), means.mean()), slope=1, color="0.4", linewidth=0.8)
    names = [*map(literal, composed.design.responses), "Equality"]
    ax.legend([*points, line], names, frameon=False, fontsize="small")
    ax.set(xlabel="Posterior mean", ylabel="Observed")


def _drawn(plan: _Plan, model: pm.Model, idata: xr.DataTree) -> Picture:
    figure, png = Figure(figsize=plan.size, layout="constrained"), io.BytesIO()
    try:
        with matplotlib.rc_context({"text.usetex": False}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            plan.draw(model, idata, ax=figure.subplots(1, plan.panels))
            figure.savefig(
                png, format="png", dpi=130, bbox_inches="tight", metadata={"Software": None}
            )
    except InputError as error:
        return Picture(f"{plan.caption} Not drawn: {error}", "")
    return Picture(plan.caption, base64.b64encode(png.getvalue()).decode())
