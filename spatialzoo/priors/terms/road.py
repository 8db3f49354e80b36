"""A Matérn field along roads, as in Vedvik (2021, chapter 4)."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.columns import label_column, numeric_column, refuse_rows
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.line_meshing import LONGEST_GAP, MOST_NODES, default_margin
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.geometry.road_mesh import RoadMesh
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.precisions.spde import (
    Spde,
    coarse_mesh_caution,
    declare_matern,
    default_range,
)
from spatialzoo.priors.terms.groups import level_numbers, levels, unseen_levels
from spatialzoo.priors.terms.options import TermWithTime
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Picture,
    Ranking,
    matern_description,
    nonstationary_pictures,
)
from spatialzoo.priors.terms.term import Field, Term
from spatialzoo.structure import Cautions, Values
from spatialzoo.values import uncoded

SEGMENTS_WITH_OWN_NODE = 1500  # with more, the default mesh has a node for every two or three
MOST_ROADS = 4  # with pictures in a report
STRAY_SHARE = 0.1  # of the rows of a usual survey; a label with fewer is a slip, not a survey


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
        rows = _located(self, data, roads)
        _warn_of_slips(self, data, rows)
        spacing, segments = _survey_layout(self, data, rows)
        sites = rows.groupby(level=[0, 1]).mean()
        along = _by_road(sites)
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
        _check_covariates(rows, sites)
        mesh = RoadMesh(along, np.array([each[0] for each in along]), step, gap, margin)
        spde = Spde(mesh.mass(), mesh.stiffness(), 1)
        local = declare_matern(parameters, self.name, spde, default_range(spacing, extent), rows)
        years = None if self.lasting or self.year is None else levels(data, self.year)
        return [RoadField(self, roads, years, sites, mesh, spde, local, spacing)]

    def refuse_slips(self, data: pd.DataFrame) -> None:
        _refuse_stray_years(self, data)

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

    def plain_pictures(self, context: Context) -> list[Picture]:
        if len(context.responses) > 1:
            return super().plain_pictures(context)
        level = context.usual_level[0] if context.threshold is None else context.threshold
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
            caption = f"The probability that the mean is above {level:.3g}{where}."
            pictures.append(Picture(caption, "plot_stretches", own | {"threshold": level}))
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


def _refuse_stray_years(
    term: RoadMatern, table: pd.DataFrame, fitted: pd.Index | None = None
) -> None:
    """Surveys may have names, but a little text among years would pass for one more survey."""
    if term.year is None:
        return
    labels = label_column(table, term.year).astype(str)
    is_text, rows = np.isnan(_as_numbers(labels)), labels.map(labels.value_counts()).to_numpy(float)
    if is_text.mean() < 0.5 and (usual := np.median(rows[~is_text])) > 1:
        stray = is_text & (rows <= max(1, STRAY_SHARE * usual))
        if fitted is not None:
            stray &= level_numbers(fitted, table, term.year) < 0
        remedy = f"It has {listing(labels[stray].unique(), 3)} among numbers. Give the year alone."
        refuse_rows(table, stray, f"Column {term.year!r} is not a year", remedy)


def covariate_names(nonstationary: Any) -> tuple[str, ...]:
    """The columns that a `nonstationary` argument names."""
    names = [nonstationary] if isinstance(nonstationary, str) else nonstationary
    if names is None:
        return ()
    if not isinstance(names, list | tuple) or len(set(map(str, names))) < len(names):
        raise InputError(
            f"nonstationary={nonstationary!r} must be the name of a column, such as 'aadt', or a "
            "list of different names."
        )
    return tuple(names)


def _length(argument: str, given: Any, default: float) -> float:
    if given is None:
        return float(default)
    if not (isinstance(given, Real) and 0 < float(given) < np.inf):
        raise InputError(f"{argument}={given!r} must be a positive distance along the road.")
    return float(given)


def _lines(term: RoadMatern, table: pd.DataFrame, roads: pd.Index) -> np.ndarray:
    """The number of each row's road, or −1 for a new one."""
    if term.road is None:
        return np.zeros(len(table), int)
    return level_numbers(roads, table, term.road)


def _located(term: RoadMatern, table: pd.DataFrame, roads: pd.Index) -> pd.DataFrame:
    """Each row's covariates, indexed by the number of its road and by its position."""
    place = [_lines(term, table, roads), numeric_column(table, term.position)]
    covariates = {name: numeric_column(table, name) for name in covariate_names(term.nonstationary)}
    return pd.DataFrame(covariates, pd.MultiIndex.from_arrays(place), dtype=float)


def _warn_of_slips(term: RoadMatern, data: pd.DataFrame, rows: pd.DataFrame) -> None:
    line, along = (rows.index.get_level_values(k).to_numpy() for k in (0, 1))
    for road in np.split(np.argsort(line, kind="stable"), np.bincount(line).cumsum()[:-1]):
        warn_of_strays(data.iloc[road, :0], along[road], f"Column {term.position!r} is")
    if term.year is not None and not term.lasting:
        years = _as_numbers(label_column(data, term.year))
        if np.isfinite(years).all():
            warn_of_strays(data, years, f"Column {term.year!r} is", least_extent=1)


