"""Kernels for the sparse Cholesky factor and its derivative. `analysis` describes the plan.

With a panel's diagonal block L₁₁, the block L₂₁ below it, and the rest of the matrix A₂₂:

    L₁₁ = chol(A₁₁),   L₂₁ = A₂₁ L₁₁⁻ᵀ,   A₂₂ ← A₂₂ − L₂₁ L₂₁ᵀ

Run backwards, this turns a gradient L̄ with respect to the factor into the symmetric gradient S
with respect to the matrix. For the log-determinant S is the inverse, on the factor's pattern,
and the steps are Takahashi's recursion.
"""

from typing import Any

import numpy as np

from spatialzoo.precision.analysis import (
    DIAGONAL_SLOTS,
    ENTRY_SLOTS,
    FACTOR_SIZE,
    FIRST_COLUMN,
    FIRST_LINK,
    FIRST_ROW,
    FIRST_VALUE,
    LINKS,
    N_ENTRIES,
    N_NODES,
    N_PANELS,
    PANEL_OF,
    ROWS,
    TALLEST,
)
from spatialzoo.precision.native import (
    FLOATS,
    PLAN,
    at,
    dgemm,
    dsymm,
    dsyrk,
    kernel,
    large_zeros,
    subroutine,
)

type Pointer = Any

# Panels are worked by small matrix products, which BLAS does ten times as fast as small solves.
LOWER = LEFT = np.uint8(ord("L"))
PLAIN, TRANSPOSED = np.uint8(ord("N")), np.uint8(ord("T"))
BLAS_FLOPS = 400  # on less work than this, a call to BLAS costs more than it saves
UNDERFLOW = 1e-150  # products of smaller entries are subnormal, which is many times as slow
BY_HAND, STRIP, SMALL = 4, 32, 200  # columns done by loops; columns to a product; rows


@subroutine
def panel_shape(plan: Pointer, panel: int) -> tuple[int, int, int]:
    """Where the panel's values begin, its width and its height."""
    columns, rows = at(plan, plan[FIRST_COLUMN] + panel), at(plan, plan[FIRST_ROW] + panel)
    return plan[plan[FIRST_VALUE] + panel], columns[1] - columns[0], rows[1] - rows[0]


@subroutine
def panel_rows(plan: Pointer, panel: int) -> Pointer:
    return at(plan, plan[ROWS] + plan[plan[FIRST_ROW] + panel])


@subroutine
def _exchange(plan: Pointer, panel: int, values: Pointer, front: Pointer, gather: bool) -> None:
    """Subtract the lower triangle `front` from A₂₂, or else gather A₂₂ into it."""
    _, width, height = panel_shape(plan, panel)
    below = height - width
    rows = at(panel_rows(plan, panel), width)
    links = at(plan, plan[LINKS] + plan[plan[FIRST_LINK] + panel] - below)
    target, start, stride = -1, 0, 0
    for j in range(below):
        owner = plan[plan[PANEL_OF] + rows[j]]
        if owner != target:
            target = owner
            start, _, stride = panel_shape(plan, target)
            links = at(links, below - j)
        column, dense = at(values, start + links[j] * stride), at(front, j * below)
        if gather:
            for i in range(j, below):
                dense[i] = column[links[i]]
        else:
            for i in range(j, below):
                column[links[i]] -= dense[i]


@subroutine
def _factor_by_loops(block: Pointer, first: int, stop: int, height: int) -> None:
    """Factorise some columns of a panel, from which the earlier ones are subtracted already."""
    for c in range(first, stop):
        column = at(block, c * height)
        for p in range(first, c):
            earlier = at(block, p * height)
            weight = earlier[c]
            for i in range(c, height):
                column[i] -= weight * earlier[i]
        pivot = np.sqrt(column[c])
        column[c] = pivot
        scale = 1 / pivot
        for i in range(c + 1, height):
            entry = column[i] * scale
            column[i] = 0 if abs(entry) < UNDERFLOW else entry


