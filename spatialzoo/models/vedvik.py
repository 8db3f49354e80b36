"""Rutting and accidents along roads (Vedvik 2021)."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.aliases import also_spelled
from spatialzoo.columns import as_table, label_column, numeric_column
from spatialzoo.composition.depths import warn_of_depths
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import warn
from spatialzoo.models.composer import compose
from spatialzoo.priors import IID
from spatialzoo.priors.hyperpriors.parameters import choose_priors, wants_paper
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.road import RoadMatern
from spatialzoo.priors.terms.road_rows import covariate_names
from spatialzoo.priors.types import Priors

PAPER_PRECISION = Prior("Gamma", (1.0, 5e-5), power=-2)  # the thesis misprints the shape as 0
PAPER_TRAFFIC = 10_000  # vehicles a day, the unit of the thesis's slopes
PAPER_MARGIN = 500.0  # metres
# The mean and variance of log τ and of log κ, and the variances of their slopes. Section 4.1.2 has
# the first set. Design A, in section 5.3, depends on whether the model has one field or two.
INFORMED = {"tau": (4.57, 0.51, 1.47), "kappa": (-4.75, 1.06, 2.93)}
DESIGN_A = {
    1: dict.fromkeys(INFORMED, (0.0, 10.0, 2.0)),
    2: dict.fromkeys(INFORMED, (0.0, 2.5, 2.0)),
}
ACCIDENT_PRIORS = {
    "beta": Prior("Normal", (0.0, 1000**0.5)),
    "field_tau": Prior("LogNormal", (0.0, 2.5**0.5)),
    "field_kappa": Prior("LogNormal", (0.0, 2.5**0.5)),
}
ACCIDENT_SLOPES = {
    "field_tau_slope": Prior("Normal", (0.0, 1.5**0.5)),
    "field_kappa_slope": Prior("Normal", (0.0, 1.5**0.5)),
}


@also_spelled(year="time")
def rutting_i(
    formula: str,
    data: pd.DataFrame,
    *,
    position: str,
    time: str,
    road: str | None = None,
    nonstationary: str | Sequence[str] | None = None,
    mesh_step: float | None = None,
    margin: float | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Rutting with a new pattern along the road in every year (Vedvik 2021, model I).

        y(s, year) = xᵀβ + γ_year + ξ_year(s) + ε,   γ ~ N(0, year_sd²),   ε ~ N(0, sigma²)

    The ξ are independent copies of one Matérn field. The posterior has `beta`, `sigma`, `year_sd`,
    `year_effect` (γ), `field` (ξ) and `field_sd` in the units of the response, and `field_range`
    in those of `position`.

    Parameters
    ----------
    formula : str
        The yearly change and any fixed effects, such as "rutting ~ 1".
    data : pandas.DataFrame
        One row for each segment and year. A blank response is predicted.
    position : str
        The column of distances along the road. Segments may be uneven, and may have gaps.
    time : str
        The column of years. `year` is another spelling.
    road : str, optional
        The column that tells roads apart. They share the parameters and γ.
    nonstationary : str or list of str, optional
        One or more columns, such as traffic, in which log range and log sd are linear. This adds
        `field_range_slope` and `field_sd_slope`; range and sd are then those at the minima.
    mesh_step : float, optional
        The distance between the field's nodes. By default, one to three segments.
    margin : float, optional
        How far the mesh runs on past each end of a road. By default it is four times the longest
        road, or the thesis's 500 m with the thesis's priors.
    priors : dict or str, optional
        A dict by name, or "paper": the thesis's priors on τ and κ, which are for metres,
        millimetres and vehicles a day. "design_a" gives its vague ones, centred on zero.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Vedvik, E. (2021). Spatial non-stationary models for pavement deterioration and traffic
    accidents. Master's thesis, Norwegian University of Science and Technology.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.simulated_rutting(segments=100)
    >>> model = sz.models.rutting_i("rutting ~ 1", table, position="position", time="year")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    data = as_table(data)
    priors, paper = _rutting_priors(priors, ["field"], data, nonstationary)
    mesh = _mesh_options(mesh_step, margin, priors)
    yearly = RoadMatern(position, road=road, year=time, nonstationary=nonstationary, **mesh)
    model = compose(
        formula,
        data,
        terms=[yearly, IID(time, "year")],
        priors=choose_priors(priors, paper | {"year_sd": PAPER_PRECISION}),
        title="Rutting I, non-stationary" if nonstationary else "Rutting I, stationary",
    )
    warn_of_depths(composed_of(model), position, time, road)
    return model


@also_spelled(year="time")
def rutting_ii(
    formula: str,
    data: pd.DataFrame,
    *,
    position: str,
    time: str,
    road: str | None = None,
    nonstationary: str | Sequence[str] | None = None,
    mesh_step: float | None = None,
    margin: float | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Rutting with a lasting pattern, the pavement stress (Vedvik 2021, model II).

        y(s, year) = xᵀβ + ξ_year(s) + ω(s) + ε,   ε ~ N(0, sigma²)

    The ξ are independent copies of one Matérn field, and ω is another, the same in every year.
    The posterior has `beta`, `sigma`, `field` (ξ), `stress` (ω), `field_sd` and `stress_sd` in the
    units of the response, and `field_range` and `stress_range` in those of `position`.

    Parameters
    ----------
    formula : str
        The yearly change and any fixed effects, such as "rutting ~ 1".
    data : pandas.DataFrame
        One row for each segment and year. A blank response is predicted.
    position : str
        The column of distances along the road. Segments may be uneven, and may have gaps.
    time : str
        The column of years. It takes two or more to tell ω from ξ. `year` is another spelling.
    road : str, optional
        The column that tells roads apart. They share the parameters.
    nonstationary : str or list of str, optional
        One or more columns, such as traffic, in which both fields' log range and log sd are linear.
        Each gains a `_slope`; ranges and sds are then those at the minima.
    mesh_step : float, optional
        The distance between the fields' nodes. By default, one to three segments.
    margin : float, optional
        How far the mesh runs on past each end of a road. By default it is four times the longest
        road, or the thesis's 500 m with the thesis's priors.
    priors : dict or str, optional
        A dict by name, or "paper": the thesis's priors on τ and κ, which are for metres,
        millimetres and vehicles a day. "design_a" gives its vague ones, centred on zero.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Vedvik, E. (2021). Spatial non-stationary models for pavement deterioration and traffic
    accidents. Master's thesis, Norwegian University of Science and Technology.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.simulated_rutting(model="ii", segments=100)
    >>> model = sz.models.rutting_ii("rutting ~ 1", table, position="position", time="year")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    data = as_table(data)
    if label_column(data, time).nunique() == 1:
        warn(f"Column {time!r} has one year, so only the priors tell `stress` from `field`.")
    priors, paper = _rutting_priors(priors, ["field", "stress"], data, nonstationary)
    mesh = _mesh_options(mesh_step, margin, priors)
    yearly = RoadMatern(position, road=road, year=time, nonstationary=nonstationary, **mesh)
    model = compose(
        formula,
        data,
        terms=[yearly, replace(yearly, name="stress", lasting=True)],
        priors=choose_priors(priors, paper),
        title="Rutting II, non-stationary" if nonstationary else "Rutting II, stationary",
    )
    warn_of_depths(composed_of(model), position, time, road)
    return model


def _rutting_priors(
    priors: Any, fields: list[str], data: pd.DataFrame, nonstationary: Any
) -> tuple[Any, dict[str, Prior]]:
    """The user's choice with "paper" in place of "design_a", and what "paper" then stands for."""
    layers = list(priors) if isinstance(priors, tuple | list) else [priors]
    is_vague = [isinstance(layer, str) and layer == "design_a" for layer in layers]
    layers = ["paper" if vague else layer for layer, vague in zip(layers, is_vague, strict=True)]
    if not wants_paper(layers):
        return layers, {}
    paper = {"beta": Prior("Normal", (0.0, 1000**0.5)), "sigma": PAPER_PRECISION}
    units = np.array([_traffic_unit(data, name) for name in covariate_names(nonstationary)])
    numbers = DESIGN_A[len(fields)] if any(is_vague) else INFORMED
    for field, (part, (mean, variance, of_slope)) in product(fields, numbers.items()):
        paper[f"{field}_{part}"] = Prior("LogNormal", (mean, variance**0.5))
        if len(units):
            paper[f"{field}_{part}_slope"] = Prior("Normal", (0.0, of_slope**0.5 / units))
    return layers, paper


