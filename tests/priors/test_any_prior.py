"""Priors that have no closed form here, against SciPy."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.precision.interpreter import Interpreted
from spatialzoo.priors.hyperpriors.prior import as_prior
from spatialzoo.storage.encoding import decode, encode

LOG_NORMALS = [stats.make_distribution(stats.lognorm)(s=s) * m for s, m in ((0.5, 1), (0.01, 900))]
CASES = {
    "weibull": (lambda: pm.Weibull.dist(0.6, 300), stats.weibull_min(0.6, scale=300)),
    "half t": (lambda: pm.HalfStudentT.dist(1, 1e-3), stats.halfcauchy(0, 1e-3)),
    "truncated normal": (
        lambda: pm.Truncated.dist(pm.Normal.dist(1, 2), lower=0.5),
        stats.truncnorm(-0.25, np.inf, 1, 2),
    ),
    "truncated exponential": (
        lambda: pm.Truncated.dist(pm.Exponential.dist(0.5), upper=3),
        stats.truncexpon(1.5, scale=2),
    ),
    "gumbel": (lambda: pm.Gumbel.dist(-2, 0.1), stats.gumbel_r(-2, 0.1)),
    "pareto": (lambda: pm.Pareto.dist(0.5, 7), stats.pareto(0.5, scale=7)),
    "triangular": (lambda: pm.Triangular.dist(lower=-1, c=0.5, upper=1), stats.triang(0.75, -1, 2)),
    "mixture": (
        lambda: pm.Mixture.dist(
            [0.25, 0.75], [pm.LogNormal.dist(0, 0.5), pm.LogNormal.dist(np.log(900), 0.01)]
        ),
        stats.Mixture(LOG_NORMALS, weights=[0.25, 0.75]),
    ),
}
LEVELS = np.array([1e-4, 0.03, 0.2, 0.5, 0.9, 0.9999])


@pytest.mark.parametrize("name", CASES)
def test_support_density_and_quantiles_survive_saving_and_pickling(name):
    make, truth = CASES[name]
    block = bytearray()
    prior = decode(encode(as_prior(make(), "x"), block), bytes(block))
    np.testing.assert_array_equal(prior.support, truth.support())
    x = pickle.loads(pickle.dumps(prior)).quantile(LEVELS)
    np.testing.assert_allclose(truth.cdf(x), LEVELS, atol=1e-5, rtol=0)
    np.testing.assert_allclose(prior.normal_score(x), stats.norm.ppf(LEVELS), atol=1e-6)
    np.testing.assert_allclose(prior.log_density(x), truth.logpdf(x), rtol=1e-7)
    value = pt.dscalar()
    (symbolic,) = Interpreted([value], [prior.log_density(value)])(x[2])
    assert symbolic == pytest.approx(truth.logpdf(x[2]))


def test_each_element_has_its_own_distribution_and_a_power_applies():
    prior = sz.priors.on_variance(pm.Weibull.dist([1.0, 3.0], 2))
    truth, sd = stats.weibull_min([1, 3], scale=2), np.array([0.7, 1.1])
    np.testing.assert_allclose(prior.log_density(sd), truth.logpdf(sd**2) + np.log(2 * sd))
    second = prior.by_element("sd", {"response": ["a", "b"]})["sd[b]"]
    assert second.quantile(0.3) ** 2 == pytest.approx(truth.ppf(0.3)[1], rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.Poisson.dist(3), "continuous"),
        (lambda: pm.Dirichlet.dist([1, 1]), "independent"),
        (lambda: pm.Censored.dist(pm.Normal.dist(), 0, 1), "single points"),
        (lambda: pm.Weibull.dist(-1, 1), "Check its arguments"),
        (lambda: pm.Weibull.dist(pm.HalfNormal.dist(), 1), "not numbers"),
        (lambda: pm.TruncatedNormal.dist(0, 1, upper=1), "a lower one"),
        (lambda: pm.Mixture.dist([0.5, 0.5], pm.Uniform.dist([0, 2], [1, 3])), "gap"),
    ],
)
def test_what_cannot_be_a_prior_is_refused(make, message):
    with pytest.raises(sz.InputError, match=f"'x'.*{message}"):
        as_prior(make(), "x")


def coal(**priors):
    table = sz.examples.colliery_disasters()[:30]
    return sz.models.coal_mining("disasters ~ 1", table, time="year", priors=priors)


def test_a_factory_has_the_same_prior_in_its_engines_and_in_pymc():
    model = coal(field_sd=pm.Weibull.dist(2, 0.5), field_range=CASES["pareto"][0]())
    truth = {"field_range": CASES["pareto"][1], "field_sd": stats.weibull_min(2, scale=0.5)}
    theta = np.array([0.3, -0.4])
    given = composed_of(model).structure.given(theta)
    expected = theta.sum() + sum(x.logpdf(given.values[name]) for name, x in truth.items())
    assert given.log_prior == pytest.approx(expected)
    variables = [model[name] for name in truth]
    inputs = [model.rvs_to_values[each] for each in variables]
    assert Interpreted(inputs, [model.logp(variables)])(*theta)[0] == pytest.approx(expected)
    row = sz.outputs.prior_summary(model).loc["field_sd"]
    assert row["prior"] == "Weibull(alpha=2, beta=0.5)"
    assert row["median"] == pytest.approx(truth["field_sd"].median(), rel=1e-5)


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_a_fit_obeys_such_a_prior_and_is_saved_with_it(tmp_path):
    model = coal(field_sd=pm.Truncated.dist(pm.Weibull.dist(2, 1), 2, 2.1), field_range=10)
    idata = sz.sample(model, draws=50, tune=50, chains=1, cores=1, random_seed=1)
    assert idata.attrs["method"] == "gibbs"
    assert 2 < idata.posterior["field_sd"].min() < idata.posterior["field_sd"].max() < 2.1
    sz.save(model, idata, tmp_path / "fit.nc")
    opened, _ = sz.load(tmp_path / "fit.nc")
    assert sz.outputs.prior_summary(opened).equals(sz.outputs.prior_summary(model))


def test_a_custom_distribution_works_but_is_not_saved():
    prior = as_prior(pm.CustomDist.dist(dist=lambda size: 1 + pm.Gamma.dist(2, 3, size=size)), "x")
    assert prior.support == (1, np.inf)
    assert prior.quantile(0.4) == pytest.approx(stats.gamma(2, 1, 1 / 3).ppf(0.4), rel=1e-5)
    with pytest.raises(sz.InputError, match="cannot be saved"):
        encode(prior, bytearray())
