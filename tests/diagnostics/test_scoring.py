"""Scores and checks, against R, closed forms, quadrature and brute force. Data are simulated."""

import runpy
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.scores import predictive
from spatialzoo.diagnostics.scores.cross_validation import _blocks, cross_validate
from spatialzoo.diagnostics.scores.loo import leave_one_out
from spatialzoo.diagnostics.scores.marginal_likelihood import marginal_likelihood
from spatialzoo.diagnostics.studies import refits
from spatialzoo.diagnostics.studies.coverage import effective_size
from spatialzoo.diagnostics.studies.subset import Without
from spatialzoo.diagnostics.summary import geweke
from spatialzoo.families import FAMILIES
from spatialzoo.inference.fit import Settings
from spatialzoo.likelihood import Likelihood
from spatialzoo.models.composer import compose
from spatialzoo.outputs.prediction import each_draw
from spatialzoo.plots.predictive import plot_posterior_predictive, plot_prior_predictive
from spatialzoo.plots.studies import plot_pit

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
CASES = {
    name: case
    for path in sorted((Path(__file__).parents[1] / "cases").glob("*.py"))
    for name, case in runpy.run_path(str(path)).items()
    if name in sz.models.__all__
}
QUICK = {"draws": 50, "tune": 0, "chains": 1, "cores": 1}


@pytest.fixture(autouse=True)
def one_search_for_the_mode(request, monkeypatch):
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr("spatialzoo.inference.modes.SEARCH_SECONDS", 0)


def sample(model, draws=300, **options):
    options = {"method": "gibbs", "chains": 1, "tune": 60} | options
    return sz.sample(model, draws=draws, cores=1, random_seed=1, **options)


def test_geweke_waic_and_loo_match_r():
    # x <- as.numeric(stats::filter(((1:500)^2 * 7919) %% 1009 / 1009, 0.7, "recursive"))
    # coda::geweke.diag(coda::mcmc(x)); coda::geweke.diag(coda::mcmc(x[1:333]), 0.2, 0.4)
    # ll <- sapply(1:8, function(i) dnorm(i / 2, x, 1, log = TRUE))
    # loo::waic(ll); loo::loo(ll, r_eff = rep(1, 8))
    noise = np.arange(1, 501) ** 2 * 7919 % 1009 / 1009
    x = np.convolve(noise, 0.7 ** np.arange(500))[:500]
    assert geweke(x) == pytest.approx(-1.95701448261)
    assert geweke(x[:333], 0.2, 0.4) == pytest.approx(-2.78882797185)
    y = np.arange(1, 9) / 2
    terms = xr.Dataset({"y": (("chain", "draw", "obs"), stats.norm.logpdf(y, x[None, :, None]))})
    groups = {"log_likelihood": terms, "observed_data": xr.Dataset({"y": ("obs", y)})}
    fit = xr.DataTree.from_dict({k: v.assign_coords(obs=range(8)) for k, v in groups.items()})
    row = sz.compare({"fit": fit}).iloc[0]
    assert (row["waic"], row["p_waic"]) == pytest.approx((31.5225408568, 2.08727182831))
    assert row["elpd_loo"] == pytest.approx(
        -15.74222042008, abs=0.005
    )  # even weights are left unsmoothed


def error_of_mean(chains):
    return chains.std() / np.sqrt(min(effective_size(chains), chains.size))


