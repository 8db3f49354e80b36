"""A change of basis after which each observation reads one latent value of its own.

With a noise sd near zero, Q is lost to rounding in Q + AᵀA / σ². If the linear predictors are
themselves coordinates, the large terms lie on the diagonal, where they do a factor no harm.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

SMALLEST_PIVOT = 0.3  # as a share of the row's largest entry, which bounds the growth of errors
LONGEST_ROW = 60  # field values; an observation that reads more would make the basis dense
ROUNDING = 1e-13


class Pivoting(NamedTuple):
    basis: sparse.csr_array  # T, with u = Tv
    projector: sparse.csr_array  # AT, free of the rounding errors of that product
    log_det: float  # of T


def pivot(projector: sparse.csr_array, kept: int) -> Pivoting:
    """Gaussian elimination on the columns of A. The first `kept` coordinates stay as they are."""
    count, size = projector.shape
    stacked = sparse.vstack([projector, sparse.eye_array(size)], "csr")
    stacked.eliminate_zeros()
    rows = [
        dict(zip(stacked.indices[a:b].tolist(), stacked.data[a:b].tolist(), strict=True))
        for a, b in zip(stacked.indptr, stacked.indptr[1:], strict=False)
    ]
    readers: dict[int, set[int]] = {k: set() for k in range(kept, size)}  # of the free columns
    for i, row in enumerate(rows):
        for k in row.keys() & readers.keys():
            readers[k].add(i)

    def sharing(i: int) -> int:
        return min((len(readers[k]) for k in rows[i] if k in readers), default=0)

    log_det = 0.0
    for i in sorted(range(count), key=sharing):  # those that disturb the fewest others go first
        row = rows[i]
        free = {k: abs(weight) for k, weight in row.items() if k in readers}
        if not free or sum(k >= kept for k in row) > LONGEST_ROW:
            continue
        large = [k for k, weight in free.items() if weight >= SMALLEST_PIVOT * max(free.values())]
        column = min(large, key=lambda k: len(readers[k]))
        log_det -= np.log(free[column])
        others = readers.pop(column) - {i}
        own = row.pop(column)
        for other in others:
            _substitute(rows[other], column, own, row)
            for k in free.keys() - {column}:
                (readers[k].add if k in rows[other] else readers[k].discard)(other)
        for k in free.keys() - {column}:
            readers[k].discard(i)
        rows[i] = {column: 1.0}
    arrays = (
        [weight for row in rows for weight in row.values()],
        [k for row in rows for k in row],
        np.cumsum([0, *map(len, rows)]),
    )
    result = sparse.csr_array(arrays, stacked.shape)
    result.sort_indices()
    return Pivoting(result[count:], result[:count], log_det)


def _substitute(row: dict[int, float], column: int, own: float, rest: dict[int, float]) -> None:
    """Write the row in terms of v = own × u[column] + rest · u, in place of u[column]."""
    factor = row[column] = row[column] / own
    for k, weight in rest.items():
        row[k] = row.get(k, 0.0) - factor * weight
        if abs(row[k]) <= ROUNDING * abs(factor * weight):
            del row[k]
