"""Fits of hand-written models, against importance sampling from the prior with SciPy's densities.

Each model is tiny, and needs a part of the engines that no factory does. The data are made up.
"""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.recognition.recognise import recognise

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "draws": 500, "tune": 100}
GROUP = np.array([0, 0, 1, 2, 3, 4, 4])
REALS, COUNTS = np.array([0.3, 3.1, -0.4, 0.2, -1.3, 0.9, 1.2]), np.array([0, 3, 0, 1, 0, 5, 2])
PRIOR_DRAWS = 200_000
BEND = np.diff(np.eye(5), 2, axis=0)


def non_centred():
    """The design varies with θ, and the response is Gaussian."""
    field = pm.Deterministic("x", pm.LogNormal("s", 0, 0.5) * pm.Normal("z", shape=5))
    pm.Normal("y", pm.Normal("b") + field[GROUP], 1, observed=REALS)
    return lambda s, z, b, c: (s * z, stats.norm.logpdf(REALS, b + (s * z)[:, GROUP]))


def heavy_tails():
    field = pm.Normal("x", pm.Normal("b"), pm.LogNormal("s", 0, 0.5), shape=5)
    pm.StudentT("y", nu=3, mu=field[GROUP], sigma=0.5, observed=REALS)
    return lambda s, z, b, c: (b + s * z, stats.t.logpdf(REALS, 3, (b + s * z)[:, GROUP], 0.5))


def two_predictors():
    field = pm.Deterministic("x", pm.LogNormal("s", 0, 0.5) * pm.Normal("z", shape=5))
    present = pm.math.sigmoid(pm.Normal("c") + field[GROUP])
    pm.ZeroInflatedPoisson(
        "y", present, pm.math.exp(pm.Normal("b") + field[GROUP]), observed=COUNTS
    )

    def twin(s, z, b, c):
        at = (s * z)[:, GROUP]
        present, mass = special.expit(c + at), stats.poisson.pmf(COUNTS, np.exp(b + at))
        return s * z, np.log(present * mass + (1 - present) * (COUNTS == 0) + 1e-300)

    return twin


def two_likelihoods():
    field = pm.Normal("x", 0, pm.LogNormal("s", 0, 0.5), shape=5)
    pm.Normal("y", field[GROUP], 1, observed=REALS)
    pm.Poisson("n", pm.math.exp(pm.Normal("c") * field), observed=COUNTS[2:])

    def twin(s, z, b, c):
        counts = stats.poisson.logpmf(COUNTS[2:], np.exp(np.minimum(c * s * z, 30)))
        return s * z, np.hstack([stats.norm.logpdf(REALS, (s * z)[:, GROUP]), counts])

    return twin


def two_constraints():
    """A second-order walk whose sum and trend are zero, for which there is no sparse basis."""
    matrix = sz.precision.Symmetric.from_sparse(BEND.T @ BEND) / pm.LogNormal("s", 0, 0.5) ** 2
    field = sz.GMRF("x", matrix, constraints=np.vander(np.arange(5), 2).T)
    pm.Poisson("y", pm.math.exp(pm.Normal("b") + field[GROUP]), observed=COUNTS)

    def twin(s, z, b, c):
        x = s * z[:, :3] @ np.linalg.pinv(BEND).T
        return x, stats.poisson.logpmf(COUNTS, np.exp(b + x[:, GROUP]))

    return twin


CASES = [non_centred, heavy_tails, two_predictors, two_likelihoods, two_constraints]


@cache
def problem(case):
    """The model; then means with their errors, for the posterior and for log p(yᵢ | y₋ᵢ)."""
    with pm.Model() as model:
        twin = case()
    z = np.random.default_rng(0).normal(size=(PRIOR_DRAWS, 8))
    s = np.exp(z[:, :1] / 2)
    x, terms = twin(s, z[:, 1:6], z[:, 6:7], z[:, 7:])
    total = terms.sum(axis=1)
    weights, features = special.softmax(total), quantities(s[:, 0], x)
    means = features @ weights
    errors = np.sqrt((features - means[:, None]) ** 2 @ weights**2)
    evidence = special.logsumexp(total)
    loo = evidence - special.logsumexp(total[:, None] - terms, axis=0)
    return model, (means, errors), loo, evidence - np.log(PRIOR_DRAWS), np.sqrt(weights @ weights)


def quantities(s, x):
    return np.array([np.log(s), x[..., 0], x[..., 4], (x[..., 1] - x[..., 3]) ** 2])


def assert_right_posterior(case, idata):
    posterior, (means, errors) = idata["posterior"], problem(case)[1]
    found = quantities(posterior["s"].values, posterior["x"].values)
    for draws, mean, error in zip(found, means, errors, strict=True):
        assert draws.mean() == pytest.approx(mean, abs=4 * np.hypot(error, float(az.mcse(draws))))


