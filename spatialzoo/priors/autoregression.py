"""AR(1) and AR(2) over whole steps, with innovations of variance 1."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.columns import numeric_column, refuse_rows
from spatialzoo.errors import InputError, require_choice
from spatialzoo.precision import Symmetric
from spatialzoo.priors.field import Precision
from spatialzoo.priors.hyperprior import Prior
from spatialzoo.priors.neighbours import on_one_pattern
from spatialzoo.priors.parameters import REAL, Parameters, Values

MOST_EMPTY_STEPS = 200  # in one gap or forecast; more are surely a mistake of units


class Autoregression:
    """x_t = ρ₁ x_(t−1) + ρ₂ x_(t−2) + e_t, from x = 0 before the first step.

    So Q = BᵀB for a unit triangular B, and det Q = 1 for any ρ, explosive or not. A `stationary`
    AR(1) starts with the variance 1 / (1 − ρ²) instead.
    """

    def __init__(self, column: str, steps: pd.Index, rho: str, order: int, stationary: bool):
        self.column, self.steps = column, steps
        self._rho, self._order, self._stationary = rho, order, stationary
        count = len(steps)
        lags = [sparse.eye_array(count, k=-min(k, count), format="csr") for k in range(order + 1)]
        signed = [lags[0], *(-lag for lag in lags[1:])]
        parts = [(a.T @ b + b.T @ a) / 2 for a, b in product(signed, signed)]
        self._pattern, self._parts = on_one_pattern(*parts)
        if stationary:
            self._parts[-1, 0] -= 1  # ρ² off the first entry

    def precision(self, values: Values) -> Precision:
        rho = values[self._rho]
        powers = am.concatenate([1.0, rho])
        entries = (powers[:, None] * powers).ravel() @ self._parts
        log_det = am.log1p(-(rho**2)) if self._stationary else 0.0
        return Precision(Symmetric(self._pattern, entries), log_det)

    def locate(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's step, counted from the first."""
        places = _whole_times(table, self.column) - self.steps[0]
        problem = f"Column {self.column!r} is before {self.steps[0]}, where the field starts,"
        refuse_rows(table, places < 0, problem, "Fit with these rows, their responses blank.")
        problem = f"Column {self.column!r} is over {MOST_EMPTY_STEPS} steps past the data"
        far = places >= len(self.steps) + MOST_EMPTY_STEPS
        refuse_rows(table, far, problem, "Check its units.")
        return places

    def extended(self, table: pd.DataFrame) -> "Autoregression | None":
        """The same process carried on to the last of these rows, if they need it."""
        count = self.locate(table).max() + 1
        if count <= len(self.steps):
            return None
        steps = pd.Index(self.steps[0] + np.arange(count))
        return Autoregression(self.column, steps, self._rho, self._order, self._stationary)


def declare_autoregression(
    parameters: Parameters, data: pd.DataFrame, column: str, rho: str, order: int, stationary: bool
) -> Autoregression:
    """Every step from the first time in the data to the last, with ρ declared as `rho`."""
    require_choice("order", order, (1,) if stationary else (1, 2))
    times = np.unique(_whole_times(data, column))
    for gap in np.flatnonzero(np.diff(times) > MOST_EMPTY_STEPS)[:1]:
        raise InputError(
            f"Column {column!r} jumps from {times[gap]} to {times[gap + 1]}, and every whole "
            "number between would be a step. Number the periods 1, 2, 3 and so on."
        )
    if stationary:
        parameters.add(rho, Prior("Uniform", (-1.0, 1.0)), within=(-1.0, 1.0))
        if abs(parameters.fixed.get(rho, 0)) == 1:
            raise InputError(f"A stationary field needs {rho!r} strictly between -1 and 1.")
    elif order == 1:
        parameters.add(rho, Prior("Normal", (0.5, 0.5)), within=REAL)
    else:
        default = Prior("Normal", (np.array([0.5, 0.0]), np.array([0.5, 0.25])))
        parameters.add(rho, default, within=REAL, axes={"lag": pd.Index([1, 2])})
    flat = rho not in parameters.fixed and not parameters.free[-1].prior.is_proper
    if flat and len(times) <= order:
        raise InputError(
            f"Column {column!r} has too few times to estimate {rho!r} under a flat prior. "
            "Give it a proper prior, or fix it."
        )
    steps = pd.Index(np.arange(times[0], times[-1] + 1))
    return Autoregression(column, steps, rho, int(order), stationary)


def _whole_times(table: pd.DataFrame, column: str) -> np.ndarray:
    times = numeric_column(table, column)
    problem = f"Column {column!r} is not a whole number"
    refuse_rows(table, times % 1 != 0, problem, "Use years, or number the periods 1, 2, 3.")
    return times.astype(np.int64)
