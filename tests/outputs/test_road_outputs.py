"""The road outputs and pictures, on small simulated fits, against direct sums over the draws."""

import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import roads as cases

import spatialzoo as sz
from spatialzoo.diagnostics.scores.road_scores import score_differences
from spatialzoo.outputs.nonstationary import range_and_sd
from spatialzoo.outputs.road_pairs import road_variogram
from spatialzoo.outputs.roads import (
    pavement_stress,
    rank_stretches,
    road_forecast,
)
from spatialzoo.plots import roads as pictures
from spatialzoo.plots.nonstationary import plot_range_and_sd

plt.switch_backend("Agg")
WHERE = {"position": "position", "year": "year", "road": "road"}
TRUTH = {"field_range": 300, "field_sd": 0.4, "stress_range": 500, "stress_sd": 1, "sigma": 0.3}


def sampled(model, **options):
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        return model, sz.sample(model, chains=1, cores=1, random_seed=1, **options)


@pytest.fixture(scope="module")
def table():
    table = sz.examples.simulated_rutting(model="ii", segments=60, years=3, roads=2, **TRUTH)
    return table[~table["position"].between(500, 800)].sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def second(table):
    return sampled(sz.models.rutting_ii("rutting ~ 1", table, **WHERE, priors=TRUTH), draws=400)


@pytest.fixture(scope="module")
def first(table):
    priors = {"field_range": 400, "sigma": 0.3, "year_sd": 0.2}
    model = sz.models.rutting_i("rutting ~ 1", table, **WHERE, nonstationary="aadt", priors=priors)
    return sampled(model, draws=100, tune=50)


def test_range_and_sd_agree_with_tau_and_kappa(first):
    curves, posterior = range_and_sd(*first, probability=0.8), first[1]["posterior"]
    assert curves.index[[0, -1]].tolist() == [4500, 17_000]
    assert curves["range"].iloc[0].tolist() == pytest.approx([400] * 3)
    kappa = np.sqrt(12) / 400 * np.exp(12_500 * posterior["field_kappa_slope"])
    tau = posterior["field_tau"] * np.exp(12_500 * posterior["field_tau_slope"])
    for part, draws in (("range", np.sqrt(12) / kappa), ("sd", 1 / (2 * kappa**1.5 * tau))):
        np.testing.assert_allclose(curves[part].iloc[-1], np.quantile(draws, [0.5, 0.1, 0.9]))


def test_stress_is_the_posterior_at_the_labelled_nodes_and_is_recovered(second, table):
    stress = pavement_stress(*second, threshold=0.5).set_index(["road", "position"])
    nodes = second[1]["posterior"]["stress"]
    node = nodes[..., (nodes["node_road"] == 2) & (nodes["node_position"] == 110)].values
    assert stress.loc[(2, 110), "mean"] == pytest.approx(node.mean())
    assert stress.loc[(2, 110), "exceedance"] == pytest.approx((node > 0.5).mean())
    true = table.groupby(["road", "position"])["true_stress"].mean()
    assert stress.index.equals(true.index)
    assert stress["mean"].corr(true) > 0.8


def test_forecast_is_the_stress_plus_a_new_field(second):
    forecast, stress = road_forecast(*second), pavement_stress(*second)
    assert (forecast["year"] == 2021).all()
    expected = stress["mean"] + float(second[1]["posterior"]["beta"].mean())
    np.testing.assert_allclose(forecast["mean"], expected, atol=4.5 * 0.4 / np.sqrt(400))
    assert forecast["sd"].min() > 0.9 * TRUTH["field_sd"]


def test_stretches_are_ranked_by_the_chance_of_their_mean(second, table):
    ranked = rank_stretches(*second, threshold=1.2, length=200, year=2019)
    assert ranked["exceedance"].is_monotonic_decreasing
    assert ranked["segments"].sum() == len(table) / 3
    for stretch in ranked.itertuples():
        inside = table["position"].between(stretch.start, stretch.end)
        rows = table[inside & (table["road"] == stretch.road) & (table["year"] == 2019)]
        means = sz.predict(*second, rows)["predictions"]["mu"].mean("row").values
        assert (stretch.mean, stretch.exceedance) == pytest.approx(
            (means.mean(), (means > 1.2).mean())
        )


