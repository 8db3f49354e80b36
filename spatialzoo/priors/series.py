"""A Matérn field in time, in the CAR and SAR forms of Abrash and Tebäck (2024)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.columns import numeric_column, refuse_rows
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.line_mesh import LineMesh
from spatialzoo.priors.field import Cautions, Field, Precision, Term
from spatialzoo.priors.hyperprior import Prior
from spatialzoo.priors.parameters import Parameters, Values
from spatialzoo.priors.spde import Spde, around, coarse_mesh_caution, default_range

FURTHEST_FORECAST = 100_000  # steps


@dataclass(frozen=True)
class Series(Term):
    """A smooth or rough trend over the numeric column `time`, which may be irregular.

        "car":  Q = τ (κ²C + G)                  rough, like an AR(1)
        "sar":  Q = τ (κ⁴C + 2κ²G + G C⁻¹ G)     smooth, like an AR(2)

    The nodes are the times in the data, with gaps filled at the usual step. C holds the time that
    each node stands for, or is the identity if `unit_mass`. Reported are `field`, `tau`, `kappa2`,
    `field_range` in the units of time and `field_sd` in those of the linear predictor. Priors go on
    the last two, or on `tau` and `kappa2` if either is given one.
    """

    time: str
    kind: str = "car"
    unit_mass: bool = False

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        require_choice("field", self.kind, ("car", "sar"))
        times = np.unique(numeric_column(data, self.time))
        if len(times) < 2:
            raise InputError(f"Column {self.time!r} needs at least two different times.")
        step = max(np.median(np.diff(times)), np.ptp(times) / (50 * len(times)))
        field = _SeriesField(self, _nodes(times, step), step)
        _declare(parameters, field, default_range(step, np.ptp(times)))
        return [field]


def _nodes(times: np.ndarray, step: float) -> np.ndarray:
    # An element far shorter than the rest would cost accuracy, so such a time is interpolated.
    apart = np.diff(times, prepend=-np.inf) > step / 20
    apart[np.flatnonzero(apart)[-1]] = apart.sum() == 1
    apart[-1] = True
    kept = times[apart]
    steps = np.r_[0, np.maximum(np.rint(np.diff(kept) / step), 1).cumsum()]
    return np.interp(np.arange(steps[-1] + 1), steps, kept)


def _declare(parameters: Parameters, field: "_SeriesField", range_prior: Prior) -> None:
    spde, per_mass = field.spde, field.time_per_mass

    def from_range(range_: float, sd: float) -> tuple[float, float]:
        kappa, tau = spde.kappa_and_tau(range_, sd)
        return kappa**2 * per_mass, tau**2 / per_mass ** (spde.alpha - 1)

    def to_range(values: Values) -> tuple[float, float]:
        tau = am.sqrt(values["tau"] * per_mass ** (spde.alpha - 1))
        return spde.range_and_sd(am.sqrt(values["kappa2"] / per_mass), tau)

    if parameters.is_given("tau", "kappa2"):
        kappa2, tau = from_range(range_prior.quantile(0.5), parameters.default_sd().quantile(0.5))
        parameters.add("tau", around(tau))
        parameters.add("kappa2", around(kappa2))
        parameters.derive("field_range", lambda v: to_range(v)[0])
        parameters.derive("field_sd", lambda v: to_range(v)[1])
    else:
        parameters.add("field_range", range_prior)
        parameters.add("field_sd", parameters.default_sd())
        parameters.derive("tau", lambda v: from_range(v["field_range"], v["field_sd"])[1])
        parameters.derive("kappa2", lambda v: from_range(v["field_range"], v["field_sd"])[0])


class _SeriesField(Field):
    name = "field"

    def __init__(self, term: Series, nodes: np.ndarray, step: float, fitted: slice = slice(None)):
        self._term, self._mesh, self._step = term, LineMesh([nodes]), step
        whole = np.array_equal(nodes, np.rint(nodes))
        self.axes = {term.time: pd.Index(nodes.astype(np.int64) if whole else nodes)}
        self.time_per_mass = step if term.unit_mass else 1.0
        mass = self._mesh.mass() / self.time_per_mass
        if term.unit_mass:
            mass[fitted] = 1.0
        self.spde = Spde(mass, self._mesh.stiffness(), 1, alpha=1 if term.kind == "car" else 2)

    def precision(self, values: Values) -> Precision:
        return self.spde.precision(am.sqrt(values["kappa2"]), am.sqrt(values["tau"]))

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return self._mesh.projector(numeric_column(table, self._term.time))

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, nodes = numeric_column(table, self._term.time), self._mesh.positions
        if self._mesh.contains(times).all():
            return None
        early, late = (nodes[0] - times) / self._step, (times - nodes[-1]) / self._step
        problem = f"Column {self._term.time!r} is over {FURTHEST_FORECAST:,} steps from the data"
        refuse_rows(table, np.maximum(early, late) > FURTHEST_FORECAST, problem, "Check its units.")
        before, after = (self._step * _steps_beyond(side.max()) for side in (early, late))
        fitted = slice(len(before), len(before) + len(nodes))
        nodes = np.r_[nodes[0] - before[::-1], nodes, nodes[-1] + after]
        return _SeriesField(self._term, nodes, self._step, fitted), np.r_[fitted]

    def cautions(self, values: Values) -> Cautions:
        remedy = "The times are too far apart to show a trend; consider independent effects."
        found = coarse_mesh_caution(
            self.name, values["field_range"], np.array([self._step]), remedy
        )
        return {"coarse_mesh": found}


def _steps_beyond(needed: float) -> np.ndarray:
    """Whole steps past the furthest time, then ever longer ones, so that no boundary is felt."""
    if needed <= 0:
        return np.empty(0)
    return np.r_[np.ones(int(needed) + 20), 1.15 ** np.arange(80)].cumsum()
