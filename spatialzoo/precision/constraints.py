"""Exact linear constraints Ax = 0 on a Gaussian Markov random field.

A precision may be singular in the directions that are constrained away. It is made definite by
pinning one node for each constraint, Q̃ = Q + d EᵀE, and the pins are then taken out exactly.
"""

from functools import cached_property, reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import LinearMap, Pattern
from spatialzoo.precision.symmetric import Cholesky, Symmetric


class _Reflection(NamedTuple):
    """Swaps the pinned nodes with the constrained directions, and so keeps lengths."""

    free: LinearMap
    mirror: LinearMap
    softened: LinearMap

    def _reflect(self, x: Array) -> Array:
        return x - self.softened @ (self.mirror.T @ x)

    def expand(self, free: Array) -> Array:
        return self._reflect(self.free @ free)

    def reduce(self, x: Array) -> Array:
        return self.free.T @ self._reflect(x)

    def repeated(self, before: int, after: int) -> "_Reflection":
        """The same along the middle axis of an array."""
        left, right = sparse.eye_array(before), sparse.eye_array(after)
        repeats = (sparse.kron(sparse.kron(left, x.matrix, "csr"), right, "csr") for x in self)
        return _Reflection(*map(LinearMap, repeats))


class Constraints:
    """Any independent constraints, by conditioning (Rue and Held 2005, section 2.3.3).

    Each constraint costs two solves. `normals` N is an orthonormal basis of A's rows, turned so
    that its part at the pinned nodes, EN, is symmetric and positive definite.
    """

    def __init__(self, matrix: Any) -> None:
        rows = sparse.csr_array(matrix if sparse.issparse(matrix) else np.atleast_2d(matrix))
        rows = rows.astype(float)
        rows.eliminate_zeros()
        self.count, self.size = rows.shape
        if not np.isfinite(rows.data).all() or self.count >= self.size:
            raise InputError("Constraints must be finite, and fewer than the field has values.")
        disjoint = np.bincount(rows.indices, minlength=1).max() == 1 and np.diff(rows.indptr).all()
        pins, normals, softening = (_disjoint_basis if disjoint else _general_basis)(rows)
        self.normals, self.pins = LinearMap(normals), LinearMap.scatter(self.size, pins)
        free = LinearMap.scatter(self.size, np.delete(np.arange(self.size), pins))
        mirror = normals + self.pins.matrix
        self._reflections = [_Reflection(free, LinearMap(mirror), LinearMap(mirror @ softening))]
        # Where each constraint is a plain sum over nodes of its own: each node's, or else −1.
        self.groups: Any = None
        if (
            disjoint
            and (rows.data == np.repeat(rows.data[rows.indptr[:-1]], np.diff(rows.indptr))).all()
        ):
            self.groups, self.group_sizes = np.full(self.size, -1), np.diff(rows.indptr)
            self.groups[rows.indices] = np.repeat(np.arange(self.count), self.group_sizes)

    def sparse_basis(self, precision: Symmetric) -> sparse.csr_array | None:
        """A basis B of the subspace that keeps BᵀQB sparse, if one is known.

        For sums, its columns are the differences along a spanning tree of each group, and the
        free nodes.
        """
        if self.groups is None:
            return None
        rows, columns, groups = precision.pattern.rows, precision.pattern.columns, self.groups
        inside = (groups[rows] == groups[columns]) & (groups[rows] >= 0)
        rows, columns = rows[inside], columns[inside]
        parent, hub = self._spanning_forest(rows, columns), self.size
        if (parent[groups >= 0] < 0).any():  # the precision does not join a group, so a chain does
            order = np.argsort(groups, kind="stable")
            links = np.flatnonzero((np.diff(groups[order]) == 0) & (groups[order[1:]] >= 0))
            parent = self._spanning_forest(
                np.r_[rows, order[links]], np.r_[columns, order[links + 1]]
            )
        nodes = np.flatnonzero(parent != hub)
        child = np.flatnonzero(parent[nodes] >= 0)
        signs = np.r_[np.ones(len(nodes)), -np.ones(len(child))]
        places = np.r_[nodes, parent[nodes[child]]], np.r_[np.arange(len(nodes)), child]
        return sparse.csr_array((signs, places), (hub, len(nodes)))

    def _spanning_forest(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Each node's parent. That of a pinned node is `size`, and one out of reach has none."""
        roots, hub = self.pins.matrix.indices, self.size
        edges = np.r_[rows, roots], np.r_[columns, np.full(self.count, hub)]
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), (hub + 1, hub + 1))
        return sparse.csgraph.breadth_first_order(graph, hub, directed=False)[1][:hub]

    @property
    def log_volume(self) -> float:
        """½ log det BᵀB, for that basis or else for an orthonormal one."""
        return 0.0 if self.groups is None else np.log(self.group_sizes).sum() / 2

    def violation(self, x: Array) -> Array:
        return self.normals.T @ x

    def expand(self, free: Array) -> Array:
        """A field that meets the constraints, from free values. Lengths are kept."""
        for reflection in self._reflections:
            free = reflection.expand(free)
        return free

    def reduce(self, x: Array) -> Array:
        for reflection in reversed(self._reflections):
            x = reflection.reduce(x)
        return x

    def orthonormal_basis(self) -> sparse.csr_array:
        """The matrix of `expand`, which is seldom sparse."""
        basis = sparse.eye_array(self.size - self.count, format="csr")
        for free, mirror, softened in self._reflections:
            basis = free.matrix @ basis
            basis = basis - softened.matrix @ (mirror.matrix.T @ basis)
        return sparse.csr_array(basis)

    def repeated(self, before: int, after: int) -> "Constraints":
        """The same along the middle axis of an array of the shape (before, size, after)."""
        return KroneckerConstraints([(None, before), (self, self.size), (None, after)])

    def _pinned(self, precision: Symmetric) -> tuple[Cholesky, Array]:
        pattern = precision.pattern
        strength = (precision.values * (2 - pattern.multiplicity)).sum() / self.size
        pins = Symmetric.diagonal(self.pins @ np.ones(self.count))
        return (precision + pins * strength).cholesky(), strength

    def _condition(self, precision: Symmetric) -> tuple[Any, ...]:
        factor, strength = self._pinned(precision)
        normals, pins = (pt.as_tensor(m.T.matrix.todense()) for m in (self.normals, self.pins))
        spread = factor.solve(normals)
        root = pt.linalg.cholesky(spread @ normals.T)

        def krige(x: Array) -> Array:
            return x - pt.linalg.cho_solve((root, True), normals @ x.T).T @ spread

        response = krige(factor.solve(pins))
        release = pt.linalg.cholesky(pt.eye(self.count) / strength - response @ pins.T)
        diagonals = pt.diagonal(root) * pt.diagonal(release) * pt.sqrt(strength)
        return factor, krige, response, release, 2 * pt.log(diagonals).sum()

    def log_det(self, precision: Symmetric) -> Array:
        """The log-determinant of Q within the constrained subspace."""
        factor, *_, correction = self._condition(precision)
        return factor.log_det() + correction

    def draw(self, precision: Symmetric, noise: Array) -> Array:
        """A draw from `size + count` standard normal values."""
        factor, krige, response, release, _ = self._condition(precision)
        freed = pt.linalg.solve_triangular(release.T, noise[self.size :], lower=False)
        return krige(factor.solve_upper(noise[: self.size])) + freed @ response


