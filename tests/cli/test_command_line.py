"""The `spatialzoo` command, from files to results."""

import csv
import inspect
import io
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import xarray as xr
from every_case import CASES, fitted_case
from hypothesis import given
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.cli import main
from spatialzoo.cli.signatures import factories
from spatialzoo.cli.spreadsheets import safe_csv, write_table
from spatialzoo.composition.pymc_model import composed_of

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
    idata = fitted_case(name)[1]
    monkeypatch.setattr(sz, "sample", lambda *_, **__: idata)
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
    parameters = composed_of(sz.load("fit.nc")[0]).parameters
    assert (parameters.free[0].prior.arguments, parameters.fixed) == ((2, 4), {"field_range": 6})
    sz.save(*fitted_case("coal_mining"), "other.nc")
    assert main(["compare", "fit.nc", "other.nc", "-o", "scores.csv"]) == 0
    assert set(sz.read_table("scores.csv")["fit"]) == {"fit.nc", "other.nc"}
    assert main([*COAL, *QUICK, "--log-likelihood", "none", "-o", "bare.nc"]) == 0
    assert main(["compare", "fit.nc", "bare.nc"]) == 2
    assert (
        "'bare.nc' cannot be scored. Fit again without --log-likelihood none."
        in capsys.readouterr().err
    )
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
        ([*COAL, "-o", "fit.csv"], "cannot be written as .csv"),
        ([*COAL, "--report", "fit.pdf"], "End its name with .html"),
        ([*COAL, "-o", "x" * 300], "cannot be written"),
        ([*COAL, "--layer", "a"], "not a map, so it has no layers. Leave out --layer."),
        (["predict", "old.nc", "-o", "out.shp"], "End its name with .csv or"),
        (["predict", "data.csv", "old.nc"], "data.csv is not a saved fit"),
        (["demo", "--output", "old.nc"], "Give a folder as --output"),
        (["report", "absent.nc"], "no file absent.nc"),
    ],
)
def test_a_mistake_gets_one_line_and_code_2(arguments, message, capsys):
    Path("old.nc").write_text("old")
    assert main(arguments) == 2
    (line,) = [x for x in capsys.readouterr().err.splitlines() if not x.startswith("Fitting")]
    assert line.startswith("Error: ")
    assert message in line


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*COAL, "--draw", "5"], "no option --draw, but there is --draws"),
        ([*COAL[:2], "count", "~", "1", *COAL[4:]], "Put a formula in quotes"),
        ([*COAL, "--threshold", "nan"], "'nan' must be a number"),
        (COAL[:4], "required: --time"),
        ([], "required: COMMAND"),
    ],
)
def test_a_mistake_in_the_words_gets_one_line_too(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def run_and_keep_model(arguments, monkeypatch):
    """The model that `fit` would sample."""
    models = []

    def keep(model, **_):
        models.append(model)
        raise KeyboardInterrupt

    monkeypatch.setattr(sz, "sample", keep)
    assert main(arguments) == 130
    return composed_of(models[0])


def zones(gap=0.0):
    """Six squares in a row, the last of which lies `gap` away from the rest."""
    boxes = [shapely.box(k + gap * (k == 5), 0, k + 1, 1) for k in range(6)]
    table = {"zone": list("abcdef"), "y": [3, 9, 4, 6, 8, 5]}
    return geopandas.GeoDataFrame(table, geometry=boxes, crs=25832)


def test_each_map_has_its_own_layer_option(capsys, monkeypatch):
    zones()[:4].to_file("m.gpkg", layer="old")
    zones().to_file("m.gpkg", layer="new")
    words = ["fit", "disease_map", "y ~ 1", "m.gpkg", "--area", "zone", "--graph", "m.gpkg"]
    words += ["--shapes", "m.gpkg", "--report", "r.html"]
    for flag in ("--layer", "--shapes-layer", "--graph-layer"):
        assert main(words) == 2
        assert capsys.readouterr().err.endswith(f"2 layers ('old', 'new'). Pass {flag}.\n")
        words += [flag, "new"]
    assert len(run_and_keep_model(words, monkeypatch).observations) == 6
    zones().assign(zone=list("uvwxyz")).to_file("m.gpkg", layer="elsewhere")
    assert main([*words, "--shapes-layer", "elsewhere"]) == 2  # refused, and so not sampled


@pytest.mark.filterwarnings("default")
def test_islands_are_named_and_snap_closes_gaps(capsys, monkeypatch):
    zones(gap=1e-4).to_parquet("m.parquet")
    words = ["fit", "disease_map", "y ~ 1", "m.parquet", "--area", "zone", "--graph", "m.parquet"]
    run_and_keep_model(words, monkeypatch)
    said = capsys.readouterr().err
    assert "no neighbours in the graph: 'f'" in said
    assert "as --snap." in said
    composed = run_and_keep_model([*words, "--snap", "0.01"], monkeypatch)
    assert len(composed.recipe.terms[0].graph.edges()) == 5
    assert "'f'" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.xlsx", partial(pd.read_excel, engine="openpyxl", dtype={"id": str})),
        ("out.PARQUET", pd.read_parquet),
        ("out.tsv", partial(pd.read_csv, sep="\t", dtype={"id": str})),
        ("out.txt", partial(pd.read_csv, dtype={"id": str})),
    ],
)
def test_predict_writes_the_format_that_the_name_says(name, read):
    sz.save(*fitted_case("coal_mining"), "fit.nc")
    new = pd.DataFrame({"year": [1905, 1901], "id": ["0301", "Łódź"]})
    new.to_csv("new.csv", index=False)
    assert main(["predict", "fit.nc", "new.csv", "-o", name]) == 0
    expected = sz.outputs.fitted(*fitted_case("coal_mining"), new)
    assert read(name)["id"].tolist() == ["0301", "Łódź"]
    np.testing.assert_allclose(read(name)["mean"], expected["mean"], rtol=1e-12)