def _mesh_options(step: float | None, margin: float | None, priors: Any) -> dict[str, Any]:
    if margin is None and wants_paper(priors):
        margin = PAPER_MARGIN
    return {"mesh_step": step, "margin": margin}


def _traffic_unit(data: pd.DataFrame, name: str) -> float:
    if np.any(numeric_column(data, name) >= 100):
        return PAPER_TRAFFIC
    warn(
        f"Column {name!r} is too small to be vehicles a day, so the paper's priors for the slopes "
        "take it to be in ten-thousands already. The default priors suit any units."
    )
    return 1.0


def accidents(
    formula: str,
    data: pd.DataFrame,
    *,
    position: str,
    road: str | None = None,
    nonstationary: str | Sequence[str] | None = None,
    mesh_step: float | None = None,
    margin: float | None = None,
    priors: Priors = None,
) -> pm.Model:
    """Any accident or none, on each segment of a road (Vedvik 2021, section 4.2).

        y(s) ~ Bernoulli(p(s)),   logit p(s) = xᵀβ + ξ(s)

    ξ is a Matérn field. The posterior has `beta`, `field` (ξ) and `field_sd` on the logit scale,
    and `field_range` in the units of `position`. A few dozen events say little about the range.

    Parameters
    ----------
    formula : str
        The 0/1 response and any fixed effects, such as "accident ~ 1". If the segments differ in
        length, add "log(length)".
    data : pandas.DataFrame
        One row for each segment. A blank response is predicted.
    position : str
        The column of distances along the road. Segments may be uneven, and may have gaps.
    road : str, optional
        The column that tells roads apart. They share the parameters.
    nonstationary : str or list of str, optional
        One or more columns, such as curvature, in which log range and log sd are linear. This adds
        `field_range_slope` and `field_sd_slope`; range and sd are then those at the minima.
    mesh_step : float, optional
        The distance between the field's nodes. By default, one to three segments.
    margin : float, optional
        How far the mesh runs on past each end of a road. By default it is four times the longest
        road, or the thesis's 500 m with the thesis's priors.
    priors : dict or str, optional
        A dict by name, or "paper": the first stage of the thesis, with log τ and log κ N(0, 2.5)
        and their slopes N(0, 1.5), for metres and a curvature of 100 / radius.

    Returns
    -------
    pymc.Model
        The model, ready for `sz.sample`.

    References
    ----------
    Vedvik, E. (2021). Spatial non-stationary models for pavement deterioration and traffic
    accidents. Master's thesis, Norwegian University of Science and Technology.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.simulated_accidents(segments=100, beta=-1)
    >>> model = sz.models.accidents("accident ~ 1", table, position="position")
    >>> idata = sz.sample(model)  # doctest: +SKIP
    """
    mesh = _mesh_options(mesh_step, margin, priors)
    return compose(
        formula,
        data,
        terms=[RoadMatern(position, road=road, nonstationary=nonstationary, **mesh)],
        family="bernoulli",
        priors=choose_priors(
            priors, ACCIDENT_PRIORS | ACCIDENT_SLOPES if nonstationary else ACCIDENT_PRIORS
        ),
        title="Accidents, non-stationary" if nonstationary else "Accidents, stationary",
    )
