"""Whether each segment of a road has had an accident."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm

from spatialzoo.models.composer import compose
from spatialzoo.priors.hyperpriors.parameters import choose_priors
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.terms.road import RoadMatern

PAPER = {
    "beta": Prior("Normal", (0.0, 1000**0.5)),
    "field_tau": Prior("LogNormal", (0.0, 2.5**0.5)),
    "field_kappa": Prior("LogNormal", (0.0, 2.5**0.5)),
}
PAPER_SLOPES = {
    "field_tau_slope": Prior("Normal", (0.0, 1.5**0.5)),
    "field_kappa_slope": Prior("Normal", (0.0, 1.5**0.5)),
}


def accidents(
    formula: str,
    data: pd.DataFrame,
    *,
    position: str,
    road: str | None = None,
    nonstationary: str | Sequence[str] | None = None,
    mesh_step: float | None = None,
    priors: Any = None,
) -> pm.Model:
    """Any accident or none, on each segment of a road (Vedvik 2021, section 4.2).

        y(s) ~ Bernoulli(p(s)),   logit p(s) = xᵀβ + ξ(s)

    ξ is a Matérn field. The posterior has `beta`, `field` (ξ) and `field_sd` on the logit scale,
    and `field_range` in the units of `position`. A few dozen events say little about the range.

    Parameters
    ----------
    formula
        The 0/1 response and any fixed effects, such as "accident ~ 1". If the segments differ in
        length, add "log(length)".
    data
        One row for each segment. A blank response is predicted.
    position
        The column of distances along the road. Segments may be uneven, and may have gaps.
    road
        The column that tells roads apart. They share the parameters.
    nonstationary
        One or more columns, such as curvature, in which log range and log sd are linear. This adds
        `field_range_slope` and `field_sd_slope`; range and sd are then those at the minima.
    mesh_step
        The distance between the field's nodes. By default, one to three segments.
    priors
        A dict by name, or "paper": the first stage of the thesis, with log τ and log κ N(0, 2.5)
        and their slopes N(0, 1.5), for metres and a curvature of 100 / radius.
    """
    return compose(
        formula,
        data,
        terms=[RoadMatern(position, road=road, nonstationary=nonstationary, mesh_step=mesh_step)],
        family="bernoulli",
        priors=choose_priors(priors, PAPER | PAPER_SLOPES if nonstationary else PAPER),
        title="Accidents, non-stationary" if nonstationary else "Accidents, stationary",
    )
