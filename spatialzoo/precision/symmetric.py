"""Sparse symmetric matrices whose values are numbers or PyTensor variables."""

from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.raise_op import Assert
from pytensor.tensor import TensorType
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision import ops
from spatialzoo.precision.congruence import gram
from spatialzoo.precision.pattern import Bilinear, LinearMap, Pattern


class Symmetric:
    """A sparse symmetric matrix with a fixed pattern, for writing precisions as formulas.

    Begin with `from_sparse`, `from_entries` or `diagonal`. Matrices add, and multiply by scalars.
    The entries and the scalars may be PyMC variables:

        C, G = Symmetric.diagonal(mass), Symmetric.from_sparse(stiffness)
        Q = tau * (kappa**2 * C + G)
        Q.cholesky().log_det()

    The work that depends on patterns alone is remembered, so make C and G once.

    Parameters
    ----------
    pattern : Pattern
        The entries that are stored, such as another matrix's `pattern`.
    values : array or TensorVariable
        Their values: the lower triangle, column by column.
    """

    __slots__ = ("pattern", "values")
    __array_ufunc__ = None  # so that NumPy's scalars leave multiplication to us

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values

    @classmethod
    def from_sparse(cls, matrix: Any) -> Self:
        """From a whole symmetric matrix of numbers, sparse or dense. Stored zeros are kept.

        A dense matrix of variables is taken too, and then every entry is stored.
        """
        if am.is_symbolic(matrix):
            return cls._from_variable(matrix)
        whole = sparse.csr_array(matrix, dtype=float, copy=True)
        whole.sum_duplicates()
        size = whole.shape[0]
        if whole.shape != (size, size) or size == 0:
            raise InputError(
                f"The matrix must be square and not empty; its shape is {whole.shape}."
            )
        entries = whole.tocoo()
        for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            raise InputError(f"Entry ({entries.row[k]}, {entries.col[k]}) is not finite. Mend it.")
        gap = abs(whole - whole.T).tocoo()
        if gap.nnz and gap.data.max() > 1e-12 * abs(entries.data).max():  # more than rounding
            i, j = gap.row[gap.data.argmax()], gap.col[gap.data.argmax()]
            raise InputError(
                f"The matrix is not symmetric: entry ({i}, {j}) is {whole[i, j]:g} and ({j}, {i}) "
                f"is {whole[j, i]:g}. Give both triangles, for instance as (Q + Q.T) / 2."
            )
        pattern, lower = Pattern(size, entries.row, entries.col), entries.row >= entries.col
        values = np.zeros(len(pattern))
        values[pattern.locator()(entries.row[lower], entries.col[lower])] = entries.data[lower]
        return cls(pattern, values)

    @classmethod
    def _from_variable(cls, matrix: Array) -> Self:
        shape = fixed_shape(matrix) if isinstance(matrix.type, TensorType) else ()
        if len(shape) != 2 or shape[0] != shape[1]:
            raise InputError(
                "A matrix of variables must be dense and square. For a sparse one, use "
                "Symmetric.from_entries."
            )
        is_symmetric = ~(abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max())
        checked = Assert("The matrix is not symmetric.")(matrix.astype("float64"), is_symmetric)
        return cls.dense(shape[0], checked[np.triu_indices(shape[0])])

    @classmethod
    def from_entries(cls, size: int, rows: ArrayLike, columns: ArrayLike, values: Array) -> Self:
        """From the entries on and below the diagonal, as numbers or variables. Repeats add up."""
        rows, columns = np.asarray(rows), np.asarray(columns)
        if not (rows.ndim == 1 and rows.shape == columns.shape == fixed_shape(values)):
            raise InputError("`rows`, `columns` and `values` must be vectors of one length.")
        whole = (rows % 1 == 0) & (columns % 1 == 0)
        for k in np.flatnonzero(~(whole & (columns >= 0) & (columns <= rows) & (rows < size)))[:1]:
            raise InputError(
                f"Entry ({rows[k]}, {columns[k]}) is not in the lower triangle of a matrix of size "
                f"{size}. Count from 0, and give each pair once, with the larger number as its row."
            )
        pattern = Pattern(size, rows, columns)
        spread = LinearMap.scatter(len(pattern), pattern.locator()(rows, columns))
        return cls(pattern, spread @ _as_vector(values))

    @classmethod
    def diagonal(cls, values: Array, size: int | None = None) -> Self:
        """A diagonal matrix, from a vector of numbers or variables."""
        if size is None:
            values = _as_vector(values)
            (size,) = fixed_shape(values)
        return cls(_plain_pattern(size, dense=False), values * 1.0)

    @classmethod
    def dense(cls, size: int, lower_by_columns: Array) -> Self:
        """A small full matrix, from its lower triangle."""
        return cls(_plain_pattern(size, dense=True), lower_by_columns)

    @property
    def size(self) -> int:
        return self.pattern.size

    def to_sparse(self) -> sparse.csr_array:
        """The whole matrix, when its values are numbers."""
        whole = self.pattern.both_triangles()
        return sparse.csr_array((self.values[whole.data], whole.indices, whole.indptr), whole.shape)

    def __mul__(self, scalar: Array) -> "Symmetric":
        if isinstance(scalar, Symmetric) or getattr(scalar, "ndim", 0) > 0:
            raise TypeError("A Symmetric multiplies by scalars only; see scaled and sandwich.")
        return Symmetric(self.pattern, self.values * scalar)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Array) -> "Symmetric":
        return self * (1 / scalar)

    def __add__(self, other: "Symmetric") -> "Symmetric":
        mine, theirs = self.pattern, other.pattern
        if mine is theirs:
            return Symmetric(mine, self.values + other.values)
        if len(mine) < len(theirs):
            return other + self
        union, *spreads = mine.remember(("+", theirs), lambda: _union(mine, theirs))
        a, b = (
            matrix.values if spread is None else spread @ matrix.values
            for matrix, spread in zip((self, other), spreads, strict=True)
        )
        return Symmetric(union, a + b)

    def __sub__(self, other: "Symmetric") -> "Symmetric":
        return self + other * -1.0

    def __matmul__(self, vector: Array) -> Array:
        pattern = self.pattern
        return pattern.remember("@", lambda: _product(pattern))(self.values, vector)

    def quadratic(self, vector: Array) -> Array:
        """xᵀQx."""
        pattern = self.pattern
        if not am.is_symbolic(self.values, vector):
            return ops.quadratic(pattern.rows, pattern.columns, self.values, vector)[0]
        outer = pattern.remember("DQD", lambda: _outer(pattern))
        return (self.values * pattern.multiplicity * outer(vector, vector)).sum()

    def scaled(self, diagonal: Array) -> "Symmetric":
        """DQD, for a diagonal matrix D given as a vector."""
        pattern = self.pattern
        outer = pattern.remember("DQD", lambda: _outer(pattern))
        return Symmetric(pattern, self.values * outer(diagonal, diagonal))

    def sandwich(self, diagonal: Array) -> "Symmetric":
        """QDQ, for a diagonal matrix D given as a vector."""
        pattern = self.pattern
        squared, product, weigh, unfold = pattern.remember("QDQ", lambda: _sandwich(pattern))
        return Symmetric(squared, product(weigh(diagonal, self.values), unfold @ self.values))

    def kron(self, other: "Symmetric") -> "Symmetric":
        """The Kronecker product, in which the other matrix's index runs fastest."""
        mine, theirs = self.pattern, other.pattern
        pattern, product = mine.remember(("⊗", theirs), lambda: _kron(mine, theirs))
        return Symmetric(pattern, product(self.values, other.values))

    def cholesky(self) -> "Cholesky":
        return Cholesky(self)