@subroutine
def _factor(block: Pointer, width: int, height: int) -> None:
    """Recursive Cholesky, unrolled: each finished half is subtracted from the half after it."""
    for c in range(0, width, BY_HAND):
        half = c & -c
        if half:
            done, rest = at(block, (c - half) * height + c), at(block, c * height + c)
            rows, count, ld = height - c, min(half, width - c), height
            dgemm((PLAIN, TRANSPOSED, rows, count, half, -1.0, done, ld, done, ld, 1.0, rest, ld))
        _factor_by_loops(block, c, min(c + BY_HAND, width), height)


@subroutine
def _square_by_loops(block: Pointer, width: int, height: int, front: Pointer) -> None:
    below = height - width
    side = at(block, width)
    for j in range(below):
        for i in range(j, below):
            # Summing in memory stops the compiler from using gathers, which are slow here.
            total = at(front, j * below + i)
            total[0] = side[i] * side[j]
            for c in range(1, width):
                total[0] += side[c * height + i] * side[c * height + j]


@subroutine
def _square(block: Pointer, width: int, height: int, front: Pointer) -> None:
    """The lower triangle of L₂₁L₂₁ᵀ."""
    m, ld = height - width, height
    if width * m * m < BLAS_FLOPS // 2:
        _square_by_loops(block, width, height, front)
    elif m > SMALL:
        dsyrk((LOWER, PLAIN, m, width, 1.0, at(block, width), ld, 0.0, front, m))
    else:
        for j in range(0, m, STRIP):
            side, out, count = at(block, width + j), at(front, j * m + j), min(STRIP, m - j)
            dgemm((PLAIN, TRANSPOSED, m - j, count, width, 1.0, side, ld, side, ld, 0.0, out, m))


