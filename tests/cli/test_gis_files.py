"""`-o` writes what its suffix says. Each file is read back by other code than wrote it."""

import json
import sqlite3
import struct
import zlib
from contextlib import closing
from functools import cache
from pathlib import Path

import geopandas
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
import rasterio
import shapely
from cases import fields
from every_case import fitted_case, quick_fit
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from python_calamine import CalamineWorkbook

import spatialzoo as sz
from spatialzoo.cli import main, rasters
from spatialzoo.cli.map_layers import write_layer

EAST, NORTH = 500_000, 6_000_000  # on the central meridian of zone 32, which is 9° east
SQUARES = [shapely.box(EAST + k, NORTH, EAST + k + 1, NORTH + 1) for k in range(4)]
IDS, NAMES = ["04", "03", "02", "01"], ["=1+1", "Tromsø", "<b>", "@home"]
TABLE = pd.DataFrame({"zone": sorted(IDS), "cases": [3, 9, 4, 6], "due": [4, 5, 5, 8]})


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@cache
def areal_fit():
    zones = geopandas.GeoDataFrame({"zone": IDS, "town": NAMES}, geometry=SQUARES, crs=25832)
    model = sz.models.disease_map("cases ~ 1", TABLE, graph=zones, area="zone", exposure="due")
    return model, quick_fit(model)


@cache
def surface_fit(formula="level ~ z"):
    _, _, table, keywords = fields.matern_field()
    mesh, shift = keywords["mesh"], np.array([EAST, NORTH])
    mesh = sz.geometry.Mesh(mesh.vertices + shift, mesh.triangles, "EPSG:25832")
    table = table.assign(x=table.x + EAST, y=table.y + NORTH, z=table.x**2, other=-table.level)
    model = sz.models.matern_field(formula, table, coords=("x", "y"), mesh=mesh)
    return model, quick_fit(model)


def read_geopackage(path, layer):
    with closing(sqlite3.connect(path)) as database:
        table = pd.read_sql(f'select * from "{layer}"', database)
        name, code = database.execute(
            "select column_name, organization_coordsys_id from gpkg_geometry_columns "
            "join gpkg_spatial_ref_sys using (srs_id)"
        ).fetchone()
    # The flags in a blob's header say how long an envelope stands before its WKB.
    starts = [8 + [0, 32, 48, 48, 64][blob[3] >> 1 & 7] for blob in table[name]]
    return table, [shapely.from_wkb(x[k:]) for x, k in zip(table[name], starts, strict=True)], code


def read_geojson(path, _):
    features = json.loads(Path(path).read_text("utf-8"))["features"]
    back = pyproj.Transformer.from_crs(4326, 25832, always_xy=True).transform
    shapes = [shapely.geometry.shape(each["geometry"]) for each in features]
    assert shapely.get_coordinates(shapes)[:, 0] == pytest.approx(9, abs=1e-3)
    table = pd.DataFrame([each["properties"] for each in features])
    return table, shapely.transform(shapes, back, interleaved=False), 25832


def read_geoparquet(path, _):
    about, table = json.loads(pl.read_parquet_metadata(path)["geo"]), pl.read_parquet(path)
    name = about["primary_column"]
    shapes = shapely.from_wkb(table[name].to_list())
    return table.drop(name).to_pandas(), shapes, about["columns"][name]["crs"]["id"]["code"]


@pytest.mark.filterwarnings("ignore:Extension type")
@pytest.mark.parametrize(
    ("name", "read"),
    [("a.gpkg", read_geopackage), ("a.GeoJSON", read_geojson), ("a.parquet", read_geoparquet)],
)
def test_a_fit_alone_gives_a_layer(name, read):
    sz.save(*areal_fit(), "fit.nc")
    assert main(["predict", "fit.nc", "--names", "town", "--threshold", "5", "-o", name]) == 0
    (table, shapes, code), expected = read(name, "a"), sz.outputs.fitted(*areal_fit(), threshold=5)
    assert (table["zone"].tolist(), table["town"].tolist()) == (IDS[::-1], NAMES[::-1])
    assert code == 25832
    assert shapely.equals_exact(shapes, SQUARES[::-1], 1e-3).all()
    np.testing.assert_allclose(table[list(expected)], expected)
    np.testing.assert_allclose(table["rate_upper"], expected["upper"] / TABLE["due"])
    assert set(table["threshold"]) == {5}


def test_names_stay_text_in_spreadsheets():
    sz.save(*areal_fit(), "fit.nc")
    for name in ("a.xlsx", "a.csv"):
        assert main(["rank", "fit.nc", "--names", "town", "-o", name]) == 0
    header, *rows = CalamineWorkbook.from_path("a.xlsx").get_sheet_by_index(0).to_python()
    sheet = pd.DataFrame(rows, columns=header).set_index("zone").loc[IDS]
    assert sheet["town"].tolist() == NAMES
    np.testing.assert_allclose(sheet["mean"], sz.outputs.relative_risks(*areal_fit())["mean"])
    assert set(pl.read_csv("a.csv")["town"]) == {"'=1+1", "Tromsø", "<b>", "'@home"}


def test_coordinates_give_points_for_new_rows_too():
    sz.save(*surface_fit(), "fit.nc")
    pd.DataFrame({"X": [EAST + 1], "Y": [NORTH + 3], "z": [0], "Mean": [7]}).to_csv("new.csv")
    assert main(["predict", "fit.nc", "new.csv", "-o", "a.gpkg"]) == 0
    table, shapes, code = read_geopackage("a.gpkg", "a")
    assert (shapes, code) == ([shapely.Point(EAST + 1, NORTH + 3)], 25832)
    assert {"Mean", "predicted_mean"} <= set(table)


