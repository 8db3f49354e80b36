"""Medians and quantiles on a grid are those of the draws, however many blocks they take."""

import numpy as np
import pytest
from every_case import fitted_case

import spatialzoo as sz
from spatialzoo.outputs import grid_summaries


@pytest.mark.parametrize("most", [1, 70, 10**6])
def test_blocks_change_nothing(most, monkeypatch):
    monkeypatch.setattr(grid_summaries, "MOST_VALUES", most)
    draws = np.random.default_rng(0).lognormal(size=(21, 5, 2))
    maps = grid_summaries.summaries(iter(draws), 1.0, [0.05, 0.5])
    in_order = np.sort(draws, axis=0).reshape(21, -1)
    np.testing.assert_allclose(maps["q5"], in_order[1])
    np.testing.assert_allclose(maps["median"], in_order[10])


def test_a_quantile_agrees_with_the_exceedance_in_each_cell():
    fit, options = fitted_case("matern_field"), {"cells": 6, "bounds": (-4, -4, 8, 8)}
    grid = sz.outputs.predict_grid(*fit, quantiles=[0.025, 0.5], threshold=2.2, **options)
    assert list(grid) == ["mean", "sd", "q2.5", "median", "exceedance"]
    assert grid["median"].isnull().equals(grid["mean"].isnull())
    clear = grid["exceedance"].notnull() & (grid["exceedance"] != 0.5)
    assert ((grid["median"] > 2.2) == (grid["exceedance"] > 0.5)).values[clear].all()
    assert 0 < (grid["median"] > 2.2).sum() < clear.sum()
    for wrong in (0.5, [50]):
        with pytest.raises(sz.InputError, match="quantiles="):
            sz.outputs.predict_grid(*fit, quantiles=wrong, **options)