def against_refits(name, count, chains, draws, tune, monkeypatch):
    monkeypatch.setattr(predictive, "randomised", lambda family, at_most, *_: at_most)
    factory, formula, data, keywords = CASES[name]()
    model = factory(formula, data, **keywords)
    composed, idata = composed_of(model), sample(model, draws, tune=tune, chains=chains)
    table, seen = leave_one_out(model, idata, cores=1, most_refits=0), composed.observations
    ratios = np.exp(-idata["log_likelihood"][composed.response_name].values)
    fitter = refits.Fitter(Settings("gibbs", draws, tune, chains, log_likelihood=False), 0)
    for k in fitter.stream().permutation(len(seen))[:count]:
        refit = fitter(Without(composed.structure, [k]), fitter.stream(k))
        each = list(each_draw(composed, refit["posterior"].to_dataset()))
        eta = np.array([composed.linear_predictor(values)[[k]] for values in each])
        own = [composed.likelihood(values).take(np.array([k])) for values in each]
        likelihood = own[0].stacked(own)
        density = np.exp(likelihood.log_density(eta)).reshape(chains, -1)
        at_most = likelihood.cdf(likelihood.y, eta).reshape(chains, -1)
        ours = error_of_mean(ratios[..., k]) / ratios[..., k].mean()
        error = np.hypot(error_of_mean(density) / density.mean(), ours)
        assert table["elpd_loo"].iloc[k] == pytest.approx(np.log(density.mean()), abs=4 * error)
        error = np.hypot(error_of_mean(at_most), ours * at_most.std())
        assert table["pit"].iloc[k] == pytest.approx(at_most.mean(), abs=4 * 2**0.5 * error + 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_loo_matches_refits(name, monkeypatch):
    against_refits(name, 2, 1, 200, 60, monkeypatch)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_loo_matches_refits_of_every_observation(name, monkeypatch):
    # One chain can miss a tail of θ altogether, and then understates its own error.
    against_refits(name, None, 4, 1000, None, monkeypatch)


def test_integration_makes_loo_reliable_where_each_count_has_its_own_effect():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.poisson(np.exp(rng.normal(4, 1, 30))), "id": range(30)})
    model = compose("y ~ 1", table, terms=[sz.priors.IID("id")], family="poisson")
    assert az.loo(sample(model, tune=60), pointwise=True).pareto_k.quantile(0.9) < 0.5


@pytest.mark.long
def test_scottish_lip_cancer_has_no_high_pareto_k(shared):
    folder = shared / "data" / "scotland_lip"
    where = {"graph": sz.read_table(folder / "edges.csv"), "area": "district"}
    table = sz.read_table(folder / "districts.csv")
    model = sz.models.disease_map("observed ~ aff_pct", table, **where, exposure="expected")
    idata = sz.sample(model, cores=1, random_seed=1)
    assert az.loo(idata, pointwise=True).pareto_k.max() <= 0.7


@pytest.mark.parametrize(
    ("family", "twin"),
    [
        ("poisson", stats.poisson(np.exp(0.8))),
        ("negative_binomial", stats.nbinom(3, 3 / (3 + np.exp(0.8)))),
        ("binomial", stats.binom(5, special.expit(0.8))),
    ],
)
def test_a_counts_pit_is_uniform(family, twin):
    rng = np.random.default_rng(0)
    y = twin.rvs(4000, random_state=rng).astype(float)
    parameters = {"negative_binomial": {"alpha": 3.0}, "binomial": {"trials": 5.0}}.get(family, {})
    likelihood = Likelihood(FAMILIES[family], y, parameters)
    at_most = likelihood.cdf(y, 0.8)
    np.testing.assert_allclose(at_most, twin.cdf(y))
    pit = predictive.randomised(likelihood, at_most, twin.logpmf(y), rng)
    assert stats.kstest(pit, "uniform").pvalue > 0.001


@pytest.fixture(scope="module")
def panel():
    """A Gaussian model of known hyperparameters, and the covariance of its responses."""
    site, year = np.divmod(np.arange(24), 4)
    same = site[:, None] == site
    covariance = 4 + 0.64 * same + 0.25 * np.eye(24)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(24), covariance)
    table = pd.DataFrame({"y": y, "site": site, "year": year}, index=100 - np.arange(24))
    priors = {"beta": pm.Normal.dist(0, 2), "sigma": 0.5, "site_sd": 0.8}
    return compose("y ~ 1", table, terms=[sz.priors.IID("site")], priors=priors), table, covariance


