"""Checking that neighbour weights describe an undirected graph."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from spatialzoo.errors import InputError, listing, require_choice

type Symmetrise = Literal["binary", "mean"] | None

REMEDY = (
    "Mend the weights, or pass symmetrise='binary' (weight 1 wherever either node lists the "
    "other) or symmetrise='mean' (the mean of the two directions). Both remove self-loops. "
    "The option belongs to sz.read_graph and sz.geometry.as_graph."
)
ROUNDING = 1e-12  # weights that differ by this share are the same
PRINTED = 1e-4  # how far from 1 a row may sum, if its weights were printed with few digits


def weight_matrix(rows: Any, columns: Any, weights: Any, labels: pd.Index) -> sparse.csr_array:
    """The matrix of directed links. A link that is listed twice counts once."""
    shape = len(labels), len(labels)
    weights = np.broadcast_to(np.asarray(weights, dtype=float), len(rows))
    links = np.ravel_multi_index((rows, columns), shape)
    _, first, link = np.unique(links, return_index=True, return_inverse=True)
    agree = np.isclose(weights, weights[first][link], rtol=ROUNDING, atol=0, equal_nan=True)
    if not agree.all():
        pair = listing(labels[[rows[agree.argmin()], columns[agree.argmin()]]])
        raise InputError(f"The pair ({pair}) is listed twice with different weights. Keep one.")
    return sparse.csr_array((weights[first], (rows[first], columns[first])), shape=shape)


def undirected(weights: Any, labels: pd.Index, symmetrise: Symmetrise) -> sparse.csr_array:
    """A symmetric copy of the weights, with a zero diagonal and no stored zeros."""
    require_choice("symmetrise", symmetrise, [None, "binary", "mean"])
    matrix = _checked_copy(weights, labels)
    if symmetrise is None:
        refuse_loops(matrix, labels)
        _refuse_row_standardised(matrix, labels)
        _refuse_asymmetry(matrix, labels)
    upper = sparse.triu(matrix + matrix.T, k=1, format="csr") / 2
    if symmetrise == "binary":
        upper.data[:] = 1
    return sparse.csr_array(upper + upper.T).sorted_indices()


def refuse_loops(matrix: sparse.csr_array, labels: pd.Index) -> None:
    """Refuse a node that is its own neighbour."""
    loops = np.flatnonzero(matrix.diagonal())
    if len(loops):
        pair = listing(labels[[loops[0], loops[0]]])
        raise InputError(f"The pair ({pair}) is a self-loop. {REMEDY}")


def _checked_copy(weights: Any, labels: pd.Index) -> sparse.csr_array:
    try:
        matrix = sparse.csr_array(weights, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"The weights must be a square matrix of numbers ({error}).") from error
    if matrix.shape != (len(labels), len(labels)):
        raise InputError(
            f"The weights have shape {matrix.shape}, for {len(labels):,} labels. "
            "Give a square matrix with one label for each row."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    links = matrix.tocoo()
    bad = np.flatnonzero(~np.isfinite(links.data) | (links.data < 0))
    if len(bad):
        pair = listing(labels[[links.row[bad[0]], links.col[bad[0]]]])
        raise InputError(
            f"The pair ({pair}) has weight {links.data[bad[0]]}. "
            "Weights must be finite and positive, or zero for no edge."
        )
    return matrix


def _refuse_row_standardised(matrix: sparse.csr_array, labels: pd.Index) -> None:
    # Checked apart from symmetry: on a ring such weights are symmetric, but on another scale.
    sums = matrix.sum(axis=1)
    if np.allclose(sums[sums > 0], 1, atol=PRINTED) and (matrix.data != 1).any():
        links = matrix.tocoo()
        worst = np.argmax(np.abs(links.data - matrix[links.col, links.row]))
        example = _both_ways(matrix, labels, links.row[worst], links.col[worst])
        raise InputError(f"The weights are row-standardised: {example}. {REMEDY}")


def _refuse_asymmetry(matrix: sparse.csr_array, labels: pd.Index) -> None:
    rows, columns = (matrix - matrix.T > ROUNDING * matrix).nonzero()
    if len(rows):
        example = _both_ways(matrix, labels, rows[0], columns[0])
        raise InputError(
            f"The weights are asymmetric in {len(rows):,} of the pairs: {example}. {REMEDY}"
        )


def _both_ways(matrix: sparse.csr_array, labels: pd.Index, i: int, j: int) -> str:
    return (
        f"({listing(labels[[i, j]])}) has weight {matrix[i, j]:.13g} "
        f"and ({listing(labels[[j, i]])}) has {matrix[j, i]:.13g}"
    )
