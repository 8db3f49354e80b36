"""Every ArviZ function that reads `log_likelihood`, by the manual's route, against dense algebra.

The simulated data have an effect for each pair of rows, whose free sd is integrated on a grid.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from quadrature import TABLE, Y, exact, tiny_model
from scipy import special, stats

import spatialzoo as sz

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:DataTree.ds")
COUNT, DRAWS, SIGMA = 16, 4000, 0.6
SITE = np.arange(COUNT) // 2
SAME = 1.0 * (SITE[:, None] == SITE)
DATA = np.random.default_rng(0).multivariate_normal(np.zeros(COUNT), SAME + 0.36 * np.eye(COUNT))
SDS = np.exp(np.linspace(-1.5, 1.5, 61))
LOG_PRIOR = stats.norm.logpdf(np.log(SDS), 0, 0.3)
ERROR = 4 / np.sqrt(DRAWS / 4)  # four Monte Carlo errors in sds, if a quarter of the draws count
OPTIONS = {"draws": DRAWS // 2, "tune": 60, "chains": 2, "cores": 1, "random_seed": 1}


def build(y=DATA, sd=None):
    priors = {"sigma": SIGMA, "site_sd": sd or pm.LogNormal.dist(0, 0.3)}
    table = pd.DataFrame({"y": y, "site": SITE})
    return sz.models.compose("y ~ 0", table, terms=[sz.priors.IID("site")], priors=priors)


def posterior_of_eta(seen, power=1.0):
    """For each sd on the grid: its probability, and the mean and variance of every η."""
    log_weights, means, variances = [], [], []
    for sd in SDS:
        covariance = sd**2 * SAME[np.ix_(seen, seen)] + SIGMA**2 / power * np.eye(len(seen))
        gain = np.linalg.solve(covariance, sd**2 * SAME[seen])
        log_weights.append(stats.multivariate_normal(cov=covariance).logpdf(DATA[seen]))
        means.append(DATA[seen] @ gain)
        variances.append(sd**2 * (1 - (SAME[seen] * gain).sum(axis=0)))
    return special.softmax(LOG_PRIOR + log_weights), np.array(means), np.array(variances)


def predictive(seen):
    """Of every row, given the rows `seen`."""
    weights, means, variances = posterior_of_eta(seen)
    each, mean = stats.norm(means, np.sqrt(variances + SIGMA**2)), weights @ means
    sd = np.sqrt(weights @ (each.var() + (means - mean) ** 2))
    columns = {"log_score": np.log(weights @ each.pdf(DATA)), "pit": weights @ each.cdf(DATA)}
    grid = np.linspace(-9, 9, 721)[:, None]
    cdf = np.array([weights @ each.cdf(at) for at in grid[:, 0]])
    columns["crps"] = np.trapezoid((cdf - (grid >= DATA)) ** 2, grid, axis=0)
    columns["upper"] = [np.interp(0.75, column, grid[:, 0]) for column in cdf.T]
    return pd.DataFrame(columns | {"mean": mean, "sd": sd})


@pytest.fixture(scope="module")
def truth():
    return pd.DataFrame([predictive(np.delete(range(COUNT), k)).loc[k] for k in range(COUNT)])


@pytest.fixture(scope="module")
def integrated():
    return sz.sample(build(), **OPTIONS)


@pytest.fixture(scope="module")
def matched(integrated):
    return sz.diagnostics.loo_predictive(build(), integrated, random_seed=2)


@pytest.fixture(scope="module")
def conditional():
    model = build()
    idata = sz.sample(model, log_likelihood="conditional", **OPTIONS)
    drawn = sz.predict(model, idata, random_seed=2)["predictions"]["y"]
    idata["posterior_predictive"] = drawn.rename(row="obs").to_dataset()
    return idata


def test_each_kind_of_terms(integrated, conditional):
    eta = conditional["posterior"]["site_effect"].values[..., SITE]
    terms = stats.norm.logpdf(DATA, eta, SIGMA)
    np.testing.assert_allclose(conditional["log_likelihood"]["y"], terms)
    bare = sz.sample(build(), log_likelihood=False, **OPTIONS)
    assert "log_likelihood" not in bare
    xr.testing.assert_equal(bare["posterior"].dataset, integrated["posterior"].dataset)
    with pytest.raises(sz.InputError, match='log_likelihood="integrated"'):
        sz.compare({"bare": bare})
    with pytest.raises(sz.InputError, match="not known"):
        sz.sample(build(), log_likelihood="marginal")

    p_waic = terms.var(axis=(0, 1), ddof=1).sum()
    lppd = np.log(np.exp(terms).mean(axis=(0, 1))).sum()
    for row in sz.compare({"a": integrated, "b": conditional}).itertuples():
        assert (row.waic, row.p_waic) == pytest.approx((-2 * (lppd - p_waic), p_waic))
        assert row.p_loo == pytest.approx(lppd - row.elpd_loo)


def test_the_functions_that_sum_scores_take_the_default_fit(integrated, truth):
    expected = truth["log_score"]
    tolerance = ERROR * integrated["log_likelihood"]["y"].values.std(axis=(0, 1)).max()
    np.testing.assert_allclose(az.loo(integrated, pointwise=True).elpd_i, expected, atol=tolerance)
    assert az.loo_i(3, integrated).elpd == pytest.approx(expected[3], abs=tolerance)
    some = az.loo_subsample(integrated, observations=8, pointwise=True)
    flat = np.zeros((2, DRAWS // 2))
    totals = [
        az.compare({"a": integrated, "b": integrated}, round_to="none")["elpd"].iloc[0],
        az.update_subsample(some, integrated, observations=8).elpd,
        az.loo_approximate_posterior(integrated, flat, flat).elpd,
    ]
    np.testing.assert_allclose(totals, expected.sum(), atol=tolerance * COUNT**0.5)
    assert np.nanmax(np.abs(some.elpd_i.values - expected)) < tolerance


def test_the_functions_that_weight_predictions_take_matching_draws(matched, truth):
    mean, error = az.loo_expectations(matched)[0], ERROR * truth["sd"].max()
    np.testing.assert_allclose(mean, truth["mean"], atol=error)
    np.testing.assert_allclose(az.loo_expectations(matched, kind="sd")[0], truth["sd"], atol=error)
    np.testing.assert_allclose(az.loo_pit(matched)["y"], truth["pit"], atol=ERROR / 2)
    crps = az.loo_score(matched, pointwise=True).pointwise
    np.testing.assert_allclose(-crps, truth["crps"], atol=error)
    residuals = DATA - truth["mean"]
    rmse = az.loo_metrics(matched, round_to="none").mean
    assert rmse == pytest.approx(np.sqrt((residuals**2).mean()), abs=error / COUNT**0.5)
    weights = np.random.default_rng(0).dirichlet(np.ones(COUNT), 4000)  # the Bayesian bootstrap
    spreads = [weights @ x**2 - (weights @ x) ** 2 for x in (residuals.values, DATA)]
    r2 = np.median(az.loo_r2(matched, "y", summary=False))
    assert r2 == pytest.approx(np.median(1 - spreads[0] / spreads[1]), abs=error / 2)


def test_the_plots_that_weight_predictions(matched, truth):
    intervals = az.plot_loo_interval(matched, ci_probs=(0.5, 0.9), point_estimate="mean")
    lines = [line.get_ydata() for line in intervals.viz["figure"].item().axes[0].lines]
    ends = np.reshape([max(y) for y in lines if len(y) == 2], (2, COUNT)).min(axis=0)
    np.testing.assert_allclose(ends, truth["upper"], atol=1.5 * ERROR * truth["sd"].max())
    at, gap = az.plot_loo_pit(matched).viz["ecdf_lines"]["y"].item().get_data()
    expected = (truth["pit"].values <= at[:, None]).mean(axis=1) - at
    assert np.abs(gap - expected).mean() < ERROR / 2
    plt.close("all")


def test_ordinary_predictive_draws_would_flatter_the_model(integrated, conditional, truth):
    """This is why the manual's route is needed, and shows that the tests above can fail."""
    mixed = integrated.copy()
    mixed["posterior_predictive"] = conditional["posterior_predictive"]
    honest = np.sqrt(((DATA - truth["mean"]) ** 2).mean())
    assert az.loo_metrics(mixed, round_to="none").mean < 0.7 * honest


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_matching_draws_of_counts(family):
    model = tiny_model(family)
    fit = sz.diagnostics.loo_predictive(model, sz.sample(model, **OPTIONS), random_seed=2)
    hits = fit.copy()
    hits["posterior_predictive"] = 1.0 * (
        fit["posterior_predictive"].dataset == fit.observed_data.dataset
    )
    mass = np.exp(exact(family)[2])
    np.testing.assert_allclose(az.loo_expectations(hits)[0], mass, atol=ERROR / 2)
    if family == "bernoulli":
        y = np.array(Y[family][: len(TABLE) - 1])
        at = az.plot_loo_pava(fit).viz["lines"]["y"].item().get_xdata()
        ends = np.sort(np.where(y == 1, mass, 1 - mass))[[0, -1]]
        np.testing.assert_allclose([at.min(), at.max()], ends, atol=ERROR / 2)
        plt.close("all")


