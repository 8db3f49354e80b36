"""The areal priors, against dense algebra and closed forms."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import linalg, sparse, stats

import spatialzoo as sz
from spatialzoo.geometry import Graph
from spatialzoo.priors.hyperpriors.covariance import LKJ, InverseWishart, declare_covariance
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.areal import KINDS, Areal

PLAIN = Mode("py", None)
# A pair, a weighted chain of three, and an island.
PIECES = Graph.from_edges([(0, 1, 1.0), (2, 3, 0.5), (3, 4, 2.0)], labels=range(6))
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])


def path(size):
    return Graph.from_edges([(k, k + 1) for k in range(size - 1)])


def parameters_for(priors, responses=0):
    axis = {"response": pd.Index(list("abcd"[:responses]))} if responses else {}
    return Parameters(priors, np.ones(responses) if responses else 1.0, axis)


def bound(graph, priors, years=None, responses=0, **options):
    """The fields, and their hyperparameters."""
    parameters = parameters_for(priors, responses)
    table = pd.DataFrame({"area": graph.labels[0], "year": years or [0]})
    fields = Areal(graph, "area", time="year" if years else None, **options).bind(table, parameters)
    parameters.refuse_unused()
    return fields, parameters


def covariance(graph, priors, **options):
    """Of the sum of the fields. Each one's log-determinant and constraints are checked too."""
    fields, parameters = bound(graph, priors, **options)
    values, total = parameters.from_free(parameters.start())[0], 0
    for field in fields:
        precision = field.precision(values)
        dense = precision.matrix.to_sparse().toarray()
        eigenvalues = np.linalg.eigvalsh(dense)
        positive = eigenvalues[eigenvalues > 1e-9]
        assert len(positive) == precision.rank
        assert precision.log_det == pytest.approx(np.log(positive).sum(), abs=1e-7)
        if precision.nullity:
            assert field.constraints.count == precision.nullity
            assert abs(dense @ field.constraints.normals.matrix).max() < 1e-9
        total = total + linalg.pinvh(dense, atol=1e-9)
    return total


def textbook(kind, weights, rho):
    sums, identity = weights.sum(axis=1), np.eye(len(weights))
    degrees = np.diag(np.where(sums > 0, sums, 1))
    filtered = identity - rho * np.linalg.solve(degrees, weights)
    precision = {
        "icar": degrees - weights,
        "car": degrees - rho * weights,
        "sar": filtered.T @ filtered,
        "leroux": rho * (np.diag(sums) - weights) + (1 - rho) * identity,
    }
    return linalg.pinvh(precision[kind], atol=1e-9)


@given(st.sampled_from(KINDS[:4]), st.integers(1, 8), st.floats(0, 0.95), st.integers(0, 999))
def test_any_weighted_graph_has_the_textbook_covariance(kind, size, rho, seed):
    upper = np.triu(np.random.default_rng(seed).choice([0, 0, 0, 0.5, 2], (size, size)), 1)
    priors = {"field_sd": 1.5} | ({} if kind == "icar" else {"rho_space": rho})
    found = covariance(Graph(upper + upper.T, range(size)), priors, kind=kind)
    np.testing.assert_allclose(found, 2.25 * textbook(kind, upper + upper.T, rho), atol=1e-8)


@pytest.mark.parametrize("mixing", [0, 0.3, 1])
def test_bym2_scales_each_component_and_leaves_an_island_independent(mixing):
    graph = Graph.from_edges([(0, 1), (2, 3), (3, 4)], labels=range(6))
    scales = np.repeat([0.25, 0.4093, 1], [2, 3, 1])
    structured = textbook("icar", graph.weights.toarray(), 1) / scales
    found = covariance(graph, {"field_sd": 2, "mixing": mixing}, kind="bym2")
    expected = 4 * (mixing * structured + (1 - mixing) * np.eye(6))
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-9)


def test_bym_adds_independent_effects_under_any_name():
    found = covariance(PIECES, {"u_sd": 2, "u_iid_sd": 3}, kind="bym", name="u")
    expected = 4 * textbook("icar", PIECES.weights.toarray(), 1) + 9 * np.eye(6)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_stored_zero_is_no_edge():
    entries = [0.5, 0.5, 2, 2, 0, 0], ([0, 1, 1, 2, 2, 3], [1, 0, 2, 1, 3, 2])
    found = covariance(Graph(sparse.csr_array(entries), range(4)), {"field_sd": 1}, kind="icar")
    assert found[3] == pytest.approx([0, 0, 0, 1])
    assert np.linalg.pinv(found, 1e-9)[1] == pytest.approx([-0.5, 2.5, -2, 0])


