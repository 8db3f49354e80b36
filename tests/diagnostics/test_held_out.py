"""Held-out log scores of simulated counts of any size, against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of

QUICK = {"draws": 400, "tune": 40, "chains": 1, "cores": 1}
LEVELS = [1, 100, 1e4, 1e7]
pytestmark = pytest.mark.filterwarnings("ignore:(There are too few|The chains disagree)")


def poisson_lognormal(y, mean, sd):
    """The log mass, on a grid that is fine both under the normal and under the likelihood."""
    near = np.log(y + 0.5) + np.linspace(-12, 12, 2001) / np.sqrt(y + 0.5)
    eta = np.union1d(near, mean + sd * np.linspace(-12, 12, 2001))
    density = stats.poisson.logpmf(y, np.exp(eta)) + stats.norm.logpdf(eta, mean, sd)
    return special.logsumexp(density, b=np.gradient(eta))


def sites(level, count=12):
    rng = np.random.default_rng(3)
    y = rng.poisson(level * np.exp(rng.normal(0, 0.7, count)))
    return pd.DataFrame({"site": range(count), "y": y, "level": level})


def independent(table, sd=0.7):
    options = {"family": "poisson", "exposure": "level", "priors": {"site_sd": sd}}
    return sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("site")], **options)


@pytest.mark.parametrize("level", LEVELS)
def test_new_sites(level):
    table = sites(level)
    scores = sz.diagnostics.cross_validate(
        independent(table), leave_out="sites", by="site", folds=2, pointwise=True, **QUICK
    )
    exact = [poisson_lognormal(y, np.log(level), 0.7) for y in table["y"]]
    # Where half of the draws count, their plain mean is kept, with the error 1 / √400 at most.
    np.testing.assert_allclose(scores["log_score"], exact, atol=1e-4 if level > 1 else 4 / 20)
    assert scores["reliable"].all()


@pytest.mark.parametrize("level", LEVELS[2:])
def test_a_smooth_forecast_whose_neighbours_are_held_out_too(level):
    """Such counts pin the fitted η to log y, so the forecast of η is that of a Gaussian process."""
    year = np.arange(14)
    y = np.random.default_rng(1).poisson(level * np.exp(np.sin(year / 3)))
    priors = {"field_range": 12.0, "field_sd": 1.0, "beta": pm.Normal.dist(np.log(level), 1)}
    table = pd.DataFrame({"year": year, "y": y})
    model = sz.models.coal_mining("y ~ 1", table, time="year", field="sar", priors=priors)
    scores = sz.diagnostics.cross_validate(
        model, leave_out="future", by="year", folds=2, horizon=4, pointwise=True, **QUICK
    )
    composed = composed_of(model)
    precision = composed.fields[0].precision(composed.parameters.complete({})).matrix.to_sparse()
    covariance = (
        1 + composed.projectors[1] @ np.linalg.inv(precision.toarray()) @ composed.projectors[1].T
    )
    for k in (12, 13):
        past = slice(k - 3)
        weights = np.linalg.solve(
            covariance[past, past] + np.diag(1 / y[past]), covariance[past, k]
        )
        mean = np.log(level) + weights @ np.log(y[past] / level)
        sd = np.sqrt(covariance[k, k] - weights @ covariance[past, k])
        assert scores["log_score"][k] == pytest.approx(poisson_lognormal(y[k], mean, sd), abs=0.01)


@pytest.mark.parametrize("level", LEVELS)
def test_the_refit_of_an_outlier(level):
    table = sites(level, 6)
    table.loc[0, "y"] = int(40 * level)
    model = independent(table)
    idata = sz.sample(model, **QUICK, random_seed=1)
    idata["log_likelihood"]["y"].values[0, :, 0] -= np.random.default_rng(0).exponential(3, 400)
    row = sz.diagnostics.leave_one_out(model, idata, **QUICK).iloc[0]
    exact = poisson_lognormal(40 * level, np.log(level), 0.7)
    assert row["elpd_loo"] == pytest.approx(exact, abs=1e-3)
    assert row["refitted"]
    assert row["reliable"]


def test_a_score_that_rests_on_few_draws_is_flagged():
    table = sites(100)
    table.loc[0, "y"] = 10**7  # only the very largest draws of the sd could give this
    model = independent(table, pm.HalfNormal.dist(1))
    plan = {"leave_out": "sites", "by": "site", "folds": 2, "pointwise": True} | QUICK
    with pytest.warns(sz.SpatialzooWarning, match="rows 0 rest on a few draws"):
        scores = sz.diagnostics.cross_validate(model, **plan)
    assert scores.index[~scores["reliable"]].tolist() == [0]
