"""Composed models, meshes, checks, scores and lists by command give what Python gives."""

import io
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from cases import fields
from every_case import fitted_case, quick_fit

import spatialzoo as sz
from spatialzoo.cli import commands, main
from spatialzoo.cli.parser import parse
from spatialzoo.composition.pymc_model import build, composed_of
from spatialzoo.priors import IID, Areal, Covariogram, Interaction, RandomWalk, RoadMatern, Series

ZONES = geopandas.GeoDataFrame(
    {"zone id": list("abcd")}, geometry=[shapely.box(k, 0, k + 1, 1) for k in range(4)], crs=25832
)
PANEL = pd.DataFrame({"zone id": list("abcd") * 4, "year": np.repeat([1, 2, 3, 4], 4)})
PANEL = PANEL.assign(y=np.arange(16) % 5, x=np.tile([0, 1, 3, 4], 4), z=np.tile([0, 2, 1, 0], 4))


@pytest.fixture(autouse=True)
def _in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ZONES.to_file("zones.gpkg")
    PANEL.to_csv("panel.csv", index=False)
    fields.barrier_field()[2].to_csv("points.csv", index=False)


def built(*words):
    """The model that `fit` would sample."""
    options = parse(["fit", *words])
    return composed_of(commands._model(options, commands.read_rows(options)))


def edge_lengths(mesh):
    corners = mesh.vertices[mesh.triangles]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


@pytest.mark.parametrize(
    ("written", "rest", "terms"),
    [
        ("y ~ bym2(zone id) + x", "y ~ x", [Areal(ZONES, "zone id")]),
        (
            "y ~ x + leroux(`zone id`, time=year, name=risk) - 1 + (1 | year)",
            "y ~ x - 1 + (1 | year)",
            [Areal(ZONES, "zone id", kind="leroux", time="year", name="risk")],
        ),
        (
            "y ~ rw2(year) + interaction(icar(zone id), rw1(year, cyclic=TRUE))",
            "y ~ 1",
            [
                RandomWalk("year", order=2),
                Interaction(Areal(ZONES, "zone id", kind="icar"), RandomWalk("year", cyclic=True)),
            ],
        ),
        (
            "y ~ series(year, kind='sar'); sigma ~ iid(zone id) + z",
            "y ~ 1; sigma ~ z",
            {"mu": [Series("year", "sar")], "sigma": [IID("zone id")]},
        ),
        (
            "y ~ covariogram(zone id, x, z, kind=spherical) + road(x, mesh_step=0.5, name=r)",
            "y ~ 1",
            [
                Covariogram("zone id", "spherical", coords=("x", "z")),
                RoadMatern("x", mesh_step=0.5, name="r"),
            ],
        ),
    ],
)
def test_fields_in_a_formula_are_pythons_terms(written, rest, terms):
    graph = ["--graph", "zones.gpkg"] * any(x in written for x in ("bym2", "leroux", "icar"))
    found = built("compose", written, "panel.csv", *graph)
    model = sz.models.compose(rest, PANEL, terms=terms)
    assert str(build(found)) == str(model)
    for ours, theirs in zip(found.projectors, composed_of(model).projectors, strict=True):
        np.testing.assert_array_equal(ours.toarray(), theirs.toarray())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["y ~ bym2(zone id)"], "needs a file as --graph"),
        (["y ~ x", "--graph", "zones.gpkg"], "No field in the formula uses --graph"),
        (["y ~ x", "--mesh-edge", "1"], "No field in the formula uses --mesh-edge"),
        (["y ~ rw1(year, order=2)"], "must be like rw1(time). It may also name 'by', 'cyclic'"),
        (["y ~ matern(x)"], "must be like matern(x, y)"),
        (["y ~ rw1(log(year))"], "'log(year)' in 'rw1(log(year))' must be a column"),
        (["y ~ rw1(year=)"], "cannot be read"),
        (["y ~ rw1(yaer)"], "Did you mean 'year'"),
        (["y ~ rw1(3)"], "Expected the name of a column"),
        (["y ~ barrier(x, z)"], "needs a file as --domain"),
        (["y ~ x", "--where", "x >"], "cannot be read"),
        (["y ~ x", "--where", "x"], "is not true or false in every row"),
        (["y ~ x", "--where", "x > 9"], "No row meets"),
        (["y ~ x", "--names", "town"], "has a column 'town' for --names"),
    ],
)
def test_mistakes_in_a_composed_model(words, message, capsys):
    assert main(["fit", "compose", words[0], "panel.csv", *words[1:]]) == 2
    assert message in capsys.readouterr().err


