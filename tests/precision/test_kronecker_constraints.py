"""Constraints on products of fields, and on walks of second order, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.constraints import Constraints, kron_constraints
from spatialzoo.priors.precisions.walks import unit_walk

KINDS = ["free", "general", "walk", "walk with new times", "second order", "cyclic second order"]


def factor(kind, size, rng):
    """A precision, its constraints, and the rows that state them independently."""
    times, fitted = rng.uniform(0.5, 2, size).cumsum(), np.ones(size, bool)
    if kind in ("free", "general"):
        root, rows = rng.normal(size=(size, 2 * size)), rng.normal(size=(2, size))
        matrix = Symmetric.from_sparse(root @ root.T)
        return (matrix, None, rows[:0]) if kind == "free" else (matrix, Constraints(rows), rows)
    fitted[rng.integers(size)] = kind == "walk"
    period = times[-1] if "cyclic" in kind else None
    walk = unit_walk(times, order=1 + ("second" in kind), period=period, fitted=fitted)
    rows = np.array([fitted, fitted * times])[: 1 + (kind == "second order")]
    return walk.precision.matrix, walk.constraints, rows


def agrees_with_dense(matrix, constraints, subspace):
    within = subspace.T @ matrix.to_sparse() @ subspace
    size, rank = subspace.shape
    assert (constraints.size, constraints.count) == (size, size - rank)
    assert constraints.log_det(matrix) == pytest.approx(np.linalg.slogdet(within)[1], abs=1e-7)
    root = np.array([constraints.draw(matrix, z) for z in np.eye(2 * size - rank)])
    covariance = subspace @ np.linalg.solve(within, subspace.T)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8 * covariance.max())
    basis = constraints.sparse_basis(matrix).toarray()
    assert constraints.log_volume == pytest.approx(np.linalg.slogdet(basis.T @ basis)[1] / 2)
    expanded = np.array([constraints.expand(z) for z in np.eye(rank)]).T
    normals, projection = constraints.normals.matrix.toarray(), subspace @ subspace.T
    np.testing.assert_allclose(projection @ basis, basis, atol=1e-10)
    np.testing.assert_allclose(expanded @ expanded.T, projection, atol=1e-10)
    np.testing.assert_allclose(normals @ normals.T, np.eye(size) - projection, atol=1e-10)
    np.testing.assert_allclose(constraints.reduce(expanded[:, 0]), np.eye(rank)[0], atol=1e-10)
    assert np.linalg.norm(constraints.violation(normals[:, -1] + basis[:, 0])) == pytest.approx(1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from(KINDS[1:]), st.sampled_from(KINDS), st.booleans(), st.integers(0, 99))
def test_products_of_constrained_fields(one, other, swapped, seed):
    rng = np.random.default_rng(seed)
    pair = [factor(one, 5, rng), factor(other, 4, rng)][:: -1 if swapped else 1]
    (a, on_a, _), (b, on_b, _) = pair
    spaces = [scipy.linalg.null_space(rows) if len(rows) else np.eye(m.size) for m, _, rows in pair]
    agrees_with_dense(a.kron(b), kron_constraints(on_a, a.size, on_b, b.size), np.kron(*spaces))


def test_a_product_of_three():
    rng = np.random.default_rng(0)
    three = [factor(kind, 4, rng) for kind in ("walk", "cyclic second order", "walk")]
    (a, on_a, _), (b, on_b, _), (c, on_c, _) = three
    first, second, third = (scipy.linalg.null_space(rows) for *_, rows in three)
    constraints = kron_constraints(kron_constraints(on_a, 4, on_b, 4), 16, on_c, 4)
    agrees_with_dense(a.kron(b).kron(c), constraints, np.kron(np.kron(first, second), third))


@pytest.mark.parametrize("size", [3, 366, 1500])
def test_a_long_walk_of_second_order_keeps_its_accuracy(size):
    """DDᵀ, for the second differences D, has the determinant n²(n² − 1) / 12."""
    walk: Precision = unit_walk(np.arange(size), order=2, scaled=False).precision
    assert walk.log_det == pytest.approx(np.log(size**2 * (size**2 - 1) / 12), abs=1e-3)
    second = np.diff(np.eye(size), 2, axis=0)
    np.testing.assert_allclose(walk.matrix.to_sparse().toarray()[:9], second.T[:9] @ second)