def conditional(y, covariance, k, seen):
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, k])
    return stats.norm(weights @ y[seen], np.sqrt(covariance[k, k] - weights @ covariance[seen, k]))


@pytest.mark.parametrize("scheme", ["sites", "blocks", "future"])
def test_cross_validation_matches_dense_algebra(panel, scheme):
    model, table, covariance = panel
    plan = {"by": "year", "horizon": 2} if scheme == "future" else {"by": "site"}
    plan |= {"leave_out": scheme, "folds": 2} | QUICK
    points = cross_validate(model, pointwise=True, **plan)
    fold, y, year = points["fold"].reindex(table.index), table["y"].values, table["year"].values
    assert len(points) == (12 if scheme == "future" else 24)
    assert scheme == "future" or (fold.groupby(table["site"]).nunique() == 1).all()
    for label, row in points.iterrows():
        k = table.index.get_loc(label)
        seen = year <= year[k] - 2 if scheme == "future" else fold != row["fold"]
        exact = conditional(y, covariance, k, np.flatnonzero(seen))
        expected = [exact.mean(), exact.logpdf(y[k]), exact.cdf(y[k])]
        assert row[["mean", "log_score", "pit"]].tolist() == pytest.approx(expected)
        z = (y[k] - exact.mean()) / exact.std()
        score = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
        assert row["crps"] / exact.std() == pytest.approx(score, abs=4 / np.sqrt(2000))
    whole = cross_validate(model, **plan).loc["all"]
    assert whole["rmse"] ** 2 == pytest.approx(((points["mean"] - points["observed"]) ** 2).mean())
    assert whole["coverage"] == points.eval("lower <= observed <= upper").mean()
    assert plot_pit(points).patches
    plt.close("all")


def test_cross_validation_respects_exposure_and_shows_failures(monkeypatch):
    exposure = np.geomspace(1, 1000, 12)
    table = pd.DataFrame({"n": np.round(3 * exposure), "e": exposure, "site": range(12)})
    model = compose("n ~ 1", table, family="poisson", exposure="e")
    plan = {"leave_out": "sites", "by": "site", "folds": 2} | QUICK | {"tune": 30}
    points = cross_validate(model, pointwise=True, **plan)
    np.testing.assert_allclose(points["mean"], 3 * exposure, rtol=0.05)
    whole = refits.fit
    monkeypatch.setattr(
        refits, "fit", lambda m, *a: 1 / 0 if 0 in m.observations.labels else whole(m, *a)
    )
    folds = cross_validate(model, **plan)
    assert folds.loc["all", "failed"] == 6
    assert folds["log_score"].isna().sum() == folds["coverage"].isna().sum() == 2


@given(st.integers(1, 9), st.integers(0, 40), st.integers(0, 99))
def test_blocks_are_never_empty_and_about_equal(count, more, seed):
    sizes = np.bincount(_blocks(np.random.default_rng(seed).random((count + more, 2)), count))
    assert len(sizes) == count
    assert 1 <= sizes.min() >= sizes.max() - 1


def test_refits_replace_scores_of_high_k(panel):
    model, table, covariance = panel
    idata = sample(model, 100)
    terms = idata["log_likelihood"]["y"].values
    terms[0, :, 5] -= np.random.default_rng(0).exponential(3, 100)  # weights with k = 3
    assert not leave_one_out(model, idata, most_refits=0)["reliable"].iloc[5]
    assert sz.check(model, idata).flags["pareto_k"]
    scores, y = leave_one_out(model, idata, **QUICK), table["y"].values
    assert scores.index[scores["refitted"]].tolist() == [95]
    exact = [conditional(y, covariance, k, np.delete(np.arange(24), k)) for k in range(24)]
    np.testing.assert_allclose(scores["pit"], [f.cdf(v) for f, v in zip(exact, y, strict=True)])
    total = sum(f.logpdf(v) for f, v in zip(exact, y, strict=True))
    assert sz.compare({"a": idata}, loo={"a": scores})["elpd_loo"].item() == pytest.approx(total)