class Cholesky:
    """The factorisation Q = FFᵀ, where F is triangular once its rows are reordered.

    Every result is NaN if Q is not positive definite, and every one has an exact gradient.

    Parameters
    ----------
    matrix : Symmetric
        The matrix Q.
    """

    __slots__ = ("_panels", "_pattern", "_plan", "_values")

    def __init__(self, matrix: Symmetric) -> None:
        self._pattern, self._plan = matrix.pattern, matrix.pattern.plan
        self._values = matrix.values if am.is_symbolic(matrix.values) else None  # for a gradient
        self._panels = ops.cholesky(self._plan, matrix.values)

    def log_det(self) -> Array:
        """log det Q."""
        return ops.log_det(self._plan, self._panels)[0]

    def solve_lower(self, right: Array) -> Array:
        """F⁻¹b. As for the other solves, b is a vector, or a matrix with one in each row."""
        return self._solve(ops.solve_lower, right)

    def solve_upper(self, right: Array) -> Array:
        """F⁻ᵀb. It turns standard normal noise into a draw with precision Q."""
        return self._solve(ops.solve_upper, right)

    def solve(self, right: Array) -> Array:
        """Q⁻¹b."""
        return self.solve_upper(self.solve_lower(right))

    def selected_inverse(self) -> Symmetric:
        """The entries of Q⁻¹ on the pattern of Q, which include the marginal variances."""
        plan, pattern = self._plan, self._pattern
        gradient = ops.cholesky_pullback(plan, self._panels, ops.NO_SEED)
        if am.is_symbolic(gradient):
            gradient = ops.log_det_gradient(plan, self._values, gradient)
        gradient /= pattern.multiplicity
        return Symmetric(pattern, gradient)

    def _solve(self, solver: Any, right: Array) -> Array:
        size = self._pattern.size
        if not am.is_symbolic(right):
            right = np.asarray(right, float)
            if right.shape[-1:] != (size,):
                raise InputError(f"Expected rows of {size} values, not the shape {right.shape}.")
        if right.ndim == 1:
            return solver(self._plan, self._panels, right)
        return solver(self._plan, self._panels, right.ravel()).reshape(right.shape)


