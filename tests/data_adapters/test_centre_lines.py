"""Linear referencing, held against shapely's own and against plane geometry."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely.ops import substring

import spatialzoo as sz
from spatialzoo.data_adapters import add_shapes, tunnel_cells

BEND = shapely.LineString([(0, 0), (30, 40), (30, 90)])  # 100 long


def lines(*shapes, crs=25832, **columns):
    return geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


def assert_same(found, expected):
    np.testing.assert_allclose(found.coords, expected.coords, atol=1e-9)


@given(st.lists(st.integers(0, 100), min_size=1, max_size=6), st.integers(1, 60))
def test_pieces_are_shapelys_substrings(positions, length):
    table = pd.DataFrame({"at": positions}, index=[7] * len(positions))
    result = add_shapes(table, lines(BEND), position="at", length=length)
    assert (result.crs, result.index.tolist()) == ("EPSG:25832", table.index.tolist())
    for at, found in zip(positions, result.geometry, strict=True):
        assert_same(found, substring(BEND, max(at - length / 2, 0), at + length / 2))


def test_a_road_in_pieces_with_its_own_unit_and_one_drawn_backwards():
    pieces = [shapely.LineString(x) for x in ([(0, 0), (1000, 0)], [(1000, 500), (1000, 0)])]
    roads = lines(*pieces, BEND, road=["A", "A", "B"], a=[7, 8.5, 0], b=[8, 8, 0.1])
    table = pd.DataFrame({"road": ["A", "B", "A", "B"], "km": [8, 0.03, 8.2, 0.01]})
    found = add_shapes(table, roads, position="km", road="road", start="a", end="b").geometry
    assert_same(found[0], shapely.LineString([(900, 0), (1000, 0), (1000, 100)]))
    assert_same(found[1], substring(BEND, 20, 40))
    assert_same(found[2], shapely.LineString([(1000, 100), (1000, 300)]))


def test_a_line_in_degrees_is_measured_in_metres():
    road = lines(shapely.LineString([(9, 63), (9.02, 63.01)]), crs=4326)
    with pytest.warns(sz.SpatialzooWarning, match="projected"):
        result = add_shapes(pd.DataFrame({"at": [500]}), road, position="at", length=200)
    ends = shapely.get_coordinates(result.geometry)
    distances = pyproj.Geod(ellps="WGS84").inv([9, 9], [63, 63], *ends.T)[2]
    assert result.crs == "EPSG:4326"
    np.testing.assert_allclose(distances, [400, 600], rtol=1e-3)


def test_mistakes_are_named():
    table = pd.DataFrame({"at": [0.01, 0.03], "road": ["A", "B"]})
    with pytest.warns(sz.SpatialzooWarning, match="cover only 0.04%"):
        add_shapes(table, lines(BEND), position="at")
    with pytest.raises(sz.InputError, match=r"in row 1\. The other table lacks 'B'"):
        add_shapes(table, lines(BEND, road=["A"]), position="at", road="road", length=1)
    with pytest.raises(sz.InputError, match=r"in row 1\. The lines run from 0 to 100\."):
        add_shapes(table.assign(at=[5, 101]), lines(BEND), position="at")
    with pytest.raises(sz.InputError, match="overlap"):
        add_shapes(table, lines(BEND, BEND), position="at")
    with pytest.raises(sz.InputError, match="not one line"):
        add_shapes(table, lines(shapely.Point(0, 0)), position="at")


@pytest.mark.parametrize(("crs", "metres"), [(25832, 1), (2223, 0.3048)])
def test_a_tunnels_cells_tile_its_lining(crs, metres):
    records = sz.examples.simulated_damage_records(length=100, years=2)
    line = shapely.transform(BEND, lambda xy: xy / metres)
    options = {"extent": (0, 100), "fully_inspected": [2020], "ring_length": 7}
    cells = tunnel_cells(records, **options, centre_line=lines(line, crs=crs))
    pd.testing.assert_frame_equal(
        pd.DataFrame(cells.drop(columns="geometry")), tunnel_cells(records, **options)
    )
    cells = cells[cells["year"] == 2020]
    assert cells.is_valid.all()
    assert cells.area.sum() * metres**2 == pytest.approx(cells["surface"].sum())
    band = line.buffer(9.1 / metres, cap_style="flat", join_style="mitre")
    assert cells.union_all().symmetric_difference(band).area < 1e-6
    last = cells[cells["ring"] == 15].set_index("face").centroid  # where the line runs north
    assert last.x["left"] < last.x["vault"] < last.x["right"]
    with pytest.warns(sz.SpatialzooWarning, match="100 m long, and the tunnel 120"):
        tunnel_cells(records, **options | {"extent": (0, 120)}, centre_line=lines(line, crs=crs))