def test_marginal_likelihood_of_a_gaussian_response(panel):
    model, table, covariance = panel
    exact = stats.multivariate_normal(cov=covariance).logpdf(table["y"])
    assert marginal_likelihood(model, sample(model, 100)).iloc[0] == pytest.approx(exact)
    priors = composed_of(model).recipe.priors | {"sigma": pm.HalfNormal.dist(1)}
    model = compose("y ~ 1", table, terms=[sz.priors.IID("site")], priors=priors)
    grid, rest = np.linspace(0.1, 2, 100), covariance - 0.25 * np.eye(24)
    heights = [stats.multivariate_normal(cov=rest + s**2 * np.eye(24)).pdf(table.y) for s in grid]
    exact = np.log(integrate.simpson(heights * stats.halfnorm.pdf(grid), x=grid))
    for method in ("gibbs", "laplace"):
        value, error = marginal_likelihood(model, sample(model, method=method))
        assert abs(value - exact) < 4 * error < 0.2


def test_marginal_likelihood_of_counts():
    y = np.array([0, 3, 1, 9, 0, 2, 5, 1])
    table, priors = pd.DataFrame({"y": y, "site": range(8)}), {"beta": pm.Normal.dist(0, 1)}
    priors["site_sd"] = pm.HalfNormal.dist(1)
    model = compose("y ~ 1", table, terms=[sz.priors.IID("site")], family="poisson", priors=priors)
    beta, sd, z = np.linspace(-4, 4, 41), np.linspace(0, 4, 41), np.linspace(-5, 5, 101)
    mean = np.exp(beta[:, None, None] + sd[:, None] * z)
    each = [integrate.trapezoid(stats.poisson.pmf(k, mean) * stats.norm.pdf(z), z) for k in y]
    joint = np.prod(each, axis=0) * stats.norm.pdf(beta)[:, None] * stats.halfnorm.pdf(sd)
    value, error = marginal_likelihood(model, sample(model, 600))
    exact = np.log(integrate.trapezoid(integrate.trapezoid(joint, sd), beta))
    assert abs(value - exact) < 4 * error < 0.4


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "negative_binomial", "bernoulli", "binomial"]
)
def test_predictive_plots_suit_the_family(family):
    y = np.random.default_rng(0).binomial(1 if family == "bernoulli" else 6, 0.4, 40)
    trials = {"exposure": "n"} if family == "binomial" else {}
    model = compose("y ~ 1", pd.DataFrame({"y": y, "n": 6}), family=family, **trials)
    before = plot_prior_predictive(model, draws=20)
    after = plot_posterior_predictive(model, sample(model, 40, tune=20))
    x, height = after.lines[0].get_data()
    if family == "bernoulli":
        assert before.lines[0].get_xdata()[0] == y.sum() == pytest.approx(40 * height.mean())
    elif family in ("gaussian", "binomial"):
        np.testing.assert_allclose(x, np.sort(y) / (6 if trials else 1), atol=1e-12)
    else:
        np.testing.assert_array_equal(height, np.bincount(y, minlength=len(height)))
    plt.close("all")


def test_a_right_model_of_yes_and_no_looks_calibrated_though_each_row_has_its_own_effect():
    rng = np.random.default_rng(0)  # simulated
    table = pd.DataFrame({"y": rng.random(300) < special.expit(rng.normal(0, 1.5, 300))})
    terms, priors = [sz.priors.IID("row")], {"row_sd": 1.5}
    model = compose(
        "y ~ 1", table.assign(row=range(300)), terms=terms, family="bernoulli", priors=priors
    )
    ax = plot_posterior_predictive(model, sample(model, 100, tune=30))
    shares, bands = ax.lines[0].get_ydata(), ax.containers[0]
    assert shares[0] < 0.3 < 0.7 < shares[-1]
    for share, band in zip(shares, bands, strict=True):
        assert band.get_y() <= share <= band.get_y() + band.get_height()
    plt.close("all")