@kernel(PLAN, FLOATS)
def cholesky(packed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor's panels; all NaN if the matrix is not positive definite."""
    plan = at(packed, 0)
    if len(values) != plan[N_ENTRIES]:
        raise ValueError("There must be one value for each entry of the pattern.")
    result = large_zeros(plan[FACTOR_SIZE])
    work = np.empty(plan[TALLEST] * plan[TALLEST])
    factor, front, slots = at(result, 0), at(work, 0), at(plan, plan[ENTRY_SLOTS])
    for entry in range(len(values)):
        factor[slots[entry]] = values[entry]
    for panel in range(plan[N_PANELS]):
        start, width, height = panel_shape(plan, panel)
        block = at(factor, start)
        _factor(block, width, height)
        for c in range(width):
            if not 0 < block[c * height + c] < np.inf:
                for slot in range(len(result)):
                    factor[slot] = np.nan
                return result
        _square(block, width, height, front)
        _exchange(plan, panel, factor, front, np.bool_(False))
    work[0] = 0  # keeps `front` alive until here
    return result


@subroutine
def _reverse_by_loops(
    block: Pointer, bar: Pointer, first: int, stop: int, reach: int, height: int, front: Pointer
) -> None:
    """Turn some columns of L̄/2 into S, the last first.

    It subtracts SL over the columns of S up to `reach`; those from `stop` on are in `front`.
    """
    below = height - stop
    for c in range(stop - 1, first - 1, -1):
        column, result = at(block, c * height), at(bar, c * height)
        for j in range(c + 1, reach):
            known = at(bar, j * height) if j < stop else at(front, (j - stop) * below - stop)
            weight = column[j]
            total = known[j] * weight
            for i in range(j + 1, height):
                result[i] -= known[i] * weight
                total += known[i] * column[i]
            result[j] -= total
        scale, total = 1 / column[c], result[c]
        for i in range(c + 1, height):
            result[i] *= scale
            total -= result[i] * column[i]
        result[c] = total * scale


@subroutine
def _mirror(square: Pointer, count: int, size: int, stride: int) -> None:
    """Copy the first columns of a lower triangle into the rows that match them."""
    for j in range(count):
        for i in range(j + 1, size):
            square[i * stride + j] = square[j * stride + i]


@subroutine
def _reverse(block: Pointer, bar: Pointer, width: int, height: int, front: Pointer) -> None:
    """Turn a panel of L̄/2 into S, given the lower triangle of S₂₂."""
    m, ld, side, side_bar = height - width, height, at(block, width), at(bar, width)
    if width * height * height < BLAS_FLOPS or width == 1:
        _reverse_by_loops(block, bar, np.int64(0), width, height, height, front)
        return
    if m > SMALL // 2:
        dsymm((LEFT, LOWER, m, width, -1.0, front, m, side, ld, 1.0, side_bar, ld))
    elif m:
        _mirror(front, m, m, m)
        dgemm((PLAIN, PLAIN, m, width, m, -1.0, front, m, side, ld, 1.0, side_bar, ld))
    step = BY_HAND if width <= STRIP else 2 * BY_HAND
    for stop in range(width, 0, -step):
        first, later = max(stop - step, 0), width - stop
        if later:
            n, known, out = stop - first, at(bar, stop * ld + stop), at(bar, first * ld + stop)
            own = at(block, first * ld + stop)
            dgemm((PLAIN, PLAIN, later + m, n, later, -1.0, known, ld, own, ld, 1.0, out, ld))
            known, own = at(known, later), at(own, later)
            dgemm((TRANSPOSED, PLAIN, later, n, m, -1.0, known, ld, own, ld, 1.0, out, ld))
        _reverse_by_loops(block, bar, first, stop, stop, height, front)
        _mirror(at(bar, first * ld + first), stop - first, width - first, ld)


@subroutine
def _halve_diagonal(plan: Pointer, bar: Pointer) -> None:
    """A stored value off the diagonal stands for two entries, so its gradient is twice S."""
    diagonal = at(plan, plan[DIAGONAL_SLOTS])
    for node in range(plan[N_NODES]):
        bar[diagonal[node]] *= 0.5


@kernel(PLAN, FLOATS, FLOATS)
def cholesky_pullback(packed: np.ndarray, panels: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """The gradient with respect to the matrix's values. With no seed L̄, it is of log det."""
    plan = at(packed, 0)
    result = large_zeros(plan[N_ENTRIES])
    work = large_zeros(len(panels) + plan[TALLEST] * plan[TALLEST])
    factor, bar, front = at(panels, 0), at(work, 0), at(work, len(panels))
    diagonal = at(plan, plan[DIAGONAL_SLOTS])
    for slot in range(len(seed)):
        bar[slot] = seed[slot] / 2
    for node in range(0 if len(seed) else plan[N_NODES]):
        bar[diagonal[node]] = 1 / factor[diagonal[node]]
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        _exchange(plan, panel, bar, front, np.bool_(True))
        _reverse(at(factor, start), at(bar, start), width, height, front)
    _halve_diagonal(plan, bar)
    slots = at(plan, plan[ENTRY_SLOTS])
    for entry in range(len(result)):
        result[entry] = 2 * work[slots[entry]]
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_hessian(packed: np.ndarray, values: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The Hessian of the log-determinant times a direction, from −A⁻¹ dA A⁻¹.

    A tiny imaginary step gives it to rounding error, since no difference is ever taken.
    """
    plan, step = at(packed, 0), 1e-80
    size = plan[FACTOR_SIZE]
    work = np.zeros(2 * size + plan[TALLEST] * plan[TALLEST], np.complex128)
    factor, bar, front = at(work, 0), at(work, size), at(work, 2 * size)
    slots, diagonal = at(plan, plan[ENTRY_SLOTS]), at(plan, plan[DIAGONAL_SLOTS])
    for entry in range(len(values)):
        factor[slots[entry]] = complex(values[entry], step * direction[entry])
    for panel in range(plan[N_PANELS]):
        start, width, height = panel_shape(plan, panel)
        _factor_by_loops(at(factor, start), 0, width, height)
        _square_by_loops(at(factor, start), width, height, front)
        _exchange(plan, panel, factor, front, np.bool_(False))
    for node in range(plan[N_NODES]):
        bar[diagonal[node]] = 1 / factor[diagonal[node]]
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        _exchange(plan, panel, bar, front, np.bool_(True))
        _reverse_by_loops(at(factor, start), at(bar, start), 0, width, height, height, front)
    _halve_diagonal(plan, bar)
    result = np.empty(len(values))
    for entry in range(len(values)):
        result[entry] = 2 * work[size + slots[entry]].imag / step
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_gradient(packed: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pass on a gradient that is known already. As an op, it has the Hessian for a derivative."""
    return known.copy()