def test_awkward_cells_reach_a_workbook_and_parquet_unchanged():
    table = zones()[:2].assign(
        text=["=1+1", "bell\a"],
        id=[2**60 + 1, 7],
        mixed=[1, "a"],
        when=pd.to_datetime(["2024-01-31", None], utc=True),
    )
    write_table(pd.DataFrame(table), Path("t.xlsx"), False)
    sheet = openpyxl.load_workbook("t.xlsx").active
    first = {head.value: cell for head, cell, _ in sheet.columns}
    assert (first["text"].value, first["text"].data_type) == ("=1+1", "s")
    assert first["id"].value == str(2**60 + 1)
    assert shapely.from_wkt(first["geometry"].value).equals(table.geometry[0])
    write_table(pd.DataFrame(table), Path("t.parquet"), False)
    again = geopandas.read_parquet("t.parquet")
    assert (again.crs, again["mixed"].tolist()) == (table.crs, ["1", "a"])
    assert again.geom_equals(table).all()


def test_redirected_results_are_utf_8_under_a_windows_code_page(monkeypatch):
    sz.save(*fitted_case("coal_mining"), "fit.nc")
    Path("new.csv").write_text("year,town\n1905,Łódź\n", "utf-8")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["predict", "fit.nc", "new.csv"]) == 0
    assert "Łódź" in sys.stdout.buffer.getvalue().decode("utf-8")
    assert main(["predict", "Łódź.nc"]) == 2
    assert "There is no file \\u0141ód" in sys.stderr.buffer.getvalue().decode("cp1252")


@pytest.mark.parametrize("name", CASES)
def test_the_order_of_rows_and_the_case_of_names_change_nothing(name):
    _, formula, table, keywords = CASES[name]()
    rng = np.random.default_rng(13)
    order = rng.permutation(len(table))
    names = ["".join(rng.choice([c, c.upper()]) for c in column) for column in table.columns]
    table.iloc[order].set_axis(names, axis="columns").to_csv("data.csv", index=False)
    options = [word for pair in keywords.items() for word in as_options(*pair)]
    with warnings.catch_warnings(action="ignore"):
        assert main(["fit", name, formula, "data.csv", *options, *QUICK, "--overwrite"]) == 0
    model, idata = fitted_case(name)
    found = xr.load_datatree("fit.nc")["mode"].to_dataset()
    for variable, expected in idata["mode"].items():
        in_order = expected.isel(row=order, missing_dims="ignore")
        np.testing.assert_allclose(found[variable], in_order, 1e-5, 1e-6, err_msg=variable)

    sz.save(model, idata, "fit.nc", overwrite=True)
    assert main(["predict", "fit.nc", "data.csv", "-o", "out.parquet", "--overwrite"]) == 0
    expected = sz.outputs.fitted(model, idata)["mean"].to_numpy().reshape(len(table), -1)
    np.testing.assert_allclose(pd.read_parquet("out.parquet")["mean"], expected[order].ravel())


@given(st.text('=+-@;,\t\r\n "a1', min_size=1))
def test_no_text_in_a_csv_can_start_a_formula(text):
    table = pd.DataFrame({text: [text], "kind": pd.Categorical([text]), "number": [-1.5]})
    rows = list(csv.reader(io.StringIO(safe_csv(table), newline="")))
    assert rows[1].pop() == "-1.5"
    assert rows[1][0].replace("'", "") == text
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for row in rows for cell in row)
