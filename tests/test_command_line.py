"""The `spatialzoo` command, from files to results."""

import csv
import inspect
import io
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
from every_case import CASES, fitted_case
from hypothesis import given
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.cli import in_flags, main
from spatialzoo.cli.signatures import factories
from spatialzoo.cli.spreadsheets import safe_csv
from spatialzoo.models.pymc_model import latent_of

QUICK = ["--method", "laplace", "--hold-at-mode", "--chains", "1", "--cores", "1"]
QUICK += ["--draws", "30", "--seed", "1"]
COAL = ["fit", "coal_mining", "count ~ 1", "data.csv", "--time", "year"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CASES["coal_mining"]()[2].to_csv("data.csv", index=False)


def as_options(name, value):
    if name == "graph":
        value.edges().to_csv("edges.csv", index=False)
        pd.Series(value.labels, name="id").to_csv("ids.csv", index=False)
        return ["--graph", "edges.csv", "--labels", "ids.csv"]
    if name == "mesh":
        np.savez("mesh.npz", vertices=value.vertices, triangles=value.triangles, crs=value.crs)
        return ["--mesh", "mesh.npz"]
    if name == "domain":
        geopandas.GeoSeries([value]).to_file("water.gpkg")
        return ["--domain", "water.gpkg", "--crs", "planar"]
    return [f"--{name}", *map(str, value if isinstance(value, tuple) else [value])]


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", CASES)
def test_fit_and_predict_agree_with_python(name, capsys, monkeypatch):
    # The command's model gets the draws of Python's, and must make the same of them.
    monkeypatch.setattr(sz, "sample", lambda *_, **__: fitted_case(name)[1])
    _, formula, table, keywords = CASES[name]()
    table.to_csv("data.csv", index=False)
    options = [word for pair in keywords.items() for word in as_options(*pair)]
    assert main(["fit", name, formula, "data.csv", *options, *QUICK]) == 0
    assert "beta[Intercept" in capsys.readouterr().out
    assert main(["predict", "fit.nc", "data.csv"]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    expected = sz.outputs.fitted(*fitted_case(name))
    np.testing.assert_allclose(predicted["mean"], expected["mean"], rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_options_are_the_factorys_own(name, capsys):
    parameters = inspect.signature(getattr(sz.models, name)).parameters
    assert [each.name for each in factories()[name].keywords] == list(parameters)[2:]
    assert all(each.help for each in factories()[name].keywords)
    with pytest.raises(SystemExit, match="0"):
        main(["fit", name, "--help"])
    shown = capsys.readouterr().out
    assert all(f"--{key.replace('_', '-')}" in shown for key in list(parameters)[2:])


def test_list_imports_nothing_heavy():
    code = "import sys, spatialzoo.cli as c; c.main(['list']); print('pandas' in sys.modules)"
    shown = subprocess.check_output([sys.executable, "-c", code], encoding="utf-8")
    assert all(name in shown for name in CASES)
    assert shown.endswith("False\n")


def test_priors_comparison_and_report(capsys):
    priors = ["--prior", "field_sd=Gamma(2, 4)", "--prior", "field_range=6"]
    assert main([*COAL, *QUICK, *priors]) == 0
    assert sz.load("fit.nc")[1]["posterior"].sizes["draw"] == 30
    parameters = latent_of(sz.load("fit.nc")[0]).parameters
    assert (parameters.free[0].prior.arguments, parameters.fixed) == ((2, 4), {"field_range": 6})
    sz.save(*fitted_case("coal_mining"), "other.nc")
    assert main(["compare", "fit.nc", "other.nc", "-o", "scores.csv"]) == 0
    assert set(sz.read_table("scores.csv")["fit"]) == {"fit.nc", "other.nc"}
    assert main(["report", "fit.nc"]) == 0
    assert "Fixed at 6" in Path("fit.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*COAL[:-1], "yaer"], "Did you mean 'year'"),
        ([*COAL[:3], "absent.csv", *COAL[4:]], "absent.csv"),
        ([*COAL, "--field", "cra"], "--field 'cra' is not known"),
        ([*COAL, "--prior", "field_sd=print(1)"], "cannot be read"),
        ([*COAL, "--draws", "0"], "--draws 0 must be"),
        ([*COAL, "-o", "old.nc"], "pass --overwrite"),
        ([*COAL, "-o", "data.csv", "--overwrite"], "named twice"),
        ([*COAL, "-o", "absent/fit.nc"], "folder absent is missing"),
        (["predict", "old.nc"], "old.nc is damaged"),
        (["report", "absent.nc"], "no file absent.nc"),
    ],
)
def test_a_mistake_gets_one_line_and_code_2(arguments, message, capsys):
    Path("old.nc").write_text("old")
    assert main(arguments) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("Error: ")
    assert message in last


@pytest.mark.filterwarnings("default")
def test_warnings_are_plain_and_an_interrupt_is_130(capsys, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    Path("data.csv").write_bytes(
        "year,count,sted\n1,2,Tromsø\n2,0,Bodø\n3,1,Bodø\n".encode("cp1252")
    )
    monkeypatch.setattr(sz, "sample", interrupted)
    assert main(COAL) == 130
    first = capsys.readouterr().err.splitlines()[0]
    assert first.startswith("Warning: ")
    assert "--encoding" in first


def test_messages_name_options_and_leave_other_text():
    flags = {"decimal": "--decimal", "dayfirst": "--dayfirst", "text": "--text"}
    message = in_flags("Pass decimal=\",\", dayfirst=False or text=['id'], not sd=2.", flags)
    assert message == "Pass --decimal \",\", --no-dayfirst or --text 'id', not sd=2."


@given(st.text('=+-@;,\t\r\n "a1', min_size=1))
def test_no_text_in_a_csv_can_start_a_formula(text):
    table = pd.DataFrame({text: [text], "kind": pd.Categorical([text]), "number": [-1.5]})
    rows = list(csv.reader(io.StringIO(safe_csv(table), newline="")))
    assert rows[1].pop() == "-1.5"
    assert rows[1][0].replace("'", "") == text
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in rows for cell in row)