def test_influence_takes_conditional_terms(conditional, truth):
    shift = az.loo_influence(conditional, standardize=False)[0]["y"]
    expected = abs(truth["mean"] - predictive(np.arange(COUNT))["mean"])
    np.testing.assert_allclose(shift, expected, atol=2 * ERROR * truth["sd"].max())


def test_power_scaling_takes_conditional_terms(conditional):
    """ArviZ's own distance, between distributions whose weights come from dense algebra."""
    fit, effects = conditional.copy(), conditional["posterior"]["site_effect"].values
    log_sd = np.log(fit["posterior"]["site_sd"])
    fit["log_prior"] = (-(log_sd**2) / 0.18).to_dataset(name="site_sd")
    draws, densities = effects[..., 0].ravel(), []
    for power in (0.99, 1.0, 1.01):
        weights, means, variances = posterior_of_eta(np.arange(COUNT), power)
        densities.append(
            stats.norm.pdf(draws[:, None], means[:, 0], variances[:, 0] ** 0.5) @ weights
        )
    lower, upper = ((x / densities[1]).reshape(2, -1) for x in densities[::2])
    weights = lower / lower.sum(), upper / upper.sum()
    expected = array_stats.power_scale_sense(effects[..., 0], *weights, 0.99, 1.01, 0, 1)
    found = az.psense(fit, group="likelihood")["site_effect"].values[0]
    # The summed terms have an sd of about 2, which sets the error of any weighted mean.
    assert found == pytest.approx(expected, abs=ERROR / 4)
    assert az.psense_summary(fit).loc["site_effect[0]", "likelihood"] == round(found, 3)
    options = {"var_names": "site_effect", "coords": {"site": [0]}, "alphas": (0.8, 1.25)}
    plot = az.plot_psense_quantities(fit, quantities="sd", **options)
    weights, means, variances = (x.T for x in posterior_of_eta(np.arange(COUNT), 1.25))
    sd = np.sqrt(weights @ (variances[0] + (means[0] - weights @ means[0]) ** 2))
    line = plot.viz["likelihood_lines"]["site_effect"].values.flat[0].get_ydata()
    assert line[-1] == pytest.approx(sd, rel=ERROR)
    assert az.plot_psense_dist(fit, **options).viz["dist"]["site_effect"].size == 6
    plt.close("all")


