"""The Gaussian approximation decides how well a chain mixes, so its averages are checked here."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.approximations import PseudoData
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target

COUNTS = np.array([0, 1, 2, 7])


def posterior_rates(sd):
    """E[exp η | y] for independent η ~ N(0, sd²), on a fine grid."""
    eta = np.linspace(-8, 5, 4001)[:, None]
    return (softmax(COUNTS * eta - np.exp(eta) - (eta / sd) ** 2 / 2, axis=0) * np.exp(eta)).sum(0)


@pytest.fixture(scope="module")
def target():
    table = pd.DataFrame({"site": range(len(COUNTS)), "y": COUNTS})
    model = sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("site")], family="poisson")
    return Target(composed_of(model).structure)


def at_sd(target, sd):
    theta = np.log([sd])
    return PseudoData.at(target, target.conditional(theta), Profile(target).fit(theta).u)


def test_weights_are_the_posterior_mean_of_the_curvature(target):
    weights = at_sd(target, 1.0).coefficients(target.conditional(np.zeros(1)))[1]
    np.testing.assert_allclose(weights, posterior_rates(1.0), rtol=1e-3)
    at_mode = np.exp(Profile(target).fit(np.zeros(1)).u)
    assert np.abs(at_mode / weights - 1).max() > 0.1  # so the Taylor expansion would not pass


@pytest.mark.parametrize("sd", [0.3, 0.4, 1.3, 1.8])
def test_following_theta_removes_most_of_the_error_of_fixed_weights(target, sd):
    thetas = np.random.default_rng(1).normal(np.log(0.7), 0.5, (400, 1))
    fixed = at_sd(target, 0.7)
    before, after = (
        np.linalg.norm(
            np.log(each.coefficients(target.conditional(np.log([sd])))[1] / posterior_rates(sd))
        )
        for each in (fixed, fixed.refitted(thetas))
    )
    assert after < before / 3
