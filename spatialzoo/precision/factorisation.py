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
    dpotrf,
    dsymm,
    dsyrk,
    dtrmm,
    dtrsm,
    kernel,
    subroutine,
)

type Pointer = Any

LOWER = LEFT = np.uint8(ord("L"))
RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(letter)) for letter in "RNT")
BLAS_FLOPS = 2000  # on less work than this, a call to BLAS costs more than it saves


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
def _factor_by_loops(block: Pointer, width: int, height: int) -> None:
    for c in range(width):
        column = at(block, c * height)
        for p in range(c):
            earlier = at(block, p * height)
            weight = earlier[c]
            for i in range(c, height):
                column[i] -= weight * earlier[i]
        pivot = np.sqrt(column[c])
        column[c] = pivot
        scale = 1 / pivot
        for i in range(c + 1, height):
            column[i] *= scale


@subroutine
def _square_by_loops(block: Pointer, width: int, height: int, front: Pointer) -> None:
    below = height - width
    side = at(block, width)
    for j in range(below):
        for i in range(j, below):
            total = side[i] * side[j]
            for c in range(1, width):
                total += side[c * height + i] * side[c * height + j]
            front[j * below + i] = total


@kernel(PLAN, FLOATS)
def cholesky(packed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The factor's panels; all NaN if the matrix is not positive definite."""
    plan = at(packed, 0)
    if len(values) != plan[N_ENTRIES]:
        raise ValueError("There must be one value for each entry of the pattern.")
    result = np.zeros(plan[FACTOR_SIZE])
    work = np.empty(plan[TALLEST] * plan[TALLEST])
    factor, front, slots = at(result, 0), at(work, 0), at(plan, plan[ENTRY_SLOTS])
    for entry in range(len(values)):
        factor[slots[entry]] = values[entry]
    for panel in range(plan[N_PANELS]):
        start, width, height = panel_shape(plan, panel)
        block, side, below = at(factor, start), at(factor, start + width), height - width
        if width * width * height < 4 * BLAS_FLOPS:
            _factor_by_loops(block, width, height)
        else:
            dpotrf((LOWER, width, block, height, 0))
            dtrsm((RIGHT, LOWER, TRANSPOSED, PLAIN, below, width, 1.0, block, height, side, height))
        for c in range(width):
            if not 0 < block[c * height + c] < np.inf:
                for slot in range(len(result)):
                    factor[slot] = np.nan
                return result
        if width * below * below < BLAS_FLOPS // 4:
            _square_by_loops(block, width, height, front)
        else:
            dsyrk((LOWER, PLAIN, below, width, 1.0, side, height, 0.0, front, below))
        _exchange(plan, panel, factor, front, np.bool_(False))
    work[0] = 0  # keeps `front` alive until here
    return result


@subroutine
def _reverse_by_loops(
    block: Pointer, bar: Pointer, width: int, height: int, front: Pointer
) -> None:
    """Turn one panel of L̄ into S, a column at a time, given the lower triangle S₂₂."""
    below = height - width
    for c in range(width - 1, -1, -1):
        column, result = at(block, c * height), at(bar, c * height)
        for i in range(c + 1, height):
            result[i] *= 0.5
        for j in range(c + 1, height):
            known = at(bar, j * height) if j < width else at(front, (j - width) * below - width)
            weight = column[j]
            total = known[j] * weight
            for i in range(j + 1, height):
                result[i] -= known[i] * weight
                total += known[i] * column[i]
            result[j] -= total
        scale = 1 / column[c]
        total = 0.5 * result[c]
        for i in range(c + 1, height):
            result[i] *= scale
            total -= result[i] * column[i]
        result[c] = total * scale


@subroutine
def _reverse_by_blas(block: Pointer, bar: Pointer, k: int, height: int, front: Pointer) -> None:
    """The same by blocks: S₂₁ = (L̄₂₁/2 − S₂₂L₂₁) L₁₁⁻¹, and S₁₁ as in Murray (2016)."""
    m, side, side_bar = height - k, at(block, k), at(bar, k)
    if m:
        dsymm((LEFT, LOWER, m, k, -1.0, front, m, side, height, 0.5, side_bar, height))
        dtrsm((RIGHT, LOWER, PLAIN, PLAIN, m, k, 1.0, block, height, side_bar, height))
    dgemm((TRANSPOSED, PLAIN, k, k, m, -1.0, side_bar, height, side, height, 0.5, bar, height))
    # The lower triangle of this product depends on the lower triangle of `bar` alone.
    dtrmm((LEFT, LOWER, TRANSPOSED, PLAIN, k, k, 1.0, block, height, bar, height))
    for j in range(k):
        for i in range(j):
            bar[j * height + i] = bar[i * height + j]
    dtrsm((LEFT, LOWER, TRANSPOSED, PLAIN, k, k, 1.0, block, height, bar, height))
    dtrsm((RIGHT, LOWER, PLAIN, PLAIN, k, k, 1.0, block, height, bar, height))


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
    result, work = np.empty(plan[N_ENTRIES]), np.zeros(len(panels) + plan[TALLEST] * plan[TALLEST])
    factor, bar, front = at(panels, 0), at(work, 0), at(work, len(panels))
    diagonal = at(plan, plan[DIAGONAL_SLOTS])
    for slot in range(len(seed)):
        bar[slot] = seed[slot]
    for node in range(0 if len(seed) else plan[N_NODES]):
        bar[diagonal[node]] = 2 / factor[diagonal[node]]
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        _exchange(plan, panel, bar, front, np.bool_(True))
        if width * height * height < 3 * BLAS_FLOPS or width < 3:
            _reverse_by_loops(at(factor, start), at(bar, start), width, height, front)
        else:
            _reverse_by_blas(at(factor, start), at(bar, start), width, height, front)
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
        _factor_by_loops(at(factor, start), width, height)
        _square_by_loops(at(factor, start), width, height, front)
        _exchange(plan, panel, factor, front, np.bool_(False))
    for node in range(plan[N_NODES]):
        bar[diagonal[node]] = 2 / factor[diagonal[node]]
    for panel in range(plan[N_PANELS] - 1, -1, -1):
        start, width, height = panel_shape(plan, panel)
        _exchange(plan, panel, bar, front, np.bool_(True))
        _reverse_by_loops(at(factor, start), at(bar, start), width, height, front)
    _halve_diagonal(plan, bar)
    result = np.empty(len(values))
    for entry in range(len(values)):
        result[entry] = 2 * work[size + slots[entry]].imag / step
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_gradient(packed: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Pass on a gradient that is known already. As an op, it has the Hessian for a derivative."""
    return known.copy()
