"""Fits of odd, simulated tables that the first release accepted and saved.

That release wrote the files and the expected numbers. Never write them again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from every_case import quick_fit

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.storage.saved import require_savable

ODD = Path(__file__).parents[1] / "saved" / "v1" / "odd"
EXPECTED = json.loads((ODD / "expected.json").read_text())


def opened(path):
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        model, idata = sz.load(path)
    return model, idata, composed_of(model).recipe


@pytest.mark.parametrize("name", EXPECTED)
def test_they_open_and_predict_as_they_did(name):
    model, idata, recipe = opened(ODD / f"{name}.nc")
    mu = sz.predict(model, idata, recipe.data)["predictions"]["mu"].values
    np.testing.assert_allclose(mu[0, 0], EXPECTED[name], rtol=1e-8)


def test_a_migrated_fit_can_be_saved_again(tmp_path):
    sz.save(*opened(ODD / "reordered_labels.nc")[:2], tmp_path / "fit.nc")
    mu = sz.predict(*sz.load(tmp_path / "fit.nc"))["predictions"]["mu"].values
    np.testing.assert_allclose(mu[0, 0], EXPECTED["reordered_labels"], rtol=1e-8)


def test_loading_says_how_periods_were_counted():
    with pytest.warns(sz.SpatialzooWarning, match="counted the periods in 't'"):
        sz.load(ODD / "periods_as_times.nc")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("stray_year", "'year' is not a year in row 7"),
        ("infinite_label", "'g' is infinite in rows 2, 5"),
        ("huge_trials", "trials 'n' exceed"),
        ("constant_response", "'y' is 2 in every row"),
    ],
)
def test_a_new_model_of_the_same_table_is_refused(name, message):
    recipe = opened(ODD / f"{name}.nc")[2]
    keywords = {"terms": recipe.terms, "family": recipe.family, "exposure": recipe.exposure}
    with pytest.raises(sz.InputError, match=message):
        sz.models.compose(recipe.formula, recipe.data, **keywords)


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [
        ("stray_year", {"year": "2018c"}, "'year' is not a year in row 0"),
        ("infinite_label", {"g": -np.inf}, "'g' is infinite in row 0"),
    ],
)
def test_a_slip_that_was_not_fitted_is_refused_in_new_rows(name, cell, message):
    model, idata, recipe = opened(ODD / f"{name}.nc")
    table = pd.concat([recipe.data[:1].assign(**cell), recipe.data[1:]])
    with pytest.raises(sz.InputError, match=message):
        sz.predict(model, idata, table)


def test_a_prior_that_is_code_is_refused_by_name_with_a_way_to_keep_the_draws(tmp_path):
    prior = pm.CustomDist.dist(dist=lambda size: 1 + pm.Gamma.dist(2, 3, size=size))
    table = pd.DataFrame({"y": [0.3, -1.2, 2.0, 0.9]})
    model = sz.models.compose("y ~ 1", table, priors={"sigma": prior})
    idata, message = quick_fit(model, draws=5), r"prior for 'sigma'.*CustomDist.*idata.to_netcdf"
    with pytest.raises(sz.InputError, match=message):
        require_savable(model, tmp_path / "fit.nc", overwrite=False)
    with pytest.raises(sz.InputError, match=message):
        sz.save(model, idata, tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())
    idata.to_netcdf(tmp_path / "draws.nc")
