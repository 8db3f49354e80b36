"""Gaussian fits whose noise is close to zero, against dense algebra. The data are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import areas, fields
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference import pivoting
from spatialzoo.inference.approximations import Exact
from spatialzoo.inference.gibbs.chain import Tuning
from spatialzoo.inference.gibbs.latent import new_chain
from spatialzoo.inference.loo.gaussian import gaussian_loo
from spatialzoo.inference.modes import Mode
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.target import Target

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")


def on_mesh(sigma):
    factory, _, table, keywords = fields.matern_field()
    priors = {"field_range": 2.0, "field_sd": 1.0, "sigma": sigma}
    return factory("level ~ x", table[:10], **keywords, priors=priors)


def on_areas(sigma):
    factory, _, table, keywords = areas.disease_map()
    priors = {"field_sd": 1.0, "mixing": 0.6, "sigma": sigma}
    where = {"graph": keywords["graph"], "area": "area"}
    return factory("expected ~ x", table, **where, family="gaussian", priors=priors)


def covariance_of_eta(composed):
    values = composed.parameters.from_free(composed.parameters.start())[0]
    whitener = composed.coefficients.whitener
    precisions = [field.precision(values).matrix.to_sparse().toarray() for field in composed.fields]
    blocks = [np.linalg.inv(whitener.T @ whitener), *map(np.linalg.pinv, precisions)]
    return sum(a @ block @ a.T for a, block in zip(composed.projectors, blocks, strict=True))


def dense_terms(composed, sigma):
    residuals = composed.observations.y - composed.projectors[0] @ composed.coefficients.mean
    covariance = covariance_of_eta(composed) + sigma**2 * np.eye(len(residuals))
    inverse = np.linalg.inv(covariance)
    terms = stats.norm.logpdf(inverse @ residuals / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    return terms, stats.multivariate_normal(cov=covariance).logpdf(residuals)


@pytest.mark.parametrize("sigma", [1.0, 0.03, 1e-3, 1e-5, 1e-8])
@pytest.mark.parametrize("case", [on_mesh, on_areas])
def test_terms_evidence_and_draws_are_exact_for_any_sigma(case, sigma):
    model = case(sigma)
    composed = composed_of(model)
    idata = sz.sample(model, method="laplace", draws=40, chains=1, cores=1, random_seed=1)
    terms, evidence = dense_terms(composed, sigma)
    found = idata["log_likelihood"][composed.response_name].values[0, 0]
    np.testing.assert_allclose(found, terms, rtol=1e-8, atol=1e-8)
    assert idata.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=1e-6)
    if sigma < 0.01:  # the draws then scatter about the data with the sd sigma
        draws = {name: x.values[0] for name, x in idata["posterior"].items()}
        eta = [composed.linear_predictor({k: x[s] for k, x in draws.items()}) for s in range(40)]
        scores = (np.array(eta) - composed.observations.y).ravel() / sigma
        assert stats.kstest(scores, "norm").pvalue > 1e-3


@pytest.mark.parametrize("start", [1.0, 1e-7])
@pytest.mark.parametrize("case", [on_mesh, on_areas])
def test_a_chain_keeps_the_digits_of_its_density_wherever_it_begins(case, start):
    composed = composed_of(case(pm.LogNormal.dist(0, 5)))
    target, theta = Target(composed.structure).pivoted, np.log([start])
    tuning = Tuning(Exact(target), Proposal.around([Mode(theta, None, np.eye(1), 0)]))
    chain = new_chain(target, tuning, np.random.default_rng(0), theta)
    for sigma in (2.0, 0.1, 1e-3, 1e-7):
        whitening = target.whitening(np.log([sigma]), tuning.approximation)
        expected = dense_terms(composed, sigma)[1] + stats.norm.logpdf(np.log(sigma), 0, 5)
        assert chain._evaluate(whitening).log_density == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("sigma", [1e-3, 1e-8])
@pytest.mark.parametrize("case", [on_mesh, on_areas])
def test_a_free_sigma_may_wander_to_zero(case, sigma):
    composed = composed_of(case(pm.HalfNormal.dist(1)))
    target = Target(composed.structure)
    assert not target.is_pivoted
    with np.errstate(all="ignore"):
        found = gaussian_loo(target, target.whitening(np.log([sigma]), Exact(target)))
    np.testing.assert_allclose(found.log_density(), dense_terms(composed, sigma)[0], rtol=1e-8)


def test_observations_without_a_latent_value_of_their_own_are_exact_too():
    """Two rows share a group, and the last has a coefficient to itself."""
    table = pd.DataFrame({"g": [0, 0, 1, 2, 2], "own": [0, 0, 0, 0, 1], "y": [1, 1, 3, -1, 4]})
    priors = {"beta": pm.Normal.dist(0, 2), "g_sd": 1.0, "sigma": 1e-8}
    model = sz.models.compose("y ~ 0 + own", table, terms=[sz.priors.IID("g")], priors=priors)
    idata = sz.sample(model, draws=4, chains=1, cores=1, random_seed=1)
    expected = [stats.norm.logpdf(0, 0, 1e-8 * 2**0.5)] * 2 + [stats.norm.logpdf(3)]
    expected += [stats.norm.logpdf(-1, 4 / 5, 0.8**0.5), stats.norm.logpdf(4, -1, 2)]
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], expected, rtol=1e-8)


@given(st.integers(1, 12), st.integers(2, 12), st.integers(0, 999))
def test_pivoting_is_a_change_of_basis(count, size, seed):
    projector = sparse.random_array((count, size), density=0.3, rng=seed, format="csr")
    basis, pivoted, log_det = pivoting.pivot(projector, 1)
    np.testing.assert_allclose((projector @ basis).toarray(), pivoted.toarray(), atol=1e-8)
    assert np.linalg.slogdet(basis.toarray())[1] == pytest.approx(log_det, abs=1e-8)
    np.testing.assert_array_equal(basis.toarray()[0], np.eye(size)[0])
    own = (pivoted[:, 1:].toarray() == 1) & (np.diff(pivoted.indptr) == 1)[:, None]
    assert own.any(axis=0).sum() == np.linalg.matrix_rank(projector[:, 1:].toarray())
