"""The sparse op against dense algebra."""

import warnings

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from patterns import KINDS, definite, laplacian, structure
from scipy import sparse

import spatialzoo as sz
from spatialzoo.precision import Symmetric, analysis, lanes, native, ops, panels
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import Pattern


@pytest.fixture(params=KINDS)
def case(request):
    rng = np.random.default_rng(1)
    matrix = definite(structure(request.param, rng), rng)
    return Symmetric.from_sparse(matrix), matrix.todense(), rng


def assert_matches_dense(matrix, dense, rng):
    factor, inverse, pattern = matrix.cholesky(), np.linalg.inv(dense), matrix.pattern
    right = rng.normal(size=(3, len(dense)))
    np.testing.assert_allclose(factor.log_det(), np.linalg.slogdet(dense)[1], atol=1e-9)
    np.testing.assert_allclose(factor.solve(right), right @ inverse, atol=1e-9)
    selected = inverse[pattern.rows, pattern.columns]
    np.testing.assert_allclose(factor.selected_inverse().values, selected, atol=1e-9)


def test_values(case):
    assert_matches_dense(*case)


@given(st.integers(1, 90), st.floats(0, 0.6), st.integers(0, 2**31))
def test_values_on_any_pattern(size, density, seed):
    rng = np.random.default_rng(seed)
    matrix = definite(sparse.random_array((size, size), density=density, rng=rng), rng)
    assert_matches_dense(Symmetric.from_sparse(matrix), matrix.todense(), rng)


@given(st.integers(1, 12), st.integers(1, 27), st.integers(0, 2**31))
def test_values_on_panels_of_any_width_with_runs_of_any_length(count, widest, seed):
    rng = np.random.default_rng(seed)
    block = np.arange(count).repeat(rng.integers(1, widest + 1, count))
    linked = rng.random((count, count)) < 0.3
    linked |= linked.T | np.eye(count, dtype=bool)
    matrix = definite(linked[block][:, block], rng)
    assert_matches_dense(Symmetric.from_sparse(matrix), matrix.todense(), rng)


def test_values_on_panels_with_hundreds_of_rows_below_them():
    rng = np.random.default_rng(1)
    matrix = definite(np.ones((2 * panels.SMALL + 9,) * 2), rng)
    assert_matches_dense(Symmetric.from_sparse(matrix), matrix.todense(), rng)


@given(st.integers(0, 20))
def test_lanes_touch_no_more_values_than_they_are_told_to(count):
    x, stop = np.arange(1.0, 30.0), 3 + min(count, lanes.LANES)
    expected = np.r_[x[:3], 2 * x[3:stop], x[stop:]], x[3:stop].sum()
    np.testing.assert_equal((x, double_from_third(x, count)), expected)


@numba.njit
def double_from_third(x, count):
    found = lanes.load(native.at(x, 3), count)
    lanes.store(native.at(x, 3), count, found * 2.0)
    return lanes.total(found)


def test_draws_equal_the_dense_twin_from_the_same_noise(case):
    matrix, dense, rng = case
    order, noise = matrix.pattern.elimination.order, rng.normal(size=len(dense))
    twin = np.linalg.solve(np.linalg.cholesky(dense[order][:, order]).T, noise)
    np.testing.assert_allclose(matrix.cholesky().solve_upper(noise)[order], twin, atol=1e-9)


class AnyPattern:
    """Stands in for a pattern, so that one compiled graph is tested on all of them."""

    size, plan, multiplicity = None, pt.lvector(), pt.dvector()


@pytest.fixture(scope="module")
def gradients():
    values, right, left, weights = pt.dvectors(4)
    factor = Symmetric(AnyPattern, values).cholesky()
    solved = left @ factor.solve(right)
    outputs = [
        pt.grad(factor.log_det(), values),
        *pt.grad(solved, [values, right]),
        pt.grad(weights @ factor.selected_inverse().values, values),
        pt.grad(left @ factor.solve_upper(right), values),
    ]
    inputs = [AnyPattern.plan, AnyPattern.multiplicity, values, right, left, weights]
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # PyTensor warns when it falls back on object mode
        return pytensor.function(inputs, outputs, mode="NUMBA")


