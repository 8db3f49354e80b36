"""Outputs that are about one kind of term, when that term has options."""

import numpy as np
import pandas as pd
import pytest
from every_case import CASES, quick_fit
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import spatialzoo as sz

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")


def test_a_varying_slope_is_not_taken_for_a_relative_risk():
    _, formula, table, keywords = CASES["disease_map"]()
    terms = [sz.priors.Areal(keywords["graph"], "area", kind="leroux", by="x")]
    model = sz.models.compose(formula, table, terms=terms, family="poisson", exposure="expected")
    with pytest.raises(sz.InputError, match="no `by`"):
        sz.outputs.relative_risks(model, quick_fit(model))


def test_a_replicated_surface_has_a_map_of_the_mean_for_each_copy():
    _, formula, table, keywords = CASES["matern_field"]()
    table = pd.concat([table.assign(year=1), table.assign(year=2, level=4 - table["level"])])
    term = sz.priors.Matern(keywords["mesh"], coords=("x", "y"), replicate="year")
    model = sz.models.compose(formula, table.reset_index(drop=True), terms=[term])
    idata, options = quick_fit(model, 400), {"cells": 2, "bounds": (0, 0, 4, 4)}
    for year in (1, 2):
        grid = sz.outputs.predict_grid(model, idata, at={"year": year}, **options)
        cells = grid.to_dataframe().reset_index().assign(year=year)
        rows = sz.outputs.fitted(model, idata, cells[["x", "y", "year"]])
        assert_allclose(cells["mean"], rows["mean"], atol=4 * rows["sd"].max() * np.sqrt(2 / 400))
    sz.plots.plot_field(model, idata, of="mu", at={"year": 1}, ax=Figure().subplots(), **options)
