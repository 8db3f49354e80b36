"""Each public precision, through `sz.GMRF`, against a dense matrix written from its definition."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.linalg
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo import priors
from spatialzoo.geometry.line_meshing import make_line_mesh
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.interpreter import Interpreted

inv, eye, diag = np.linalg.inv, np.eye, np.diag

W = np.zeros((6, 6))  # a triangle with a tail, and a pair
W[[0, 0, 1, 2, 4], [1, 2, 2, 3, 5]] = [1, 2, 1, 0.5, 3]
W += W.T
GRAPH, D = sz.geometry.Graph(W, list("abcdef")), diag(W.sum(axis=1))
CORNERS = [(0, 0), (1, 0), (2.2, 0), (0, 1), (1.1, 0.9), (2, 1)]
MESH = sz.geometry.Mesh(CORNERS, [(0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4)], "planar")
LINE = make_line_mesh([0, 1, 2], margin=1)
XY, TIMES = np.array(CORNERS)[[3, 0, 5, 1, 4, 2]], np.array([0, 1, 3, 3.5, 6])
DISTANCE, EAST = np.linalg.norm(XY[:, None] - XY, axis=2), MESH.vertices[:, 0]


def scaled(structure):
    return structure * np.exp(np.log(np.linalg.pinv(structure).diagonal()).mean())


def spde(mesh, kappa, tau, alpha=2):
    operator = diag(kappa**2 * mesh.mass()) + mesh.stiffness().toarray()
    inner = operator if alpha == 1 else operator @ diag(1 / mesh.mass()) @ operator
    return np.outer(tau, tau) * inner


def plane(range_, sd):
    kappa = 8**0.5 / range_
    return spde(MESH, kappa, 1 / (np.sqrt(4 * np.pi) * kappa * sd))


def barrier(range_, sd):
    squares = np.array([1, 1, 0.04, 0.04]) * range_**2
    operator = diag(MESH.mass()) + MESH.stiffness(squares / 8).toarray()
    return 2 / np.pi / sd**2 * operator @ diag(1 / MESH.mass(squares)) @ operator


def autoregression(size, *rho):
    root = eye(size) - sum(each * eye(size, k=-1 - lag) for lag, each in enumerate(rho))
    return root.T @ root


def walk(size, order, cyclic=False):
    circular = np.linalg.matrix_power(np.roll(eye(size), 1, axis=0) - eye(size), order)
    root = circular if cyclic else np.diff(eye(size), order, axis=0)
    return root.T @ root


def square(a, b, c, d):
    return (pt if hasattr(a, "owner") else np).stack([a, b, c, d]).reshape((2, 2))


# Each is a function of a dependence in (0, 1) and a scale.
CASES = {
    "iid": (lambda a, b: priors.iid_precision(2, sd=[a, b]), lambda a, b: diag([a**-2, b**-2])),
    "icar": (lambda a, b: priors.icar_precision(GRAPH, sd=b), lambda a, b: (D - W) / b**2),
    "scaled icar": (
        lambda a, b: priors.icar_precision(GRAPH, sd=b, scaled=True),
        lambda a, b: (
            scipy.linalg.block_diag(scaled((D - W)[:4, :4]), scaled((D - W)[4:, 4:])) / b**2
        ),
    ),
    "car": (lambda a, b: priors.car_precision(GRAPH, a, sd=b), lambda a, b: (D - a * W) / b**2),
    "sar": (
        lambda a, b: priors.sar_precision(GRAPH, a, sd=b),
        lambda a, b: (eye(6) - a * inv(D) @ W).T @ (eye(6) - a * inv(D) @ W) / b**2,
    ),
    "leroux": (
        lambda a, b: priors.leroux_precision(GRAPH, a, sd=b),
        lambda a, b: (a * (D - W) + (1 - a) * eye(6)) / b**2,
    ),
    "matern": (lambda a, b: priors.matern_precision(MESH, a, sd=b), plane),
    "non-stationary matern": (
        lambda a, b: priors.matern_precision(MESH, a * (1 + EAST), sd=b * (3 - EAST)),
        lambda a, b: plane(a * (1 + EAST), b * (3 - EAST)),
    ),
    "matern on a line": (
        lambda a, b: priors.matern_precision(LINE, a, sd=b),
        lambda a, b: spde(LINE, 12**0.5 / a, 1 / (2 * (12**0.5 / a) ** 1.5 * b)),
    ),
    "rough matern by kappa": (
        lambda a, b: priors.matern_precision(LINE, kappa=a, tau=b, alpha=1),
        lambda a, b: spde(LINE, a, b, alpha=1),
    ),
    "barrier": (
        lambda a, b: priors.barrier_precision(MESH, shapely.box(-1, -1, 1.05, 2), a, sd=b),
        barrier,
    ),
    "covariogram": (
        lambda a, b: priors.covariogram_precision(XY, 3 * a, sd=b, kind="gaussian"),
        lambda a, b: inv(b**2 * np.exp(-3 * (DISTANCE / 3 / a) ** 2)),
    ),
    "vecchia with every neighbour": (
        lambda a, b: priors.covariogram_precision(XY, 9 * a, sd=b, neighbours=5),
        lambda a, b: inv(b**2 * np.exp(-DISTANCE / 3 / a)),
    ),
    "ar(2)": (
        lambda a, b: priors.ar_precision(5, [a, -a / 2], sd=b),
        lambda a, b: autoregression(5, a, -a / 2) / b**2,
    ),
    "stationary ar(1)": (
        lambda a, b: priors.ar_precision(4, a, sd=b, stationary=True),
        lambda a, b: inv(scipy.linalg.toeplitz(a ** np.arange(4)) * b**2 / (1 - a**2)),
    ),
    "series": (
        lambda a, b: priors.series_precision(TIMES, 9 * a, sd=b),
        lambda a, b: inv(b**2 * np.exp(-2 * abs(TIMES[:, None] - TIMES) / (9 * a))),
    ),
    "rw1": (
        lambda a, b: priors.random_walk_precision(5, sd=b),
        lambda a, b: scaled(walk(5, 1)) / b**2,
    ),
    "unscaled rw2": (
        lambda a, b: priors.random_walk_precision(6, sd=b, order=2, scaled=False),
        lambda a, b: walk(6, 2) / b**2,
    ),
    "cyclic rw2": (
        lambda a, b: priors.random_walk_precision(6, sd=b, order=2, cyclic=True),
        lambda a, b: scaled(walk(6, 2, cyclic=True)) / b**2,
    ),
    "covariance": (
        lambda a, b: priors.covariance_precision(square(b, a * b, a * b, 2 * b)),
        lambda a, b: inv(square(b, a * b, a * b, 2 * b)),
    ),
    "ar x icar x responses": (
        lambda a, b: (
            priors.ar_precision(2, a)
            .kron(priors.icar_precision(GRAPH))
            .kron(priors.covariance_precision(chol=square(b, 0 * a, a, b)))
        ),
        lambda a, b: np.kron(
            np.kron(autoregression(2, a), D - W), inv(square(b * b, a * b, a * b, a * a + b * b))
        ),
    ),
    "rw2 x icar": (
        lambda a, b: priors.random_walk_precision(4, sd=b, order=2, scaled=False).kron(
            priors.icar_precision(GRAPH, sd=a)
        ),
        lambda a, b: np.kron(walk(4, 2), D - W) / (a * b) ** 2,
    ),
    "entries": (
        lambda a, b: Precision.factorised(
            Symmetric.from_entries(2, [1, 0, 1, 1], [0, 0, 1, 1], [a, b, b, b])
            + Symmetric.diagonal([a, b])
        ),
        lambda a, b: np.array([[a + b, a], [a, 3 * b]]),
    ),
}


def dense_density(matrix, x):
    values = np.linalg.eigvalsh(matrix)
    values = values[values > 1e-11 * values.max()]
    return (np.log(values / (2 * np.pi)).sum() - x @ matrix @ x) / 2


@pytest.mark.parametrize("name", CASES)
def test_density_and_gradient_are_those_of_the_dense_matrix(name):
    (ours, dense), at = CASES[name], np.array([0.6, 1.3])
    matrix = dense(*at)
    x = scipy.linalg.pinvh(matrix, rtol=1e-11) @ np.random.default_rng(0).normal(size=len(matrix))
    theta = pt.vector(shape=(2,))
    density = pm.logp(sz.GMRF.dist(ours(theta[0], theta[1])), x)
    value, gradient = Interpreted([theta], [density, pytensor.grad(density, theta)])(at)
    assert value == pytest.approx(dense_density(matrix, x), rel=1e-8)
    steps = [[dense_density(dense(*(at + s * h)), x) for s in (1, -1)] for h in 1e-5 * eye(2)]
    np.testing.assert_allclose(gradient, -np.diff(steps)[:, 0] / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_numbers_give_the_dense_matrix_and_its_null_space_as_constraints(name):
    precision, matrix = (make(0.6, 1.3) for make in CASES[name])
    np.testing.assert_allclose(precision.matrix.to_sparse().toarray(), matrix, atol=1e-9)
    assert precision.rank == np.linalg.matrix_rank(matrix, rtol=1e-11)
    if precision.nullity:
        basis = precision.constraints.sparse_basis(precision.matrix).toarray()
        assert np.linalg.matrix_rank(basis) == precision.rank
        np.testing.assert_allclose(scipy.linalg.null_space(matrix, 1e-11).T @ basis, 0, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_dense_covariance(name):
    """A draw is linear in its normal noise, so unit vectors give its covariance exactly."""
    precision, matrix = (make(0.6, 1.3) for make in CASES[name])
    field = sz.GMRF.dist(precision)
    inner = field.owner.op.fgraph
    (noise,) = (
        x
        for x in inner.variables
        if str(x.owner and x.owner.op).startswith("normal_rv") and x.index
    )
    arrays = [
        x.eval(mode="FAST_COMPILE") if hasattr(x, "ndim") else None for x in field.owner.inputs
    ]
    draw = Interpreted([noise, *inner.inputs], [inner.outputs[field.index]])
    root = np.array([draw(z, *arrays)[0] for z in eye(precision.matrix.size + precision.nullity)])
    np.testing.assert_allclose(root.T @ root, scipy.linalg.pinvh(matrix, rtol=1e-11), atol=1e-8)


@given(st.lists(st.sampled_from(["icar", "rw1", "leroux", "iid"]), min_size=2, max_size=3))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_any_product_keeps_its_determinant_and_constraints(names):
    product, matrix = priors.iid_precision(1), eye(1)
    for name in names:
        ours, dense = (make(0.6, 1.3) for make in CASES[name])
        product, matrix = product.kron(ours), np.kron(matrix, dense)
    product, matrix = product.with_sd(2.0), matrix / 4
    expected = 2 * dense_density(matrix, 0 * matrix[0]) + product.rank * np.log(2 * np.pi)
    assert product.log_det == pytest.approx(expected)
    assert product.nullity == (product.constraints.count if product.constraints else 0)
    if product.nullity:
        inside = matrix @ np.cos(np.arange(len(matrix)))
        np.testing.assert_allclose(product.constraints.violation(inside), 0, atol=1e-8)


def test_a_network_keeps_the_order_of_the_sites_given():
    network = sz.data_adapters.network_from_mileposts(
        pd.DataFrame({"site": list("abc"), "road": 1, "start": [0, 1, 4], "end": [1, 4, 6]}),
        site="site",
        road="road",
        start="start",
        end="end",
    )
    middles = np.array([5, 0.5, 2.5])
    for neighbours in (None, 1):  # along one road, one neighbour makes the exponential exact
        precision = priors.covariogram_precision(
            list("cab"), 4, network=network, neighbours=neighbours
        )
        expected = np.exp(-3 * abs(middles[:, None] - middles) / 4)
        np.testing.assert_allclose(inv(precision.matrix.to_sparse().toarray()), expected)


def test_projection_interpolates_each_copy_on_each_line():
    positions, line = np.array([0, 7, 3.3, 10, 2, 9]), np.array([0, 0, 0, 0, 1, 1])
    mesh = make_line_mesh(positions, line=line, step=2)
    field = np.array([2 * mesh.positions + mesh.line, -mesh.positions])
    variable = pt.tensor(shape=field.shape)
    at_rows = priors.project(mesh.projector(positions, line), variable)
    (found,) = Interpreted([variable], [at_rows])(field)
    np.testing.assert_allclose(found, [2 * positions + line, -positions], atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: priors.leroux_precision(GRAPH, 1.5), "rho=1.5 must be"),
        (lambda: priors.icar_precision(GRAPH, sd=-1), "sd=-1 must be"),
        (lambda: priors.car_precision(GRAPH, pt.ones(6) / 2), "must be a scalar"),
        (lambda: priors.matern_precision(MESH, np.ones(5)), "vector of 6 values"),
        (lambda: priors.matern_precision(MESH, 1, kappa=1), "or else `kappa` and `tau`"),
        (lambda: priors.matern_precision(MESH, 1, alpha=3), "alpha=3"),
        (lambda: priors.covariogram_precision(XY[[0, 1, 0]], 1), "earlier one: 2"),
        (lambda: priors.covariance_precision([[1, 2], [2, 1]]), "positive definite"),
        (lambda: priors.covariance_precision(chol=[[1, 2], [0, 1]]), "lower triangular"),
        (lambda: priors.ar_precision(3, [0.1, 0.1], stationary=True), r"Only an AR\(1\)"),
        (lambda: priors.random_walk_precision([0, 2, 1]), "at position 2"),
        (lambda: priors.random_walk_precision(5, cyclic=True, period=4), "exceed the span"),
        (lambda: priors.project(MESH.projector(XY), np.ones((6, 2))), "last axis"),
        (lambda: make_line_mesh([0, 1], line=[1, 1]), "from 0"),
        (lambda: Symmetric.from_entries(2, [0], [1], [1.0]), r"Entry \(0, 1\)"),
        (lambda: sz.GMRF.dist(priors.icar_precision(GRAPH), constraints=[1] * 6), "of its own"),
        (lambda: sz.GMRF.dist(Precision(*priors.icar_precision(GRAPH))), "lacks its"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(sz.InputError, match=message):
        make()


def test_added_constraints_get_their_own_determinant():
    x, basis = np.array([1, -2, 0.5, 0.5, 1, -1]), scipy.linalg.null_space(np.ones((1, 6)))
    field = sz.GMRF.dist(priors.car_precision(GRAPH, 0.5), constraints=np.ones(6))
    (found,) = Interpreted([], [pm.logp(field, x)])()
    assert found == pytest.approx(dense_density(basis.T @ (D - W / 2) @ basis, x @ basis))


def test_a_whole_model_with_an_exact_covariogram_has_a_gradient():
    with pm.Model() as model:
        sz.GMRF("u", priors.covariogram_precision(XY, pm.HalfNormal("range")), observed=EAST)
    density, (free,) = model.logp(), model.value_vars
    run = Interpreted([free], [density, pytensor.grad(density, free)])
    above, below = (run(np.float64(0.3 + h))[0] for h in (1e-5, -1e-5))
    assert run(np.float64(0.3))[1] == pytest.approx((above - below) / 2e-5, rel=1e-6)
