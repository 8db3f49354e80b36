"""Headers as people type them, and what a formula may hold."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from every_case import CASES, fitted_case

import spatialzoo as sz
from spatialzoo.columns import column
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_v1 import design_as_fitted
from spatialzoo.composition.pymc_model import composed_of

TABLE = pd.DataFrame({"Antall døde": [1, 0, 4], "Año": [1.0, 2, 4], "road width": [3.0, 9, 5]})


@pytest.mark.parametrize("name", CASES)
def test_a_header_in_capitals_with_stray_spaces_gives_the_same_model(name):
    factory, formula, table, keywords = CASES[name]()
    shouted = table.rename(columns=lambda name: f" {name.upper()} ")
    (clean, idata), model = fitted_case(name), factory(formula, shouted, **keywords)
    np.testing.assert_array_equal(composed_of(model).y, composed_of(clean).y)
    expected = sz.outputs.fitted(clean, idata)
    pd.testing.assert_frame_equal(sz.outputs.fitted(model, idata), expected)
    pd.testing.assert_frame_equal(sz.outputs.fitted(clean, idata, shouted), expected)


def test_an_exact_name_wins_and_a_doubtful_one_is_refused():
    table = pd.DataFrame({"Year": [1], "YEAR": [2]})
    assert column(table, "YEAR").item() == 2
    with pytest.raises(sz.InputError, match="any of the columns 'Year', 'YEAR'"):
        column(table, "year")


@pytest.mark.parametrize("form", ["NFC", "NFD"])
@pytest.mark.parametrize(
    "formula",
    [
        "`Antall døde` ~ `Año` + log(`road width`)",
        "Antall døde ~ Año + log(road width)",
        "antall DØDE ~ I(año) + log(Road Width)",
    ],
)
def test_spaces_and_accents_in_formulas(formula, form):
    design = Design(unicodedata.normalize(form, formula), TABLE)
    np.testing.assert_allclose(design.matrix(TABLE)[:, 1:].T, [[1, 2, 4], np.log([3, 9, 5])])
    assert design.response_table(TABLE).iloc[:, 0].tolist() == [1, 0, 4]


@pytest.mark.parametrize(
    "term",
    [
        "I(open('ran', 'w').write('x') + x)",
        """I(where(x > 0, "`", open('ran', 'w').write("`")))""",
        """C(x, Treatment("+str(open('ran','w'))+"))""",
        "center(x, _state=x)",
        "I(x.to_csv('ran'))",
        "I([open('ran', 'w') for _ in x])",
        "log(``)",
    ],
)
@pytest.mark.parametrize("reading", [Design, design_as_fitted])
def test_a_formula_runs_nothing_else(term, reading, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sz.InputError, match=r"not allowed|cannot be read|not among"):
        reading(f"y ~ {term}", pd.DataFrame({"y": [1, 2], "x": [3, 5]}))
    assert not Path("ran").exists()


@pytest.mark.parametrize("plain", [False, True])
def test_dates_as_covariates_are_refused_with_a_remedy(plain):
    days = pd.date_range("2020-01-01", periods=5)
    table = pd.DataFrame({"day": days.date if plain else days, "count": [1, 0, 2, 3, 1]})
    with pytest.raises(sz.InputError, match=r"'day' holds dates.*YEAR"):
        sz.models.compose("count ~ day", table)


def test_text_columns_are_named_in_any_case(tmp_path):
    (tmp_path / "t.csv").write_text("ID,y\n1.10,2\n1.1,3\n")
    assert sz.read_table(tmp_path / "t.csv", text=["id"])["ID"].tolist() == ["1.10", "1.1"]
