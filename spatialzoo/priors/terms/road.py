"""A Matérn field along roads, as in Vedvik (2021, chapter 4)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.errors import InputError
from spatialzoo.geometry.line_meshing import LONGEST_GAP, MOST_NODES, default_margin
from spatialzoo.geometry.road_mesh import RoadMesh
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.spde import (
    Spde,
    declare_matern,
    default_range,
)
from spatialzoo.priors.terms.groups import levels
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
    Ranking,
    matern_description,
    nonstationary_pictures,
)
from spatialzoo.priors.terms.road_field import RoadField
from spatialzoo.priors.terms.road_rows import (
    by_road,
    check_covariates,
    covariate_names,
    located,
    refuse_stray_years,
    survey_layout,
    warn_of_slips,
)
from spatialzoo.priors.terms.term import Field, Term
from spatialzoo.values import uncoded

SEGMENTS_WITH_OWN_NODE = 1500  # with more, the default mesh has a node for every two or three
MOST_ROADS = 4  # with pictures in a report


@dataclass(frozen=True)
class RoadMatern(TermWithTime):
    """A Matérn field of smoothness 3/2 along roads, which are independent and share parameters.

        Q = T (K²C + G) C⁻¹ (K²C + G) T,   range = √12 / κ,   sd = 1 / (2 κ^1.5 τ)

    Reported are `<name>` at the nodes, `<name>_range` in the units of `position`, `<name>_sd` in
    those of the linear predictor, `<name>_kappa` and `<name>_tau`.

    Parameters
    ----------
    position : str
        The column of distances along the road.
    by : str, optional
        A numeric column that multiplies it, which makes it a varying slope.
    replicate : str, optional
        A column whose every value has an independent copy, with the same parameters.
    time : str, optional
        A column of whole numbers or dates. The term then gives an autoregression's innovations.
    order : int
        That autoregression's order, 1 or 2.
    stationary : bool
        Whether an autoregression of order 1 starts in equilibrium, and not from one innovation.
    road : str, optional
        The column that tells roads apart, if there are several.
    year : str, optional
        The column that tells surveys apart. Each has its own independent copy of the field.
    lasting : bool
        Keep one field for all the years.
    nonstationary : str or sequence of str, optional
        One or more columns in which log range and log sd are linear. Range and sd are then those
        at the columns' minima, and each has a `_slope`. A column that differs between the rows of
        one position is averaged over them, with a warning.
    mesh_step : float, optional
        The distance between nodes. By default it is the usual spacing of the segments: twice
        that if there are over 1,500, and three times if over 3,000.
    margin : float, optional
        How far the mesh runs on past each road's ends: by default, four times the longest road.
    name : str
        The field's name in the posterior.

    References
    ----------
    Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields and
    Gaussian Markov random fields. Journal of the Royal Statistical Society B 73, 423-498.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> yearly = sz.priors.RoadMatern("chainage", road="road", year="year")
    """

    position: str
    _: KW_ONLY
    road: str | None = None
    year: str | None = None
    lasting: bool = False
    nonstationary: str | Sequence[str] | None = None
    mesh_step: float | None = None
    margin: float | None = None
    name: str = "field"

    column_options = ("position", "road", "year", "nonstationary")

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        roads = levels(data, self.road) if self.road is not None else pd.Index([0])
        rows = located(self, data, roads)
        warn_of_slips(self, data, rows)
        spacing, segments = survey_layout(self, data, rows)
        sites = rows.groupby(level=[0, 1]).mean()
        along = by_road(sites)
        extent = max(np.ptp(positions) for positions in along)
        stride = min(-(-segments // SEGMENTS_WITH_OWN_NODE), 3)
        step = _length("mesh_step", self.mesh_step, stride * spacing)
        margin = _length("margin", self.margin, default_margin(extent, spacing))
        gap = LONGEST_GAP * spacing
        if sum(np.minimum(np.diff(each), gap).sum() for each in along) > MOST_NODES * step:
            raise InputError(
                f"mesh_step={step:g} needs over {MOST_NODES:,} nodes. Give it in the units of "
                f"{self.position!r}, in which the segments are about {spacing:g} apart."
            )
        check_covariates(rows, sites)
        mesh = RoadMesh(along, np.array([each[0] for each in along]), step, gap, margin)
        spde = Spde(mesh.mass(), mesh.stiffness(), 1)
        local = declare_matern(parameters, self.name, spde, default_range(spacing, extent), rows)
        years = None if self.lasting or self.year is None else levels(data, self.year)
        return [RoadField(self, roads, years, sites, mesh, spde, local, spacing)]

    def refuse_slips(self, data: pd.DataFrame) -> None:
        refuse_stray_years(self, data)

    def resolved(self, fields: Sequence[Field]) -> Term:
        factors = (factor for field in fields for factor in field.factors)
        mesh = next(f.mesh for f in factors if isinstance(f, RoadField) and f.name == self.name)
        return replace(self, mesh_step=mesh.step, margin=mesh.margin)

    def plain_description(self, context: Context) -> Description:
        words = f"“{self.name}” is a Matérn field along “{self.position}”"
        words += f", apart for each “{self.road}”" if self.road else ""
        if self.year:
            words += f", and {'the same' if self.lasting else 'new'} in every “{self.year}”"
        return matern_description(f"{words}.", self.name, covariate_names(self.nonstationary))

    def plain_layout(self, context: Context) -> Layout:
        return Layout(position=self.position, road=self.road, time=self.year)

    def plain_pictures(self, context: Context) -> list[Picture]:
        if len(context.responses) > 1:
            return super().plain_pictures(context)
        roads = [None] if self.road is None else list(levels(context.data, self.road))
        pictures = []
        for number, road in enumerate(roads[:MOST_ROADS], 1):
            where = "" if road is None else f" on {road} (road {number} of {len(roads)})"
            own = {"road": road}
            if self.lasting:
                pictures.append(Picture(f"The lasting field{where}.", "plot_pavement_stress", own))
            elif self.year and uncoded(context.data[self.year]).dtype.kind in "iuf":
                caption = f"The forecast for the next year{where}."
                pictures.append(Picture(caption, "plot_road_forecast", own))
        return pictures + nonstationary_pictures(self.name, covariate_names(self.nonstationary))

    def plain_ranking(self, context: Context) -> Ranking | None:
        if len(context.responses) > 1:
            return None
        level, source = context.usual_level[0], f", {context.usual_level[1]} of the data"
        if context.threshold is not None:
            level, source = context.threshold, ""
        words = f"Exceedance is the probability that a segment's mean is above {level:g}{source}."
        words += " It is for the newest year." * (self.year is not None)
        options = {"threshold": level}
        return Ranking("Segments to inspect", words, "rank_stretches", options, _as_segments, 1)


def _as_segments(stretches: pd.DataFrame) -> pd.DataFrame:
    return stretches.drop(columns=["end", "segments"]).rename(columns={"start": "position"})


def _length(argument: str, given: Any, default: float) -> float:
    if given is None:
        return float(default)
    if not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise InputError(f"{argument}={given!r} must be a positive distance along the road.")
    return float(given)
