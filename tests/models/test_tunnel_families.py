"""Damage that is mostly zero is better predicted by a family that knows it."""

import numpy as np
import pytest
from every_case import quick_fit

import spatialzoo as sz


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_a_hurdle_beats_a_gaussian_on_held_out_cells_and_forecasts_nothing_negative():
    table, graph = sz.examples.simulated_tunnel_defects(length=300)
    held = table["cell"] % 5 == 0
    data, truth = table.assign(rock=table["rock"].mask(held)), table["rock"][held].to_numpy()
    field, ahead = [sz.priors.Areal(graph, "cell", kind="leroux")], table.assign(year=2021)
    scores, lowest = {}, {}
    for family, terms in (("gaussian", field), ("hurdle_gamma", {"zero": field})):
        model = sz.models.compose("rock ~ year", data, terms=terms, family=family)
        idata = quick_fit(model, 200)
        draws = sz.predict(model, idata, table[held], random_seed=1)["predictions"]["rock"].values[
            0
        ]
        crps = np.abs(draws - truth).mean(axis=0) - np.abs(np.diff(draws, axis=0)).mean(axis=0) / 2
        scores[family] = crps.reshape(5, -1).sum(axis=0)  # a cell's five years are alike
        lowest[family] = sz.predict(model, idata, ahead, random_seed=1)["predictions"]["rock"].min()
    gain = scores["gaussian"] - scores["hurdle_gamma"]
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))
    assert lowest["gaussian"] < lowest["hurdle_gamma"] == 0
