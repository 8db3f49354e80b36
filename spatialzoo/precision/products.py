"""Kernels for triangular solves and sparse products.

With the order of elimination P, the matrix is Pᵀ L Lᵀ P. Several right-hand sides may lie end
to end in one vector.
"""

import numpy as np

from spatialzoo.precision.analysis import DIAGONAL_SLOTS, N_NODES, N_PANELS, ORDER, TALLEST
from spatialzoo.precision.native import (
    FLOATS,
    INDICES,
    PLAN,
    at,
    kernel,
    large_empty,
    large_zeros,
)
from spatialzoo.precision.panels import backward, times_pivot
from spatialzoo.precision.traversal import clear, fetch_earlier, panel_rows, panel_shape, substitute


@kernel(PLAN, FLOATS, FLOATS)
def solve_lower(packed: np.ndarray, panels: np.ndarray, right: np.ndarray) -> np.ndarray:
    """L⁻¹ P b."""
    plan = at(packed, 0)
    size, order = plan[N_NODES], at(plan, plan[ORDER])
    if len(right) % size:
        raise ValueError("The right-hand side must have one value for each row of the matrix.")
    result, work = np.empty(len(right)), np.empty(plan[TALLEST])
    near = at(work, 0)
    for offset in range(0, len(right), size):
        x, b = at(result, offset), at(right, offset)
        for node in range(size):
            x[node] = b[order[node]]
        for panel in range(plan[N_PANELS]):
            substitute(plan, panel, at(panels, 0), x, near)
    work[0] = 0  # keeps `near` alive until here
    return result


@kernel(PLAN, FLOATS, FLOATS)
def solve_upper(packed: np.ndarray, panels: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Pᵀ L⁻ᵀ b."""
    plan = at(packed, 0)
    size, order = plan[N_NODES], at(plan, plan[ORDER])
    if len(right) % size:
        raise ValueError("The right-hand side must have one value for each row of the matrix.")
    result, work = np.empty(len(right)), np.empty(size + plan[TALLEST])
    x, near = at(work, 0), at(work, size)
    for offset in range(0, len(right), size):
        b, out = at(right, offset), at(result, offset)
        for panel in range(plan[N_PANELS] - 1, -1, -1):
            start, width, height = panel_shape(plan, panel)
            rows = panel_rows(plan, panel)
            for i in range(width, height):
                near[i] = x[rows[i]]
            for c in range(width):
                near[c] = b[rows[c]]
            fetch_earlier(at(panels, start), width * height)
            backward(at(panels, start), width, height, near)
            for c in range(width):
                x[rows[c]] = out[order[rows[c]]] = near[c]
    work[0] = 0  # keeps `x` and `near` alive until here
    return result


@kernel(PLAN, FLOATS, FLOATS, FLOATS)
def solve_pullback(
    packed: np.ndarray, panels: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """−(P a) bᵀ on the factor's pattern: the gradient of either solve with respect to L."""
    plan = at(packed, 0)
    size, order = plan[N_NODES], at(plan, plan[ORDER])
    result = np.zeros(len(panels))
    for offset in range(0, len(right), size):
        a, b = at(left, offset), at(right, offset)
        for panel in range(plan[N_PANELS]):
            start, width, height = panel_shape(plan, panel)
            rows = panel_rows(plan, panel)
            for c in range(width):
                column, weight = at(result, start + c * height), b[rows[c]]
                for i in range(c, height):
                    column[i] -= a[order[rows[i]]] * weight
    return result


@kernel(PLAN, FLOATS)
def log_det(packed: np.ndarray, panels: np.ndarray) -> np.ndarray:
    """log det LLᵀ, as a vector of one."""
    result, slots = np.empty(1), at(packed, packed[DIAGONAL_SLOTS])
    logs, product = 0.0, 1.0
    for node in range(packed[N_NODES]):
        logs, product = times_pivot(logs, product, panels[slots[node]])
    result[0] = 2 * (logs + np.log(product))
    return result


@kernel(PLAN, FLOATS, FLOATS)
def log_det_pullback(packed: np.ndarray, panels: np.ndarray, seed: np.ndarray) -> np.ndarray:
    result, slots = np.zeros(len(panels)), at(packed, packed[DIAGONAL_SLOTS])
    for node in range(packed[N_NODES]):
        result[slots[node]] = 2 * seed[0] / panels[slots[node]]
    return result


@kernel(INDICES, INDICES, FLOATS, FLOATS)
def quadratic(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """xᵀQx from the lower triangle of Q, as a vector of one."""
    if len(values) != len(rows) or len(x) != rows[-1] + 1:
        raise ValueError("A vector's length does not fit the sparse matrix.")
    result, vector = np.empty(1), at(x, 0)
    done = head = column = 0.0
    for entry in range(len(values)):
        value = vector[rows[entry]]
        if rows[entry] == columns[entry]:  # a new column begins
            done, head, column = done + head * column, value, values[entry] * value / 2
        else:
            column += values[entry] * value
    result[0] = 2 * (done + head * column)
    return result


@kernel(INDICES, INDICES, FLOATS, FLOATS)
def multiply(into: np.ndarray, of: np.ndarray, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """result[into[t]] += weights[t] x[of[t]]. Each index starts with its vector's length."""
    if len(x) != of[0]:
        raise ValueError("A vector's length does not fit the sparse matrix.")
    result = large_zeros(np.int64(into[0]))
    out, vector, k, j = at(result, 0), at(x, 0), at(into, 1), at(of, 1)
    for term in range(len(weights)):
        out[k[term]] += weights[term] * vector[j[term]]
    return result


@kernel(INDICES, INDICES, INDICES, FLOATS, FLOATS)
def contract(
    into: np.ndarray, of_a: np.ndarray, of_b: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """result[into[t]] += a[of_a[t]] b[of_b[t]], with indices as for `multiply`."""
    if len(a) != of_a[0] or len(b) != of_b[0]:
        raise ValueError("A vector's length does not fit the sparse matrix.")
    result = large_empty(np.int64(into[0]))
    out, left, right = at(result, 0), at(a, 0), at(b, 0)
    k, i, j = at(into, 1), at(of_a, 1), at(of_b, 1)
    first = 0  # for as long as each term has the next result to itself, nothing need be cleared
    while first < len(into) - 1 and k[first] == first:
        out[first] = left[i[first]] * right[j[first]]
        first += 1
    clear(at(out, first), len(result) - first)
    for term in range(first, len(into) - 1):
        out[k[term]] += left[i[term]] * right[j[term]]
    return result