def test_gradients(case, gradients):
    matrix, dense, rng = case
    pattern, inverse = matrix.pattern, np.linalg.inv(dense)
    (right, left), (weights, step) = (
        rng.normal(size=(2, len(dense))),
        rng.normal(size=(2, len(pattern))),
    )
    found = gradients(pattern.plan, pattern.multiplicity, matrix.values, right, left, weights)

    def stored(whole):
        return ((whole + whole.T) / 2)[pattern.rows, pattern.columns] * pattern.multiplicity

    spread = Symmetric(pattern, weights / pattern.multiplicity).to_sparse()
    expected = [
        stored(inverse),
        stored(-np.outer(inverse @ left, inverse @ right)),
        inverse @ left,
        stored(-inverse @ spread @ inverse),
    ]
    for got, wanted in zip(found[:4], expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-7)
    up, down = (
        left @ Symmetric(pattern, matrix.values + h * step).cholesky().solve_upper(right)
        for h in (1e-7, -1e-7)
    )
    np.testing.assert_allclose(found[4] @ step, (up - down) / 2e-7, rtol=1e-5)


@pytest.mark.parametrize("spoil", [-50.0, np.nan, np.inf])
def test_a_matrix_that_is_not_definite_gives_nan(case, spoil):
    matrix, _, _ = case
    matrix.values[-1] = spoil
    assert np.isnan(matrix.cholesky().log_det())


def test_a_chain_has_a_factor_of_linear_size():
    size = 50_000
    matrix = Symmetric.from_sparse(laplacian(size) + sparse.eye_array(size))
    assert matrix.pattern.plan[analysis.FACTOR_SIZE] < 6 * size
    eigenvalues = 3 - 2 * np.cos(np.pi * np.arange(size) / size)
    np.testing.assert_allclose(matrix.cholesky().log_det(), np.log(eigenvalues).sum())


def test_a_grid_is_dissected():
    grid = Symmetric.from_sparse(sparse.kronsum(laplacian(100), laplacian(100)))
    assert grid.pattern.elimination.flops < 100**4 / 4  # a band would take 100⁴ / 2


@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 2**31))
def test_algebra(size, other_size, seed):
    rng = np.random.default_rng(seed)
    a, b, c = (
        definite(sparse.random_array((n, n), density=0.4, rng=rng), rng).todense()
        for n in (size, size, other_size)
    )
    A, B, C = map(Symmetric.from_sparse, (a, b, c))
    d = rng.normal(size=size)
    for found, expected in [
        (np.float64(2) * A - B / 4 + Symmetric.diagonal(d), 2 * a - b / 4 + np.diag(d)),
        (A.scaled(d), d[:, None] * a * d),
        (A.sandwich(d), (a * d) @ a),
        (A.kron(C), np.kron(a, c)),
    ]:
        np.testing.assert_allclose(found.to_sparse().todense(), expected, atol=1e-12)
    np.testing.assert_allclose(A @ d, a @ d, atol=1e-12)
    np.testing.assert_allclose(A.quadratic(d), d @ a @ d)

    basis = sparse.random_array((size, other_size), density=0.6, rng=rng, format="csr")
    outer = Pattern(other_size, *congruent_entries(basis, A.pattern))
    found = Symmetric(outer, congruence(basis, A.pattern, outer) @ A.values)
    np.testing.assert_allclose(found.to_sparse().todense(), basis.T @ a @ basis, atol=1e-12)


def test_bad_matrices_are_refused():
    with pytest.raises(sz.InputError, match=r"not symmetric: entry \(0, 1\) is 2"):
        Symmetric.from_sparse(np.array([[1.0, 2.0], [0.0, 1.0]]))
    with pytest.raises(sz.InputError, match=r"\(1, 1\) is not finite"):
        Symmetric.from_sparse(np.diag([1, np.nan]))
    with pytest.raises(sz.InputError, match="square"):
        Symmetric.from_sparse(np.ones((2, 3)))
    with pytest.raises(sz.InputError, match="sizes 2 and 3"):
        Symmetric.diagonal(np.ones(2)) + Symmetric.diagonal(np.ones(3))
    with pytest.raises(sz.InputError, match="rows of 2 values"):
        Symmetric.diagonal(np.ones(2)).cholesky().solve(np.ones(4))
    with pytest.raises(ValueError, match="one value for each entry"):
        ops.cholesky(Pattern(3).plan, np.ones(2))


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_fill_that_decays_to_nothing_is_harmless_at_any_scale(scale):
    ring = np.eye(60) + 1e-9 * (np.roll(np.eye(60), 1, axis=0) + np.roll(np.eye(60), -1, axis=0))
    factor = Symmetric.from_sparse(scale * ring).cholesky()
    np.testing.assert_allclose(scale * factor.solve(ring), np.eye(60), rtol=0, atol=1e-15)
