"""The report of every factory, and its map's numbers against those of `sz.outputs`."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import term_cases
from cases import fields
from every_case import CASES, fitted_case, quick_fit
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.text import Text
from reports import HOSTILE, districts, explored, numbers_in, report

import spatialzoo as sz
from spatialzoo.priors.terms import road
from spatialzoo.report.outlines import LINE, POINT, POLYGON
from spatialzoo.report.page import require_reportable

pytestmark = [
    pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning"),
    pytest.mark.usefixtures("unrendered"),
]
ROUNDED = {"rtol": 0.0051, "atol": 1e-4}
# What its places are, the kinds of shape on its map or else its strip's axis, and its steps.
SHOWN = {
    "accidents": ("segment", "position", 1),
    "barrier_field": ("site", {POINT, POLYGON}, 4),
    "coal_mining": ("time", "year", 1),
    "crash_frequency": ("site", {POINT}, 1),
    "disease_map": ("place", "places, from the highest estimate to the lowest", 1),
    "matern_field": ("site", {POINT, POLYGON}, 1),
    "rutting_i": ("segment", "position", 3),
    "rutting_ii": ("segment", "position", 3),
    "tunnel_damage": ("cell", "chainage", 4),
}


def shown(page):
    data = page.data
    drawn = set(data["map"]["kind"]) if data["map"] else data["strip"]["axis"]
    return data["noun"], drawn, len(data["steps"])


@pytest.mark.parametrize("name", CASES)
def test_every_factory_has_a_whole_report(name, tmp_path, monkeypatch):
    monkeypatch.setattr(road, "MOST_ROADS", 1)
    model, idata = fitted_case(name)
    page = report(tmp_path, model, idata)
    assert shown(page) == SHOWN[name]
    headings = ["What the fit says", "For the statistician", "Priors against posteriors", "Scores"]
    assert [text for text in page.texts if text in headings] == headings
    assert not any("Not drawn" in text for text in page.texts)
    for words in ("Uncertainty (", "Probability that the", "Residuals of", "(PIT)", "simulated"):
        assert any(key == "alt" and words in value for key, value in page.attributes), words
    label = sz.summary(idata).index[0]
    row = page.texts.index(label) + 1
    assert float(page.texts[row]) == pytest.approx(sz.summary(idata)["mean"].iloc[0], rel=0.006)
    assert all(x.startswith(("#", "data:")) for key, x in page.attributes if key in ("href", "src"))


def test_a_forecast_keeps_the_responses_units_and_has_its_rates_at_each_time():
    model, idata = districts()
    page = explored(model, idata, threshold=60, names="ward")
    means = sz.outputs.fitted(model, idata, threshold=60)
    risks = sz.outputs.relative_risks(model, idata)["mean"]
    assert page.data["steps"] == ["2018", "2019", "2020", "2021 (forecast)"]
    for step, year in enumerate([2018, 2019, 2020]):
        for k, response in enumerate(["cases", "a<b>"]):
            own = means.xs(response, level="response")[11 * step :][:11]
            for name in ("mean", "lower", "upper", "exceedance"):
                found = page.values(name, k, step)
                np.testing.assert_allclose(found.drop("d00"), own[name], **ROUNDED)
                assert np.isnan(found["d00"])
            own = risks.xs((year, response), level=["year", "response"]).iloc[1:]
            np.testing.assert_allclose(page.values("rate", k, step)[own.index], own, **ROUNDED)
    assert dict(zip(page.data["labels"], page.data["names"], strict=True))["d11"] == "Ward A"


def test_the_sentence_and_the_list_follow_from_the_draws(tmp_path):
    model, idata = fitted_case("disease_map")
    table = CASES["disease_map"]()[2]
    mu = sz.predict(model, idata)["predictions"]["mu"].values[0]
    draws = pd.DataFrame(mu / table["expected"].to_numpy(), columns=table["area"])
    above = pd.DataFrame({"p": (draws > 0.7).mean(), "mean": draws.mean()})
    above = above.sort_values(["p", "mean"], ascending=False)
    count, first = (above["p"] >= 0.95).sum(), above.index[0]
    assert 1 < count < 16
    page = report(tmp_path, model, idata, threshold=0.7)
    sentence = page.saying("stand out")
    assert f"ranked is area {first}," in sentence
    lower, upper = draws[first].quantile([0.025, 0.975])
    expected = [count, 16, 95, 0.7, int(first), above["mean"].iloc[0], 95, lower, upper]
    np.testing.assert_allclose(numbers_in(sentence)[:9], expected, **ROUNDED)
    listed = [text for text in page.texts if text in above.index and text[0] == "0"]
    assert listed == [label for label in above.index if label[0] == "0"]
    seen = table["cases"] / table["expected"]
    np.testing.assert_allclose(page.values("observed")[table["area"]], seen, **ROUNDED)

    sentence = report(tmp_path, model, idata, threshold=50).saying("stands out")
    assert sentence.startswith("No place stands out: none of the 16")
    assert sentence.endswith(f"at area {draws.mean().idxmax()}.")


def test_crash_sites_have_their_excess_and_lines():
    model, idata = fitted_case("crash_frequency")
    sites = sz.outputs.excess_crashes(model, idata)
    lines = [shapely.LineString([(k, 60), (k + 0.5, 60.2)]) for k in range(len(sites) - 1)]
    shapes = geopandas.GeoDataFrame({"site": sites.index[1:]}, geometry=lines, crs=4326)
    page = explored(model, idata, shapes=shapes)
    ranked = [page.data["labels"][k] for k in page.data["responses"][0]["order"][0]]
    assert ranked == list(sites.index.astype(str))
    for ours, theirs in {
        "mean": "excess",
        "exceedance": "p_excess",
        "observed": "observed",
    }.items():
        np.testing.assert_allclose(page.values(ours)[ranked], sites[theirs], **ROUNDED)
    assert set(page.data["map"]["kind"]) == {LINE, -1}
    assert page.saying("no shape for 1 of the sites")


def test_a_segment_that_was_not_surveyed_last_stays_on_the_list():
    factory, formula, table, keywords = CASES["rutting_ii"]()
    model = factory(formula, table[(table["road"] == "E6") | (table["year"] < 2020)], **keywords)
    idata = quick_fit(model)
    page = explored(model, idata, threshold=1.2)
    ranked = sz.outputs.rank_stretches(model, idata, threshold=1.2)
    labels = [f"{x.road}, position {x.start:g}" for x in ranked.itertuples()]
    assert sorted(page.data["labels"]) == sorted(labels)
    assert page.values("mean").notna().all()
    own = ranked["road"].eq("E6").to_numpy()
    np.testing.assert_allclose(page.values("mean")[labels][own], ranked["mean"][own], **ROUNDED)
    assert page.saying("No row for 2020 was given at 5 of the segments")


def test_a_surface_between_the_sites_is_the_prediction_there():
    model, idata = fitted_case("barrier_field")
    data = explored(model, idata).data
    drawn, sites = data["map"], len(data["labels"])
    anchors = np.reshape(drawn["anchors"], (-1, 2))
    known = np.array([numbers_in(label) for label in data["labels"]])
    scale = np.ptp(known[:, 0]) / np.ptp(anchors[:sites, 0])
    x, y = (known[0] + scale * (anchors[sites:] - anchors[0])).T
    assert not ((x > 2) & (x < 3) & (y < 3)).any()  # the peninsula
    rows = pd.DataFrame({"x": x, "y": y, "hour": 6})
    expected = sz.outputs.fitted(model, idata, rows)["mean"]
    np.testing.assert_allclose(
        data["responses"][0]["values"]["mean"][1][sites:], expected, atol=0.02
    )


def test_a_point_pattern_is_mapped_on_its_own_cells():
    factory, formula, table, keywords = fields.point_process()
    model = factory(formula, table, **keywords | {"cell_size": 0.5})
    page = explored(model, idata := quick_fit(model))
    assert shown(page) == ("cell", {POLYGON}, 1)
    assert page.values("observed").sum() / 4 == len(table)
    intensity = 4 * np.sort(sz.outputs.fitted(model, idata)["mean"])
    np.testing.assert_allclose(np.sort(page.values("mean")), intensity, **ROUNDED)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Matérn over time", ("site", {POINT, POLYGON}, 4)),
        ("walks of second order", ("time", "day", 1)),
        ("type IV", ("place", "places, from the highest estimate to the lowest", 4)),
    ],
)
def test_composed_models_are_placed_by_their_terms(name, expected):
    model = term_cases.model(name)
    assert shown(explored(model, quick_fit(model, 10))) == expected


@pytest.mark.parametrize(
    ("right", "exposure", "words", "level"),
    [
        ("1", "births", "Rate of “y” per unit of “births”", 0.02),
        ("offset(log(expected))", None, "Relative risk of “y”", 1),
        ("1", "km", "Ratio of “y” to “km”", 1),
        ("1", "expected_traffic", "Rate of “y” per unit of “expected_traffic”", 0.004),
        ("offset(log(births / 10))", None, "Rate of “y” per unit of exposure", 0.2),
    ],
)
def test_only_a_ratio_that_is_1_over_all_the_data_is_a_relative_risk(right, exposure, words, level):
    table = pd.DataFrame({"g": [1, 1, 2], "y": [1, 5, 6], "births": [100, 300, 200], "expected": 4})
    table = table.assign(km=[1, 3, 5], expected_traffic=1000)
    model = sz.models.compose(f"y ~ {right} + (1 | g)", table, family="poisson", exposure=exposure)
    page = explored(model, quick_fit(model, 10))
    (response,) = page.data["responses"]
    assert (response["layers"]["mean"]["title"], response["threshold"]) == (words, level)
    assert page.values("observed")["1"] == pytest.approx(1.5 if exposure == "km" else 0.75 * level)


def test_dates_censored_counts_and_a_model_with_no_terms():
    days = pd.date_range("2020-01-30", periods=6)
    table = pd.DataFrame({"day": days, "y": [0, 2, 7, 9, 3, 8]})
    options = {"family": "poisson", "terms": [sz.priors.RandomWalk("day")]}
    model = sz.models.compose("y | censored(1, 4) ~ 1", table, **options)
    observed = explored(model, quick_fit(model, 10)).values("observed").dropna()
    assert observed.to_dict() == {
        "2020-01-30": 0,
        "2020-02-01": 7,
        "2020-02-02": 9,
        "2020-02-04": 8,
    }
    model = sz.models.compose("y ~ 1", table)
    assert explored(model, quick_fit(model, 10)).values("observed")["3"] == 9


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": {"deaths": 1}}, "dict of numbers for any of 'cases'"),
        ({"threshold": np.nan}, "must be a number"),
        ({"names": "town"}, "column 'town'"),
        ({"basemap": "http://127.0.0.1/tiles.png"}, "address of a server's tiles"),
        ({"basemap": "http://127.0.0.1; script-src */{z}/{x}/{y}"}, "address of a server's tiles"),
        ({"basemap": "http://127.0.0.1/{z}/{x}/{y}.png"}, "known CRS"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, words):
    with pytest.raises(sz.InputError, match=words):
        require_reportable(fitted_case("disease_map")[0], **options)


def test_hostile_names_stay_text_in_pictures(tmp_path, monkeypatch):
    table = CASES["coal_mining"]()[2].set_axis(["$\\t{$<b>", "$\\y{$<i>"], axis="columns")
    table[HOSTILE] = [f"{HOSTILE}{k % 4}" for k in range(len(table))]
    terms = [sz.priors.Series("$\\t{$<b>"), sz.priors.IID(HOSTILE, "site")]
    model = sz.models.compose("`$\\y{$<i>` ~ 1", table, terms=terms, family="poisson")
    labels = []
    monkeypatch.setattr(Figure, "savefig", lambda x, *_, **__: labels.extend(x.findobj(Text)))
    sz.write_report(model, quick_fit(model), tmp_path / "report.html")
    users = [text for label in labels if "<" in (text := label.get_text())]
    assert len(users) > 4
    assert not any(map(cbook.is_math_text, users))


def test_a_term_with_no_layout_adds_its_own_list_and_a_comparison_is_shown(tmp_path):
    class Unplaced(sz.priors.IID):
        def layout(self, context):
            return sz.priors.Layout()

        def ranking(self, context):
            table = pd.DataFrame({"crew": ["night shift"]})
            return sz.priors.Ranking("Crews to visit", "By need.", lambda model, idata: table)

    table = pd.DataFrame({"g": [1, 1, 2, 2, 3], "y": [1, 5, 6, 2, 0]})
    model = sz.models.compose("y ~ 1", table, terms=[Unplaced("g")], family="poisson")
    idata = quick_fit(model)
    page = report(tmp_path, model, idata, comparison=sz.compare({"ours": idata, "rival": idata}))
    assert {"Crews to visit", "night shift", "rival"} <= set(page.texts)


def test_a_report_is_not_overwritten(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(sz.InputError, match="exists already"):
        sz.write_report(*fitted_case("disease_map"), tmp_path / "report.html")