def factor_and_solve(matrix: Symmetric, right: Array) -> tuple[Cholesky, Array, Array]:
    """F, F⁻¹b and log det Q. On numbers they come from one pass through memory."""
    if am.is_symbolic(matrix.values, right):
        factor = matrix.cholesky()
        return factor, factor.solve_lower(right), factor.log_det()
    factor, pattern = object.__new__(Cholesky), matrix.pattern
    whole = ops.cholesky_and_solve(pattern.plan, matrix.values, right)
    factor._pattern, factor._plan, factor._values = pattern, pattern.plan, None
    factor._panels = whole[: -pattern.size - 1]
    return factor, whole[-pattern.size - 1 : -1].copy(), whole[-1]


def fixed_shape(values: Array) -> tuple[int, ...]:
    """The shape of numbers or of a variable. A pattern cannot change size once it is made."""
    values = pt.as_tensor(values) if _lists_variables(values) else values
    if not am.is_symbolic(values):
        return np.shape(values)
    known = values.type.shape
    return known if None not in known else tuple(values.shape.eval(mode="FAST_COMPILE").tolist())


def _lists_variables(values: Array) -> bool:
    return isinstance(values, list | tuple) and am.is_symbolic(*values)


def as_values(values: Array) -> Array:
    """Numbers, a column of a table, a variable or a list of variables, in double precision."""
    if _lists_variables(values) or am.is_symbolic(values):
        return pt.as_tensor(values).astype("float64")
    return np.asarray(values, float)[()]


def _as_vector(values: Array) -> Array:
    values = as_values(values)
    if values.ndim != 1:
        raise InputError(f"Expected a vector of values, not the shape {fixed_shape(values)}.")
    return values


_in_use: WeakValueDictionary[tuple[int, bool], Pattern] = WeakValueDictionary()


def _plain_pattern(size: int, *, dense: bool) -> Pattern:
    """The same object for as long as any matrix needs it, so that its sums are remembered."""
    pattern = _in_use.get((size, dense))
    if pattern is None:
        pattern = _in_use[size, dense] = Pattern(size, *(np.tril_indices(size) if dense else ()))
    return pattern


def _union(a: Pattern, b: Pattern) -> tuple[Any, ...]:
    if a.size != b.size:
        raise InputError(f"Matrices of sizes {b.size} and {a.size} cannot be added.")
    union = Pattern(a.size, np.r_[a.rows, b.rows], np.r_[a.columns, b.columns])
    union = a if len(a) == len(union) else union
    locate = union.locator()
    return union, *(
        None if len(part) == len(union) else LinearMap.scatter(len(union), locate(*entries))
        for part, entries in ((a, (a.rows, a.columns)), (b, (b.rows, b.columns)))
    )


def _product(pattern: Pattern) -> Bilinear:
    whole, size = pattern.both_triangles().tocoo(), pattern.size
    # Running down the columns spreads the additions, so that none waits for the one before.
    return Bilinear((size, whole.col), (len(pattern), whole.data), (size, whole.row))


def _outer(pattern: Pattern) -> Bilinear:
    size, count = pattern.size, len(pattern)
    return Bilinear((count, np.arange(count)), (size, pattern.rows), (size, pattern.columns))


def _sandwich(pattern: Pattern) -> tuple[Any, ...]:
    whole = pattern.both_triangles()
    rows, every = whole.tocoo().row, (whole.nnz, np.arange(whole.nnz))
    weigh = Bilinear(every, (pattern.size, rows), (len(pattern), whole.data))
    return *gram(whole), weigh, LinearMap.scatter(len(pattern), whole.data).T


def _kron(a: Pattern, b: Pattern) -> tuple[Pattern, Bilinear]:
    pattern_b = b.both_triangles().tocoo()
    rows = a.rows[:, None].astype(np.int64) * b.size + pattern_b.row
    columns = a.columns[:, None].astype(np.int64) * b.size + pattern_b.col
    of_a, of_b = np.nonzero(rows >= columns)
    rows, columns = rows[of_a, of_b], columns[of_a, of_b]
    pattern = Pattern(a.size * b.size, rows, columns)
    order, count = np.lexsort((rows, columns)), len(pattern)
    every = (count, np.arange(count))
    return pattern, Bilinear(every, (len(a), of_a[order]), (len(b), pattern_b.data[of_b[order]]))
