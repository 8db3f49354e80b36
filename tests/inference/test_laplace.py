"""A Laplace fit is corrected, or says how wrong it may be. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import spatialzoo as sz

QUICK = {"draws": 100, "chains": 1, "cores": 1, "random_seed": 1}


def poisson_lognormal(count):
    """A model with an effect of sd 2.5 for each row, and its log marginal likelihood."""
    y = np.random.default_rng(0).poisson(np.exp(np.random.default_rng(1).normal(-2, 2.5, count)))
    table = pd.DataFrame({"y": y, "site": range(count), "base": np.exp(-2)})
    options = {"family": "poisson", "exposure": "base", "priors": {"site_sd": 2.5}}
    eta = np.linspace(-20, 9, 6001)[:, None]
    joint = stats.poisson.logpmf(y, np.exp(eta)) + stats.norm.logpdf(eta, -2, 2.5)
    exact = special.logsumexp(joint, axis=0, b=eta[1] - eta[0]).sum()
    return sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("site")], **options), exact


def test_a_small_models_marginal_likelihood_is_corrected():
    model, exact = poisson_lognormal(4)
    idata = sz.sample(model, method="laplace", **QUICK)
    value, error = sz.diagnostics.marginal_likelihood(model, idata)
    assert idata.attrs["laplace_corrected"]
    assert abs(value - exact) < 4 * error < 0.2


def test_a_large_models_error_is_stated():
    model, exact = poisson_lognormal(400)
    idata = sz.sample(model, method="laplace", **QUICK)
    with pytest.warns(sz.SpatialzooWarning, match="may be wrong by"):
        value, error = sz.diagnostics.marginal_likelihood(model, idata)
    assert abs(value - exact) > 5
    assert error == pytest.approx(abs(value - exact), rel=0.2)  # 15 nodes resolve it that well


@pytest.mark.filterwarnings("ignore:(There are too few|The chains disagree|LOO for)")
def test_an_approximation_is_not_ranked_silently():
    table = pd.DataFrame({"g": np.arange(20) % 5, "y": np.random.default_rng(0).normal(size=20)})
    model = sz.models.compose("y ~ 1", table, terms=[sz.priors.IID("g")])
    exact = sz.sample(model, tune=30, **QUICK)
    held = sz.sample(model, method="laplace", hold_at_mode=True, **QUICK)
    with pytest.warns(sz.SpatialzooWarning) as said:
        sz.compare({"exact": exact, "held": held})
    messages = " ".join(str(each.message) for each in said)
    assert "'held' are from the Laplace approximation" in messages
    assert "'held' are too good" in messages
    with pytest.warns(sz.SpatialzooWarning, match="by an unknown amount"):
        sz.diagnostics.marginal_likelihood(model, held)
