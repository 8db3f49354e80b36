"""Products of the form BᵀQB, prepared once for fixed patterns."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.pattern import Bilinear, LinearMap, Pattern

PAIRS_AT_A_TIME = 2_000_000


def _pairs(matrix: sparse.csr_array, first: np.ndarray, second: np.ndarray) -> tuple[Any, ...]:
    """Every pair of entries from rows `first[k]` and `second[k]`: k, and the two entries."""
    lengths = np.diff(matrix.indptr).astype(np.int64)
    counts = lengths[first] * lengths[second]
    which = np.repeat(np.arange(len(first)), counts)
    left, right = np.divmod(ranges(np.zeros_like(counts), counts), lengths[second][which])
    return which, matrix.indptr[first][which] + left, matrix.indptr[second][which] + right


def _ones(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(
        (np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape
    )


def congruent_entries(basis: sparse.csr_array, inner: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns in the lower triangle of BᵀQB."""
    product = sparse.tril(_ones(basis).T @ (_ones(inner.both_triangles()) @ _ones(basis)))
    return product.row, product.col


def congruent_pairs(
    basis: sparse.csr_array, rows: np.ndarray, columns: np.ndarray
) -> tuple[Any, ...]:
    """The products that make BᵀQB: an entry of Q, two entries of B, and how often each counts."""
    which, left, right = _pairs(basis, rows, columns)
    a, b, on_diagonal = basis.indices[left], basis.indices[right], (rows == columns)[which]
    # A diagonal value of Q meets each pair of columns twice; any other stands for two entries.
    keep = ~on_diagonal | (a >= b)
    return which[keep], left[keep], right[keep], (1.0 + (~on_diagonal & (a == b)))[keep]


def congruence(basis: sparse.csr_array, inner: Pattern, outer: Pattern) -> LinearMap:
    """The map from the values of Q, on `inner`, to those of BᵀQB, on `outer`."""
    lengths = np.diff(basis.indptr).astype(np.int64)
    work = np.cumsum(lengths[inner.rows] * lengths[inner.columns])
    cuts = np.searchsorted(work, np.arange(PAIRS_AT_A_TIME, work[-1], PAIRS_AT_A_TIME))
    locate, values, entries, counts = outer.locator(), [], [], []
    for start, stop in pairwise([0, *cuts, len(inner)]):
        rows, columns = inner.rows[start:stop], inner.columns[start:stop]
        which, left, right, times = congruent_pairs(basis, rows, columns)
        values.append(basis.data[left] * basis.data[right] * times)
        entries.append(locate(basis.indices[left], basis.indices[right]).astype(np.int32))
        counts.append(np.bincount(which, minlength=stop - start))
    starts = np.concatenate([[0], *counts]).cumsum().astype(np.int32)
    arrays = np.concatenate(values), np.concatenate(entries), starts
    return LinearMap(sparse.csc_array(arrays, (len(outer), len(inner))))


def gram(structure: sparse.csr_array) -> tuple[Pattern, Bilinear]:
    """The pattern of BᵀB, and the product that gives its values from B's, taken twice.

    B's values are in the order of `structure.data`, and may change from call to call.
    """
    every_row = np.arange(structure.shape[0])
    _, left, right = _pairs(structure, every_row, every_row)
    lower = structure.indices[left] >= structure.indices[right]
    left, right = left[lower], right[lower]
    rows, columns = structure.indices[left], structure.indices[right]
    pattern = Pattern(structure.shape[1], rows, columns)
    into = (len(pattern), pattern.locator()(rows, columns))
    return pattern, Bilinear(into, (structure.nnz, left), (structure.nnz, right))
