"""AR(1) and AR(2) over whole steps, with innovations of variance 1."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.columns import TimeScale, refuse_rows
from spatialzoo.errors import InputError, require_choice
from spatialzoo.geometry.outliers import warn_if_far, warn_of_strays
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.priors.hyperpriors.parameters import REAL, Parameters
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.priors.precisions.car import on_one_pattern
from spatialzoo.priors.terms.term import time_labels
from spatialzoo.structure import Values

MOST_EMPTY_STEPS = 200  # in one gap or forecast; more are surely a mistake of units


class Recursion:
    """x_t = ρ₁ x_(t−1) + ρ₂ x_(t−2) + … + e_t, from x = 0 before the step numbered `first`.

    So Q = BᵀB for a unit triangular B, and det Q = 1 for any ρ, explosive or not. A `stationary`
    AR(1) starts with the variance 1 / (1 − ρ²) instead. Steps before the first are backcast by the
    same recursion in reverse, which leaves the later ones as they were.
    """

    def __init__(self, count: int, order: int, stationary: bool, first: int = 0) -> None:
        self._steps, self._stationary = np.arange(count) - first, stationary
        signed = [self._lag(0), *(-self._lag(k + 1) for k in range(order))]
        parts = [(a.T @ b + b.T @ a) / 2 for a, b in product(signed, signed)]
        self._pattern, self._parts = on_one_pattern(*parts)
        if stationary:
            self._parts[-1, self._pattern.locator()(first, first)] -= 1  # ρ² off the start

    def _lag(self, k: int) -> sparse.csr_array:
        """The matrix that gives each step the value k steps nearer the first, if it has one."""
        steps, count = self._steps, len(self._steps)
        rows = np.flatnonzero((steps < 0) | (steps >= k))
        columns = rows + np.where(steps[rows] < 0, k, -k)
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, count))

    def precision(self, rho: Array) -> Precision:
        powers = am.concatenate([1.0, rho])
        entries = (powers[:, None] * powers).ravel() @ self._parts
        log_det = am.total(am.log1p(-(rho**2))) if self._stationary else 0.0
        return Precision(Symmetric(self._pattern, entries), log_det)


@dataclass(eq=False)
class Autoregression:
    """The recursion over a table's times, from `start`, the first fitted step."""

    clock: TimeScale
    times: np.ndarray  # every step
    start: int
    rho: str
    order: int
    stationary: bool

    def __post_init__(self) -> None:
        self.column, self.steps = self.clock.name, time_labels(self.clock, self.times)
        first = self.start - self.times[0]
        self._recursion = Recursion(len(self.times), self.order, self.stationary, first)

    def precision(self, values: Values) -> Precision:
        return self._recursion.precision(values[self.rho])

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's step, counted from the first."""
        return _whole_times(table, self.clock) - self.times[0]

    def extended(self, table: pd.DataFrame) -> "Autoregression | None":
        """The same process carried on to the first and last of these rows, if they need it."""
        at_rows = _whole_times(table, self.clock)
        times = np.union1d(self.times, at_rows)
        if len(times) == len(self.times):
            return None
        stretch = np.r_[0, (np.diff(times) > MOST_EMPTY_STEPS).cumsum()]
        far = stretch[np.searchsorted(times, at_rows)] != stretch[times == self.start]
        problem = f"Column {self.column!r} is over {MOST_EMPTY_STEPS} steps from the data"
        refuse_rows(table, far, problem, "Check its units.")
        warn_if_far(table, at_rows, self.times, f"Column {self.column!r} is", least_extent=1)
        last = times[-1] if times[0] == self.start else max(times[-1], self.start + self.order - 1)
        return replace(self, times=np.arange(times[0], last + 1))


def declare_autoregression(
    parameters: Parameters,
    data: pd.DataFrame,
    clock: TimeScale,
    rho: str,
    order: int,
    stationary: bool,
) -> Autoregression:
    """Every step from the first time in the data to the last, with ρ declared as `rho`."""
    require_choice("order", order, (1,) if stationary else (1, 2))
    column, times = clock.name, np.unique(at_rows := _whole_times(data, clock))
    for gap in np.flatnonzero(np.diff(times) > MOST_EMPTY_STEPS)[:1]:
        before, after = time_labels(clock, times[gap : gap + 2])
        raise InputError(
            f"Column {column!r} jumps from {before} to {after}, and would have a step for each of "
            f"the {clock.unit or 'whole numbers'} between. Number the periods 1, 2, 3 and so on."
        )
    warn_of_strays(data, at_rows, f"Column {column!r} is", least_extent=1)
    if stationary:
        parameters.add(rho, Prior("Uniform", (-1.0, 1.0)), within=(-1.0, 1.0))
        if abs(parameters.fixed.get(rho, 0)) == 1:
            raise InputError(f"A stationary field needs {rho!r} strictly between -1 and 1.")
    elif order == 1:
        parameters.add(rho, Prior("Normal", (0.5, 0.5)), within=REAL)
    else:
        default = Prior("Normal", (np.array([0.5, 0.0]), np.array([0.5, 0.25])))
        parameters.add(rho, default, within=REAL, axes={"lag": pd.Index([1, 2])})
    flat = any(each.name == rho and not each.prior.is_proper for each in parameters.free)
    if flat and len(times) <= order:
        raise InputError(
            f"Column {column!r} has too few times to estimate {rho!r} under a flat prior. "
            "Give it a proper prior, or fix it."
        )
    steps = np.arange(times[0], times[-1] + 1)
    return Autoregression(clock, steps, times[0], rho, int(order), stationary)


def _whole_times(table: pd.DataFrame, clock: TimeScale) -> np.ndarray:
    times = clock.read(table)
    problem = (
        f"Column {clock.name!r} is not a whole number{f' of {clock.unit}' if clock.unit else ''}"
    )
    refuse_rows(table, times % 1 != 0, problem, "Use years, or number the periods 1, 2, 3.")
    return times.astype(np.int64)