def test_score_differences_sum_to_the_comparison(first, second, table):
    scores = score_differences(*second, first[1])
    assert scores.index.equals(table.index[table["rutting"].notna()])
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
        elpd = sz.compare({"ii": second[1], "i": first[1]})["elpd_loo"]
    assert scores["elpd_diff"].sum() == pytest.approx(elpd["ii"] - elpd["i"])


def test_variogram_against_every_pair_and_the_matern_formula(second, table):
    variogram = road_variogram(*second, max_distance=200, bins=10)
    pairs = pd.DataFrame(
        (abs(a[0] - b[0]), (a[1] - b[1]) ** 2 / 2)
        for _, rows in table.dropna().groupby(["road", "year"])
        for a, b in combinations(rows[["position", "rutting"]].to_numpy(), 2)
    )
    expected = pairs[pairs[0] <= 200].groupby(0)[1].agg(["mean", "size"])
    np.testing.assert_allclose(variogram[["empirical", "pairs"]], expected)
    theory = TRUTH["sigma"] ** 2
    for name in ("field", "stress"):
        lag = np.sqrt(12) * variogram["distance"] / TRUTH[f"{name}_range"]
        theory = theory + TRUTH[f"{name}_sd"] ** 2 * (1 - (1 + lag) * np.exp(-lag))
    error = (variogram["upper"] - variogram["lower"]) / np.sqrt(200)  # four standard errors
    assert (abs(variogram["fitted"] - theory) < error).all()


def test_accidents_are_ranked_where_they_happened():
    factory, formula, table, keywords = cases.accidents()
    priors = {"field_range": 300, "field_sd": 1.5}
    fit = sampled(factory(formula, table, **keywords, priors=priors), draws=100, tune=50)
    ranked = rank_stretches(*fit, threshold=0.5, length=200)
    shares = table.groupby(table["position"] // 200 * 200)["accident"].mean()
    assert shares[ranked["start"].iloc[0]] == shares.max()
    assert road_variogram(*fit)["empirical"].between(0, 0.5).all()
    assert pictures.plot_stretches(*fit, threshold=0.5).get_xlabel() == "position"
    with pytest.raises(sz.InputError, match="no years"):
        road_forecast(*fit)


def test_pictures_show_the_tables(first, second):
    stress = pavement_stress(*second).query("road == 2")["mean"]
    drawn = pictures.plot_pavement_stress(*second, road=2).lines[1].get_ydata()
    assert np.isnan(drawn).sum() == 1  # the gap
    np.testing.assert_allclose(drawn[~np.isnan(drawn)], stress)
    total = score_differences(*second, first[1]).query("road == 1")["elpd_diff"].sum()
    running = pictures.plot_score_differences(*second, first[1]).lines[1].get_ydata()
    assert running[-1] == pytest.approx(total)
    assert pictures.plot_road_forecast(*first).get_title() == "Forecast for 2021, road 1"
    assert len(pictures.plot_road_variogram(*first, bins=5).lines[1].get_xdata()) == 5
    assert plot_range_and_sd(*first)[0].lines[0].get_ydata()[0] == pytest.approx(400)
    plt.close("all")


def test_mistakes_are_refused(first, second):
    for call, message in [
        (lambda: pavement_stress(*first), "Fit rutting_ii"),
        (lambda: range_and_sd(*second), "`nonstationary`"),
        (lambda: range_and_sd(*first, covariate="speed"), "'aadt'"),
        (lambda: rank_stretches(*first, threshold=1, length=0), "positive distance"),
        (lambda: rank_stretches(*first, threshold=1, year="2020"), "like those in the data"),
        (lambda: road_variogram(*first, max_distance=1), "Raise `max_distance`"),
        (lambda: pictures.plot_pavement_stress(*second, road=9), "road=9"),
    ]:
        with pytest.raises(sz.InputError, match=message):
            call()