class SumToZero(Constraints):
    """Groups of nodes that each sum to zero, for a precision whose null space they remove.

    This is the case of the ICAR and the random walk. It stays sparse for any number of groups.
    `groups` numbers them from 0, with −1 at the nodes that are in none.
    """

    def __init__(self, groups: np.ndarray) -> None:
        nodes = np.flatnonzero(groups >= 0)
        shape = groups.max() + 1, len(groups)
        super().__init__(sparse.csr_array((np.ones(len(nodes)), (groups[nodes], nodes)), shape))

    def repeated(self, before: int, after: int) -> Constraints:
        return SumToZero(_repeated_groups(self.groups, before, after))

    def project(self, x: Array) -> Array:
        return x - self.normals @ self.violation(x)

    def log_det(self, precision: Symmetric) -> Array:
        factor, strength = self._pinned(precision)
        return factor.log_det() - self.count * am.log(strength) + 2 * self.log_volume

    def draw(self, precision: Symmetric, noise: Array) -> Array:
        return self.project(self._pinned(precision)[0].solve_upper(noise[: self.size]))

    def variances(self, precision: Symmetric) -> np.ndarray:
        """The marginal variances, for a precision of numbers."""
        factor, _ = self._pinned(precision)
        inverse = factor.selected_inverse()
        # Groups are independent, so one solve serves them all.
        weight = self.normals @ np.ones(self.count)
        spread = factor.solve(weight)
        pinned = inverse.values[inverse.pattern.multiplicity == 1]
        return pinned - 2 * weight * spread + weight * (self.normals @ self.violation(spread))


class WithSparseBasis(Constraints):
    """Constraints that always have a sparse basis B, so that x = Bu for u of precision BᵀQB."""

    def _within(self, precision: Symmetric) -> tuple[LinearMap, Symmetric]:
        def prepare() -> tuple[LinearMap, Pattern, LinearMap]:
            basis = self.sparse_basis(precision)
            assert basis is not None
            pattern = Pattern(basis.shape[1], *congruent_entries(basis, precision.pattern))
            return LinearMap(basis), pattern, congruence(basis, precision.pattern, pattern)

        basis, pattern, restrict = precision.pattern.remember(("BᵀQB", self), prepare)
        return basis, Symmetric(pattern, restrict @ precision.values)

    def log_det(self, precision: Symmetric) -> Array:
        return self._within(precision)[1].cholesky().log_det() - 2 * self.log_volume

    def draw(self, precision: Symmetric, noise: Array) -> Array:
        basis, within = self._within(precision)
        return basis @ within.cholesky().solve_upper(noise[: within.size])

    def variances(self, precision: Symmetric) -> np.ndarray:
        """The marginal variances, for a precision of numbers."""
        basis, within = self._within(precision)
        inverse = within.cholesky().selected_inverse().to_sparse()
        return ((basis.matrix @ inverse) * basis.matrix).sum(axis=1)


