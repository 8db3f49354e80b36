"""The products with the design matrix A that the engines need, prepared once for its pattern."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.congruence import congruence, congruent_pairs
from spatialzoo.precision.pattern import Bilinear, LinearMap, Pattern


class Projector(NamedTuple):
    forward: Callable[[Array], Array]  # Au
    backward: Callable[[Array], Array]  # Aᵀr
    weigh: Callable[[Array], Array]  # the values of AᵀWA, from the weights W
    gather: Callable[[Array], Array]  # its transpose, counting both triangles of the matrix


def fixed_projector(
    matrix: sparse.csr_array, inner: Pattern, entries: np.ndarray, outer: Pattern
) -> Projector:
    """`entries` is the index in `inner` of each weight."""
    # Running down the columns spreads the additions, so that none waits for the one before.
    forward, backward = LinearMap(matrix.tocsc()), LinearMap(matrix.tocsr().T)
    weigh = congruence(matrix, inner, outer)
    if (np.diff(entries) != 1).any():
        weigh = LinearMap(weigh.matrix[:, entries])
    gather = LinearMap((weigh.matrix.T @ sparse.diags_array(outer.multiplicity)).tocsc())
    return Projector(*(each.__matmul__ for each in (forward, backward, weigh, gather)))


def varying_product(
    design: sparse.csr_array, basis: sparse.csr_array
) -> tuple[sparse.csr_array, LinearMap]:
    """The pattern of AB, and the map from A's values to those of AB."""
    counts = np.diff(basis.indptr)[design.indices]
    entry, theirs = (
        np.repeat(np.arange(design.nnz), counts),
        ranges(basis.indptr[design.indices], counts),
    )
    rows = np.repeat(np.arange(design.shape[0]), np.diff(design.indptr))[entry]
    keys, indices = np.unique(rows * basis.shape[1] + basis.indices[theirs], return_inverse=True)
    shape = design.shape[0], basis.shape[1]
    pattern = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, shape[1])), shape)
    return pattern, LinearMap(
        sparse.csr_array((basis.data[theirs], (indices, entry)), (len(keys), design.nnz))
    )


def varying_projector(
    matrix: sparse.csr_array, inner: Pattern, entries: np.ndarray, outer: Pattern
) -> Callable[[Array], Projector]:
    """The same for a matrix of this pattern, as a function of its values."""
    which, left, right, times = congruent_pairs(matrix, inner.rows, inner.columns)
    pair, value = (len(which), np.arange(len(which))), (matrix.nnz, np.arange(matrix.nnz))
    row, column = zip(matrix.shape, matrix.tocoo().coords, strict=True)
    weight = len(entries), np.argsort(entries)[which]
    product = len(outer), outer.locator()(matrix.indices[left], matrix.indices[right])
    multiply = Bilinear(pair, (matrix.nnz, left), (matrix.nnz, right))
    forward, backward = Bilinear(row, value, column), Bilinear(column, value, row)
    weigh, gather = Bilinear(product, pair, weight), Bilinear(weight, pair, product)

    def with_values(values: Array) -> Projector:
        products = times * multiply(values, values)
        return Projector(
            partial(forward, values),
            partial(backward, values),
            partial(weigh, products),
            lambda inverse: gather(products, inverse * outer.multiplicity),
        )

    return with_values
