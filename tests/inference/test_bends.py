"""Two sds that can stand in for each other give a posterior shaped like an L."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import spatialzoo as sz
from spatialzoo.inference.bends import POWERS, Bend, Bends
from spatialzoo.inference.modes import Mode
from spatialzoo.inference.proposal import Proposal

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
numbers = st.floats(-5, 5)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.tuples(numbers, numbers, numbers), st.sampled_from(POWERS), numbers)
def test_a_bend_can_be_undone_and_keeps_volume(theta, power, corner):
    bends, theta = Bends((Bend(2, 0, power, corner),)), np.array(theta)
    np.testing.assert_allclose(bends.backward(bends.forward(theta)), theta, atol=1e-12)
    assert np.linalg.det(bends.covariance(theta, np.eye(3))) == pytest.approx(1, abs=1e-6)


def test_only_rival_coordinates_are_bent():
    rng, weights = np.random.default_rng(0), np.full(400, 1 / 400)
    total, share, other = rng.normal(0, 0.05, 400), rng.random(400), rng.normal(0, 1, 400)
    rivals = np.column_stack([np.log(share) / 2 + total, other, np.log1p(-share) / 2 + total])
    (bend,) = Bends.fitted(rivals, weights, 400).each
    assert (bend.first, bend.second, bend.power) == (0, 2, 2)
    ellipse = rng.multivariate_normal([0, 0], [[1, -0.7], [-0.7, 1]], 400)
    assert not Bends.fitted(ellipse, weights, 400).each
    assert not Bends.fitted(rivals[:4].repeat(100, axis=0), weights, 400).each


def test_proposals_reach_a_tail_that_the_draws_have_not_shown():
    sds = np.r_[0.4, np.full(8, 0.1)]
    near = Proposal.around([Mode(np.zeros(9), np.empty(0), np.diag(sds**2), 0.0)])
    points = np.random.default_rng(0).normal(0, sds, (2000, 9))
    near = near.refitted(points, np.ones(2000), 2000)
    far, theta = near.with_tails(points), np.r_[-5, np.zeros(8)]
    assert far.log_density(theta) > near.log_density(theta) + np.log(100)
    drawn = far.from_uniform(np.random.default_rng(1).random((20_000, 11)))
    ratios = np.exp(stats.norm.logpdf(drawn, 0, sds).sum(axis=1) - far.log_density(drawn))
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / np.sqrt(len(ratios)))


def test_chains_reach_the_ends_of_both_arms():
    """Simulated values whose variance is the sum of an effect's and the noise's."""
    y = np.random.default_rng(0).normal(0, 1, 600)
    model = sz.models.compose(
        "y ~ 0",
        pd.DataFrame({"y": y, "row": range(len(y))}),
        terms=[sz.priors.IID("row")],
        priors={"row_sd": pm.Exponential.dist(1), "sigma": pm.Exponential.dist(1.5)},
    )
    idata = sz.sample(model, draws=1000, cores=1, random_seed=1, log_likelihood=False)

    effect, noise = np.exp(np.meshgrid(*[np.linspace(-12, 1, 1500)] * 2))
    variance = effect**2 + noise**2
    log_density = -len(y) / 2 * np.log(variance) - y @ y / (2 * variance) + np.log(effect * noise)
    mass = softmax(log_density + stats.expon.logpdf(effect) + stats.expon.logpdf(1.5 * noise))
    for name, grid in (("row_sd", effect), ("sigma", noise)):
        draws = idata["posterior"][name].values
        assert az.ess(draws) > 400
        for ours, exact in ((np.log(draws), np.log(grid)), (1.0 * (draws < 0.05), grid < 0.05)):
            assert ours.mean() == pytest.approx((mass * exact).sum(), abs=4 * float(az.mcse(ours)))