class Refits(az.SamplingWrapper):
    def sel_observations(self, idx):
        return np.where(np.isin(range(COUNT), idx), np.nan, DATA), np.atleast_1d(idx)

    def sample(self, y):
        return sz.sample(build(y), log_likelihood=False, **OPTIONS | {"draws": 500})

    def get_inference_data(self, fit):
        return fit

    def log_likelihood__i(self, rows, fit):
        eta = fit["posterior"]["site_effect"].values[..., SITE[rows]]
        return xr.DataArray(
            stats.norm.logpdf(DATA[rows], eta, SIGMA), dims=("chain", "draw", "obs")
        )


def test_the_functions_that_refit_take_conditional_terms(conditional, truth):
    """Their scores come from the refits, and their counts of parameters from the fit's terms."""
    wrapper, fitted = Refits(None, conditional), predictive(np.arange(COUNT))["log_score"]
    error = 2 * ERROR  # a held-out density's sd is under twice its mean
    folds = az.loo_kfold(conditional, wrapper, folds=np.arange(COUNT) % 2, pointwise=True)
    expected = predictive(np.arange(1, COUNT, 2))["log_score"]
    np.testing.assert_allclose(folds.elpd_i[::2], expected[::2], atol=error)
    np.testing.assert_allclose(folds.p_kfold_i + folds.elpd_i, fitted, atol=ERROR)
    future = az.lfo_cv(conditional, wrapper, COUNT - 1, 1, time_dim="obs", method="exact")
    assert future.elpd == pytest.approx(truth["log_score"].iloc[-1], abs=error)
    assert future.p + future.elpd == pytest.approx(fitted.iloc[-1], abs=ERROR)
    plain = az.loo(conditional, pointwise=True)
    worst, limit = plain.pareto_k.values.argmax(), np.sort(plain.pareto_k)[-2]
    again = az.reloo(wrapper, plain, k_threshold=limit, pointwise=True)
    assert again.pareto_k[worst] == 0
    assert again.elpd_i[worst] == pytest.approx(truth["log_score"][worst], abs=error)


def test_moment_matching_takes_conditional_terms(conditional, truth):
    posterior = conditional["posterior"]
    free = np.dstack([np.log(posterior["site_sd"].values), posterior["site_effect"].values])

    def term(free, k):
        return -(((DATA[k] - free[..., 1 + SITE[k]]) / SIGMA) ** 2) / 2 - np.log(SIGMA * 2.5066283)

    def density(free):
        log_sd, squares = free[..., 0], (free[..., 1:] ** 2).sum(free.dims[-1])
        prior = -(log_sd**2) / 0.18 - COUNT / 2 * log_sd - squares / 2 / np.exp(2 * log_sd)
        return prior + sum(term(free, k) for k in range(COUNT))

    plain = az.loo(conditional, pointwise=True)
    worst, limit = plain.pareto_k.values.argmax(), np.sort(plain.pareto_k)[-2]
    free = xr.DataArray(free, dims=("chain", "draw", "value"))
    moved = az.loo_moment_match(
        conditional, plain, density, term, free, k_threshold=limit, pointwise=True
    )
    assert moved.elpd_i[worst] != plain.elpd_i[worst]
    assert moved.elpd_i[worst] == pytest.approx(truth["log_score"][worst], abs=2 * ERROR)


def test_exact_terms_that_never_vary_are_taken_by_arviz():
    idata = sz.sample(build(sd=1.0), **OPTIONS | {"draws": 100})
    inverse = np.linalg.inv(SAME + SIGMA**2 * np.eye(COUNT))
    expected = stats.norm.logpdf(inverse @ DATA / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    result = az.loo(idata, pointwise=True)
    np.testing.assert_allclose(result.elpd_i, expected, rtol=1e-9)
    assert result.pareto_k.max() < 0.5
