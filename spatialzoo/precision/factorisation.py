"""Kernels for the sparse Cholesky factor and its derivative.

`analysis` makes the plan, `traversal` follows it, and `panels` does the arithmetic of each step.
"""

import numpy as np

from spatialzoo.precision import panels
from spatialzoo.precision.analysis import (
    BAR_SIZE,
    FACTOR_SIZE,
    FIRST_BAR,
    N_ENTRIES,
    N_NODES,
    N_PANELS,
    ORDER,
    PANEL_OF,
    TALLEST,
)
from spatialzoo.precision.native import (
    FLOATS,
    PLAN,
    Pointer,
    at,
    inlined,
    kernel,
    large_empty,
    subroutine,
)
from spatialzoo.precision.traversal import (
    AHEAD,
    add_entries,
    clear,
    exchange,
    exchange_complex,
    fetch_entries,
    panel_rows,
    panel_shape,
    substitute,
    take_entries,
)


@inlined
def _seed_log_det(block: Pointer, bar: Pointer, width: int, height: int) -> None:
    clear(bar, width * height)
    for c in range(width):
        bar[c * height + c] = 1 / block[c * height + c]


@subroutine
def _factorise(packed: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    plan = at(packed, 0)
    if len(values) != plan[N_ENTRIES] or (len(right) and len(right) != plan[N_NODES]):
        raise ValueError("There must be one value for each entry of the pattern.")
    result = large_empty(plan[FACTOR_SIZE] + len(right) + (len(right) > 0))
    work, is_cleared = np.empty(plan[TALLEST] * plan[TALLEST]), np.zeros(plan[N_PANELS], np.bool_)
    factor, x, front = at(result, 0), at(result, plan[FACTOR_SIZE]), at(work, 0)
    logs, product = 0.0, 1.0
    for node in range(len(right)):
        x[node] = right[plan[plan[ORDER] + node]]
    for panel in range(plan[N_PANELS]):
        start, width, height = panel_shape(plan, panel)
        rows = panel_rows(plan, panel)
        # A panel is cleared when it is first needed, so that it is then in the cache.
        for row in range(width - 1, height):
            owner = plan[plan[PANEL_OF] + rows[row]]
            if not is_cleared[owner]:
                first, columns, stride = panel_shape(plan, owner)
                clear(at(factor, first), columns * stride)
                is_cleared[owner] = True
        block = at(factor, start)
        add_entries(plan, panel, at(values, 0), block)
        fetch_entries(plan, panel + 1, at(values, 0))
        panels.factor(block, width, height)
        for c in range(width):
            if not 0 < block[c * height + c] < np.inf:
                for slot in range(len(result)):
                    factor[slot] = np.nan
                return result
            logs, product = panels.times_pivot(logs, product, block[c * height + c])
        panels.square(block, width, height, front)
        exchange(plan, panel, factor, front, np.bool_(False), at(block, 4 * AHEAD))
        if len(right):
            substitute(plan, panel, factor, x, front)
    if len(right):
        x[len(right)] = 2 * (logs + np.log(product))
    work[0] = 0  # keeps `front` alive until here
    return result


@kernel(PLAN, FLOATS)
def cholesky(packed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor's panels; all NaN if the matrix is not positive definite."""
    return _factorise(packed, values, values[:0])


@kernel(PLAN, FLOATS, FLOATS)
def cholesky_and_solve(packed: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same, and then L⁻¹ P b and log det, which cost little while a panel is in the cache."""
    return _factorise(packed, values, right)


@kernel(PLAN, FLOATS, FLOATS)
def cholesky_pullback(packed: np.ndarray, factor: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """The gradient with respect to the matrix's values. With no seed L̄, it is of log det."""
    plan = at(packed, 0)
    result = large_empty(plan[N_ENTRIES])
    work = large_empty(plan[BAR_SIZE] + plan[TALLEST] * plan[TALLEST])
    front = at(work, plan[BAR_SIZE])
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        block, bar = at(factor, start), at(work, plan[plan[FIRST_BAR] + panel])
        if len(seed):
            for slot in range(width * height):
                bar[slot] = seed[start + slot] / 2
        else:
            _seed_log_det(block, bar, width, height)
        exchange(plan, panel, at(work, 0), front, np.bool_(True), at(block, -2 * AHEAD))
        panels.reverse(block, bar, width, height, front)
        take_entries(plan, panel, bar, at(result, 0))
        fetch_entries(plan, panel - 1, at(result, 0))
    work[0] = 0  # keeps `bar` and `front` alive until here
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_hessian(packed: np.ndarray, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The Hessian of the log-determinant times a direction, from −A⁻¹ dA A⁻¹.

    A tiny imaginary step gives it to rounding error, since no difference is ever taken.
    """
    plan, step = at(packed, 0), 1e-80
    size, tallest, result = plan[FACTOR_SIZE], plan[TALLEST], np.empty(len(values))
    work = np.zeros(size + plan[BAR_SIZE] + tallest * tallest + len(values), np.complex128)
    factor, bars, front = at(work, 0), at(work, size), at(work, size + plan[BAR_SIZE])
    entries = at(front, tallest * tallest)
    for entry in range(len(values)):
        entries[entry] = complex(values[entry], step * direction[entry])
    for panel in range(plan[N_PANELS]):
        start, width, height = panel_shape(plan, panel)
        add_entries(plan, panel, entries, at(factor, start))
        panels.factor_by_loops(at(factor, start), width, height, height)
        panels.square_by_loops(at(factor, start), width, height, front)
        exchange_complex(plan, panel, factor, front, np.bool_(False), front)
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        block, bar = at(factor, start), at(bars, plan[plan[FIRST_BAR] + panel])
        _seed_log_det(block, bar, width, height)
        exchange_complex(plan, panel, bars, front, np.bool_(True), front)
        panels.reverse_by_loops(block, bar, width, height, height, front)
        take_entries(plan, panel, bar, entries)
    for entry in range(len(values)):
        result[entry] = entries[entry].imag / step
    work[0] = 0  # keeps the pointers alive until here
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_gradient(packed: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pass on a gradient that is known already. As an op, it has the Hessian for a derivative."""
    return known.copy()
