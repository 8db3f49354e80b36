"""Each journey in the manual, run by the very commands on its page, and two on real data."""

import re
import shlex
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import spatialzoo as sz
from spatialzoo.cli import main

JOURNEYS = Path(__file__).resolve().parents[2] / "docs" / "journeys"
pytestmark = pytest.mark.filterwarnings("default")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(script, capsys):
    """All that the commands print. One core gives the same draws, and starts no process."""
    for line in script.replace("\\\n", " ").strip().splitlines():
        program, *words = shlex.split(line)
        assert program == "spatialzoo"
        assert main(words + ["--cores", "1"] * (words[0] == "fit")) == 0, capsys.readouterr().err
    return "".join(capsys.readouterr())


def follow(name, capsys):
    page = (JOURNEYS / f"{name}.md").read_text("utf-8")
    blocks = re.findall(r"^```(sh|text)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    said = run("".join(text for kind, text in blocks if kind == "sh"), capsys)
    for shown in (text for kind, text in blocks if kind == "text"):
        assert " ".join(shown.splitlines()[0].split()) in " ".join(said.split())
    return said


def estimate(path, name):
    summary = sz.summary(sz.load(path)[1])
    return summary.loc[f"beta[{name}]"]


def test_every_page_has_its_test():
    assert {f"test_{page.stem}" for page in JOURNEYS.glob("*.md")} <= set(globals())


def test_rutting(capsys):
    assert "look like rut depths" not in follow("rutting", capsys)
    stretches = geopandas.read_file("stretches.gpkg")
    lines = geopandas.read_file("simulated_centre_lines.gpkg").set_index("road").geometry
    assert (stretches.crs, len(stretches)) == (lines.crs, 40)
    np.testing.assert_allclose(stretches.length, 100)
    starts = shapely.get_point(stretches.geometry.to_numpy(), 0)
    along = shapely.line_locate_point(lines[stretches["road"]].to_numpy(), starts)
    np.testing.assert_allclose(along, stretches["start"], atol=1e-6)
    assert stretches.loc[0, ["road", "start"]].tolist() == ["Shore road", 600]
    assert stretches.loc[0, "mean"] == pytest.approx(2.4, abs=0.15)
    assert "two simulated roads" in Path("rutting.html").read_text("utf-8")
    accidents = pd.read_csv("accidents.csv")
    assert accidents["accident_count"].sum() == len(pd.read_csv("simulated_accidents.csv"))

    words = "fit rutting_ii rut_depth~1 segments.gpkg --road road --position position --time year"
    said = run(f"spatialzoo {words} --method laplace --hold-at-mode --draws 10", capsys)
    assert "'rut_depth' look like rut depths" in said
    assert "Make the change with spatialzoo prepare rutting." in said


def test_tunnel(capsys):
    said = follow("tunnel", capsys)
    assert "PROBLEM  Calibration" in said
    assert "PROBLEM  Heavy tails" in said
    cells = geopandas.read_file("inspect.gpkg")
    assert (cells.crs, len(cells)) == ("EPSG:25832", 120)
    assert cells.loc[0, "place"] == "right at 132.5"
    line = geopandas.read_file("simulated_tunnel_line.gpkg").geometry[0]
    np.testing.assert_allclose(line.project(cells.centroid), cells["chainage"], atol=0.2)
    assert "right at 132.5" in Path("tunnel.html").read_text("utf-8")


def test_crashes(capsys):
    said = follow("crashes", capsys)
    assert re.search(r"^crashes\.nc .*\nno_field\.nc ", said, re.MULTILINE)
    sites, given = map(geopandas.read_file, ["sites.gpkg", "simulated_crashes.gpkg"])
    given = given.set_index("segment").loc[sites["segment"]]
    assert (sites.crs, sites.loc[0, "segment"]) == (given.crs, 64)
    assert sites.geom_equals(given, align=False).all()
    assert sites["observed"].tolist() == given["crashes"].tolist() == sites["crashes"].tolist()
    assert estimate("crashes.nc", "log(aadt)")["mean"] == pytest.approx(0.65, abs=0.03)
    assert "Simulated crashes" in Path("crashes.html").read_text("utf-8")


def test_disease(capsys):
    follow("disease", capsys)
    counties = sz.examples.north_carolina_sids().set_index("county")
    ranked, risks = map(geopandas.read_file, ["counties_at_risk.gpkg", "risk.gpkg"])
    for layer in (ranked, risks):
        assert (layer.crs, len(layer)) == (counties.crs, 100)
        assert layer.geom_equals(counties.loc[layer["county"]], align=False).all()
    assert "Anson" in ranked["county"][:4].tolist()
    assert risks["deaths"].tolist() == counties.loc[risks["county"], "deaths_1979"].tolist()
    np.testing.assert_allclose(risks["rate"] * risks["expected"], risks["mean"])
    assert estimate("deaths.nc", "I(nonwhite / births)")["mean"] == pytest.approx(1.3, abs=0.1)
    assert "Anson" in Path("deaths.html").read_text("utf-8")


def test_the_lake_on_the_page_about_grids(capsys):
    page = (JOURNEYS.parent / "gis.md").read_text("utf-8")
    script = re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[-1]
    rough = "--method laplace --hold-at-mode --draws 20 --chains 1 --mesh-edge 600"
    run(script.replace("-o lake.nc", f"-o lake.nc {rough}"), capsys)
    readings = pd.read_csv("simulated_readings.csv")
    with rasterio.open("lake.tif") as raster:
        means = np.array([*raster.sample(readings[["x", "y"]].to_numpy(), 1)])[:, 0]
        assert (raster.crs.to_epsg(), np.isnan(raster.read(1)[0, 0])) == (25832, True)
    assert readings["reading"].corr(pd.Series(means)) > 0.9


@pytest.mark.long
def test_crashes_in_montana(shared, capsys):
    roads = shlex.quote(str(shared / "data" / "montana_crashes" / "segments.geojson"))
    said = run(
        f"""
        spatialzoo fit crash_frequency "crashes ~ log(aadt)" {roads} --where "length_mi > 0" \
            --site segment --exposure length_mi --field car --graph {roads} --names signed_route \
            --ess 400 --seed 1 -o montana.nc --report montana.html
        spatialzoo rank montana.nc -o sites.gpkg
        """,
        capsys,
    )
    assert "Using 3,397 of the 3,398 rows" in said
    sites = geopandas.read_file("sites.gpkg")
    given = geopandas.read_file(shlex.split(roads)[0]).set_index("segment").loc[sites["segment"]]
    assert sites.geom_equals(given, align=False).all()
    assert sites["expected"].sum() == pytest.approx(given["crashes"].sum(), rel=0.01)
    assert sites.loc[0, "signed_route"] in Path("montana.html").read_text("utf-8")


@pytest.mark.long
def test_admissions_in_glasgow(shared, capsys):
    folder = shared / "data" / "glasgow"
    pd.read_csv(folder / "pollutionhealthdata.csv").to_excel("admissions.xlsx", index=False)
    zones = geopandas.read_file(folder / "zones.geojson")
    zones.to_file("zones.gpkg")
    run(
        """
        spatialzoo fit disease_map "observed ~ jsa + price + pm10" admissions.xlsx --area IZ \
            --exposure expected --graph zones.gpkg --names name --field leroux --time year \
            --ess 400 --seed 1 -o glasgow.nc --report glasgow.html
        spatialzoo rank glasgow.nc -o ranked.gpkg
        spatialzoo predict glasgow.nc --where "year == 2011" -o risk.gpkg
        """,
        capsys,
    )
    ranked, risks = map(geopandas.read_file, ["ranked.gpkg", "risk.gpkg"])
    assert (len(ranked), len(risks), risks.crs) == (271, 271, "EPSG:27700")
    given = zones.set_index("IZ").loc[risks["IZ"]]
    assert risks.geom_equals(given, align=False).all()
    assert risks["name"].tolist() == given["name"].tolist()
    assert np.corrcoef(risks["rate"], risks["observed"] / risks["expected"])[0, 1] > 0.95
    assert estimate("glasgow.nc", "jsa")["2.5%"] > 0