@pytest.mark.parametrize("case", CASES)
def test_gibbs_gives_the_posterior_the_loo_scores_and_the_marginal_likelihood(case):
    model, _, loo, evidence, error = problem(case)
    idata = sz.sample(model, **OPTIONS)
    assert idata.attrs["method"] == "gibbs"
    assert_right_posterior(case, idata)
    terms = np.dstack([x.values for x in idata["log_likelihood"].data_vars.values()])
    for ratios, exact in zip(np.moveaxis(np.exp(-terms), 2, 0), np.exp(-loo), strict=True):
        allowed = 4 * np.hypot(float(az.mcse(ratios)), 2 * error * exact)
        assert ratios.mean() == pytest.approx(exact, abs=allowed)
    value, se = sz.diagnostics.marginal_likelihood(model, idata)
    assert value == pytest.approx(evidence, abs=4 * np.hypot(se, error))
    assert sz.compare({"fit": idata})["p_waic"].item() > 0


@pytest.mark.parametrize("case", CASES)
def test_laplace_gives_the_marginal_likelihood_within_its_stated_error(case):
    model, *_, evidence, error = problem(case)
    attrs = sz.sample(model, method="laplace", **OPTIONS | {"draws": 10}).attrs
    allowed = 4 * np.hypot(attrs["log_marginal_likelihood_se"], error)
    assert attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=allowed)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_nuts_gives_the_posterior(case):
    idata = sz.sample(problem(case)[0], method="nuts", **OPTIONS | {"tune": 400})
    assert_right_posterior(case, idata)


@pytest.mark.parametrize("case", [two_predictors, two_likelihoods])
def test_refits_agree_with_the_integrated_terms(case):
    model, _, loo, _, error = problem(case)
    idata = sz.sample(model, **OPTIONS | {"draws": 200})
    options = {"draws": 1000, "chains": 1, "tune": 100, "cores": 1}
    table = sz.diagnostics.leave_one_out(model, idata, most_refits=1, threshold=-9, **options)
    (k,) = np.flatnonzero(table["refitted"])
    assert table["elpd_loo"].iloc[k] == pytest.approx(loo[k], abs=4 * np.hypot(0.1, error))
    assert table["pit"].between(0, 1).all()


def test_pymcs_icar_has_the_posterior_of_its_soft_constraint():
    chain = np.eye(5, k=1, dtype=int) + np.eye(5, k=-1, dtype=int)
    with pm.Model() as model:
        pm.Normal("y", pm.ICAR("x", chain, 0.7, zero_sum_stdev=0.3)[GROUP], 1, observed=REALS)
    idata, reads = sz.sample(model, **OPTIONS), np.eye(5)[GROUP]
    prior = (np.diag(chain.sum(axis=0)) - chain) / 0.7**2 + 1 / (5 * 0.3) ** 2
    covariance = np.linalg.inv(prior + reads.T @ reads)
    errors = idata["posterior"]["x"].values.reshape(-1, 5) - covariance @ reads.T @ REALS
    z = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=4 / np.sqrt(len(errors)))
    np.testing.assert_allclose(z @ z.T / len(errors), np.eye(5), atol=4 * np.sqrt(2 / len(errors)))
    with pytest.raises(sz.InputError, match="not normalised"):
        sz.diagnostics.marginal_likelihood(model, idata)


def test_a_fit_has_pymcs_names_and_serves_its_posterior_predictive():
    with pm.Model(coords={"site": list("abcde"), "row": range(7)}) as model:
        at, exposure = pm.Data("at", GROUP, dims="row"), pm.Data("exposure", np.ones(7), dims="row")
        effect = pm.Normal("effect", 0, pm.HalfNormal("sd"), dims="site")
        rate = pm.Deterministic("rate", pm.math.exp(effect), dims="site")
        pm.Poisson("y", exposure * rate[at], observed=pm.Data("n", COUNTS, dims="row"), dims="row")
    idata = sz.sample(model, **OPTIONS | {"draws": 100})
    posterior = idata["posterior"]
    assert posterior["rate"].dims == ("chain", "draw", "site")
    np.testing.assert_allclose(posterior["rate"], np.exp(posterior["effect"]))
    assert idata["log_likelihood"]["y"].dims == ("chain", "draw", "row")
    assert "effect[e]" in sz.summary(idata).index
    assert "dispersion" in sz.check(model, idata).listed

    new = {"at": [4, 4], "exposure": [1e6, 2e6], "n": [0, 0]}
    pm.set_data(new, model=model, coords={"row": range(2)})
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 1}
    drawn = pm.sample_posterior_predictive(idata, model, **options)["posterior_predictive"]["y"]
    np.testing.assert_allclose(drawn[..., 1], 2e6 * posterior["rate"].sel(site="e"), rtol=0.01)
    with pytest.raises(sz.InputError, match="other responses"):
        sz.check(model, idata)
    assert recognise(model).observations.data["y"].values.tolist() == [0, 0]
