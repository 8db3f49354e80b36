"""The kernel of a nearest-neighbour precision: many small regressions, and their reverse rule.

A set is some neighbours followed by one site. If its correlation matrix is LLᵀ, the site's row
r = L⁻ᵀe, for the last unit vector e, turns the set's values into the site's standardised residual.

`sets` starts with the number of sets and their size. Then, for each set, come the places in
`correlations` of its strict lower triangle, row by row, with −1 for no correlation.
"""

import numpy as np

from spatialzoo.arraymath import Array
from spatialzoo.precision.native import FLOATS, INDICES, at, kernel, subroutine
from spatialzoo.precision.ops import SparseOp

LANES = 32  # One set is too small to vectorise, so this many are worked on side by side.


@subroutine
def _factorise(
    sets: np.ndarray, correlations: np.ndarray, first: int, lanes: int, lower: np.ndarray
) -> None:
    """L for the sets from `first` on, with the reciprocal of its diagonal."""
    size = len(lower)
    pairs = size * (size - 1) // 2
    for i in range(size):
        for j in range(i + 1):
            entry = at(lower, (i * size + j) * LANES)
            if i == j:
                for lane in range(lanes):
                    entry[lane] = 1.0
            else:
                places, values = (
                    at(sets, 2 + first * pairs + i * (i - 1) // 2 + j),
                    at(correlations, 0),
                )
                for lane in range(lanes):
                    place = places[lane * pairs]
                    entry[lane] = values[place] if place >= 0 else 0.0
            for k in range(j):
                a, b = at(lower, (i * size + k) * LANES), at(lower, (j * size + k) * LANES)
                for lane in range(lanes):
                    entry[lane] -= a[lane] * b[lane]
            if i == j:
                for lane in range(lanes):
                    entry[lane] = 1 / np.sqrt(entry[lane])
            else:
                pivot = at(lower, (j * size + j) * LANES)
                for lane in range(lanes):
                    entry[lane] *= pivot[lane]


@subroutine
def _solve(lower: np.ndarray, x: np.ndarray, lanes: int, transposed: bool) -> None:
    """Replace x by L⁻¹x or L⁻ᵀx."""
    size = len(lower)
    for step in range(size):
        i = size - 1 - step if transposed else step
        own, pivot = at(x, i * LANES), at(lower, (i * size + i) * LANES)
        for k in range(i + 1, size) if transposed else range(i):
            known = at(x, k * LANES)
            entry = at(lower, (max(i, k) * size + min(i, k)) * LANES)
            for lane in range(lanes):
                own[lane] -= entry[lane] * known[lane]
        for lane in range(lanes):
            own[lane] *= pivot[lane]


@kernel(INDICES, FLOATS)
def residual_rows(sets: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Each set's r, end to end. It is NaN if the set's matrix is not positive definite."""
    count, size = int(sets[0]), int(sets[1])
    result = np.empty(count * size)
    lower, x = np.empty((size, size, LANES)), np.empty((size, LANES))
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        _factorise(sets, correlations, first, lanes, lower)
        for i in range(size):
            for lane in range(lanes):
                x[i, lane] = i == size - 1
        _solve(lower, x, lanes, np.bool_(True))
        for lane in range(lanes):
            row = at(result, (first + lane) * size)
            for i in range(size):
                row[i] = x[i, lane]
    return result


@kernel(INDICES, FLOATS, FLOATS, FLOATS)
def residual_rows_pullback(
    sets: np.ndarray, correlations: np.ndarray, rows: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """For a set with the matrix C and the seed s: −(hrᵀ + rhᵀ), where h = C⁻¹s − ½ (sᵀr) r."""
    count, size = int(sets[0]), int(sets[1])
    result = np.zeros(len(correlations))
    lower, h = np.empty((size, size, LANES)), np.empty((size, LANES))
    next_pair = 2
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        _factorise(sets, correlations, first, lanes, lower)
        for lane in range(lanes):
            for i in range(size):
                h[i, lane] = seed[(first + lane) * size + i]
        _solve(lower, h, lanes, np.bool_(False))
        for lane in range(lanes):
            h[size - 1, lane] /= 2  # the last entry of L⁻¹s is sᵀr
        _solve(lower, h, lanes, np.bool_(True))
        for lane in range(lanes):
            r = at(rows, (first + lane) * size)
            for i in range(size):
                for j in range(i):
                    if sets[next_pair] >= 0:
                        result[sets[next_pair]] -= h[i, lane] * r[j] + h[j, lane] * r[i]
                    next_pair += 1
    return result


def _rule(seed: Array, rows: Array, sets: Array, correlations: Array) -> list[Array]:
    return [SparseOp(residual_rows_pullback).apply(sets, correlations, rows, seed)]


conditionals = SparseOp(residual_rows, pullback=_rule).apply