def test_where_keeps_the_rows_that_meet_it(capsys):
    data = built(
        "compose", "y ~ x", "panel.csv", "--where", "zone id != 'a' & year > 1"
    ).recipe.data
    pd.testing.assert_frame_equal(data, PANEL[(PANEL["zone id"] != "a") & (PANEL["year"] > 1)])
    assert "Using 9 of the 16 rows" in capsys.readouterr().err


@pytest.mark.parametrize(
    "words",
    [
        ["matern_field", "level ~ 1", "points.csv", "--coords", "x", "y"],
        ["compose", "level ~ matern(x, y, replicate=hour)", "points.csv"],
        ["point_process", "n ~ 1", "points.csv", "--coords", "x", "y", "--domain", "square.gpkg"],
    ],
)
@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_mesh_options_shape_the_mesh(words):
    geopandas.GeoSeries([shapely.box(0, 0, 4, 4)], crs=25832).to_file("square.gpkg")
    sizes = ["--mesh-edge", "1", "--mesh-outer-edge", "1.5", "--mesh-margin", "2"]
    mesh = built(*words, *sizes, "--crs", "EPSG:25832").recipe.terms[0].mesh
    assert 1 < edge_lengths(mesh).max() <= 1.5 * 1.02
    rim = shapely.multipoints(mesh.vertices).convex_hull.boundary
    assert 1.98 <= rim.distance(shapely.multipoints(pd.read_csv("points.csv")[["x", "y"]])) < 3
    assert mesh.crs == "EPSG:25832"


@pytest.mark.parametrize(
    "words",
    [
        ["barrier_field", "level ~ 1", "points.csv", "--coords", "x", "y"],
        ["compose", "level ~ barrier(x, y)", "points.csv"],
    ],
)
def test_the_domain_has_its_own_layer_option(words, capsys):
    water = fields.barrier_field()[3]["domain"]
    for layer, shape in (("box", water.envelope), ("water", water)):
        geopandas.GeoSeries([shape], crs=25832).to_file("m.gpkg", layer=layer)
    words = [*words, "--domain", "m.gpkg", "--crs", "EPSG:25832", "--mesh-edge", "1"]
    assert main(["fit", *words]) == 2
    assert capsys.readouterr().err.endswith("2 layers ('box', 'water'). Pass --domain-layer.\n")
    assert built(*words, "--domain-layer", "water").recipe.terms[0].domain.equals(water)


@pytest.mark.parametrize(
    "words",
    [
        ["crash_frequency", "y ~ 1", "--site", "zone id", "--field", "exponential"],
        ["compose", "y ~ covariogram(zone id, distance=network)"],
    ],
)
def test_snap_joins_roads_for_network_distance(words):
    ends = [(0, 10), (10, 30), (30.000005, 60), (60, 100)]
    lines = [shapely.LineString([(a, 0), (b, 0)]) for a, b in ends]
    ZONES.set_geometry(lines, crs=25832).to_file("roads.gpkg")
    words = [*words[:2], "panel.csv", *words[2:], "--graph", "roads.gpkg"]
    words += ["--distance", "network"] * (words[0] != "compose")

    def from_first(*more):
        (term,) = [x for x in built(*words, *more).recipe.terms if isinstance(x, Covariogram)]
        return term.network.distances(["a"], list("bcd"))[0]

    with pytest.warns(sz.SpatialzooWarning, match=r"give a distance as --snap\."):
        assert from_first().tolist() == [15, np.inf, np.inf]
    np.testing.assert_allclose(from_first("--snap", "0.01"), [15, 40, 75], atol=1e-4)


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_a_graphs_map_is_kept_without_a_field():
    words = ["--site", "zone id", "--graph", "zones.gpkg", "--field", "none"]
    shapes = built("crash_frequency", "y ~ 1", "panel.csv", *words).recipe.shapes
    assert shapes.geometry.to_dict() == ZONES.set_index("zone id").geometry.to_dict()


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_check_prints_pythons_findings_with_flags_for_advice(capsys):
    factory, formula, table, keywords = fields.matern_field()
    model = factory(formula, table, **keywords, priors={"field_range": 1})
    sz.save(model, idata := quick_fit(model), "fit.nc")
    found = sz.check(model, idata)
    assert found.flags["coarse_mesh"]
    assert (main(["check", "fit.nc"]), main(["check", "fit.nc", "--strict"])) == (0, 1)
    said = capsys.readouterr().out
    assert said.startswith(repr(found).partition("\n\n")[0])
    assert "Use --mesh-edge" in " ".join(said.split())


@pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")
def test_cross_validation_puts_each_score_on_its_own_row(capsys):
    table = ZONES.merge(PANEL).assign(y=lambda x: x["y"].mask(x.index == 2)).set_axis([0] * 16)
    model = sz.models.compose("y ~ x", table, priors={"sigma": 1})
    sz.save(model, quick_fit(model), "fit.nc")
    words = ["cross-validate", "fit.nc", "--leave-out", "future", "--by", "year", "--folds", "2"]
    words += ["--method", "laplace", "--draws", "20", "--chains", "1", "--cores", "1"]
    assert main([*words, "-o", "scores.csv"]) == 0
    assert main([*words, "--pointwise", "-o", "scores.gpkg"]) == 0
    options = {"method": "laplace", "draws": 20, "chains": 1, "cores": 1, "folds": 2}
    expected = sz.diagnostics.cross_validate(model, leave_out="future", by="year", **options)
    np.testing.assert_allclose(pd.read_csv("scores.csv")["crps"], expected["crps"])
    points = geopandas.read_file("scores.gpkg")
    assert (len(points), set(points["year"])) == (7, {3, 4})
    assert points["observed"].tolist() == points["y"].tolist()
    assert points["crps"].mean() == pytest.approx(expected["crps"].iloc[-1])


def test_rank_states_its_threshold_and_refuses_what_it_cannot_use(capsys):
    for name in ("rutting_ii", "crash_frequency", "matern_field"):
        sz.save(*fitted_case(name), f"{name}.nc")
    words = ["--threshold", "1.25", "--length", "100", "--year", "2030", "--top", "3"]
    assert main(["rank", "rutting_ii.nc", *words, "-o", "list.csv"]) == 0
    assert "a stretch's mean is above 1.25. It is for 2030." in capsys.readouterr().out
    options = {"threshold": 1.25, "length": 100, "time": 2030}
    expected = sz.outputs.rank_stretches(*fitted_case("rutting_ii"), **options)[:3]
    found = pd.read_csv("list.csv", index_col="rank")
    np.testing.assert_allclose(found[["start", "mean"]], expected[["start", "mean"]])
    assert set(found["threshold"]) == {1.25}

    assert main(["rank", "matern_field.nc", "-o", "rows.csv"]) == 0
    found = pd.read_csv("rows.csv")
    means = sz.outputs.fitted(*fitted_case("matern_field"), threshold=found["threshold"][0])
    means = means.sort_values(["exceedance", "mean"], ascending=False)
    np.testing.assert_allclose(found["mean"], means["mean"])
    for flag, message in (("--time", "no times"), ("--length", "along roads takes")):
        assert main(["rank", "crash_frequency.nc", flag, "2"]) == 2
        assert message in capsys.readouterr().err


def test_prepare_says_what_it_leaves_out(capsys):
    Path("s.csv").write_text("at,yr,mm\n1,1,9\n4,1,7\n21,1,8\n0,2,10.5\n20,2,2\n")
    words = ["prepare", "rutting", "s.csv", "--position", "at", "--year", "yr", "--depth", "mm"]
    assert main(words) == 0
    printed, said = capsys.readouterr()
    table = pd.read_csv(io.StringIO(printed))
    np.testing.assert_array_equal(table["rutting"], [1.5, np.nan])
    assert table["maintenance"].tolist() == [False, True]
    assert "closer one in the same year: rows 1." in said
    assert main([*words, "-o", "s.gpkg"]) == 2
    assert "needs shapes" in capsys.readouterr().err


