"""A Matérn field in time, in the CAR and SAR forms of Abrash and Tebäck (2024)."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as argument

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.aliases import also_spelled
from spatialzoo.columns import TimeScale, refuse_rows, time_scale
from spatialzoo.errors import InputError, require_choice, warn
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.geometry.nearest import nearest_neighbours
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.geometry.time_nodes import filled, spaced, usual_step
from spatialzoo.precision import Precision
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.spde import (
    Spde,
    StationarySpde,
    around,
    coarse_mesh_caution,
    default_range,
)
from spatialzoo.priors.terms.options import TermWithOptions
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Layout,
    Picture,
    tex,
    values_picture,
)
from spatialzoo.priors.terms.term import Field, time_labels
from spatialzoo.structure import Cautions, Values

FURTHEST_FORECAST = 100_000  # steps
# In steps. A much shorter element would cost accuracy, so a time so near a node is interpolated.
CLOSEST_NODES = {"car": 1e-6, "sar": 1 / 20}


@also_spelled(field="kind")
@dataclass(frozen=True)
class Series(TermWithOptions):
    """A stationary trend over the column `time`, of numbers or dates, which may be irregular.

        "car":  Q = τ K             the Matérn of smoothness 1/2: rough, like an AR(1)
        "sar":  Q = τ K C⁻¹ K       close to that of smoothness 3/2: smooth, like an AR(2)

    The nodes are the times in the data, with gaps filled at the usual step. With `reflecting`, as
    in the paper, K = κ²C + G, where C holds the time that each node stands for, and the variance
    doubles towards the table's first and last times. `unit_mass` reflects too, and sets C = I.
    Otherwise K and C are the counterparts of these that give every node the same variance.

    Reported are `field`, `tau`, `kappa2`, `field_range` in the units of time (days, for dates) and
    `field_sd` in those of the linear predictor. Priors go on the last two, or on `tau` and `kappa2`
    if either is given one. Another `name` replaces "field" in these names, and goes in front of the
    others, as in `<name>_tau`.

    Parameters
    ----------
    time : str
        The column of numbers or dates. It is the field's own axis, and not an autoregression's.
    kind : str
        "car" or "sar".
    unit_mass : bool
        Set C = I.
    by : str, optional
        A numeric column that multiplies it, which makes it a varying slope.
    replicate : str, optional
        A column whose every value has an independent copy, with the same parameters.
    reflecting : bool
        Give the field the paper's ends.
    name : str
        The stem of its variables.

    References
    ----------
    Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields and
    Gaussian Markov random fields. Journal of the Royal Statistical Society B 73, 423-498.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> trends = sz.priors.Series("date", "sar", replicate="station")
    """

    time: str
    kind: str = "car"
    unit_mass: bool = False
    reflecting: bool = argument(default=False, kw_only=True, metadata={"in_older_files": True})
    name: str = argument(default="field", kw_only=True)

    column_options = ("time",)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        require_choice("field", self.kind, ("car", "sar"))
        clock = time_scale(data, self.time)
        times = np.unique(at_rows := clock.read(data))
        if len(times) < 2:
            raise InputError(
                f"Column {self.time!r} needs at least two different times with a response."
            )
        warn_of_strays(data, at_rows, f"Column {self.time!r} is")
        form = _ReflectingField if self.reflecting or self.unit_mass else _StationaryField
        field = form(self, clock, *form.nodes_and_step(self, times))
        _declare(parameters, field, default_range(field.step, np.ptp(times)))
        return [field]

    def plain_fields(
        self, data: pd.DataFrame, observed: np.ndarray, parameters: Parameters
    ) -> Sequence[Field]:
        """The paper's ends reflect at the table's first and last times, blank or not."""
        reflects = self.reflecting or self.unit_mass
        return super().plain_fields(data, observed | reflects, parameters)

    def plain_description(self, context: Context) -> Description:
        rough, name = self.kind == "car", self.name
        words = f"“{name}” is a {'rough' if rough else 'smooth'} trend over “{self.time}”."
        if not (self.reflecting or self.unit_mass):
            smoothness = "1/2" if rough else "close to 3/2"
            return Description(
                f"{words} It is stationary, with a Matérn covariance of smoothness {smoothness}.",
                f"cov(f(s), f(t)) = {name}_sd² ρ(|t − s| / {name}_range)",
                rf"\operatorname{{cov}}(f(s), f(t)) = {tex(f'{name}_sd')}^2 "
                rf"\rho(|t - s| / {tex(f'{name}_range')})",
            )
        matrix = "κ²C + G" if rough else "κ⁴C + 2κ²G + G C⁻¹ G"
        latex = r"\kappa^2 C + G" if rough else r"\kappa^4 C + 2 \kappa^2 G + G C^{-1} G"
        return Description(
            f"{words} C and G are the mass and stiffness matrices.",
            f"{name} ~ N(0, Q⁻¹),   Q = τ ({matrix})",
            rf"{tex(name)} \sim N(0, Q^{{-1}}), \quad Q = \tau ({latex})",
        )

    def plain_layout(self, context: Context) -> Layout:
        return Layout(time=self.time)

    def plain_pictures(self, context: Context) -> list[Picture]:
        if len(context.responses) > 1:
            return [values_picture(field, along_axis=True) for field in context.fields]
        caption = f"The data, the mean and a new observation over “{self.time}”."
        return [Picture(caption, "plot_series", {"field": self.name})]


def _declare(parameters: Parameters, field: "_SeriesField", range_prior: Prior) -> None:
    spde, per_mass = field.spde, field.time_per_mass

    def from_range(range_: float, sd: float) -> tuple[float, float]:
        kappa, tau = spde.kappa_and_tau(range_, sd)
        return kappa**2 * per_mass, tau**2 / per_mass ** (spde.alpha - 1)

    def to_range(values: Values) -> tuple[float, float]:
        tau = am.sqrt(values[field.tau] * per_mass ** (spde.alpha - 1))
        return spde.range_and_sd(am.sqrt(values[field.kappa2] / per_mass), tau)

    if parameters.is_given(field.tau, field.kappa2):
        kappa2, tau = from_range(range_prior.quantile(0.5), parameters.default_sd().quantile(0.5))
        parameters.add(field.tau, around(tau))
        parameters.add(field.kappa2, around(kappa2))
        parameters.derive(field.range, lambda v: to_range(v)[0])
        parameters.derive(field.sd, lambda v: to_range(v)[1])
    else:
        parameters.add(field.range, range_prior)
        parameters.add(field.sd, parameters.default_sd())
        parameters.derive(field.tau, lambda v: from_range(v[field.range], v[field.sd])[1])
        parameters.derive(field.kappa2, lambda v: from_range(v[field.range], v[field.sd])[0])


class _SeriesField(Field):
    spde: Spde
    time_per_mass = 1.0

    def __init__(self, term: Series, clock: TimeScale, nodes: np.ndarray, step: float) -> None:
        self._term, self._clock, self._mesh, self.step = term, clock, LineMesh([nodes]), step
        self.name, stem = term.name, "" if term.name == "field" else f"{term.name}_"
        self.tau, self.kappa2 = f"{stem}tau", f"{stem}kappa2"  # the parameters' names
        self.range, self.sd = f"{term.name}_range", f"{term.name}_sd"
        self._alpha = 1 if term.kind == "car" else 2
        self.axes = {term.time: time_labels(clock, nodes)}

    def neighbours(self, table: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray] | None:
        return nearest_neighbours(self._clock.read(table))

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return self._mesh.projector(self._clock.read(table).clip(*self._mesh.positions[[0, -1]]))

    def _new_times(self, table: pd.DataFrame) -> np.ndarray:
        times, nodes = self._clock.read(table), self._mesh.positions
        beyond = np.maximum(nodes[0] - times, times - nodes[-1]) / self.step
        subject = f"Column {self._term.time!r} is"
        problem = f"{subject} over {FURTHEST_FORECAST:,} steps from the data"
        refuse_rows(table, beyond > FURTHEST_FORECAST, problem, "Check its units.")
        warn_if_far(table, times, nodes, subject)
        return np.unique(times)

    def cautions(self, values: Values) -> Cautions:
        remedy = "The times are too far apart to show a trend; consider independent effects."
        found = coarse_mesh_caution(self.name, values[self.range], np.array([self.step]), remedy)
        if self._alpha == 2 and self.spde.is_singular(np.sqrt(values[self.kappa2]) / 2):
            found.append(
                f"The range of {self.name!r} spans so many steps that the smooth field is singular "
                'to rounding error at twice that, which cuts off the posterior. Use "car", or '
                "round the times."
            )
        return {"coarse_mesh": found}


class _StationaryField(_SeriesField):
    """The SPDE on the whole line, so that nodes added beyond the ends change no others."""

    def __init__(self, term: Series, clock: TimeScale, nodes: np.ndarray, step: float) -> None:
        super().__init__(term, clock, nodes, step)
        self._line = StationarySpde(self._mesh, self._alpha)
        self.spde = self._line.spde

    @staticmethod
    def nodes_and_step(term: Series, times: np.ndarray) -> tuple[np.ndarray, float]:
        step = usual_step(times)
        return filled(spaced(times, CLOSEST_NODES[term.kind] * step), step), step

    def precision(self, values: Values) -> Precision:
        return self._line.precision(am.sqrt(values[self.kappa2])).with_sd(values[self.tau] ** -0.5)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        return self._with_nodes_at(self._new_times(table))

    def covering(self, table: pd.DataFrame) -> Field:
        times = self._new_times(table)
        if self._alpha == 2:  # a node between two others would change their correlation a little
            times = times[~self._mesh.contains(times)]
        larger = self._with_nodes_at(times)
        return self if larger is None else larger[0]

    def _with_nodes_at(self, times: np.ndarray) -> tuple[Field, np.ndarray] | None:
        old, closest = self._mesh.positions, CLOSEST_NODES[self._term.kind] * self.step
        times = times[pd.Index(old).get_indexer(times, "nearest", tolerance=closest) < 0]
        if not len(times):
            return None
        times = spaced(times, closest)
        before = filled(np.r_[times[times < old[0]], old[0]], self.step)
        after = filled(np.r_[old[-1], times[times > old[-1]]], self.step)
        nodes = np.unique(np.r_[before, old, times, after])
        larger = _StationaryField(self._term, self._clock, nodes, self.step)
        return larger, np.searchsorted(nodes, old)


class _ReflectingField(_SeriesField):
    """The paper's finite elements, with no slope at either end."""

    def __init__(
        self,
        term: Series,
        clock: TimeScale,
        nodes: np.ndarray,
        step: float,
        fitted: slice = slice(None),
    ) -> None:
        super().__init__(term, clock, nodes, step)
        self.time_per_mass = step if term.unit_mass else 1.0
        mass = self._mesh.mass() / self.time_per_mass
        if term.unit_mass:
            mass[fitted] = 1.0
        self.spde = Spde(mass, self._mesh.stiffness(), 1, self._alpha)

    @staticmethod
    def nodes_and_step(term: Series, times: np.ndarray) -> tuple[np.ndarray, float]:
        step = max(np.median(np.diff(times)), np.ptp(times) / (50 * len(times)))
        apart = np.diff(times, prepend=-np.inf) > step / 20
        apart[np.flatnonzero(apart)[-1]] = apart.sum() == 1
        apart[-1] = True
        if not apart.all():
            warn(
                f"{(~apart).sum():,} times in {term.time!r} are under {step / 20:.3g} from the one "
                "before, and get no node of their own in the paper's form of the field. The "
                "default form resolves them better."
            )
        kept = times[apart]
        steps = np.r_[0, np.maximum(np.rint(np.diff(kept) / step), 1).cumsum()]
        return np.interp(np.arange(steps[-1] + 1), steps, kept), step

    def precision(self, values: Values) -> Precision:
        return self.spde.precision(am.sqrt(values[self.kappa2]), am.sqrt(values[self.tau]))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, nodes = self._new_times(table), self._mesh.positions
        if self._mesh.contains(times).all():
            return None
        early, late = (nodes[0] - times[0]) / self.step, (times[-1] - nodes[-1]) / self.step
        before, after = self.step * _steps_beyond(early), self.step * _steps_beyond(late)
        fitted = slice(len(before), len(before) + len(nodes))
        nodes = np.r_[nodes[0] - before[::-1], nodes, nodes[-1] + after]
        return _ReflectingField(self._term, self._clock, nodes, self.step, fitted), np.r_[fitted]


def _steps_beyond(needed: float) -> np.ndarray:
    """Whole steps past the furthest time, then ever longer ones, so that no boundary is felt."""
    if needed <= 0:
        return np.empty(0)
    return np.r_[np.ones(int(needed) + 20), 1.15 ** np.arange(80)].cumsum()
