"""The GMRF distribution against dense algebra."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
from patterns import definite, laplacian
from scipy import sparse, stats

import spatialzoo as sz
from spatialzoo.precision import Symmetric
from spatialzoo.precision.constraints import Constraints, SumToZero

INTERPRETED = pytensor.compile.mode.Mode("py", None)
rng = np.random.default_rng(3)
proper = definite(sparse.random_array((7, 7), density=0.5, rng=rng), rng)
second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(5, 7))
pieces = sparse.block_diag([laplacian(2), laplacian(4), [[2.0]]], format="csr")
groups = np.array([0, 0, 1, 1, 1, 1, -1])
CASES = {
    "free": (proper, None),
    "overlapping": (proper, rng.normal(size=(2, 7))),
    "second-order walk": (second.T @ second, np.vander(np.arange(7.0), 2).T),
    "weighted sum": (laplacian(7), -np.arange(1.0, 8)),
    "components": (pieces, SumToZero(groups)),
}


def subspace(constraints):
    if constraints is None:
        return np.eye(7)
    if isinstance(constraints, SumToZero):
        constraints = np.array([groups == 0, groups == 1], float)
    return scipy.linalg.null_space(np.atleast_2d(constraints))


@pytest.mark.parametrize("name", CASES)
def test_density_and_its_gradient(name):
    matrix, constraints = CASES[name]
    basis, mu, tau = subspace(constraints), np.arange(7.0), pt.dscalar()
    inner, free = basis.T @ matrix @ basis, np.linspace(-1, 2, basis.shape[1])
    field = sz.GMRF.dist(tau * Symmetric.from_sparse(matrix), mu=mu, constraints=constraints)
    density = pm.logp(field, mu + basis @ free)
    value, slope = pytensor.function([tau], [density, pt.grad(density, tau)], INTERPRETED)(1.7)
    expected = stats.multivariate_normal(cov=np.linalg.inv(1.7 * inner)).logpdf(free)
    assert value == pytest.approx(expected)
    assert slope == pytest.approx(len(free) / 2 / 1.7 - free @ inner @ free / 2)
    if constraints is not None:
        assert pm.logp(field, mu + 1).eval({tau: 1.7}, mode=INTERPRETED) == -np.inf


@pytest.mark.parametrize("name", [name for name in CASES if name != "free"])
def test_draws_have_the_exact_covariance(name):
    matrix, constraints = CASES[name]
    basis, noise = subspace(constraints), pt.dvector()
    if not isinstance(constraints, Constraints):
        constraints = Constraints(constraints)
    draw = constraints.draw(Symmetric.from_sparse(matrix), noise)
    draw = pytensor.function([noise], draw, INTERPRETED)
    root = np.array([draw(unit) for unit in np.eye(7 + constraints.count)])
    covariance = basis @ np.linalg.inv(basis.T @ matrix @ basis) @ basis.T
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)

    embedded = np.array([constraints.expand(unit) for unit in np.eye(basis.shape[1])])
    np.testing.assert_allclose(embedded.T @ embedded, basis @ basis.T, atol=1e-12)
    np.testing.assert_allclose(constraints.reduce(embedded[1])[1], 1)


def test_sum_to_zero_variances_and_basis():
    constraints, precision = SumToZero(groups), Symmetric.from_sparse(pieces)
    np.testing.assert_allclose(
        constraints.variances(precision), np.diag(np.linalg.pinv(pieces.todense()))
    )
    basis = constraints.sparse_basis(precision).todense()
    np.testing.assert_allclose(
        basis @ np.linalg.pinv(basis), subspace(constraints) @ subspace(constraints).T, atol=1e-12
    )
    assert np.linalg.det(basis.T @ basis) == pytest.approx(2 * 4)


def test_a_precision_that_is_not_definite_has_no_density():
    field = sz.GMRF.dist(np.array([[1.0, 2.0], [2.0, 1.0]]))
    assert pm.logp(field, np.zeros(2)).eval(mode=INTERPRETED) == -np.inf


def test_in_a_users_own_model():
    """The intrinsic walk on three nodes, drawn and then sampled, has variances 5/9, 2/9, 5/9."""
    with pm.Model(coords={"node": list("abc")}):
        x = sz.GMRF("x", laplacian(3), mu=2.0, constraints=np.ones(3), dims="node")
        sampled = pm.sample(
            2000, chains=2, random_seed=1, progressbar=False, compute_convergence_checks=False
        )
    drawn = pm.draw(x, 4000, random_seed=1)
    # The sampler's squares are worth a quarter as many independent draws, at the least.
    for draws, worth in [(drawn, 4000), (sampled.posterior["x"].values.reshape(-1, 3), 1000)]:
        np.testing.assert_allclose(draws.sum(axis=1), 6)
        np.testing.assert_allclose(
            draws.var(axis=0), [5 / 9, 2 / 9, 5 / 9], rtol=4 * np.sqrt(2 / worth)
        )


def test_bad_arguments_are_refused():
    with pytest.raises(sz.InputError, match="Constraint 1 is empty or follows"):
        sz.GMRF.dist(proper, constraints=np.ones((2, 7)))
    with pytest.raises(sz.InputError, match="need 7 columns"):
        sz.GMRF.dist(proper, constraints=np.ones(4))
    with pytest.raises(sz.InputError, match="Kronecker"):
        sz.GMRF.dist(proper, shape=(2, 7))
