"""Sparsity patterns, and fixed sparse maps between vectors."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from spatialzoo.arraymath import Array
from spatialzoo.precision import analysis, ops


class Pattern:
    """The entries that a symmetric matrix stores: its lower triangle, column by column.

    The diagonal is always among them. Whatever depends on a pattern alone is worked out once.
    The first `hubs` nodes, such as coefficients, may link distant nodes and are eliminated last.
    """

    def __init__(self, size: int, rows: Any = (), columns: Any = (), hubs: int = 0) -> None:
        self.size, self._hubs = size, hubs
        diagonal = np.arange(size)
        keys = np.sort(np.concatenate([self._key(rows, columns), self._key(diagonal, diagonal)]))
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self.columns, self.rows = (part.astype(np.int32) for part in np.divmod(keys, size))
        self._memo: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def _key(self, rows: Any, columns: Any) -> np.ndarray:
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        return np.minimum(rows, columns) * self.size + np.maximum(rows, columns)

    def locator(self) -> Callable[[Any, Any], np.ndarray]:
        """A function from rows and columns, in either triangle, to their entries."""
        keys = self._key(self.rows, self.columns)
        return lambda rows, columns: np.searchsorted(keys, self._key(rows, columns))

    def remember[T](self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = build()
        return self._memo[key]

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How many entries of the whole matrix each stored one stands for."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The stored entries that lie on it."""
        return np.flatnonzero(self.rows == self.columns)

    def both_triangles(self) -> sparse.csr_array:
        """The whole matrix, whose values are the indices of the stored entries."""
        entries = np.arange(len(self), dtype=np.int32)
        off = self.rows != self.columns
        rows, columns = np.r_[self.rows, self.columns[off]], np.r_[self.columns, self.rows[off]]
        return sparse.csr_array((np.r_[entries, entries[off]], (rows, columns)), (self.size,) * 2)

    @cached_property
    def elimination(self) -> analysis.Elimination:
        return analysis.choose_elimination(self.size, self.rows, self.columns, self._hubs)

    @cached_property
    def plan(self) -> np.ndarray:
        return analysis.make_plan(self.elimination, self.rows, self.columns)


class Bilinear:
    """The sum of products `result[into] += a[of_a] * b[of_b]`, for fixed indices."""

    def __init__(self, *indexed: tuple[int, np.ndarray]) -> None:
        """Takes `(length, index)` for the result, for a and for b."""
        self._indices = [_with_length(*each) for each in indexed]

    def __call__(self, a: Array, b: Array) -> Array:
        return ops.contract(*self._indices, a, b)


class LinearMap:
    """A fixed sparse matrix that multiplies vectors of numbers or PyTensor vectors."""

    def __init__(self, matrix: Any) -> None:
        compressed = sparse.issparse(matrix) and matrix.format in ("csr", "csc")
        self.matrix = matrix if compressed else sparse.csr_array(matrix)

    @classmethod
    def scatter(cls, size: int, indices: np.ndarray) -> Self:
        """The map that adds a vector's values into these indices of a vector of zeros."""
        count = len(indices)
        arrays = np.ones(count), indices.astype(np.int32), np.arange(count + 1, dtype=np.int32)
        return cls(sparse.csc_array(arrays, (size, count)))

    @cached_property
    def T(self) -> "LinearMap":
        return LinearMap(self.matrix.T)

    @cached_property
    def _entries(self) -> tuple[np.ndarray, ...]:
        entries = self.matrix.tocoo()
        into, of = map(_with_length, entries.shape, entries.coords)
        return into, of, np.ascontiguousarray(entries.data, float)

    def __matmul__(self, vector: Array) -> Array:
        return ops.multiply(*self._entries, vector)

    def as_function(self) -> Callable[[Array], Array]:
        """The product alone, which takes half the memory once this map is dropped."""
        return partial(_multiply, *self._entries)


def _multiply(*inputs: Array) -> Array:
    return ops.multiply(*inputs)  # by name, so that it can be sent to a worker


def _with_length(length: int, index: np.ndarray) -> np.ndarray:
    return np.concatenate([[length], index], dtype=np.int32)
