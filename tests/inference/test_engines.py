"""Every engine and family, against quadrature and against each other."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from quadrature import TABLE, Y, exact, quantities, tiny_model

import spatialzoo as sz
from spatialzoo.families import FAMILIES
from spatialzoo.inference import nuts
from spatialzoo.labelling import scalar_draws

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def fit(model, engine, draws=1000):
    if engine in ("gibbs", "nuts", "laplace"):
        return sz.sample(model, method=engine, draws=draws, **OPTIONS)
    options = OPTIONS | {"compute_convergence_checks": False}
    if engine == "step":
        return pm.sample(draws, tune=20, step=sz.GibbsStep(model=model), model=model, **options)
    return pm.sample(2 * draws, model=model, target_accept=0.9, **options)


def error(draws):
    return float(az.mcse(draws))


@pytest.mark.parametrize("engine", ["gibbs", "nuts", "pm.sample"])
@pytest.mark.parametrize("family", Y)
def test_exact_engines_match_quadrature(family, engine):
    idata = fit(tiny_model(family), engine)
    means, _, loo = exact(family)
    for name, draws in quantities(idata).items():
        assert draws.mean() == pytest.approx(means[name], abs=4 * error(draws)), name
    if engine != "pm.sample":
        ratios = np.exp(-idata.log_likelihood["y"].values)
        for k, expected in enumerate(np.exp(-loo)):
            assert ratios[..., k].mean() == pytest.approx(expected, abs=4 * error(ratios[..., k]))


def test_the_gibbs_step_in_pm_sample_matches_quadrature():
    means = exact("negative_binomial")[0]
    for name, draws in quantities(fit(tiny_model("negative_binomial"), "step")).items():
        assert draws.mean() == pytest.approx(means[name], abs=4 * error(draws)), name


@pytest.mark.parametrize("family", Y)
def test_laplace_is_close_and_for_a_gaussian_response_exact(family):
    idata = fit(tiny_model(family), "laplace")
    means, evidence, _ = exact(family)
    assert idata.attrs["approximate"]
    allowed = 0.0 if family == "gaussian" else 0.1  # the approximation's own error, in sds
    for name, draws in quantities(idata).items():
        noise = 4 / np.sqrt(idata.attrs["integration_ess"])
        assert draws.mean() == pytest.approx(means[name], abs=(noise + allowed) * draws.std()), name
    noise = 4 * idata.attrs["log_marginal_likelihood_se"]
    assert idata.attrs["log_marginal_likelihood"] == pytest.approx(evidence, abs=noise + allowed)


def test_a_refit_with_nuts_compiles_nothing_and_sees_the_new_data():
    first = fit(tiny_model("poisson"), "nuts", 200)
    compiled = list(nuts._compiled)
    second = fit(
        tiny_model("poisson", TABLE.assign(y=[40, 90, 120, 30, 80, 150, None])), "nuts", 200
    )
    assert all(a is b for a, b in zip(compiled, nuts._compiled, strict=True))
    assert quantities(second)["eta 2"].mean() == pytest.approx(np.log(230 / 6), abs=0.1)
    assert quantities(first)["eta 2"].mean() < 0


@pytest.mark.long
@pytest.mark.parametrize("family", Y)
def test_exact_engines_agree_on_a_larger_problem(family):
    rng = np.random.default_rng(2)  # simulated: an irregular trend, a covariate and groups
    table = pd.DataFrame({"time": rng.uniform(0, 30, 20).repeat(6), "x": rng.normal(size=120)})
    table = table.assign(group=rng.integers(6, size=120), exposure=rng.integers(1, 6, size=120))
    eta = np.sin(table["time"] / 4) + 0.4 * table["x"] + rng.normal(0, 0.5, 6)[table["group"]]
    composed = FAMILIES[family]
    trials = table["exposure"] if family == "binomial" else 1
    model = sz.models.compose(
        "y ~ x",
        table.assign(y=composed.draw(rng, eta, trials, 1.0)),
        terms=[sz.priors.Series("time"), sz.priors.IID("group")],
        family=family,
        exposure="exposure" if family == "binomial" else None,
        priors={"field_sd": sz.priors.between(0.4, 1.5), "group_sd": sz.priors.between(0.3, 1)},
    )
    reference, *others = (fit(model, engine, 2000) for engine in ("gibbs", "nuts", "pm.sample"))
    for other in others:
        for name in sz.summary(reference).index:
            a, b = (scalar_draws(f.posterior.dataset)[name] for f in (reference, other))
            a, b = (np.log(x) for x in (a, b)) if "beta" not in name else (a, b)
            assert a.mean() == pytest.approx(b.mean(), abs=4 * np.hypot(error(a), error(b))), name