def _as_numbers(labels: pd.Series | pd.Index) -> np.ndarray:
    """NaN for a label that is no number."""
    return np.asarray(pd.to_numeric(labels.astype(str), errors="coerce"), float)


def _by_road(sites: pd.DataFrame) -> list[np.ndarray]:
    line, along = (sites.index.get_level_values(k).to_numpy() for k in (0, 1))
    return np.split(along, np.flatnonzero(np.diff(line)) + 1)


def _survey_layout(term: RoadMatern, data: pd.DataFrame, rows: pd.DataFrame) -> tuple[float, int]:
    """The usual spacing and the number of segments. Surveys need not line up with each other."""
    places = rows.index.to_frame(index=False, name=["line", "along"])
    places["survey"] = 0 if term.year is None else label_column(data, term.year).factorize()[0]
    for surveys in (places, places.assign(survey=0)):
        distinct = surveys.drop_duplicates().sort_values("along")
        steps = distinct.groupby(["line", "survey"])["along"].diff()
        steps = steps[steps > 1e-12 * places["along"].abs().max()]
        if len(steps):
            counts = distinct.groupby(["line", "survey"]).size()
            return float(steps.median()), int(counts.groupby("line").max().sum())
    raise InputError(f"Column {term.position!r} needs two different positions on some road.")


def _check_covariates(rows: pd.DataFrame, sites: pd.DataFrame) -> None:
    for name in rows:
        rounding = 1e-12 * rows[name].abs().max()
        if np.ptp(sites[name]) <= rounding:
            raise InputError(
                f"Column {name!r} is the same all along the road, so range and sd cannot vary "
                "with it. Remove it from `nonstationary`."
            )
        change = (rows[name] - rows[name].groupby(level=[0, 1]).transform("mean")).abs().max()
        if change > rounding:
            warn(
                f"Column {name!r} differs between the rows of one position, by up to {change:.3g} "
                "from their mean. Range and sd follow that mean in every year. To choose for "
                "yourself, give `nonstationary` a column with one value for each position."
            )
    centred = sites - sites.mean()
    if sites.shape[1] > 1 and np.linalg.matrix_rank(centred / centred.std(), 1e-8) < sites.shape[1]:
        raise InputError(
            f"The columns {listing(sites.columns)} are collinear. Remove one from `nonstationary`."
        )