def test_a_second_table_may_be_another_sheet_of_the_same_workbook(capsys):
    with pd.ExcelWriter("b.xlsx") as book:
        pd.DataFrame({"at": [5, 15]}).to_excel(book, sheet_name="segments", index=False)
        traffic = pd.DataFrame({"a": [10, 0], "b": [20, 10], "cars": [700, 300]})
        traffic.to_excel(book, sheet_name="counts", index=False)
    words = ["prepare", "traffic", "b.xlsx", "b.xlsx", "--sheet", "segments", "--position", "at"]
    words += ["--start", "a", "--end", "b", "--columns", "cars"]
    assert main(words) == 2
    assert "--traffic-sheet" in capsys.readouterr().err
    assert main([*words, "--traffic-sheet", "counts"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out))["cars"].tolist() == [300, 700]


def test_ess_and_store_reach_the_sampler(capsys):
    words = ["fit", "compose", "y ~ x", "panel.csv", "--method", "laplace", "--hold-at-mode"]
    words += ["--chains", "1", "--cores", "1", "--ess", "40", "--store", "fit.zarr", "--seed", "1"]
    assert main(words) == main([*words, "-o", "again.nc"]) == 0
    first, again = (sz.load(name)[1]["posterior"]["beta"] for name in ("fit.nc", "again.nc"))
    assert (first.sizes["draw"], Path("fit.zarr").is_dir()) == (40, True)
    assert first.equals(again)
    assert main([*words[:2], "y ~ z", *words[3:], "-o", "other.nc"]) == 2
    assert "fit.zarr" in capsys.readouterr().err


def test_a_list_of_areas_is_for_one_time(capsys):
    model = sz.models.disease_map("y ~ 1", PANEL, graph=ZONES, area="zone id", time="year")
    sz.save(model, idata := quick_fit(model), "fit.nc")
    risks = sz.outputs.relative_risks(model, idata)["mean"]
    for words, year in (([], 4), (["--time", "2"], 2)):
        assert main(["rank", "fit.nc", *words, "-o", f"{year}.csv"]) == 0
        assert f"It is for year {year}." in capsys.readouterr().out
        found = pd.read_csv(f"{year}.csv").set_index("zone id")
        assert found["rank"].tolist() == [1, 2, 3, 4]
        np.testing.assert_allclose(found["mean"], risks.xs(year, level="year")[found.index])
        assert (found.loc["d", "x"], "y" in found) == (4, False)  # x is constant in a zone
    assert main(["rank", "fit.nc", "--time", "5"]) == 2
    assert "has no time 5" in capsys.readouterr().err


def test_slips_in_tunnel_records_are_read_or_shown(capsys):
    rows = ["start,end,profile,damage_class,damage_type,status,year", "1,2,1,4,rock,Active,2020"]
    rows += ["1,2,1,3,rock,REPAIRED,2020", "1,2,1,1,rokc,active,2020"]
    words = ["prepare", "tunnel", "r.csv", "--extent", "0", "5", "--fully-inspected", "2020"]
    Path("r.csv").write_text("\n".join(rows))
    assert main([*words, "--no-per-surface"]) == 0
    printed, said = capsys.readouterr()
    assert pd.read_csv(io.StringIO(printed)).loc[0, ["rock", "repair_rock"]].tolist() == [4, 3]
    assert "Records of each type: 'rokc' 1, 'rock' 2." in said
    for wrong, is_from_zero in (("1,9,1,1", True), ("1,2,1,1,1", False)):
        Path("r.csv").write_text("\n".join([*rows, f"{wrong},rock,active,2020"]))
        assert main(words) == 2
        said = capsys.readouterr().err
        assert ("in row 3." in said) == ("is row 0" in said) == is_from_zero, said