def test_the_default_prior_does_not_depend_on_the_units_of_the_weights():
    small, large = (Graph(path(4).weights * unit, range(4)) for unit in (1e-3, 1))
    np.testing.assert_allclose(*(covariance(graph, {}, kind="icar") for graph in (small, large)))


def field_variable(size, field, **priors):
    table = pd.DataFrame({"area": range(size), "y": 1})
    options = {"graph": path(size), "area": "area", "field": field, "priors": priors}
    return sz.models.disease_map("y ~ 1", table, **options)["field"]


def log_density(variable, x):
    return pm.logp(variable, np.asarray(x, float)).eval(mode=PLAIN)


def test_icar_draws_sum_to_zero_with_the_right_variances():
    draws = pm.draw(field_variable(3, "icar", field_sd=1), 1000, random_seed=1, mode=PLAIN)
    assert abs(draws.sum(axis=1)).max() < 1e-12
    assert draws.var(axis=0) == pytest.approx(np.array([5, 2, 5]) / 9, rel=4 * (2 / 1000) ** 0.5)


def test_proper_car_draws_have_the_right_variance():
    variable = field_variable(4, "car", field_sd=0.5, rho_space=0.5)
    ends = pm.draw(variable, 1000, random_seed=1, mode=PLAIN)[:, 0]
    assert ends.var() == pytest.approx(0.2889, rel=4 * (2 / 1000) ** 0.5)
    exact = covariance(path(4), {"field_sd": 0.5, "rho_space": 0.5}, kind="car")
    assert exact[0, 0] == pytest.approx(0.2889, abs=5e-5)


def test_the_icar_normaliser_counts_the_rank():
    two, one = (log_density(field_variable(4, "icar", field_sd=sd), [0] * 4) for sd in (2, 1))
    assert two - one == pytest.approx(-3 * np.log(2))


@pytest.mark.parametrize("kind", ["leroux", "car"])
def test_rho_fixed_at_one_is_the_icar(kind):
    x, twin = [0.5, -1, 0.2, 0.3], stats.multivariate_normal
    icar = twin(cov=4 * textbook("icar", path(4).weights.toarray(), 1), allow_singular=True)
    found = log_density(field_variable(4, kind, field_sd=2, rho_space=1), x)
    assert found == pytest.approx(icar.logpdf(x))


