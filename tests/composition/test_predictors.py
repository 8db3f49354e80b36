"""What a formula may add to fixed effects, against densities written out by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from family_cases import model_of, simulated_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.simulation import draw_parameters, simulate
from spatialzoo.families.gamma import Gamma
from spatialzoo.inference.results.groups import labelled
from spatialzoo.labelling import DRAW
from spatialzoo.priors import IID

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
compose, TABLE = sz.models.compose, simulated_table()
X, G, E = (TABLE[name].to_numpy() for name in "xge")


def at_a_draw(model):
    """Values from the prior, the engines' log likelihood at them, and a fit of that one draw."""
    composed, rng = composed_of(model), np.random.default_rng(0)
    values, structure = (
        simulate(composed, draw_parameters(composed, rng), rng)[0],
        composed.structure,
    )
    given, x = structure.given(structure.theta_of(values)), structure.latent_of(values)
    for name, value in structure.report(given, x).items():
        assert_allclose(value, values[name])
    draw = {name: np.asarray(values[name])[None, None] for name in structure.reported}
    idata = xr.DataTree.from_dict({"posterior": labelled(structure, draw, DRAW)})
    return values, given.likelihood.log_density(structure.eta(given, x)), idata


def mean(model, idata, table=None, **options):
    return sz.predict(model, idata, table, **options)["predictions"]["mu"].values[0, 0]


def test_zeros_have_their_own_offset_coefficients_and_terms():
    formula = "catch ~ x + offset(log(e)) + (1 | g); zero ~ offset(x) + e"
    model = compose(formula, TABLE, family="hurdle_gamma", terms={"zero": [IID("g")]})
    v, found, idata = at_a_draw(model)
    fixed, y = E * np.exp(v["beta"] @ [1 + 0 * X, X]), TABLE["catch"]
    logit = X + v["zero_beta"] @ [1 + 0 * E, E]
    mu, zero = fixed * np.exp(v["g_effect"][G]), special.expit(logit + v["zero_g_effect"][G])
    positive = np.log1p(-zero) + stats.gamma.logpdf(y, v["alpha"], scale=mu / v["alpha"])
    assert_allclose(found, np.where(y > 0, positive, np.log(zero)))
    assert_allclose(mean(model, idata), (1 - zero) * mu)
    assert_allclose(mean(model, idata, exclude="g_effect"), (1 - zero) * fixed)
    without = mean(model, idata, TABLE[["x", "e"]], exclude=["g", "zero_g"])
    assert_allclose(without, special.expit(-logit) * fixed)
    assert_allclose(composed_of(model).structure.fitted(v)["mu"], (1 - zero) * mu)
    with pytest.raises(sz.InputError, match="exclude='h' is not known"):
        mean(model, idata, exclude="h")


def test_each_response_has_its_own_family_and_only_a_log_link_has_the_exposure():
    table = TABLE.assign(level=TABLE["level"].mask(G == 1))
    family = {"level": "gaussian", "count": "negative_binomial"}
    model = compose("level + count ~ x", table, family=family, exposure="e")
    v, found, idata = at_a_draw(model)
    level, log_rate = v["beta"].T @ [1 + 0 * X, X]
    mu, alpha = E * np.exp(log_rate), v["count_alpha"]
    first = stats.norm.logpdf(table["level"], level, v["level_sigma"])
    second = stats.nbinom.logpmf(table["count"], alpha, alpha / (alpha + mu))
    expected = np.column_stack([first, second]).ravel()
    assert_allclose(found, expected[~np.isnan(expected)])
    assert_allclose(mean(model, idata), np.column_stack([level, mu]))


def test_weights_censoring_and_a_varying_sigma_combine():
    table = TABLE.assign(limit=0.5 + G / 10)
    model = compose("level | weights(e) + censored(low=limit) ~ x; sigma ~ x", table)
    v, found, idata = at_a_draw(model)
    true = stats.norm(v["beta"] @ [1 + 0 * X, X], np.exp(v["sigma_beta"] @ [1 + 0 * X, X]))
    y, limit = table["level"], table["limit"]
    assert_allclose(found, E * np.where(y >= limit, true.logsf(limit), true.logpdf(y)))
    assert_allclose(mean(model, idata, table[["x"]]), true.mean())


def test_grades_keep_their_numbers_and_categories_count_from_zero():
    numbered = TABLE.assign(grade=TABLE["grade"].cat.codes + 1)
    models = model_of("ordinal"), model_of("ordinal", numbered)
    (v, first, idata), (_, second, other) = map(at_a_draw, models)
    eta = v["beta"] @ [1 + 0 * X, X] + v["g_effect"][G]
    cuts, k = np.r_[-np.inf, 0, v["cutpoints"], np.inf], TABLE["grade"].cat.codes
    assert_allclose(np.exp(first), special.expit(cuts[k + 1] - eta) - special.expit(cuts[k] - eta))
    assert_allclose(first, second)
    assert_allclose(mean(models[0], idata) + 1, mean(models[1], other))


