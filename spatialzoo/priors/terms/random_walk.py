"""The random walk of first order in time."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.columns import TimeScale, time_scale
from spatialzoo.errors import InputError, listing, warn
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.geometry.time_nodes import spaced
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.presentation import (
    Context,
    Description,
    Picture,
    tex,
    values_picture,
)
from spatialzoo.priors.terms.term import Field, Term, indicator, time_labels
from spatialzoo.structure import Values

SAME_TIME = 1e-9  # times closer than this share of their span differ only by rounding


@dataclass(frozen=True)
class RandomWalk(Term):
    """An effect for each time, whose steps are independent: f(t) − f(s) ~ N(0, c sd² |t − s|).

    Over the times with a response, the effects sum to zero, and c makes the geometric mean of their
    variances sd² (Sørbye and Rue 2014). Times may be irregular, and dates count in days. If
    `cyclic`, the walk closes on itself after `period`: by default one usual step past the last time
    with a response, which is 24 for the hours 1 to 24. Reported are `<name>_effect` and
    `<name>_sd`, in the units of the linear predictor.
    """

    time: str
    _: KW_ONLY
    cyclic: bool = False
    period: float | None = None
    name: str = "time"

    column_options = ("time",)

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        clock = time_scale(data, self.time)
        times, period = np.unique(at_rows := clock.read(data)), self.period
        warn_of_strays(data, at_rows, f"Column {self.time!r} is")
        if period is not None and not (self.cyclic and isinstance(period, Real)):
            raise InputError(f"period={period!r} must be a number, and needs cyclic=True.")
        if period is not None and not 0 < period < np.inf:
            raise InputError(f"period={period!r} must be above zero, in the units of the times.")
        if self.cyclic and period is None and len(times) > 1:
            distinct = _distinct(times, SAME_TIME * np.ptp(times))
            period = np.ptp(times) + np.median(np.diff(distinct))
        rounding = 1e-14 * np.abs(times).max()
        times = _folded(times, times[0], period)
        nodes = _distinct(times, SAME_TIME * (period or np.ptp(times)))
        if len(nodes) < 2:
            raise InputError(f"Column {self.time!r} needs at least two different times.")
        if merged := len(_distinct(times, max(rounding, 1e-12 * np.ptp(times)))[len(nodes) :]):
            warn(
                f"{merged:,} times in {self.time!r} differ from another by under {SAME_TIME:g} of "
                "their span, and share its effect. Round the times to choose for yourself."
            )
        parameters.add(f"{self.name}_sd", parameters.default_sd())
        return [_WalkField(self, clock, nodes, period)]

    def description(self, context: Context) -> Description:
        closing, sd = ", which closes on itself" * self.cyclic, f"{self.name}_sd"
        return Description(
            f"There is a random walk over “{self.time}”{closing}.",
            f"f(t) − f(s) ~ N(0, c {sd}² |t − s|)",
            rf"f(t) - f(s) \sim N(0, c \, {tex(sd)}^2 |t - s|)",
        )

    def pictures(self, context: Context) -> list[Picture]:
        return [values_picture(field, along_axis=True) for field in context.fields]


def _folded(times: np.ndarray, first: float, period: float | None) -> np.ndarray:
    if period is None:
        return times
    return times - period * np.floor((times - first) / period + SAME_TIME)


def _distinct(times: np.ndarray, tolerance: float) -> np.ndarray:
    return spaced(np.unique(times), tolerance)


def _structure(nodes: np.ndarray, period: float | None) -> Symmetric:
    """The matrix of Σ (step in the effect)² / (step in time)."""
    ends = nodes if period is None else np.r_[nodes, nodes[0] + period]
    size, start = len(nodes), np.arange(len(ends) - 1)
    steps = indicator((start + 1) % size, size) - indicator(start, size)
    return Symmetric.from_sparse(steps.T @ sparse.diags_array(1 / np.diff(ends)) @ steps)


class _SumOverFitted(SumToZero):
    """The fitted times sum to zero, and the new ones, wherever they lie, shift with them."""

    def project(self, x: Array) -> Array:
        return x - self.violation(x) / np.sqrt(self.group_sizes[0])

    def sparse_basis(self, precision: Symmetric) -> sparse.csr_array:
        fitted, new = np.flatnonzero(self.groups == 0), np.flatnonzero(self.groups < 0)
        steps = indicator(fitted[1:], self.size) - indicator(fitted[:-1], self.size)
        return sparse.vstack([steps, indicator(new, self.size)]).T.tocsr()


class _WalkField(Field):
    constraints: SumToZero

    def __init__(
        self,
        term: RandomWalk,
        clock: TimeScale,
        nodes: np.ndarray,
        period: float | None,
        fitted: "_WalkField | None" = None,
    ) -> None:
        self.name, self._term = f"{term.name}_effect", term
        self._clock, self._nodes, self._period = clock, nodes, period
        self.axes = {term.time: time_labels(clock, nodes)}
        # New times join neither the constraint nor the scaling, so fitted ones keep their prior.
        self._fitted: np.ndarray = fitted._fitted if fitted else nodes
        self._tolerance = SAME_TIME * (period or np.ptp(self._fitted))
        groups = np.where(np.isin(nodes, self._fitted), 0, -1)
        self.constraints = _SumOverFitted(groups) if fitted else SumToZero(groups)
        structure = _structure(nodes, period)
        self._scale: float = (
            fitted._scale
            if fitted
            else np.exp(np.log(self.constraints.variances(structure)).mean())
        )
        matrix = structure * self._scale
        self._unit = Precision(matrix, self.constraints.log_det(matrix), 1)

    def precision(self, values: Values) -> Precision:
        return self._unit.with_sd(values[f"{self._term.name}_sd"])

    def _find(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time within the cycle, and its node or −1."""
        times = _folded(self._clock.read(table), self._nodes[0], self._period)
        nodes = pd.Index(self._nodes)
        return times, nodes.get_indexer(times, method="nearest", tolerance=2 * self._tolerance)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self._find(table)[1], self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, node = self._find(table)
        if (node >= 0).all():
            return None
        if self._period is None:
            warn_if_far(table, times, self._nodes, f"Column {self._term.time!r} is")
        nodes = np.union1d(self._nodes, _distinct(times[node < 0], self._tolerance))
        larger = _WalkField(self._term, self._clock, nodes, self._period, self)
        return larger, np.searchsorted(nodes, self._nodes)

    def covering(self, table: pd.DataFrame) -> Field:
        wrapped = self._find(table)[0] != self._clock.read(table)
        if self._term.period is None and wrapped.any():
            warn(
                f"The times with a response give {self._term.time!r} a cycle of {self._period:g}, "
                f"so the blank rows {listing(table.index[wrapped])} wrap round to other times. "
                "Give `period` if the cycle is longer."
            )
        return super().covering(table)
