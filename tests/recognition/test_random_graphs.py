"""Random small models: whatever is recognised has PyMC's density. The data are simulated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import spatialzoo as sz
from spatialzoo.recognition import affine
from spatialzoo.recognition.graph_structure import GraphStructure
from spatialzoo.recognition.recognise import log_joint, recognise
from spatialzoo.recognition.refusal import NotLatentGaussian

ROWS, SIZE = 48, 12
RNG = np.random.default_rng(0)
AT, X, WEIGHTS = RNG.integers(SIZE, size=ROWS), RNG.normal(size=(ROWS, 2)), RNG.random((ROWS, SIZE))
COUNTS, REALS = RNG.poisson(1.0, ROWS), RNG.normal(size=ROWS)
STEPS = sparse.csr_array(np.diff(np.eye(SIZE), axis=0))
WALK = sz.precision.Symmetric.from_sparse(STEPS.T @ STEPS)
BEND = sz.precision.Symmetric.from_sparse(
    np.diff(np.eye(SIZE), 2, 0).T @ np.diff(np.eye(SIZE), 2, 0)
)
RING = np.roll(np.eye(SIZE, dtype=int), 1, 0) + np.roll(np.eye(SIZE, dtype=int), -1, 0)


def sd(name):
    return pm.HalfNormal(f"{name}_sd")


def start():
    return pm.Normal.dist(0, 2)


VECTORS = {
    "centred": lambda name: pm.Normal(name, 0, sd(name), shape=SIZE),
    "non-centred": lambda name: sd(name) * pm.Normal(name, shape=SIZE),
    "own sds": lambda name: pm.Normal(name, 1, sd(name) * np.linspace(1, 2, SIZE)),
    "hierarchy": lambda name: pm.Normal(
        name, pm.Normal(f"{name}_mean", shape=3)[np.arange(SIZE) % 3], sd(name)
    ),
    "zero sum": lambda name: pm.ZeroSumNormal(name, sd(name), shape=(3, 4)).T.ravel(),
    "walk": lambda name: pm.GaussianRandomWalk(name, 0.1, sd(name), init_dist=start(), shape=SIZE),
    "summed steps": lambda name: (sd(name) * pm.Normal(name, shape=SIZE)).cumsum(),
    "autoregression": lambda name: pm.AR(
        name, pm.Uniform(f"{name}_rho", shape=2), sd(name), init_dist=start(), shape=SIZE
    ),
    "multivariate": lambda name: pm.MvNormal(
        name, [1.0, 0.0], sd(name) * np.eye(2) + 0.5, shape=(6, 2)
    ).ravel(),
    "mixed columns": lambda name: (
        pm.Normal(name, shape=(6, 2)) @ (sd(name) * np.eye(2) + 0.5)
    ).ravel(),
    "intrinsic": lambda name: sz.GMRF(name, WALK / sd(name) ** 2, constraints=np.ones(SIZE)),
    "two constraints": lambda name: sz.GMRF(
        name, BEND * sd(name), constraints=np.vander(np.arange(SIZE), 2).T
    ),
    "PyMC's ICAR": lambda name: pm.ICAR(name, RING, sd(name), zero_sum_stdev=0.01),
    "PyMC's CAR": lambda name: pm.CAR(
        name, np.ones(SIZE), RING, pm.Uniform(f"{name}_alpha"), sd(name)
    ),
    "padded": lambda name: pt.concatenate([[0.0], pm.Normal(name, 0, sd(name), shape=SIZE - 1)]),
}
READINGS = {
    "indexed": lambda x: x[AT],
    "projected": lambda x: pt.dot(WEIGHTS * (WEIGHTS > 0.8), x),
    "slope": lambda x: x[AT] * X[:, 0] / 2,
    "less its mean": lambda x: (x - x.mean())[AT],
    "tiled": lambda x: (x[None, :] + np.arange(4.0)[:, None] / 9).reshape((ROWS,)),
    "masked": lambda x: pt.switch(X[:, 0] > 0, x[AT], -x[AT[::-1]]),
}
LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta, sd("y"), observed=REALS),
    "poisson": lambda eta: pm.Poisson("y", (1 + WEIGHTS[:, 0]) * pt.exp(eta), observed=COUNTS),
    "probit": lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=COUNTS > 0),
    "student": lambda eta: pm.StudentT("y", nu=1 + sd("y"), mu=eta, observed=REALS),
    "zero-inflated": lambda eta: pm.ZeroInflatedPoisson(
        "y", pm.math.sigmoid(X @ pm.Normal("zeros", shape=2)), pt.exp(eta), observed=COUNTS
    ),
    "log sd": lambda eta: pm.Normal("y", eta, pt.exp(pm.Normal("log_sd")), observed=REALS),
    "ordinal": lambda eta: pm.OrderedLogistic(
        "y", eta, sd("y") * np.arange(2.0), compute_p=False, observed=COUNTS.clip(0, 2)
    ),
    "ordinal probit": lambda eta: pm.OrderedProbit(
        "y", eta, np.arange(3.0) - 1, sd("y"), compute_p=False, observed=COUNTS.clip(0, 3)
    ),
    "matrix": lambda eta: pm.Gamma(
        "y", mu=pt.exp(eta).reshape((4, 12)), sigma=1, observed=WEIGHTS[:4]
    ),
    "shared": lambda eta: (
        pm.Normal("y", eta, 1, observed=REALS),
        pm.Poisson("z", pt.exp(pm.Normal("scale", 1) * eta[:20]), observed=COUNTS[:20]),
    ),
}
NEARLY = {
    "product": lambda eta, x: eta * pm.Normal("other", 1, shape=SIZE)[AT],
    "in an sd": lambda eta, x: eta + pm.Normal("other", 0, pt.exp(x))[AT],
    "softmax": lambda eta, x: pt.special.softmax(eta, axis=0),
    "cumulative sum": lambda eta, x: pt.exp(eta).cumsum() / ROWS,
    "discrete": lambda eta, x: eta * pm.Bernoulli("on", 0.5),
    "potential": lambda eta, x: eta + 0 * pm.Potential("tilt", -(x**4).sum()).sum(),
    "nonlinear mean": lambda eta, x: eta + pm.Normal("other", pt.tanh(x), 1)[AT],
    "sorted": lambda eta, x: pt.sort(eta),
    "ordered": lambda eta, x: (
        eta
        + pm.Normal(
            "other", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1]
        )[AT % 2]
    ),
}


def build(terms, likelihood, twist=None):
    with pm.Model() as model:
        vectors = [VECTORS[kind](f"x{k}") for k, (kind, _) in enumerate(terms)]
        eta = pm.Normal("intercept") + pm.Data("covariates", X) @ pm.Normal("beta", shape=2)
        eta += sum(READINGS[how](x) for x, (_, how) in zip(vectors, terms, strict=True))
        eta = pm.Deterministic("eta", eta)
        LIKELIHOODS[likelihood](NEARLY[twist](eta, vectors[0]) if twist else eta)
    return model


def assert_same_density(model, structure, seed):
    """At a point that PyMC chooses, and apart from the check that `recognise` itself makes."""
    rng = np.random.default_rng(seed)
    point = {k: x + rng.normal(0, 0.2, x.shape) for k, x in model.initial_point().items()}
    others = [*structure.hyperparameters, *model.potentials]
    density = model.logp([rv for rv in model.basic_RVs if rv not in others], jacobian=False)
    density += model.logp(others) if others else 0
    outputs = [density, *model.replace_rvs_by_values(model.free_RVs)]
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    expected, *values = model.compile_fn(outputs, inputs=model.value_vars, **options)(point)
    values = {rv.name: x for rv, x in zip(model.free_RVs, values, strict=True)}
    found = log_joint(structure, structure.theta_of(values), structure.latent_of(values))
    assert found == pytest.approx(expected, rel=1e-7)


TERMS = st.lists(
    st.tuples(*map(st.sampled_from, (list(VECTORS), list(READINGS)))), min_size=1, max_size=2
)


def check(terms, likelihood, twist, seed):
    model = build(terms, likelihood, twist)
    try:
        structure = GraphStructure(model, None, with_cdf=False)
    except NotLatentGaussian:
        assert twist
        return
    assert twist or {f"x{k}" for k in range(len(terms))} <= {x.name for x in structure.vectors}
    assert_same_density(model, structure, seed)


CASES = (
    TERMS,
    st.sampled_from(list(LIKELIHOODS)),
    st.none() | st.sampled_from(list(NEARLY)),
    st.integers(0, 99),
)


@settings(max_examples=10)
@given(*CASES)
def test_the_recognised_density_is_pymcs(terms, likelihood, twist, seed):
    check(terms, likelihood, twist, seed)


@pytest.mark.long
@settings(max_examples=150)
@given(*CASES)
def test_the_recognised_density_is_pymcs_in_many_more_graphs(terms, likelihood, twist, seed):
    check(terms, likelihood, twist, seed)


@pytest.mark.parametrize("k", range(len(VECTORS)), ids=list(VECTORS))
def test_every_part_is_recognised(k):
    vector, reading, likelihood = (list(x)[k % len(x)] for x in (VECTORS, READINGS, LIKELIHOODS))
    check([(vector, reading)], likelihood, None, k)


@pytest.mark.parametrize(
    ("twist", "reason"),
    [
        ("softmax", "ties the observations of 'y' together"),
        ("cumulative sum", "the cumulative sum ties"),
        ("discrete", "'on' is discrete"),
    ],
)
def test_a_refusal_names_its_cause(twist, reason):
    with pytest.raises(NotLatentGaussian, match=reason):
        recognise(build([("centred", "indexed")], "poisson", twist))


def test_a_misreading_would_be_caught(monkeypatch):
    summing = affine._summing
    monkeypatch.setattr(affine, "_summing", lambda *given: 2 * summing(*given))
    with pytest.raises(NotLatentGaussian, match="is not PyMC's"):
        recognise(build([("centred", "less its mean")], "poisson"))