def test_rows_without_shapes_are_refused_and_leave_no_file(capsys):
    sz.save(*fitted_case("rutting_i"), "fit.nc")
    for command in ("predict", "rank"):
        assert main([command, "fit.nc", "-o", "a.gpkg"]) == 2
        assert "prepare the data with a centre line" in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["fit.nc"]


def test_a_geopackage_leaves_the_users_columns_alone():
    columns = {"FID": [7, 7], "geom": ["a", None], "mixed": [1, "b"], "big": [2**60 + 1, 0]}
    layer = geopandas.GeoDataFrame(columns, geometry=SQUARES[:2], crs=25832)
    write_layer(layer, Path("gpkg.gpkg"), False)
    table, shapes, _ = read_geopackage("gpkg.gpkg", "layer gpkg")
    assert table[["FID", "mixed", "big"]].values.tolist() == [[7, "1", 2**60 + 1], [7, "b", 0]]
    assert (table["geom"].isna().tolist(), shapes) == ([False, True], SQUARES[:2])
    with pytest.raises(sz.InputError, match="'FID', 'fid' apart"):
        write_layer(layer.assign(fid=1), Path("b.gpkg"), False)
    with pytest.warns(sz.SpatialzooWarning, match="no CRS"):
        write_layer(layer.set_crs(None, allow_override=True), Path("c.gpkg"), False)


BOUNDS = [EAST - 4, NORTH, EAST + 4, NORTH + 5]  # partly beyond the mesh
GRID = ["grid", "fit.nc", "--cells", "8", "--bounds", *map(str, BOUNDS), "--at", "z=2"]
GRID += ["--threshold", "2", "--probability", "0.8"]


def expected_maps(fit):
    options = {"cells": 8, "bounds": BOUNDS, "at": {"z": 2}, "threshold": 2}
    grid = sz.outputs.predict_grid(*fit, quantiles=[0.5, 0.1, 0.9], **options)
    return grid.rename(q10="lower", q90="upper")


def test_a_geotiff_by_its_own_tags():
    sz.save(*surface_fit(), "fit.nc")
    assert main([*GRID, "-o", "a.tif"]) == 0
    content, expected = Path("a.tif").read_bytes(), expected_maps(surface_fit())
    tags = ImageFileDirectory_v2(content[:8])
    with open("a.tif", "rb") as file:
        file.seek(struct.unpack("<I", content[4:8])[0])
        tags.load(file)
    strips = [content[at : at + size] for at, size in zip(tags[273], tags[279], strict=True)]
    bands = np.frombuffer(b"".join(map(zlib.decompress, strips)), "<f8").reshape(6, 5, 8)
    assert np.isnan(bands[0]).any()
    np.testing.assert_allclose(bands[:, ::-1], expected.to_dataarray())  # rows run from the north
    assert (tags[33550][:2], tags[33922][3:5]) == ((1, 1), (EAST - 4, NORTH + 5))
    keys = {key: value for key, _, _, value in np.reshape(tags[34735], (-1, 4))}
    assert (keys[3072], tags[42113]) == (25832, "nan")  # the projected CRS, and no data
    assert all(f'role="description">{name}<' in tags[42112] for name in expected)


def test_netcdf_as_a_gis_reads_it_with_a_variable_for_each_response():
    fit = surface_fit("level + other ~ z")
    sz.save(*fit, "fit.nc")
    assert main([*GRID, "-o", "a.nc"]) == 0
    expected = expected_maps(fit)["upper"].sel(response="other")
    with rasterio.open("netcdf:a.nc:other_upper") as raster:
        assert (raster.crs.to_epsg(), list(raster.bounds)) == (25832, BOUNDS)
        np.testing.assert_allclose(raster.read(1)[::-1], expected)
    with h5py.File("a.nc") as file:
        assert file.attrs["threshold"] == 2


def test_a_grid_as_points_and_without_rioxarray(capsys, monkeypatch):
    sz.save(*surface_fit(), "fit.nc")
    monkeypatch.setattr(rasters, "find_spec", lambda _: None)
    assert main([*GRID, "-o", "a.tif"]) == 2
    assert "spatialzoo[geotiff]" in capsys.readouterr().err
    assert main([*GRID, "-o", "a.gpkg"]) == 0
    (table, points, code), expected = read_geopackage("a.gpkg", "a"), expected_maps(surface_fit())
    assert (code, len(table)) == (25832, expected["mean"].count())
    at_points = [expected["median"].sel(x=point.x, y=point.y) for point in points]
    np.testing.assert_allclose(table["median"], at_points)


def test_ranked_rows_of_a_map_keep_their_own_shapes():
    table = geopandas.GeoDataFrame(TABLE, geometry=SQUARES, crs=25832)
    model = sz.models.compose("cases ~ due", table, priors={"sigma": 1})
    sz.save(model, quick_fit(model), "fit.nc")
    assert main(["rank", "fit.nc", "-o", "a.gpkg"]) == 0
    found, shapes, code = read_geopackage("a.gpkg", "a")
    assert (code, [name for name in found if "geom" in name]) == (25832, ["geom"])
    assert shapes == list(table.set_index("zone").geometry[found["zone"]])
