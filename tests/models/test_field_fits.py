"""Fits, grids and pictures of the fields in two dimensions."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import fields as cases
from scipy import stats

import spatialzoo as sz
from spatialzoo.composition.pymc_model import build, composed_of
from spatialzoo.outputs.grids import field_correlation, predict_grid
from spatialzoo.plots.fields import plot_correlation, plot_exceedance, plot_field

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
FIXED = {"field_range": 3.0, "field_sd": 1.0}


def fit(model, draws=20, **options):
    return sz.sample(model, draws=draws, chains=1, cores=1, random_seed=1, **options)


def prior_covariance(model):
    composed = composed_of(model)
    matrix = composed.fields[0].precision(composed.parameters.complete({})).matrix
    return np.linalg.inv(matrix.to_sparse().toarray())


@pytest.fixture(scope="module")
def barrier():
    factory, formula, table, keywords = cases.barrier_field()
    model = factory(formula, table, **keywords, priors=FIXED | {"sigma": 0.3, "time_sd": 0.5})
    return model, fit(model, 600)


def test_grid_is_kriging():
    factory, _, table, keywords = cases.matern_field()
    model, count = factory("level ~ 0", table, **keywords, priors=FIXED | {"sigma": 0.3}), 1000
    composed = composed_of(
        model
    )  # with no correction of the variance, so that the algebra is exact
    model = build(replace(composed, recipe=replace(composed.recipe, restore_variance=False)))
    idata, mesh = fit(model, count), keywords["mesh"]
    grid = predict_grid(model, idata, threshold=2.0, cells=6, bounds=(-4, -4, 8, 8))
    cells = grid.to_dataframe().reset_index()
    inside = (abs(cells["x"] - 2) < 4) & (abs(cells["y"] - 2) < 4)
    np.testing.assert_array_equal(cells["mean"].notna(), inside)
    cells, prior = cells[inside], prior_covariance(model)
    seen, new = (mesh.projector(each[["x", "y"]]).toarray() for each in (table, cells))
    gain = np.linalg.solve(seen @ prior @ seen.T + 0.09 * np.eye(25), seen @ prior @ new.T).T
    mean, sd = gain @ table["level"], np.sqrt(np.diag((new - gain @ seen) @ prior @ new.T))
    assert (abs(cells["mean"] - mean) < 4 * sd / np.sqrt(count)).all()
    np.testing.assert_allclose(cells["sd"], sd, rtol=4 / np.sqrt(2 * count))
    np.testing.assert_allclose(cells["exceedance"], stats.norm.sf(2, mean, sd), atol=2 / count**0.5)

    found = field_correlation(model, idata, table[:1], cells=6, bounds=(-4, -4, 8, 8))
    both = np.vstack([seen[:1], new]) @ prior @ np.vstack([seen[:1], new]).T
    expected = both[0] / np.sqrt(both[0, 0] * np.diag(both))
    np.testing.assert_allclose(found["correlation"].values.ravel()[inside], expected[1:])
    with pytest.raises(sz.InputError, match="row 1"):
        sz.predict(model, idata, pd.DataFrame({"x": [0.5, 500], "y": [0.5, 500]}))


def test_grid_agrees_with_predict_and_masks_the_barrier(barrier):
    grid = predict_grid(*barrier, at={"hour": 6}, cells=8)
    cells = grid.to_dataframe().reset_index().assign(hour=6)
    wet = shapely.contains_xy(cases.barrier_field()[3]["domain"], cells["x"], cells["y"])
    np.testing.assert_array_equal(cells["sd"].notna(), wet)
    mu = sz.predict(*barrier, cells[wet])["predictions"]["mu"]
    np.testing.assert_allclose(cells["mean"][wet], mu.mean(("chain", "draw")))
    for options, message in [
        ({}, "'hour'.*`at`"),
        ({"at": {"hr": 6}}, "'hr'"),
        ({"of": "field", "bounds": (50, 50, 60, 60)}, "No cell"),
        ({"of": "field", "bounds": (1, 0, 0, 1)}, "west, south"),
    ]:
        with pytest.raises(sz.InputError, match=message):
            predict_grid(*barrier, **options)


def test_a_new_time_is_a_brownian_bridge(barrier):
    table = pd.DataFrame({"x": 1.0, "y": 1.0, "hour": [18, 21, 24]})
    mu = sz.predict(*barrier, table, random_seed=1)["predictions"]["mu"].values[0]
    # Four times 6 apart on a cycle have the variance 6 × 5/16 for a unit rate; a midpoint has 6/4.
    bridge, sd = mu @ [-0.5, 1, -0.5], 0.5 * np.sqrt(0.8)
    assert abs(bridge.mean()) < 4 * sd / np.sqrt(len(mu))
    assert bridge.std() == pytest.approx(sd, rel=4 / np.sqrt(2 * len(mu)))


def test_data_without_noise_are_interpolated_and_have_exact_loo_terms():
    factory, _, table, keywords = cases.matern_field()
    table = table[:10]
    model = factory("level ~ 0", table, **keywords, noise=False, priors=FIXED)
    idata, y = fit(model), table["level"].to_numpy()
    assert "sigma" not in idata["posterior"]
    mu = sz.predict(model, idata)["predictions"]["mu"].values
    assert np.abs(mu - y).max() < 5e-3 * y.std()
    at = keywords["mesh"].projector(table[["x", "y"]])
    inverse = np.linalg.inv(at @ prior_covariance(model) @ at.T + 1e-6 * y.var() * np.eye(10))
    expected = stats.norm.logpdf(inverse @ y / np.diag(inverse), 0, np.diag(inverse) ** -0.5)
    np.testing.assert_allclose(idata["log_likelihood"]["level"][0, 0], expected, atol=1e-4)


def test_exact_data_get_a_node_each_or_a_warning():
    factory, formula, table, keywords = cases.matern_field()
    model = factory(formula, table, coords=("x", "y"), noise=False)
    np.testing.assert_allclose(composed_of(model).projectors[1].max(axis=1).toarray(), 1)
    with pytest.warns(sz.SpatialzooWarning, match="too few nodes for 1 of"):
        factory(formula, table.iloc[[0, 0, 1]], **keywords, noise=False)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial", "bernoulli"])
def test_every_family_fits_and_maps(family):
    factory, _, table, keywords = cases.matern_field()
    table = table.assign(found=table["level"] > 2, effort=3).astype({"found": int})
    exposure = None if family == "bernoulli" else "effort"
    model = factory("found ~ x", table, **keywords, family=family, exposure=exposure, priors=FIXED)
    idata = fit(model, method="laplace")
    one = predict_grid(model, idata, cells=5)["mean"]
    cells = one.to_dataframe().reset_index()
    assert stats.spearmanr(cells["mean"], np.sin(cells["x"]) + np.cos(cells["y"]))[0] > 0.5
    if exposure:
        hundred = predict_grid(model, idata, cells=5, at={"effort": 100})["mean"]
        np.testing.assert_allclose(hundred, 100 * one)


def test_names_of_a_nonstationary_fit():
    factory, formula, table, keywords = cases.matern_field()
    posterior = fit(factory(formula, table, **keywords, nonstationary="x"), tune=20)["posterior"]
    assert {"beta", "sigma", "field_range", "field_sd"} < set(posterior)
    for name in ("field_range_slope", "field_sd_slope"):
        assert posterior[name]["covariate"].values.tolist() == ["x"]
    np.testing.assert_array_equal(posterior["field"]["node_y"], keywords["mesh"].vertices[:, 1])


def test_paper_priors_have_the_stated_quantiles():
    factory, formula, table, keywords = cases.barrier_field()
    free = composed_of(factory(formula, table, **keywords, priors="paper")).parameters.free
    chance = {"sigma": 0.99, "time_sd": 0.99, "field_sd": 0.5, "field_range": 0.5}
    found = {each.name: each.prior.quantile(chance[each.name]) for each in free}
    assert found == pytest.approx({"sigma": 2, "time_sd": 2, "field_sd": 1, "field_range": 8 / 5})


def test_pictures_show_the_grids(barrier):
    def shown(ax):
        return ax.collections[0].get_array().filled(np.nan)

    field = predict_grid(*barrier, of="field", cells=8)
    for name in ("mean", "sd"):
        np.testing.assert_array_equal(shown(plot_field(*barrier, show=name, cells=8)), field[name])
    options = {"at": {"hour": 6}, "cells": 8}
    ax = plot_exceedance(*barrier, 2.5, **options)
    chance = predict_grid(*barrier, threshold=2.5, **options)["exceedance"]
    np.testing.assert_array_equal(shown(ax), chance)
    assert ax.get_title() == "Mean of level above 2.5, hour = 6"
    left, right = plot_correlation(*barrier, (1.5, 1), cells=8)
    assert (left.get_title(), right.get_title()) == ("Barrier", "Stationary")
    assert shown(left)[2, 6] < shown(right)[2, 6]
    plt.close("all")
