"""Kernels for the sparse Cholesky factor and its derivative.

`analysis` describes the plan that they follow, and `panels` does the arithmetic of each step.
"""

from collections.abc import Callable

import numpy as np

from spatialzoo.precision import panels
from spatialzoo.precision.analysis import (
    BAR_SIZE,
    ENTRIES,
    FACTOR_SIZE,
    FIRST_BAR,
    FIRST_COLUMN,
    FIRST_ENTRY,
    FIRST_LINK,
    FIRST_ROW,
    FIRST_VALUE,
    LINKS,
    LOW,
    N_ENTRIES,
    N_NODES,
    N_PANELS,
    ORDER,
    PANEL_OF,
    ROWS,
    SHIFT,
    TALLEST,
)
from spatialzoo.precision.lanes import LANES, load, prefetch, store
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

LONG_RUN = 6  # rows that lie together in two panels, and are worth moving in lanes
AHEAD = 2048  # values that are fetched before a pass needs them
CACHED = 100_000  # so few values stay in the cache, and need no fetching


@inlined
def panel_shape(plan: Pointer, panel: int) -> tuple[int, int, int]:
    """Where the panel's values begin, its width and its height."""
    columns, rows = at(plan, plan[FIRST_COLUMN] + panel), at(plan, plan[FIRST_ROW] + panel)
    return plan[plan[FIRST_VALUE] + panel], columns[1] - columns[0], rows[1] - rows[0]


@inlined
def panel_rows(plan: Pointer, panel: int) -> Pointer:
    return at(plan, plan[ROWS] + plan[plan[FIRST_ROW] + panel])


@inlined
def fetch_earlier(block: Pointer, size: int) -> None:
    """A processor cannot foresee a pass that runs backwards over panels, and forwards in each."""
    for k in range(0, min(size, AHEAD), LANES):
        prefetch(at(block, min(size, AHEAD) - AHEAD - k))


@inlined
def _entries(plan: Pointer, panel: int) -> tuple[Pointer, int]:
    """The matrix's entries that lie in this panel, and their number."""
    first = at(plan, plan[FIRST_ENTRY] + panel)
    return at(plan, plan[ENTRIES] + first[0]), first[1] - first[0]


@inlined
def _fetch_entries(plan: Pointer, panel: int, values: Pointer) -> None:
    """A panel's entries lie in too many places among the values for a processor to foresee."""
    if 0 <= panel < plan[N_PANELS]:
        entries, count = _entries(plan, panel)
        for k in range(0, count if plan[N_ENTRIES] > CACHED else 0, 4):
            prefetch(at(values, entries[k] >> SHIFT))


@inlined
def _clear(block: Pointer, size: int) -> None:
    for k in range(size):
        block[k] = 0


@inlined
def _seed_log_det(block: Pointer, bar: Pointer, width: int, height: int) -> None:
    _clear(bar, width * height)
    for c in range(width):
        bar[c * height + c] = 1 / block[c * height + c]


@inlined
def _add_entries(plan: Pointer, panel: int, values: Pointer, block: Pointer) -> None:
    entries, count = _entries(plan, panel)
    for k in range(count):
        block[entries[k] & LOW] += values[entries[k] >> SHIFT]


@inlined
def _take_entries(plan: Pointer, panel: int, bar: Pointer, result: Pointer) -> None:
    """A stored value off the diagonal stands for two entries, so its gradient is twice S."""
    entries, count = _entries(plan, panel)
    for k in range(count):
        result[entries[k] >> SHIFT] = 2 * bar[entries[k] & LOW]
    _, width, _ = panel_shape(plan, panel)
    for k in range(width):  # those on the diagonal are listed first
        result[entries[k] >> SHIFT] *= 0.5


@inlined
def _move_by_loops(
    column: Pointer, dense: Pointer, links: Pointer, first: int, stop: int, gather: bool
) -> None:
    if gather:
        for i in range(first, stop):
            dense[i] = column[links[i] & LOW]
    else:
        for i in range(first, stop):
            column[links[i] & LOW] -= dense[i]


@inlined
def _move_by_runs(
    column: Pointer, dense: Pointer, links: Pointer, first: int, stop: int, gather: bool
) -> None:
    while first < stop:
        there, here, count = at(column, links[first] & LOW), at(dense, first), links[first] >> SHIFT
        for i in range(0, count, LANES):
            n = count - i
            if gather:
                store(at(here, i), n, load(at(there, i), n))
            else:
                store(at(there, i), n, load(at(there, i), n) - load(at(here, i), n))
        first += count


@inlined
def _has_long_runs(links: Pointer, first: int, stop: int) -> bool:
    spare = (stop - first) // LONG_RUN
    while spare and first < stop:
        first, spare = first + (links[first] >> SHIFT), spare - 1
    return first == stop