class KroneckerConstraints(WithSparseBasis):
    """An array whose every line along each axis meets that axis's constraints, if it has any.

    The subspace is the Kronecker product of those of the axes, and so is its basis.
    """

    def __init__(self, axes: list[tuple[Constraints | None, int]]) -> None:
        self._axes, self._sizes = axes, [size for _, size in axes]
        self._ranks = [size - (own.count if own else 0) for own, size in axes]
        self.size = prod(self._sizes)
        self.count = self.size - prod(self._ranks)
        self._constrained = [(k, own) for k, (own, _) in enumerate(axes) if own]
        self._reflections = [
            reflection.repeated(prod(self._sizes[:k]), prod(self._ranks[k + 1 :]))
            for k, own in self._constrained
            for reflection in own._reflections
        ]
        self.groups, (k, own), *others = None, *self._constrained
        if not others and own.groups is not None:
            self.groups = _repeated_groups(own.groups, *self._around(k))

    def _around(self, k: int) -> tuple[int, int]:
        return prod(self._sizes[:k]), prod(self._sizes[k + 1 :])

    def _basis_along(self, k: int, pattern: Pattern) -> sparse.csr_array:
        (own, size), after = self._axes[k], self._around(k)[1]
        if own is None:
            return sparse.eye_array(size, format="csr")
        along = Pattern(size, pattern.rows // after % size, pattern.columns // after % size)
        basis = own.sparse_basis(Symmetric(along, np.ones(len(along))))
        return own.orthonormal_basis() if basis is None else basis

    def sparse_basis(self, precision: Symmetric) -> sparse.csr_array:
        return _kron([self._basis_along(k, precision.pattern) for k in range(len(self._axes))])

    @property
    def log_volume(self) -> float:
        rank = self.size - self.count
        return sum(own.log_volume * rank / self._ranks[k] for k, own in self._constrained)

    @cached_property
    def normals(self) -> LinearMap:  # type: ignore[override]
        """Only built on demand, since with two constrained axes it is dense."""
        factors, blocks = [sparse.eye_array(size) for size in self._sizes], []
        for k, own in self._constrained:
            blocks.append(_kron([*factors[:k], own.normals.matrix, *factors[k + 1 :]]))
            if k != self._constrained[-1][0]:
                factors[k] = own.orthonormal_basis()
        return LinearMap(sparse.hstack(blocks, "csr"))

    def violation(self, x: Array) -> Array:
        return x - self.expand(self.reduce(x))


def kron_constraints(
    first: Constraints | None, first_size: int, second: Constraints | None, second_size: int
) -> Constraints | None:
    """The constraints of a Kronecker product of two fields. The second's index runs fastest."""
    if first and second:
        return KroneckerConstraints([(first, first_size), (second, second_size)])
    if first:
        return first.repeated(1, second_size) if second_size > 1 else first
    return second.repeated(first_size, 1) if second and first_size > 1 else second


def _kron(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    return reduce(lambda a, b: sparse.kron(a, b, "csr"), matrices)


def _repeated_groups(groups: np.ndarray, before: int, after: int) -> np.ndarray:
    copy, node, last = np.indices((before, len(groups), after)).reshape(3, -1)
    number = (copy * (groups.max() + 1) + groups[node]) * after + last
    return np.where(groups[node] >= 0, number, -1)


def _disjoint_basis(rows: sparse.csr_array) -> tuple[np.ndarray, Any, Any]:
    """The pins, N and (I + EN)⁻¹, when no node is in two constraints."""
    pins = np.asarray(abs(rows).argmax(axis=1))
    at_pin = rows[np.arange(len(pins)), pins]
    scale = np.sign(at_pin) / np.sqrt(rows.power(2).sum(axis=1))
    normals = (sparse.diags_array(scale) @ rows).T
    return pins, normals, sparse.diags_array(1 / (1 + at_pin * scale))


def _general_basis(rows: sparse.csr_array) -> tuple[np.ndarray, Any, Any]:
    count = rows.shape[0]
    normals, triangle = np.linalg.qr(rows.todense().T)
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    for row in np.flatnonzero(np.abs(np.diag(triangle)) <= 1e-10 * lengths)[:1]:
        raise InputError(f"Constraint {row} is empty or follows from the others. Leave it out.")
    pins = scipy.linalg.qr(normals.T, mode="r", pivoting=True)[1][:count]
    turn, symmetric = scipy.linalg.polar(normals[pins], side="left")
    softening = np.linalg.inv(np.eye(count) + symmetric)
    return pins, sparse.csr_array(normals @ turn.T), sparse.csr_array(softening)
