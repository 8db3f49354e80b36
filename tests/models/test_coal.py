"""The coal-mining model: its precisions, the paper's results, and its outputs."""

import numpy as np
import pandas as pd
import pytest

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
OPTIONS = {"cores": 1, "chains": 2, "random_seed": 1}


@pytest.mark.parametrize(
    ("field", "tau", "errors"), [("car", 53.7737, [1.85, 1.63]), ("sar", 1.3986e4, [2.06, 1.65])]
)
def test_the_paper_is_reproduced(shared, field, tau, errors):
    table = pd.read_csv(shared / "data/coal_britain/accidents.csv")
    blanked = table.assign(accidents=table["accidents"].where(table["validation"] == 0))
    model = sz.models.coal_mining(
        "accidents ~ 1", blanked, time="year", field=field, priors="paper"
    )
    mode = sz.sample(model, method="laplace", draws=10, **OPTIONS).mode
    assert mode["tau"].item() == pytest.approx(tau, rel=0.01)
    if field == "sar":
        assert mode["kappa2"].item() == pytest.approx(4.5782e-4, rel=0.02)
    squares = (table["accidents"] - mode["mu"].values) ** 2
    np.testing.assert_allclose(
        np.sqrt(squares.groupby(table["validation"]).mean()), errors, atol=0.01
    )


@pytest.mark.parametrize("method", ["auto", "gibbs", "nuts"])
def test_exact_engines_refuse_the_improper_prior(method):
    table = sz.examples.colliery_disasters()
    model = sz.models.coal_mining("disasters ~ 1", table, time="year", priors="paper")
    with pytest.raises(sz.InputError, match=r"improper.*laplace"):
        sz.sample(model, method=method)


@pytest.mark.parametrize("field", ["car", "sar"])
def test_the_reflecting_precision_on_irregular_times(field):
    table = pd.DataFrame({"time": [3.2, 0, 1, 1, 1.9, 6.2], "y": [1, 1, 1, 1, 1, None]})
    terms = [sz.priors.Series("time", field, reflecting=True)]
    composed = composed_of(sz.models.compose("y ~ 1", table, terms=terms, family="poisson"))
    nodes = np.array([0, 1, 1.9, 3.2, 4.2, 5.2, 6.2])  # the long gap is filled
    np.testing.assert_allclose(composed.reported["field"]["time"], nodes)
    steps, lengths = np.diff(np.eye(7), axis=0), np.diff(nodes)
    C, G = np.diag(abs(steps).T @ lengths / 2), steps.T / lengths @ steps
    expected = 2 * (
        0.3 * C + G if field == "car" else 0.09 * C + 0.6 * G + G @ np.linalg.inv(C) @ G
    )
    precision = composed.fields[0].precision({"tau": 2.0, "kappa2": 0.3})
    np.testing.assert_allclose(precision.matrix.to_sparse().todense(), expected, atol=1e-12)
    assert precision.log_det == pytest.approx(np.linalg.slogdet(expected)[1])


def test_a_forecast_is_the_ornstein_uhlenbeck_process():
    table = pd.DataFrame({"year": np.arange(60), "y": 20 + np.arange(60)})  # made up
    priors = {"field_range": 20.0, "field_sd": 0.5}
    model = sz.models.coal_mining("y ~ 1", table, time="year", priors=priors)
    idata = sz.sample(model, draws=1000, **OPTIONS)
    new = pd.DataFrame({"year": [69, -5, 900]})
    mu = sz.predict(model, idata, new, random_seed=1).predictions["mu"].values
    field, decay = (
        np.log(mu) - idata.posterior["beta"].values,
        np.exp(-0.1 * np.array([10, 5, 841])),
    )
    ends = idata.posterior["field"].values[..., [-1, 0, -1]]
    noise = ((field - decay * ends) / (0.5 * np.sqrt(1 - decay**2))).reshape(-1, 3)
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=4 / np.sqrt(2000))
    np.testing.assert_allclose(noise.std(axis=0), 1, atol=4 / np.sqrt(4000))


def test_outputs():
    table = sz.examples.colliery_disasters()
    held_out = table["year"].between(1900, 1909)
    blanked = table.assign(disasters=table["disasters"].mask(held_out))
    model = sz.models.coal_mining("disasters ~ 1", blanked, time="year", priors="paper")
    idata = sz.sample(model, method="laplace", draws=1000, **OPTIONS)
    beta, field = idata.posterior["beta"].values, idata.posterior["field"].values

    parts = sz.outputs.components(model, idata)
    for name, draws in {"beta": beta + 0 * field, "field": field, "total": beta + field}.items():
        np.testing.assert_allclose(parts[name, "mean"], draws.mean(axis=(0, 1)))
        np.testing.assert_allclose(parts[name, "sd"], draws.std(axis=(0, 1), ddof=1))

    fit = sz.outputs.fitted(model, idata, probability=0.8, threshold=2)
    rate = np.exp(beta + field)
    np.testing.assert_allclose(fit["upper"], np.quantile(rate, 0.9, axis=(0, 1)))
    np.testing.assert_allclose(fit["exceedance"], (rate > 2).mean(axis=(0, 1)))
    assert table["disasters"].between(fit["y_lower"].values, fit["y_upper"].values).mean() > 0.8
    gaps = (table["disasters"] - rate.mean(axis=(0, 1)))[held_out]
    assert sz.outputs.rmse(model, idata, table[held_out]) == pytest.approx(
        np.sqrt((gaps**2).mean())
    )

    sds = sz.outputs.field_sd_sensitivity(model, idata)
    np.testing.assert_allclose(sds["tau", 1.0], field.std(axis=(0, 1)), rtol=4 / np.sqrt(4000))
    assert (sds["tau", 0.1] > sds["tau", 10.0]).all()

    line = sz.plots.plot_series(model, idata).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit["mean"])