@pytest.mark.parametrize("kind", ["icar", "leroux", "sar"])
@pytest.mark.parametrize("rho", [[1.004], [0.7, -0.4]])
@pytest.mark.parametrize("responses", [0, 3])
def test_time_space_and_responses_multiply(kind, rho, responses):
    priors = {"field_cov": COV} if responses else {"field_sd": 2}
    priors |= {"rho_time": rho if len(rho) > 1 else rho[0]}
    priors |= {} if kind == "icar" else {"rho_space": 0.6}
    options = {"years": [2000, 2001, 2003], "order": len(rho), "responses": responses}
    shocks = np.eye(4)
    for t in range(4):
        shocks[t] += sum(r * shocks[t - lag] for lag, r in enumerate(rho, 1) if lag <= t)
    space = textbook(kind, PIECES.weights.toarray(), 0.6)
    expected = np.kron(np.kron(shocks @ shocks.T, space), COV if responses else 4)
    np.testing.assert_allclose(
        covariance(PIECES, priors, kind=kind, **options), expected, atol=1e-7
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_a_gap_of_two_years_is_two_steps(stationary):
    options = {"years": [2000, 2001, 2003], "kind": "leroux", "stationary": stationary}
    over_time = covariance(path(2), {"rho_time": 0.8}, **options)[::2, ::2]
    assert over_time[1, 3] / over_time[1, 1] == pytest.approx(0.64)
    if stationary:  # the variances are equal, so that coefficient is the correlation
        assert over_time.diagonal() == pytest.approx(over_time[0, 0])


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("wishart", [False, True])
def test_the_prior_of_the_covariance_is_the_one_named(size, wishart):
    """The density of θ, carried to the covariance by a numerical Jacobian."""
    scale = np.eye(size) * 0.5 + 0.2
    prior = InverseWishart(scale=scale, df=size + 1.5) if wishart else LKJ(1.7)
    parameters = parameters_for({"f_cov": prior}, size)
    precision = declare_covariance(parameters, "f", sz.priors.pc_sd(np.ones(size)))

    def image(theta):
        values = parameters.from_free(theta)[0]
        if wishart:
            return values["f_cov"][np.triu_indices(size)]
        return np.r_[values["f_sd"], values.get("f_corr", [])]

    gaps = []
    for theta in np.random.default_rng(0).normal(0, 0.5, (4, parameters.size)):
        values, density = parameters.from_free(theta)
        cov, sd, inverse = values["f_cov"], values["f_sd"], precision(values)
        np.testing.assert_allclose(inverse.matrix.to_sparse() @ cov, np.eye(size), atol=1e-9)
        assert inverse.log_det == pytest.approx(-np.linalg.slogdet(cov)[1])
        assert sd**2 == pytest.approx(cov.diagonal())
        steps = 1e-5 * np.eye(len(theta))
        jacobian = [(image(theta + step) - image(theta - step)) / 2e-5 for step in steps]
        if wishart:
            expected = stats.invwishart(size + 1.5, scale).logpdf(cov)
        else:
            expected = 0.7 * np.linalg.slogdet(cov / np.outer(sd, sd))[1] + np.log(0.05) * sd.sum()
        gaps.append(density - np.linalg.slogdet(jacobian)[1] - expected)
    assert gaps == pytest.approx([0 if wishart else gaps[0]] * 4, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "prior"), [("sar", LKJ()), ("bym2", InverseWishart(scale=1.0))], ids=["lkj", "wishart"]
)
def test_variables_give_the_same_density_as_numbers_and_its_gradient(kind, prior):
    options = {"years": [1, 3], "order": 2, "responses": 3, "kind": kind}
    (field, *_), parameters = bound(PIECES, {"field_cov": prior}, **options)
    x, theta = np.cos(np.arange(field.size)), np.sin(np.arange(parameters.size)) / 2

    def density(theta):
        precision = field.precision(parameters.from_free(theta)[0])
        return precision.log_det - precision.matrix.quadratic(x)

    free = pt.vector(shape=theta.shape)
    graph = density(free)
    value, slope = pytensor.function([free], [graph, pt.grad(graph, free)], mode=PLAIN)(theta)
    steps = 1e-6 * np.eye(len(theta))
    assert value == pytest.approx(density(theta))
    differences = [(density(theta + step) - density(theta - step)) / 2e-6 for step in steps]
    assert slope == pytest.approx(differences, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("field", ["bym2", "sar"])
def test_a_path_of_50000_nodes_is_never_dense(field):
    size = 50_000
    weights = sparse.csr_array(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=-1))
    table = pd.DataFrame({"area": range(size), "y": 1})
    tracemalloc.start()
    sz.models.disease_map("y ~ 1", table, graph=(weights, table["area"]), area="area", field=field)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 10  # bytes


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({}, {"kind": "besag"}, "'besag' is not known"),
        ({}, {"order": 2}, "need a column of times"),
        ({}, {"years": [1, 2], "order": 3}, "order=3"),
        ({}, {"years": [1, 2.5]}, "not a whole number in row 1"),
        ({}, {"years": [20200101, 20210101]}, "jumps from 20200101 to 20210101"),
        ({"rho_time": pm.Flat.dist()}, {"years": [1]}, "too few times"),
        ({"rho_time": 1}, {"years": [1, 2], "stationary": True}, "strictly between"),
        ({"rho_space": 1}, {"kind": "sar"}, "singular"),
        ({"rho_space": -0.5}, {"kind": "leroux"}, "cannot be fixed"),
        ({"field_cov": [[1, 2], [2, 1]]}, {"responses": 2}, "positive definite 2 × 2"),
        ({"field_cov": [[1, 0.5], [0, 1]]}, {"responses": 2}, "symmetric"),
        ({"field_cov": pm.HalfNormal.dist()}, {"responses": 2}, "LKJ"),
        ({"field_cov": InverseWishart(scale=1, df=1)}, {"responses": 2}, "above 1"),
    ],
)
def test_bad_options_are_refused(priors, options, message):
    with pytest.raises(sz.InputError, match=message):
        bound(PIECES, priors, **options)