@dataclass(eq=False)
class RoadField(Field):
    """The values at the nodes, for one year after another."""

    term: RoadMatern
    roads: pd.Index
    years: pd.Index | None
    sites: pd.DataFrame  # the covariates, by the number of the road and by position
    mesh: RoadMesh
    spde: Spde
    local: Callable[[Values, np.ndarray], tuple[Array, Array]]  # κ and τ, from the covariates
    spacing: float  # of the segments

    def __post_init__(self) -> None:
        self.name = self.term.name
        self.axes = {} if self.years is None else {str(self.term.year): self.years}
        self.axes["node"] = pd.RangeIndex(len(self.mesh))
        self._copies = None if self.years is None else Precision.identity(len(self.years))

    @cached_property
    def covariates(self) -> np.ndarray:
        """At the nodes: interpolated between the sites, and constant past a road's ends."""
        mesh, known = self.mesh, self.sites.to_numpy()
        at_nodes, first = np.empty((len(mesh), known.shape[1])), 0
        ends = np.searchsorted(mesh.line, np.arange(len(self.roads) + 1))
        for along, start, end in zip(mesh.sites, ends, ends[1:], strict=False):
            for k, values in enumerate(known[first : first + len(along)].T):
                at_nodes[start:end, k] = np.interp(mesh.positions[start:end], along, values)
            first += len(along)
        return at_nodes

    def precision(self, values: Values) -> Precision:
        one = self.spde.precision(*self.local(values, self.covariates))
        return one if self._copies is None else self._copies.kron(one)

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        along, road = (
            numeric_column(table, self.term.position),
            _lines(self.term, table, self.roads),
        )
        return nearest_neighbours(along + 10 * np.ptp(along) * road)  # roads lie far apart

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        along = numeric_column(table, self.term.position)
        weights = self.mesh.projector(along, _lines(self.term, table, self.roads))
        if self.years is None:
            return weights
        copy = level_numbers(self.years, table, str(self.term.year))
        columns = weights.indices + len(self.mesh) * np.repeat(copy, np.diff(weights.indptr))
        return sparse.csr_array((weights.data, columns, weights.indptr), (len(table), self.size))

    def covering(self, table: pd.DataFrame) -> Field:
        years = None if self.years is None else levels(table, str(self.term.year))
        self._warn_of_far_years(table)
        beyond = self._is_beyond(table)
        return self._reaching(table[beyond], years) if beyond.any() else replace(self, years=years)

    def _warn_of_far_years(self, table: pd.DataFrame) -> None:
        if self.years is not None:
            name = str(self.term.year)
            new, fitted = _as_numbers(label_column(table, name)), _as_numbers(self.years)
            if np.isfinite(np.r_[new, fitted]).all():
                warn_if_far(table, new, fitted, f"Column {name!r} is", least_extent=1)

    def _is_beyond(self, table: pd.DataFrame) -> np.ndarray:
        """Whether each row lies on a new road, or away from the even nodes."""
        line, along = (
            _lines(self.term, table, self.roads),
            numeric_column(table, self.term.position),
        )
        return (line < 0) | ~self.mesh.resolves(along, np.maximum(line, 0))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        if self.years is not None:  # or else no year is read
            _refuse_stray_years(self.term, table, self.years)
        self._warn_of_far_years(table)
        years, beyond = self.years, self._is_beyond(table)
        if years is not None:
            years = _with_unseen(years, table, str(self.term.year))
        if not beyond.any():
            same = years is self.years
            return None if same else (replace(self, years=years), np.arange(self.size))

        larger = self._reaching(table[beyond], years)
        # The long elements are too coarse to predict from, so their values are set aside.
        copies = np.arange(self.size // len(self.mesh))[:, None]
        kept = np.tile(self.mesh.even, len(copies))
        old = np.empty(self.size, int)
        old[kept] = (len(larger.mesh) * copies + larger.mesh.places_of(self.mesh)).ravel()
        old[~kept] = larger.size + np.arange((~kept).sum())
        return _WithSpares(larger, int((~kept).sum())), old

    def _reaching(self, table: pd.DataFrame, years: pd.Index | None) -> "RoadField":
        term, old, roads = self.term, self.mesh, self.roads
        if term.road is not None:
            roads = _with_unseen(roads, table, term.road)
        sites = pd.concat([self.sites, _located(term, table, roads)]).groupby(level=[0, 1]).mean()
        along = _by_road(sites)
        origins = np.r_[old.origins, [each[0] for each in along[len(old.origins) :]]]
        if max(np.abs(each - at).max() for each, at in zip(along, origins, strict=True)) > (
            MOST_NODES * old.step
        ):
            raise InputError(
                f"Column {term.position!r} reaches over {MOST_NODES:,} mesh steps from the start "
                "of its road. Check its units."
            )
        on_old_road = table[_lines(term, table, self.roads) >= 0]
        if len(on_old_road):
            new = numeric_column(on_old_road, term.position)
            warn_if_far(on_old_road, new, np.concatenate(old.sites), f"Column {term.position!r} is")
        mesh = RoadMesh(along, origins, old.step, old.gap, old.margin)
        spde = Spde(mesh.mass(), mesh.stiffness(), 1)
        return replace(self, roads=roads, years=years, sites=sites, mesh=mesh, spde=spde)

    def coordinates(self) -> dict[str, tuple[str, Any]]:
        road = {} if self.term.road is None else {"node_road": ("node", self.roads[self.mesh.line])}
        return {"node_position": ("node", self.mesh.positions)} | road

    def cautions(self, values: Values) -> Cautions:
        mesh = self.mesh
        ranges = self.spde.range_and_sd(*self.local(values, self.covariates))[0]
        ranges = np.broadcast_to(ranges, len(mesh))
        shortest = ranges[mesh.even].min()
        remedy = f"Pass a `mesh_step` of {shortest / 3:.2g} or less."
        if shortest < self.spacing:
            remedy = (
                f"That is shorter than a segment, so a `mesh_step` under {self.spacing:.2g} will "
                "hardly help: there the field acts as noise, and its range and sd mean little."
            )
        coarse = coarse_mesh_caution(self.name, shortest, np.array([mesh.step]), remedy)
        found: Cautions = {"coarse_mesh": coarse, "thin_margin": []}
        ends = np.flatnonzero(np.diff(mesh.line, prepend=-1) | np.diff(mesh.line, append=-1))
        outermost = np.concatenate([along[[0, -1]] for along in mesh.sites])
        ratio = np.min(np.abs(mesh.positions[ends] - outermost) / ranges[ends])
        if ratio < 1:
            found["thin_margin"].append(
                f"The mesh's margin is too thin for {self.name!r}: it is only {ratio:.2g} times "
                "the fitted range, which inflates the variance near the ends of the road. Give "
                f"`RoadMatern` a wider `margin`, or '{self.name}_range' a tighter prior."
            )
        return found


def _with_unseen(known: pd.Index, table: pd.DataFrame, name: str) -> pd.Index:
    new = unseen_levels(known, table, name)
    return known.append(new) if len(new) else known


class _WithSpares(Field):
    """A field followed by independent values that no row reads."""

    def __init__(self, field: Field, spares: int) -> None:
        self.name, self.axes = field.name, {"value": pd.RangeIndex(field.size + spares)}
        self._field, self._ones = field, np.ones(spares)
        self._whole: Pattern | None = None

    def precision(self, values: Values) -> Precision:
        inner = self._field.precision(values)
        if self._whole is None:
            pattern = inner.matrix.pattern
            self._whole = Pattern(self.size, pattern.rows, pattern.columns)
        # Patterns run column by column, so the spares' diagonal comes last.
        stacked = am.concatenate([inner.matrix.values, self._ones])
        return Precision(Symmetric(self._whole, stacked), inner.log_det)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        weights = self._field.projector(table)
        weights.resize((len(table), self.size))
        return weights
