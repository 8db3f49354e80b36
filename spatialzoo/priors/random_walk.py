"""The random walk of first order in time."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.columns import numeric_column
from spatialzoo.errors import InputError
from spatialzoo.precision import Symmetric
from spatialzoo.precision.constraints import SumToZero
from spatialzoo.priors.field import Field, Precision, Term, indicator
from spatialzoo.priors.parameters import Parameters, Values

SAME_TIME = 1e-9  # times closer than this share of their span differ only by rounding


@dataclass(frozen=True)
class RandomWalk(Term):
    """An effect for each time, whose steps are independent: f(t) − f(s) ~ N(0, c sd² |t − s|).

    The effects sum to zero, and c makes the geometric mean of their variances sd² (Sørbye and Rue
    2014). Times may be irregular. If `cyclic`, the walk closes on itself after `period`: by default
    one usual step past the last time, which is 24 for the hours 1 to 24. Reported are
    `<name>_effect` and `<name>_sd`, in the units of the linear predictor.
    """

    time: str
    _: KW_ONLY
    cyclic: bool = False
    period: float | None = None
    name: str = "time"

    def bind(self, data: pd.DataFrame, parameters: Parameters) -> list[Field]:
        times, period = np.unique(numeric_column(data, self.time)), self.period
        if period is not None and not (self.cyclic and isinstance(period, Real)):
            raise InputError(f"period={period!r} must be a number, and needs cyclic=True.")
        if period is not None and not 0 < period < np.inf:
            raise InputError(f"period={period!r} must be above zero, in the units of the times.")
        if self.cyclic and period is None and len(times) > 1:
            distinct = _distinct(times, SAME_TIME * np.ptp(times))
            period = np.ptp(times) + np.median(np.diff(distinct))
        times = _folded(times, times[0], period)
        nodes = _distinct(times, SAME_TIME * (period or np.ptp(times)))
        if len(nodes) < 2:
            raise InputError(f"Column {self.time!r} needs at least two different times.")
        parameters.add(f"{self.name}_sd", parameters.default_sd())
        return [_WalkField(self, nodes, period)]


def _folded(times: np.ndarray, first: float, period: float | None) -> np.ndarray:
    if period is None:
        return times
    return times - period * np.floor((times - first) / period + SAME_TIME)


def _distinct(times: np.ndarray, tolerance: float) -> np.ndarray:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > tolerance]


def _structure(nodes: np.ndarray, period: float | None) -> Symmetric:
    """The matrix of Σ (step in the effect)² / (step in time)."""
    ends = nodes if period is None else np.r_[nodes, nodes[0] + period]
    size, start = len(nodes), np.arange(len(ends) - 1)
    steps = indicator((start + 1) % size, size) - indicator(start, size)
    return Symmetric.from_sparse(steps.T @ sparse.diags_array(1 / np.diff(ends)) @ steps)


class _WalkField(Field):
    constraints: SumToZero

    def __init__(
        self,
        term: RandomWalk,
        nodes: np.ndarray,
        period: float | None,
        fitted: "_WalkField | None" = None,
    ) -> None:
        self.name, self._term = f"{term.name}_effect", term
        self._nodes, self._period = nodes, period
        whole = np.array_equal(nodes, np.rint(nodes))
        self.axes = {term.time: pd.Index(nodes.astype(np.int64) if whole else nodes)}
        # New times join neither the constraint nor the scaling, so fitted ones keep their prior.
        basis = fitted._nodes if fitted else nodes
        self._tolerance = SAME_TIME * (period or np.ptp(basis))
        self.constraints = SumToZero(np.where(np.isin(nodes, basis), 0, -1))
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
        times = _folded(numeric_column(table, self._term.time), self._nodes[0], self._period)
        nodes = pd.Index(self._nodes)
        return times, nodes.get_indexer(times, method="nearest", tolerance=2 * self._tolerance)

    def projector(self, table: pd.DataFrame) -> sparse.csr_array:
        return indicator(self._find(table)[1], self.size)

    def extended(self, table: pd.DataFrame) -> tuple[Field, np.ndarray] | None:
        times, node = self._find(table)
        if (node >= 0).all():
            return None
        nodes = np.union1d(self._nodes, _distinct(times[node < 0], self._tolerance))
        larger = _WalkField(self._term, nodes, self._period, self)
        return larger, np.searchsorted(nodes, self._nodes)
