"""The order of a table's rows, its index and the case of its headers change no result."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import areas, roads, series
from drawn import assert_same, comparable, contents
from every_case import CASES, fitted_case, quick_fit
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.labelling import plain_labels
from spatialzoo.report import page

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
out, plots = sz.outputs, sz.plots


def lanes():
    """Two lanes, of which the right wears faster, and some segments that were read twice."""
    factory, _, table, keywords = roads.rutting_ii()
    right = table.assign(lane="right", rutting=table["rutting"].to_numpy()[::-1] + 5)
    table = pd.concat([table.assign(lane="left"), right], ignore_index=True)
    again = table.iloc[2::9].assign(rutting=lambda rows: rows["rutting"] + 0.2)
    return factory, "rutting ~ lane", pd.concat([table, again], ignore_index=True), keywords


def inspected_twice():
    factory, formula, table, keywords = areas.tunnel_damage()
    errors = np.random.default_rng(1).normal(0, 0.01, (2, len(table)))
    errors[:, ::4] = 0  # so that some rows are repeated exactly
    again = table.assign(rock=table["rock"] + errors[0], water=table["water"] + errors[1])
    return factory, formula, pd.concat([table, again], ignore_index=True), keywords


def two_mines():
    factory, _, table, keywords = series.coal_mining()
    deep = table.assign(mine="deep", count=table["count"].to_numpy()[::-1] * 3)
    table = pd.concat([table.assign(mine="open"), deep], ignore_index=True)
    return factory, "count ~ mine", table, keywords


def prior_picture(model, _):
    return plots.plot_prior_predictive(model, draws=5)


ALL = CASES | {each.__name__: each for each in (lanes, inspected_twice, two_mines)}
INDEXES = {
    "kept": lambda table: table,
    "reset": lambda table: table.reset_index(drop=True),
    "text": lambda table: table.set_axis([f"r{k}" for k in range(len(table))]).rename_axis("row"),
    "repeated": lambda table: table.set_axis(np.arange(len(table)) % 3),
    **{
        f"named like column {k}": lambda table, k=k: table.rename_axis(
            table.columns[k % table.shape[1]]
        )
        for k in range(4)
    },
    "every column, reversed": lambda table: table.set_axis(pd.MultiIndex.from_frame(table[::-1])),
}
GRID = {"cells": 6}
ALONG_ROADS = [partial(out.rank_stretches, threshold=1, length=50), out.road_variogram]
FORECASTS = [*ALONG_ROADS, out.road_forecast]
SURFACES = [partial(out.predict_grid, **GRID), partial(out.field_correlation, point=(1, 1), **GRID)]
OUTPUTS = {
    "accidents": [*ALONG_ROADS, plots.plot_posterior_predictive],
    "barrier_field": [partial(out.predict_grid, of="field", **GRID), SURFACES[1]],
    "coal_mining": [plots.plot_posterior_predictive],
    "crash_frequency": [out.excess_crashes, out.fitted_covariogram],
    "disease_map": [
        out.relative_risks,
        prior_picture,
        plots.plot_prior_and_posterior,
    ],
    "matern_field": [
        *SURFACES,
        out.field_sd_sensitivity,
        partial(plots.plot_exceedance, threshold=2, **GRID),
        partial(plots.plot_correlation, point=(1, 1), **GRID),
    ],
    "rutting_i": [*FORECASTS, out.range_and_sd, plots.plot_road_variogram],
    "rutting_ii": [*FORECASTS, out.pavement_stress],
    "tunnel_damage": [out.damage_forecast, out.inspection_list, plots.plot_posterior_predictive],
    "lanes": [
        *FORECASTS,
        out.pavement_stress,
        plots.plot_road_forecast,
        partial(out.rank_stretches, threshold=3, by="lane"),
        lambda model, idata: plots.plot_score_differences(model, idata, idata),
    ],
    "inspected_twice": [out.damage_forecast],
    "two_mines": [plots.plot_series],
}


def only_quickly(*names):
    """Every case, with all but these left to the long tests."""
    return [pytest.param(name, marks=[pytest.mark.long] * (name not in names)) for name in ALL]


@cache
def fit(name):
    if name in CASES:
        return fitted_case(name)
    factory, formula, table, keywords = ALL[name]()
    model = factory(formula, table, **keywords)
    return model, quick_fit(model)


def rearranged(name, seed, index, respell):
    """The model of the changed table, the same draws for it, and where each row came from."""
    factory, formula, table, keywords = ALL[name]()
    rows, (first, idata) = np.random.default_rng(seed).permutation(len(table)), fit(name)
    table = INDEXES[index](table.iloc[rows].rename(columns=respell))
    model = factory(formula, table, **keywords)
    seen, width = composed_of(model).observations, composed_of(model).y.shape[1]
    cells = rows[seen.cells // width] * width + seen.response
    source = np.searchsorted(composed_of(first).observations.cells, cells)
    groups = {"/": xr.Dataset(attrs=idata.attrs)}
    for group, node in idata.children.items():
        groups[group] = node.to_dataset()
        if "obs" in node.dims:
            groups[group] = (
                groups[group].isel(obs=source).assign_coords(obs=plain_labels(seen.labels))
            )
    return model, xr.DataTree.from_dict(groups), rows


def results(name, model, idata, rows):
    def by_row(table):
        back = rows.argsort()
        return table.to_numpy().reshape(len(rows), -1)[back]

    found = {
        "fitted": by_row(out.fitted(model, idata, threshold=1)),
        "components": by_row(out.components(model, idata)),
        "rmse": out.rmse(model, idata),
        "prior_summary": out.prior_summary(model),
    }
    for k, output in enumerate(OUTPUTS[name]):
        found[f"{k}: {output}"] = comparable(output(model, idata))
    return found


@cache
def first_results(name):
    model, idata = fit(name)
    return results(name, model, idata, np.arange(len(composed_of(model).y)))


def check_results(name, *change):
    found = results(name, *rearranged(name, *change))
    for key, expected in first_results(name).items():
        assert_same(found[key], expected, key)


CHANGES = {
    "seed": st.integers(1, 10**6),
    "index": st.sampled_from(list(INDEXES)),
    "respell": st.sampled_from([str.upper, str.title, str]),
}
UNSHRUNK = [Phase.explicit, Phase.generate]


@pytest.mark.parametrize("name", only_quickly(*ALL.keys() - {"rutting_ii", "tunnel_damage"}))
def test_no_output_or_plot_changes(name):
    check_results(name, 2, "every column, reversed", str.title)


@pytest.mark.long
@pytest.mark.parametrize("name", ALL)
@settings(max_examples=6, phases=UNSHRUNK)
@given(**CHANGES)
def test_no_output_or_plot_changes_in_many_more_tables(name, seed, index, respell):
    check_results(name, seed, index, respell)


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=2, phases=UNSHRUNK)
@given(**CHANGES)
def test_the_model_is_the_same(name, seed, index, respell):
    model, _, rows = rearranged(name, seed, index, respell)
    ours, first = composed_of(model), composed_of(fit(name)[0])
    np.testing.assert_array_equal(ours.y, first.y[rows])
    theta = first.parameters.start() + 0.2
    (values, log_prior), expected = (
        ours.parameters.from_free(theta),
        first.parameters.from_free(theta),
    )
    assert log_prior == pytest.approx(expected[1])
    for field, other in zip(ours.fields, first.fields, strict=True):
        weights = field.projector(ours.recipe.data) - other.projector(first.recipe.data)[rows]
        assert abs(weights).max() < 1e-9
        x = np.random.default_rng(seed).normal(size=field.size)
        product = field.precision(values).matrix @ x
        np.testing.assert_allclose(product, other.precision(expected[0]).matrix @ x, rtol=1e-6)


@pytest.mark.parametrize("name", only_quickly("disease_map", "two_mines"))
def test_the_report_is_the_same(name, tmp_path, monkeypatch):
    def written(model, idata):
        drawn = []

        monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: drawn.append(contents(self)))
        page.write_report(model, idata, tmp_path / "report.html", overwrite=True)
        lines = (tmp_path / "report.html").read_text("utf-8").splitlines()
        # Advice may list the rows that it names in the table's order.
        words = (
            sorted(line.replace(",", "").split()) if '"bad"' in line else line for line in lines
        )
        return [*words, drawn]

    # The rows keep their labels, since the checks name rows by them.
    model, idata, _ = rearranged(name, 1, "named like column 0", str.upper)
    assert_same(written(model, idata), written(*fit(name)), name)


@pytest.mark.parametrize("name", ALL)
def test_every_output_refuses_the_fit_of_other_responses(name):
    model, idata = fit(name)
    other = idata.copy()
    other["observed_data"] = idata["observed_data"].to_dataset() + 1
    for output in [out.fitted, out.components, out.rmse, *OUTPUTS[name]]:
        if output is not prior_picture:
            with pytest.raises(sz.InputError, match="other responses"):
                output(model, other)


def test_each_lane_has_its_own_forecast_and_rank():
    model, idata = fit("lanes")
    data = composed_of(model).recipe.data
    newest = data.query("year == 2020").drop_duplicates(["road", "position", "lane"])
    newest = newest.assign(mean=out.fitted(model, idata, newest)["mean"].to_numpy())
    expected = newest.groupby(["road", "lane"])["mean"].mean()

    apart = out.rank_stretches(model, idata, threshold=4, length=1000, by="lane")
    apart = apart.set_index(["road", "lane"]).sort_index()
    np.testing.assert_allclose(apart["mean"], expected)
    assert apart["exceedance"].tolist() == [0, 1, 0, 1]
    with pytest.warns(sz.SpatialzooWarning, match="differ in 'lane'.*by="):
        pooled = out.rank_stretches(model, idata, threshold=4, length=1000).sort_values("road")
    np.testing.assert_allclose(pooled["mean"], expected.groupby("road").mean())
    assert pooled["segments"].tolist() == [5, 7]

    forecast = out.road_forecast(model, idata).groupby("lane")["mean"]
    assert forecast.size().tolist() == [12, 12]
    assert forecast.min()["right"] > forecast.max()["left"]


def test_a_held_out_reading_is_found_beside_one_that_the_fit_saw():
    factory, formula, table, keywords = inspected_twice()
    hidden = table["rock"].dropna().index[[0, -1]]
    model = factory(formula, table.assign(rock=table["rock"].drop(hidden)), **keywords)
    check = out.held_out_check(model, quick_fit(model), table[::-1])
    assert sorted(check["observed"]) == sorted(table.loc[hidden, "rock"])


def test_a_held_hyperparameter_is_drawn_as_a_line():
    model, idata = fit("coal_mining")
    ax = plots.plot_prior_and_posterior(model, idata).axes[0]
    assert ax.lines[0].get_xdata()[0] == idata["posterior"][ax.get_xlabel()][0, 0]
    assert np.ptp(ax.lines[1].get_xdata()) > 0


def test_dates_give_the_forecast_that_years_give():
    factory, formula, table, keywords = areas.tunnel_damage()
    dated = factory(formula, table.assign(year=table["year"].astype(str) + "-06-30"), **keywords)
    found = out.damage_forecast(dated, quick_fit(dated))
    assert_same(found, out.damage_forecast(*fit("tunnel_damage")), "forecast")


def test_a_report_says_why_it_has_no_forecast(tmp_path):
    factory, _, table, keywords = areas.tunnel_damage()
    model = factory("rock ~ C(year)", table, **keywords)
    sz.write_report(model, quick_fit(model), tmp_path / "report.html")
    assert "There is no forecast, because" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", only_quickly("disease_map", "crash_frequency"))
def test_one_selected_chain_serves_as_a_fit(name):
    model, idata = fit(name)
    found = results(name, model, idata.sel(chain=0), np.arange(len(composed_of(model).y)))
    for key, expected in first_results(name).items():
        assert_same(found[key], expected, key)


def test_a_table_with_shapes_can_be_predicted():
    counties = sz.examples.north_carolina_sids()
    model = sz.models.disease_map("deaths_1974 ~ 1", counties, graph=counties, area="county")
    idata = sz.sample(model, method="laplace", hold_at_mode=True, draws=2, chains=1, cores=1)
    draws = idata["posterior"]
    mu = np.exp(draws["beta"].values + draws["field"].sel(county=counties["county"].values).values)
    np.testing.assert_allclose(sz.predict(model, idata, counties)["predictions"]["mu"], mu)
