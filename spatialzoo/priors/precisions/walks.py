"""Random walks of first and second order over times that may be irregular."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.constraints import Constraints, SumToZero, WithSparseBasis

MOST_STEPS = 2000  # at order 2; with 5,000, rounding puts the variances out by half


class Walk(NamedTuple):
    precision: Precision  # for an sd of 1
    constraints: Constraints
    scale: float  # the geometric mean of the unscaled walk's variances


def unit_walk(
    times: np.ndarray,
    *,
    order: int = 1,
    period: float | None = None,
    scaled: bool = True,
    fitted: np.ndarray | None = None,
    scale: float | None = None,
) -> Walk:
    """The walk at increasing times, which closes on itself after `period` if there is one.

    Over the times marked as `fitted`, by default all, it sums to zero, and at order 2 it has no
    linear trend either, unless it is cyclic. If `scaled`, their variances have the geometric mean
    1 (Sørbye and Rue 2014). A walk that extends another is given that one's `scale`.
    """
    fitted = np.ones(len(times), bool) if fitted is None else fitted
    structure = _structure(times, order, period)
    constraints: SumToZero | _NoTrend
    if order == 2:
        if structure.values.max() * np.ptp(times) ** 3 * len(times) > 6 * MOST_STEPS**4:
            raise InputError(
                f"A walk of second order over these {len(times):,} times is singular to rounding "
                f"error. It takes {MOST_STEPS:,} even steps, and fewer uneven ones. Round the "
                "times to fewer values, or use a Smooth."
            )
        constraints = _NoTrend(times, fitted, linear=period is None)
    else:
        constraints = (SumToZero if fitted.all() else _SumOverFitted)(np.where(fitted, 0, -1))
    if scale is None:
        scale = np.exp(np.log(constraints.variances(structure)[fitted]).mean())
    matrix = structure * scale if scaled else structure
    if order == 2 and period is None:
        log_det = _log_det_of_open_walk(times, fitted) + scaled * (len(times) - 2) * np.log(scale)
    else:
        log_det = constraints.log_det(matrix)
    return Walk(Precision(matrix, log_det, constraints.count), constraints, scale)


def _log_det_of_open_walk(times: np.ndarray, fitted: np.ndarray) -> float:
    """At order 2, in closed form: a factorisation would lose digits as the length to the fourth.

    With both ends pinned, the changes of slope are a tridiagonal map of determinant Σh / Πh. The
    straight lines that are 1 at one end and 0 at the other then carry that to the constraints.
    """
    steps, along = np.diff(times), (times[fitted] - times[0]) / np.ptp(times)
    pinned = 2 * (np.log(steps.sum()) - np.log(steps).sum())
    weights = -np.log((steps[1:] + steps[:-1]) / 2).sum()
    return pinned + weights + np.log(len(along) ** 2 * along.var())


def _structure(times: np.ndarray, order: int, period: float | None) -> Symmetric:
    """The matrix of Σ (change in value)² / time, or of Σ (change in slope)² / time.

    The second is Lindgren and Rue's (2008). At unit steps it sums the squared second differences.
    """
    cyclic = period is not None
    lengths = np.diff(times if period is None else np.r_[times, times[0] + period])
    changes = _differences(len(times), cyclic)
    if order == 2:
        changes = _differences(len(lengths), cyclic) @ sparse.diags_array(1 / lengths) @ changes
        lengths = (lengths + np.roll(lengths, -1))[: changes.shape[0]] / 2
    return Symmetric.from_sparse(changes.T @ sparse.diags_array(1 / lengths) @ changes)


def _differences(size: int, cyclic: bool) -> sparse.csr_array:
    each, start = sparse.eye_array(size, format="csr"), np.arange(size - (not cyclic))
    return each[(start + 1) % size] - each[start]


class _SumOverFitted(SumToZero):
    """The fitted times sum to zero, and the new ones, wherever they lie, shift with them."""

    repeated = Constraints.repeated

    def project(self, x: Array) -> Array:
        return x - self.violation(x) / np.sqrt(self.group_sizes[0])

    def sparse_basis(self, precision: Symmetric) -> sparse.csr_array:
        each = sparse.eye_array(self.size, format="csr")
        fitted, new = np.flatnonzero(self.groups == 0), np.flatnonzero(self.groups < 0)
        return sparse.vstack([each[fitted[1:]] - each[fitted[:-1]], each[new]]).T.tocsr()


class _NoTrend(WithSparseBasis):
    """The fitted times sum to zero and, if `linear`, have no linear trend.

    A basis of differences between neighbours would square the walk's condition number. So the times
    are halved again and again, and each middle one is set against the two ends of its interval.
    """

    def __init__(self, times: np.ndarray, fitted: np.ndarray, *, linear: bool) -> None:
        nodes, at = np.flatnonzero(fitted), times[fitted]
        along = (times - at[0]) / np.ptp(at)
        rows = np.array([1 - along, along] if linear else [np.ones(len(times))]) * fitted
        super().__init__(rows)
        # The basis is unit triangular off the pinned ends, where these rows are the identity.
        self._log_volume = np.linalg.slogdet(rows @ rows.T)[1] / 2
        left, middle, right = _bisections(len(at) - 1 if linear else len(at))
        each = sparse.eye_array(len(times), format="csr")
        columns = each[nodes[middle]] - each[nodes[left]]
        if linear:
            share = sparse.diags_array((at[middle] - at[left]) / (at[right] - at[left]))
            columns = columns - share @ (each[nodes[right]] - each[nodes[left]])
        self._basis = sparse.vstack([columns, each[np.flatnonzero(~fitted)]]).T.tocsr()

    def sparse_basis(self, precision: Symmetric) -> sparse.csr_array:
        return self._basis

    @property
    def log_volume(self) -> float:
        return self._log_volume


def _bisections(last: int) -> np.ndarray:
    """Each number between 0 and `last` in the middle row, between the two that it bisects."""
    found, intervals = [], [(0, last)]
    while intervals:
        left, right = intervals.pop()
        if right - left > 1:
            found.append((left, middle := (left + right) // 2, right))
            intervals += [(left, middle), (middle, right)]
    return np.array(found).T
