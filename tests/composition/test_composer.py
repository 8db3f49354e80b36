"""Formulas, priors and bad input. All data here are simulated."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target
from spatialzoo.priors.hyperpriors.prior import as_prior

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
INTERPRETED = pytensor.compile.mode.Mode("py", None)
QUICK = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "random_seed": 1}
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"year": np.arange(2000, 2012), "x": rng.normal(size=12), "kind": list("abc") * 4, "e": 2.0},
    index=np.arange(100, 112),
).assign(y=rng.poisson(5, 12))


def coal(formula="y ~ x", table=TABLE, **options):
    return sz.models.coal_mining(formula, table, **{"time": "year"} | options)


def spoilt(name, value):
    table = TABLE.astype({name: object if isinstance(value, str) else float})
    table.loc[103, name] = value
    return table


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        *(("y", value, "'y' is not a count in row 103") for value in (1.5, -1)),
        ("x", "7.5m", "'x' is not a number in row 103.*'7.5m'"),
        ("y", "many", "'y' is not a number in row 103"),
        ("y", np.inf, "'y' is infinite in row 103"),
        *(("e", value, "'e' is zero or negative in row 103.*drop") for value in (0, -2)),
        *((name, np.nan, f"'{name}' is missing in row 103") for name in ("e", "x", "year")),
        *((name, np.inf, f"'{name}' is infinite in row 103") for name in ("e", "x", "year")),
    ],
)
def test_bad_cells_are_refused_by_row_and_column(name, value, message):
    with pytest.raises(sz.InputError, match=message):
        coal(table=spoilt(name, value), exposure="e")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + e", "'e' is the same in every row"),
        ("y ~ x + year + I(2 * x - 1)", r"'I\(2 \* x - 1\)' is collinear with .*'x'"),
        ("y ~ log(x)", r"'log\(x\)' is not finite in rows 101"),
        ("log(x) ~ 1", r"'log\(x\)' is not finite in rows 101"),
        ("y ~ yaer", "no column 'yaer'. Did you mean 'year'"),
        ("y ~ I(x - x.mean())", "not allowed"),
        ("y ~ np.load('file')", "not allowed"),
        ("y + x", "needs a response"),
        ("y ~ (x", "cannot be read"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(sz.InputError, match=message):
        coal(formula)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"field_sdd": 1.0}, "'field_sdd'.*takes priors for.*'field_sd'"),
        ({"field_sd": pm.Normal.dist()}, "reaches beyond"),
        ({"field_sd": pm.Poisson.dist(1)}, "continuous"),
        ({"field_sd": pm.HalfNormal.dist(pm.Exponential.dist(1))}, "must be numbers"),
        ({"field_sd": 0}, "cannot be fixed"),
        ({"beta": pm.Gumbel.dist(0, 1)}, "must be normal"),
        ({"beta": pm.Normal.dist(0, [1, 2, 3])}, "does not fit"),
        ("vague", "not known"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(sz.InputError, match=message):
        coal(priors=priors)


def test_a_gaussian_response_without_residuals_is_refused_unless_sigma_is_fixed():
    for formula, message in [("x + e ~ 1", "'e' is 2 in every row"), ("I(3 * x) ~ x", "exactly")]:
        with pytest.raises(sz.InputError, match=message):
            sz.models.compose(formula, TABLE)
        assert "beta" in sz.models.compose(formula, TABLE, priors={"sigma": 1.0}).named_vars
    assert "beta" in sz.models.compose("I(1e6 + x / 1e4) ~ year", TABLE).named_vars


def test_a_response_of_zeros_is_built_to_simulate_from_but_has_no_residuals():
    composed = composed_of(sz.models.compose("y ~ x", TABLE.assign(y=0)))
    with pytest.raises(sz.InputError, match="'y' is 0 in every row"):
        composed.require_residuals()


def test_a_reserved_name_is_called_so_and_its_remedy_works():
    table = TABLE.rename(columns={"y": "obs"})
    with pytest.raises(sz.InputError, match=r"'obs' is reserved.*I\(obs\)"):
        coal("obs ~ 1", table)
    assert "I(obs)" in coal("I(obs) ~ 1", table).named_vars


def test_bernoulli_responses():
    def read(values):
        table = pd.DataFrame({"y": values})
        return composed_of(sz.models.compose("y ~ 1", table, family="bernoulli")).y[:, 0]

    for values in ([1.0, 0.0, None], [True, False, None], ["Yes", " no", None]):
        np.testing.assert_array_equal(read(values), [1, 0, np.nan])
    with pytest.raises(sz.InputError, match="not 0 or 1 in row 1"):
        read([1, 2])
    with pytest.raises(sz.InputError, match="exceeds its trials"):
        sz.models.compose("y ~ 1", TABLE, family="binomial", exposure="e")


@pytest.mark.parametrize(
    "distribution",
    [
        pm.Normal.dist(1, 2),
        pm.HalfNormal.dist(2),
        pm.LogNormal.dist(1, 2),
        pm.StudentT.dist(3, mu=1, sigma=2),
        pm.HalfCauchy.dist(2),
        pm.Exponential.dist(4),
        pm.Gamma.dist(0.1, 0.1),
        pm.InverseGamma.dist(1, 0.01),
        pm.Beta.dist(2, 3),
        pm.Uniform.dist(0.1, 3),
    ],
    ids=lambda distribution: distribution.owner.op.name,
)
def test_a_prior_has_pymcs_density(distribution):
    expected = pm.logp(distribution, np.float64(0.3)).eval(mode=INTERPRETED)
    assert as_prior(distribution, "x").log_density(0.3) == pytest.approx(expected, rel=1e-6)


def test_a_prior_on_a_precision_integrates_to_its_quantiles():
    prior = sz.priors.on_precision(pm.Gamma.dist(2, 3))
    sds = np.linspace(1e-3, prior.quantile(0.8), 4000)
    assert np.trapezoid(np.exp(prior.log_density(sds)), sds) == pytest.approx(0.8, abs=1e-5)


def marginal(model):
    """Laplace's density at the central θ, and the linear predictor's mode there."""
    target = Target(composed_of(model).structure)
    fit = Profile(target).fit(target.structure.start)
    return fit.log_density, fit.whitening.conditional.eta(fit.u)


@given(st.permutations(range(12)), st.floats(1e-3, 1e3), st.sampled_from([0, 1e6]))
def test_neither_order_nor_units_change_the_answer(order, unit, shift):
    density, eta = marginal(coal("y ~ x + kind", field="sar"))
    table = TABLE.assign(x=TABLE["x"] + shift, year=TABLE["year"] * unit).iloc[order]
    other = marginal(coal("y ~ x + kind", table, field="sar"))
    assert other[0] == pytest.approx(density, abs=1e-6)
    np.testing.assert_allclose(other[1], eta[order], atol=1e-6)


def test_a_missing_count_is_predicted_and_is_not_in_the_likelihood():
    model = coal("y ~ 1", pd.DataFrame({"year": [1, 2, 3], "y": [1, None, 3.0]}))
    idata = sz.sample(model, **QUICK)
    assert all(variable.dtype == "float64" for variable in model.free_RVs)
    assert list(idata.log_likelihood["obs"].values) == [0, 2]
    assert sz.predict(model, idata).predictions["y"].shape == (2, 100, 3)


def test_predictions_keep_transforms_categories_order_and_exposure():
    table = TABLE.rename(columns={"x": "høyde m"})
    model = coal("y ~ scale(`høyde m`) + kind", table, exposure="e")
    idata = sz.sample(model, **QUICK)
    new = pd.DataFrame(
        {"year": 2004, "høyde m": [5.0, 0, 0], "kind": list("acc"), "e": [1, 100, 1]},
        index=list("zyx"),
    )
    together, alone = (sz.predict(model, idata, rows).predictions["mu"] for rows in (new, new[2:]))
    assert list(together["row"].values) == list("zyx")
    np.testing.assert_allclose(together.sel(row="x"), alone.sel(row="x"))
    np.testing.assert_allclose(together.sel(row="y"), 100 * alone.sel(row="x"))
    with pytest.raises(sz.InputError, match="not fitted in row 'z'"):
        sz.predict(model, idata, new.assign(kind=list("dcc")))
    with pytest.raises(sz.InputError, match="Pass the model that was sampled"):
        sz.predict(coal(), idata)


def test_a_new_group_is_drawn_from_its_prior_once_for_all_its_rows():
    terms, priors = [sz.priors.IID("kind")], {"kind_sd": 3.0}
    model = sz.models.compose("y + x ~ 0", TABLE, terms=terms, priors=priors)
    idata = sz.sample(model, **QUICK | {"draws": 1000})
    assert idata.posterior["sigma"].dims[2:] == ("response",)
    new = pd.DataFrame({"kind": ["new", "b", "new"]})
    mu = sz.predict(model, idata, new, random_seed=1).predictions["mu"].sel(response="x").values
    np.testing.assert_array_equal(mu[..., 0], mu[..., 2])
    np.testing.assert_allclose(mu[..., 1], idata.posterior["kind_effect"].sel(kind="b"))
    assert mu[..., 0].std() == pytest.approx(3, rel=4 / np.sqrt(4000))


def test_stock_pymc_draws_from_the_prior_and_the_posterior():
    priors = {"field_sd": 0.5, "field_range": 3.0, "beta[x]": pm.Normal.dist(1, 0.1)}
    model = coal(priors=priors)
    options = {"model": model, "random_seed": 1, "compile_kwargs": {"mode": INTERPRETED}}
    prior = pm.sample_prior_predictive(1000, **options).prior
    assert prior["beta"].sel(coef="x").mean() == pytest.approx(1, abs=4 * 0.1 / np.sqrt(1000))
    variances = prior["field"].var(("chain", "draw"))
    np.testing.assert_allclose(variances, 0.25, rtol=4 / np.sqrt(500))

    idata = sz.sample(model, **QUICK)
    drawn = pm.sample_posterior_predictive(idata, progressbar=False, **options).posterior_predictive
    mu = sz.predict(model, idata).predictions["mu"].values
    assert ((drawn["y"].values - mu) ** 2 / mu).mean() == pytest.approx(
        1, abs=4 * np.sqrt(2.5 / mu.size)
    )
    assert "GMRF" in pm.model_to_graphviz(model).source


def test_a_count_too_large_to_fit_is_refused_by_row():
    model = sz.models.compose("y ~ 1", pd.DataFrame({"y": [3, 1e12]}), family="poisson")
    with pytest.raises(sz.InputError, match=r"'y' exceeds 5e\+11 in row 1.*log\(y\)"):
        sz.sample(model)


def test_a_response_of_zeros_can_be_built_but_not_fitted():
    model = sz.models.compose("y ~ 1", pd.DataFrame({"y": [0.0, 0.0, 0.0]}))
    with pytest.raises(sz.InputError, match="0 in every row"):
        sz.sample(model)
