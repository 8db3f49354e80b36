"""sz.check, on simulated data with known faults. studies/checks.py measures its error rates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fields
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.diagnostics.checks import goodness_of_fit, prior_conflict
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target
from spatialzoo.models.composer import compose

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
OF_FIT = {"calibration", "dispersion", "excess_zeros", "heavy_tails"}
SIZE = 300


@pytest.fixture(autouse=True)
def one_search_for_the_mode(monkeypatch):
    monkeypatch.setattr("spatialzoo.inference.modes.SEARCH_SECONDS", 0)


def sample(model, draws=150, **options):
    options = {"method": "gibbs", "chains": 1, "tune": 60} | options
    return sz.sample(model, draws=draws, cores=1, random_seed=1, **options)


def raised(result, among):
    return {name for name in among if result.flags[name]}


def regression(family, response, group_sd=None, **options):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=SIZE), "g": np.arange(SIZE) % 30, "n": 12})
    eta = 1.5 + 0.4 * table["x"] + (group_sd or 0) * rng.normal(size=30)[table["g"]]
    terms = [] if group_sd is None else [sz.priors.IID("g")]
    options |= {"exposure": "n"} if family == "binomial" else {}
    table["y"] = response(rng, eta.to_numpy())
    return compose("y ~ x", table, family=family, terms=terms, **options)


def gaussian(rng, eta):
    return rng.normal(eta, 0.5)


def poisson(rng, eta):
    return rng.poisson(np.exp(eta))


def overdispersed(rng, eta):
    return rng.poisson(rng.gamma(2, np.exp(eta) / 2))


@pytest.mark.parametrize(
    ("family", "response", "listed"),
    [
        ("gaussian", gaussian, OF_FIT - {"excess_zeros"}),
        ("poisson", poisson, OF_FIT),
        ("negative_binomial", overdispersed, OF_FIT),
        ("binomial", lambda rng, eta: rng.binomial(12, special.expit(-eta)), OF_FIT),
        ("bernoulli", lambda rng, eta: rng.binomial(1, special.expit(eta)), {"calibration"}),
    ],
)
def test_a_correct_model_passes_the_checks_that_apply_to_it(family, response, listed):
    model = regression(family, response, 0.5)
    result = sz.check(model, sample(model))
    assert not raised(result, {*OF_FIT, "prior_conflict"})
    assert OF_FIT & set(result.listed) == listed
    assert ("Excess zeros" in repr(result)) == ("excess_zeros" in listed)
    for name in ("coarse_mesh", "thin_margin", "field", "divergences", "modes"):
        assert name not in result.listed
        assert result.flags[name] is False


@pytest.mark.parametrize(
    ("family", "response", "flag", "words"),
    [
        ("poisson", overdispersed, "dispersion", 'family="negative_binomial"'),
        ("poisson", lambda rng, eta: np.exp(eta).round(), "dispersion", "underdispersed"),
        (
            "poisson",
            lambda rng, eta: poisson(rng, eta) * (rng.random(SIZE) > 0.15),
            "excess_zeros",
            "zeros, where the model expects",
        ),
        ("gaussian", lambda rng, eta: eta + rng.standard_t(3, SIZE), "heavy_tails", "kurtosis"),
        ("gaussian", lambda rng, eta: eta + rng.exponential(1, SIZE), "calibration", "quantiles"),
    ],
)
def test_a_wrong_family_is_flagged_with_a_remedy(family, response, flag, words):
    model = regression(family, response)
    result = sz.check(model, sample(model))
    assert result.flags[flag]
    assert words in " ".join(result.advice)


def test_only_the_response_at_fault_is_blamed_and_its_wild_row_is_named():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 2)), columns=["a", "b"])
    table.loc[17, "b"] = 9
    model = compose("a + b ~ 1", table)
    (message,) = (each for each in sz.check(model, sample(model)).advice if "kurtosis" in each)
    assert message.startswith("'b'")
    assert "rows '17:b'" in message


def test_poisson_salamanders_are_flagged(shared):
    table = pd.read_csv(shared / "data/peer_suite/salamanders/data.csv")
    model = compose("count ~ mined + spp", table, terms=[sz.priors.IID("site")], family="poisson")
    assert {"dispersion", "excess_zeros"} <= raised(sz.check(model, sample(model)), OF_FIT)


@given(st.lists(st.floats(0, 1).map(lambda p: round(p, 6)), min_size=1, max_size=40))
def test_the_distribution_of_the_number_of_zeros_is_scipys(probabilities):
    exact = stats.poisson_binom.pmf(np.arange(len(probabilities) + 1), probabilities)
    found = goodness_of_fit.poisson_binomial(np.array(probabilities))
    np.testing.assert_allclose(found, exact, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "prior", "side"),
    [
        ("beta[x]", pm.Normal.dist(1, 0.1), "lower"),
        ("beta[x]", pm.Normal.dist(0, 1e-5), "higher"),
        ("beta[x]", pm.Normal.dist(0.4, 1e-5), None),
        ("sigma", pm.HalfNormal.dist(0.1), "higher"),
        ("sigma", pm.LogNormal.dist(0, 0.001), "lower"),
        ("sigma", pm.Uniform.dist(0, 0.35), "higher"),
        ("sigma", pm.Exponential.dist(1e-5), None),  # far in its tail, but not held back
        ("g_sd", 1e-4, "higher"),
        ("g_sd", 3.0, "lower"),
        ("g_sd", 0.5, None),
    ],
    ids=lambda each: str(each)[:12],
)
def test_a_prior_at_odds_with_the_data_is_named(name, prior, side):
    model = regression("gaussian", gaussian, 0.5, priors={name: prior})
    posterior = sample(model)["posterior"].to_dataset()
    messages = prior_conflict.prior_conflicts(composed_of(model).structure, posterior)
    assert len(messages) == bool(side)
    assert all(repr(name) in each and f"a {side} value" in each for each in messages)


def test_a_coefficients_conflict_is_its_estimates_score_under_the_prior():
    y = np.random.default_rng(0).normal(3, 2, 25)
    priors = {"beta": pm.Normal.dist(1, 0.3), "sigma": 2.0}
    model = compose("y ~ 1", pd.DataFrame({"y": y}), priors=priors)
    (score,) = prior_conflict._coefficient_scores(
        Profile(Target(composed_of(model).structure)), np.empty(0)
    ).values()
    assert score == pytest.approx((y.mean() - 1) / np.hypot(0.3, 2 / 5))
    assert sz.check(model, sample(model)).flags["prior_conflict"]


def test_what_cannot_be_checked_is_skipped_with_a_reason():
    model = compose("y ~ 1", pd.DataFrame({"y": [0, 3, 1, 4, 2]}), family="poisson")
    idata = sample(model)
    del idata["log_likelihood"]
    result = sz.check(model, idata)
    assert set(result.skipped) == {*OF_FIT, "pareto_k", "residual_correlation"}
    assert "fewer than 20 observations" in repr(result)


def test_conditional_terms_get_their_own_remedy_and_the_same_tests_of_fit():
    table = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40), "row": range(40)})
    model = compose("y ~ 1", table, terms=[sz.priors.IID("row")], priors={"sigma": 0.1})
    result = sz.check(model, sample(model, log_likelihood="conditional"))
    assert 'log_likelihood="integrated"' in " ".join(result.advice)
    assert not raised(result, OF_FIT)


def test_a_fields_caution_of_a_new_kind_is_not_lost(monkeypatch):
    model = regression("gaussian", gaussian, 0.5)
    monkeypatch.setattr(composed_of(model).fields[0], "cautions", lambda _: {"new": ["Beware."]})
    result = sz.check(model, sample(model, 30))
    assert result.flags["field"]
    assert "Beware." in result.advice


def test_check_sees_a_missing_field_and_is_quiet_without_one():
    rng, x = np.random.default_rng(0), np.arange(80.0)
    for size in (0, 1):
        table = pd.DataFrame({"<y>": size * np.sin(x / 6) + rng.normal(size=80) / 2, "x": x})
        model = compose("`<y>` ~ 1", table, priors={"sigma": 0.5})
        idata = sample(model, 500, chains=2)
        result = sz.check(model, idata, coords="x")
        assert result.flags["residual_correlation"] == bool(size)
        assert result.ok == (not size) == ("No problems" in repr(result))
    assert any("residuals of '<y>' are alike" in each for each in result.advice)
    assert "<y>" not in result._repr_html_()
    assert "residual_correlation" in sz.check(model, idata).skipped
    idata["posterior"]["beta"].values[:, :50] += 0.2
    idata["sample_stats"]["diverging"] = idata["sample_stats"]["deviance"] > 0
    flags = sz.check(model, idata).flags
    assert all(flags[name] for name in ("geweke", "r_hat", "ess", "ess_tail", "divergences"))
    with pytest.raises(sz.InputError, match="other responses"):
        sz.check(compose("x ~ 1", table, priors={"sigma": 0.5}), idata)


@pytest.mark.parametrize(("range_", "flag"), [(0.5, "coarse_mesh"), (30.0, "thin_margin")])
def test_check_sees_a_poor_mesh_and_an_unmoved_prior(range_, flag):
    factory, formula, table, keywords = fields.matern_field()
    priors = {"field_range": range_, "field_sd": pm.LogNormal.dist(-9, 0.5)}
    model = factory(formula, table, **keywords, priors=priors)
    result = sz.check(model, sample(model, 100, method="laplace"))
    assert raised(result, ["coarse_mesh", "thin_margin"]) == {flag}
    assert result.flags["residual_correlation"]
    assert "The posterior of 'field_sd' is still" in result.advice[-1]
    assert "r_hat" in result.skipped
    assert "R-hat" not in repr(result)
