import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import spatialzoo as sz


def coal(priors):
    table = sz.examples.colliery_disasters()
    return sz.models.coal_mining("disasters ~ 1", table, time="year", priors=priors)


def test_quantiles_are_those_stated():
    priors = {"field_range": sz.priors.between(10, 90), "beta": pm.Normal.dist(1, 2)}
    table = sz.outputs.prior_summary(coal(priors | {"field_sd": 0.5}), probability=0.9)
    numbers = table[["median", "lower", "upper"]]
    np.testing.assert_allclose(numbers.loc["field_range"], [30, 10, 90])
    np.testing.assert_allclose(
        numbers.loc["beta[Intercept]"], stats.norm.ppf([0.5, 0.05, 0.95], 1, 2)
    )
    assert table.loc["field_sd"].tolist() == ["Fixed at 0.5", 0.5, 0.5, 0.5]


def test_a_flat_prior_has_no_quantiles():
    assert np.isnan(sz.outputs.prior_summary(coal("paper")).loc["tau", "median"])


def test_each_response_has_its_own_row():
    cells, graph = sz.examples.simulated_tunnel(length=30)
    priors = {"sigma": pm.Exponential.dist(scale=[1, 3])}
    where = {"graph": graph, "area": "cell", "time": "year", "priors": priors}
    table = sz.outputs.prior_summary(sz.models.tunnel_damage("rock + water ~ 1", cells, **where))
    medians = table.loc[["sigma[rock]", "sigma[water]"], "median"]
    np.testing.assert_allclose(medians, np.log(2) * np.array([1, 3]))


def test_the_picture_has_densities_on_the_scale_of_its_axis():
    model = coal({"field_range": sz.priors.between(10, 90), "field_sd": pm.HalfNormal.dist(1)})
    idata = sz.sample(model, method="laplace", chains=1, draws=300, cores=1, random_seed=1)
    on_log, plain = sz.plots.plot_prior_and_posterior(model, idata).axes
    x, density = on_log.lines[0].get_data()
    spread = np.log(3) / stats.norm.ppf(0.95)
    np.testing.assert_allclose(density, stats.norm.pdf(np.log(x), np.log(30), spread))
    heights, edges, _ = on_log.patches[0].get_data()
    assert heights @ np.diff(np.log(edges)) == pytest.approx(1, abs=0.01)
    x, density = plain.lines[0].get_data()
    np.testing.assert_allclose(density, stats.halfnorm.pdf(x))
    with pytest.raises(sz.InputError, match="field_range"):
        sz.plots.plot_prior_and_posterior(model, idata, var_names="tau")
    plt.close("all")
