"""`rank` and the report give one list, and a threshold means what it meant in the release."""

import numpy as np
import pandas as pd
import pytest
from every_case import CASES, fitted_case, quick_fit
from matplotlib.figure import Figure
from reports import districts, explored, report

import spatialzoo as sz
from spatialzoo.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
ROUNDED = {"rtol": 0.0051, "atol": 1e-4}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ranked(fit, *words):
    sz.save(*fit, "fit.nc", overwrite=True)
    assert main(["rank", "fit.nc", *words, "-o", "list.csv", "--overwrite"]) == 0
    return pd.read_csv("list.csv", dtype={"area": str})


def listed(page, name, response=0):
    """A column of the report's list, in its order."""
    order = page.data["responses"][response]["order"][-1]
    return page.values(name, response).iloc[order]


def by_population():
    factory, formula, table, keywords = CASES["disease_map"]()
    model = factory(formula, table.assign(expected=1000 * table["expected"]), **keywords)
    return model, quick_fit(model)


@pytest.mark.parametrize(
    ("name", "threshold", "mean"),
    [
        ("population", None, "mean"),
        ("disease_map", 0.9, "mean"),
        ("crash_frequency", 0.5, "excess"),
        ("rutting_ii", None, "mean"),
        ("accidents", None, "mean"),
        ("matern_field", None, "mean"),
        ("barrier_field", 2, "mean"),
        ("coal_mining", 1, "mean"),
    ],
)
def test_the_two_lists_agree(name, threshold, mean):
    fit = by_population() if name == "population" else fitted_case(name)
    found = ranked(fit, *([] if threshold is None else ["--threshold", str(threshold)]))
    page = explored(*fit, threshold=threshold)
    assert set(found["threshold"]) == {page.data["responses"][0]["threshold"]}
    assert np.ptp(found["exceedance"]) > 0
    np.testing.assert_allclose(found[mean], listed(page, "mean"), **ROUNDED)
    np.testing.assert_allclose(found["exceedance"], listed(page, "exceedance"), atol=1e-4)


def test_a_rate_is_not_called_a_risk_whatever_its_exposure_is_called(capsys):
    ranked(by_population())
    said = capsys.readouterr().out
    assert "by the rate of “cases” per unit of “expected”" in said
    assert "risk" not in said


def test_a_forecast_has_one_list_for_all_responses_and_one_for_each(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Figure, "savefig", lambda _, file, **__: file.write(b"picture"))
    fit = districts()
    expected = sz.outputs.inspection_list(*fit, threshold=90)
    found = ranked(fit, "--threshold", "90")
    assert found["id"].tolist() == expected.index.tolist()
    np.testing.assert_allclose(found["chance"], expected["chance"])

    page = report(tmp_path, *fit, threshold=90)
    after = page.texts[page.texts.index("Cells to inspect") :]
    assert [x for x in after if x in expected.index][: len(found)] == found["id"].tolist()
    assert f"begins with id {expected.index[0]}." in page.saying("taken together")
    own = ranked(fit, "--threshold", "90", "--response", "a<b>")
    assert own["id"].tolist() == listed(page, "mean", 1).index.tolist()
    assert "leaves out 1 of the areas" in capsys.readouterr().out
    assert main(["rank", "fit.nc", "--response", "deaths"]) == 2
    assert "from 'cases', 'a<b>'" in capsys.readouterr().err


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_along_a_road_the_threshold_is_in_the_responses_units(family):
    table = pd.DataFrame({"at": 20.0 * np.arange(12), "n": [10, 40, 25] * 4})
    table["y"] = [1, 9, 4, 2, 12, 6, 3, 7, 5, 0, 8, 6]
    terms = [sz.priors.RoadMatern("at")]
    model = sz.models.compose("y ~ 1", table, terms=terms, family=family, exposure="n")
    idata = quick_fit(model)
    mu = sz.predict(model, idata)["predictions"]["mu"].values[0]
    page = explored(model, idata, threshold=5)
    assert page.data["responses"][0]["layers"]["mean"]["title"] == "Mean of “y”"
    assert np.ptp((mu > 5).mean(axis=0)) > 0.9
    np.testing.assert_allclose(page.values("exceedance"), (mu > 5).mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(page.values("rate"), mu.mean(axis=0) / table["n"], **ROUNDED)