def _exchanger(move_runs: Callable) -> Callable:
    @subroutine
    def exchange(
        plan: Pointer, panel: int, values: Pointer, front: Pointer, gather: bool, soon: Pointer
    ) -> None:
        """Subtract the lower triangle `front` from A₂₂, or else gather S₂₂ into it.

        Meanwhile it fetches about a panel's worth of memory from `soon` on.
        """
        _, width, height = panel_shape(plan, panel)
        below = height - width
        rows = at(panel_rows(plan, panel), width)
        links = at(plan, plan[LINKS] + plan[plan[FIRST_LINK] + panel] - below)
        starts = at(plan, plan[FIRST_BAR] if gather else plan[FIRST_VALUE])
        target, start, stride, by_runs = -1, 0, 0, False
        for j in range(below):
            for _ in range(min(width // 5, 4)):
                prefetch(soon)
                soon = at(soon, LANES)
            owner = plan[plan[PANEL_OF] + rows[j]]
            if owner != target:
                target = owner
                start, stride = starts[target], panel_shape(plan, target)[2]
                links = at(links, below - j)
                by_runs = _has_long_runs(links, j, below)
            column, dense = at(values, start + (links[j] & LOW) * stride), at(front, j * below)
            if by_runs:
                move_runs(column, dense, links, j, below, gather)
            else:
                _move_by_loops(column, dense, links, j, below, gather)

    return exchange


_exchange, _exchange_complex = _exchanger(_move_by_runs), _exchanger(_move_by_loops)


@inlined
def substitute(plan: Pointer, panel: int, factor: Pointer, x: Pointer, near: Pointer) -> None:
    """One panel's step towards L⁻¹x. `near` is room for the panel's rows of x."""
    start, width, height = panel_shape(plan, panel)
    rows = panel_rows(plan, panel)
    for i in range(height):
        near[i] = x[rows[i]]
    panels.forward(at(factor, start), width, height, near)
    for i in range(height):
        x[rows[i]] = near[i]


@subroutine
def _factorise(packed: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    plan = at(packed, 0)
    if len(values) != plan[N_ENTRIES] or (len(right) and len(right) != plan[N_NODES]):
        raise ValueError("There must be one value for each entry of the pattern.")
    result = large_empty(plan[FACTOR_SIZE] + len(right))
    work, is_cleared = np.empty(plan[TALLEST] * plan[TALLEST]), np.zeros(plan[N_PANELS], np.bool_)
    factor, x, front = at(result, 0), at(result, plan[FACTOR_SIZE]), at(work, 0)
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
                _clear(at(factor, first), columns * stride)
                is_cleared[owner] = True
        block = at(factor, start)
        _add_entries(plan, panel, at(values, 0), block)
        _fetch_entries(plan, panel + 1, at(values, 0))
        panels.factor(block, width, height)
        for c in range(width):
            if not 0 < block[c * height + c] < np.inf:
                for slot in range(len(result)):
                    factor[slot] = np.nan
                return result
        panels.square(block, width, height, front)
        _exchange(plan, panel, factor, front, np.bool_(False), at(block, 4 * AHEAD))
        if len(right):
            substitute(plan, panel, factor, x, front)
    work[0] = 0  # keeps `front` alive until here
    return result


@kernel(PLAN, FLOATS)
def cholesky(packed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor's panels; all NaN if the matrix is not positive definite."""
    return _factorise(packed, values, values[:0])


@kernel(PLAN, FLOATS, FLOATS)
def cholesky_and_solve(packed: np.ndarray, values: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The same, followed by L⁻¹ P b, which costs little while each panel is in the cache."""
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
        _exchange(plan, panel, at(work, 0), front, np.bool_(True), at(block, -2 * AHEAD))
        panels.reverse(block, bar, width, height, front)
        _take_entries(plan, panel, bar, at(result, 0))
        _fetch_entries(plan, panel - 1, at(result, 0))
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
        _add_entries(plan, panel, entries, at(factor, start))
        panels.factor_by_loops(at(factor, start), width, height, height)
        panels.square_by_loops(at(factor, start), width, height, front)
        _exchange_complex(plan, panel, factor, front, np.bool_(False), front)
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        block, bar = at(factor, start), at(bars, plan[plan[FIRST_BAR] + panel])
        _seed_log_det(block, bar, width, height)
        _exchange_complex(plan, panel, bars, front, np.bool_(True), front)
        panels.reverse_by_loops(block, bar, width, height, height, front)
        _take_entries(plan, panel, bar, entries)
    for entry in range(len(values)):
        result[entry] = entries[entry].imag / step
    work[0] = 0  # keeps the pointers alive until here
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_gradient(packed: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pass on a gradient that is known already. As an op, it has the Hessian for a derivative."""
    return known.copy()