def test_terms_in_a_formula_are_those_of_the_priors_module():
    formula = "level ~ factor(g) + (1 | g) + s(x, k=6) - 1 + (0 + e | g)"
    composed = composed_of(compose(formula, TABLE))
    assert composed.recipe.terms == (IID("g"), sz.priors.Smooth("x", k=6), IID("g", by="e"))
    assert len(composed.design.coefficients) == 4
    assert "Intercept" not in composed.design.coefficients
    both = composed_of(compose("level ~ (x || g)", TABLE)).recipe.terms
    assert both == (IID("g"), IID("g", by="x"))


def test_an_offset_is_an_exposure_down_to_the_default_priors():
    one, other = (
        at_a_draw(compose(f"count ~ {right}", TABLE, family="poisson", exposure=exposure))
        for right, exposure in (("offset(log(e)) + x", None), ("x", "e"))
    )
    assert_allclose(one[0]["beta"], other[0]["beta"])
    assert_allclose(one[1], other[1])


def test_the_noise_may_be_tied_to_a_terms_sd():
    model = compose("level ~ (1 | g)", TABLE, priors={"sigma": "g_sd"})
    v, found, _ = at_a_draw(model)
    assert_allclose(
        found, stats.norm.logpdf(TABLE["level"], v["beta"] + v["g_effect"][G], v["g_sd"])
    )
    assert not composed_of(model).structure.has_little_noise


def test_a_seed_gives_each_row_its_draw_whatever_their_order():
    model = model_of("zero_inflated", priors={"beta": pm.Normal.dist(1, 0.1)})
    idata, table = at_a_draw(model)[2], pd.concat([TABLE, TABLE], ignore_index=True)
    one, other = (
        sz.predict(model, idata, rows, random_seed=0)["predictions"]["count"].sortby("row")
        for rows in (table, table[::-1])
    )
    assert len(np.unique(one)) > 3
    assert_array_equal(one, other)


def test_with_no_noise_the_coefficients_are_those_of_generalised_least_squares():
    count = 12
    ring = np.roll(np.eye(count), 1, 0) + np.roll(np.eye(count), -1, 0)
    table, graph = (
        TABLE[:count].assign(area=range(count)),
        sz.geometry.Graph(ring, pd.RangeIndex(count)),
    )
    terms = [sz.priors.Areal(graph, "area", kind="sar")]
    priors = {"rho_space": 0.6, "field_sd": 0.5, "beta": pm.Normal.dist(0, 1e3)}
    model = compose("level ~ x", table, terms=terms, priors=priors, noise=False)
    idata = sz.sample(model, draws=400, chains=1, cores=1, random_seed=0, log_likelihood=False)
    whitener = (np.eye(count) - 0.3 * ring) / 0.5
    design = whitener @ np.column_stack([np.ones(count), table["x"]])
    expected = np.linalg.lstsq(design, whitener @ table["level"])[0]
    sd, beta = np.sqrt(np.diag(np.linalg.inv(design.T @ design))), idata.posterior["beta"][0]
    assert (abs(beta.mean("draw") - expected) < 4 * sd / 400**0.5).all()
    assert_allclose(beta.std("draw"), sd, rtol=4 / 800**0.5)
    with pytest.raises(sz.InputError, match="apart in rows 0, 12"):
        compose("level ~ x", TABLE[:13].assign(area=np.arange(13) % 12), terms=terms, noise=False)


def test_a_family_of_ones_own_takes_a_hurdle_and_is_not_saved(tmp_path):
    class Own(Gamma):
        name = "own"

    model = compose("catch ~ x; alpha ~ x", TABLE, family=sz.families.Hurdle(Own()))
    _, found, idata = at_a_draw(model)
    assert_allclose(
        found, at_a_draw(compose("catch ~ x; alpha ~ x", TABLE, family="hurdle_gamma"))[1]
    )
    with pytest.raises(sz.InputError, match="your own"):
        sz.save(model, idata, tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("catch ~ x", "gamma", "is zero in rows .*hurdle_gamma"),
        ("level ~ x", "tweedie", "is negative in rows"),
        ("amount ~ x", "beta", "not between 0 and 1"),
        ("amount ~ x", "ordinal", "not a grade"),
        ("I(x > 0) ~ e", "ordinal", "bernoulli"),
        ("count ~ x; zero ~ x", "poisson", "'zero' cannot have a formula"),
        ("catch ~ x; power ~ x", "tweedie", "Use 'phi'"),
        ("level ~ x; sigma ~ 0", "gaussian", "no terms"),
        ("level | weights(x) ~ e", "gaussian", "zero or negative in rows"),
        ("count | censored(4, 1) ~ x", "poisson", "range is empty"),
        ("count | censored(low=0) ~ x", "poisson", "every possible value"),
        ("count | censored(0, 4.5) ~ x", "poisson", "not of counts"),
        ("catch | censored(0, 1) ~ x", "tweedie", "cannot be censored"),
        ("count + level ~ x", {"count": "poisson"}, "one family for each"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(formula, family, message):
    with pytest.raises(sz.InputError, match=message):
        compose(formula, TABLE, family=family)
