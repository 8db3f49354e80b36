import json
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod

from spatialzoo.errors import InputError, SpatialzooWarning
from spatialzoo.geometry.coordinates import planar_domain, planar_points

pytestmark = pytest.mark.filterwarnings("error::spatialzoo.errors.SpatialzooWarning")

TOWNS = pd.DataFrame({"x": [10.40, 10.75, 5.32], "y": [63.43, 59.91, 60.39]}, index=list("tob"))
XY = ("x", "y")
EARTH = Geod(ellps="WGS84")


def as_map(table, crs):
    return geopandas.GeoDataFrame(geometry=shapely.points(table), index=table.index, crs=crs)


def projected(*args, **kwargs):
    with pytest.warns(SpatialzooWarning, match="were projected to"):
        return planar_points(*args, **kwargs)


def bare_geojson(folder, polygon):
    path = folder / "water.geojson"
    feature = {"type": "Feature", "properties": {}, "geometry": polygon.__geo_interface__}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return path


def test_planar_input_is_kept_as_it_is():
    metres = TOWNS * 1000
    xy, crs = planar_points(metres, ("y", "x"))
    assert_array_equal(xy, metres[["y", "x"]])
    assert crs == "planar"
    xy, crs = planar_points(as_map(metres, 27700))
    assert_array_equal(xy, metres)
    assert crs == "EPSG:27700"


@given(st.floats(-180, 180), st.floats(-89, 89), st.floats(0, 360), st.floats(1e2, 1e6))
def test_projected_distances_are_geodesic_distances(longitude, latitude, bearing, metres):
    end = EARTH.fwd(longitude, latitude, bearing, metres)[:2]
    xy, _ = projected([(longitude, latitude), end], crs="EPSG:4326")
    assert np.linalg.norm(xy[0] - xy[1]) == pytest.approx(metres, rel=0.01)


def test_the_date_line_does_not_split_the_data():
    assert projected([(179.0, -17), (-179.5, -17)], crs=4326).crs == "EPSG:32760"


@pytest.mark.parametrize(("stretch", "name"), [(1, "EPSG:32632"), (10, "+proj=aeqd")])
def test_the_stored_crs_puts_later_points_in_the_same_plane(stretch, name):
    table = TOWNS * [stretch, 1]
    xy, crs = projected(as_map(table, 4326))
    assert crs.startswith(name)
    assert_allclose(planar_points(table[2:], XY, crs=4326, to_crs=crs).xy, xy[2:])
    assert_allclose(planar_points(as_map(table, 4326).to_crs(3857), to_crs=crs).xy, xy)


def test_degrees_with_no_crs_give_a_warning_that_can_be_silenced():
    with pytest.warns(SpatialzooWarning, match='crs="planar" silences'):
        assert_array_equal(planar_points(TOWNS, XY).xy, TOWNS)
    assert_array_equal(planar_points(TOWNS, XY, crs="planar").xy, TOWNS)
    assert_array_equal(planar_points(as_map(TOWNS, 4326), crs="planar").xy, TOWNS)


def test_a_local_frame_is_suspected_only_for_its_names():
    table = pd.DataFrame({"x": [0.1, 9.8], "y": [0.2, 4.9]})
    assert planar_points(table, XY).crs == "planar"
    with pytest.warns(SpatialzooWarning, match="look like longitude"):
        planar_points(table.set_axis(["Lon", "Lat"], axis=1), ("Lon", "Lat"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TOWNS.assign(y=[1, np.nan, 2]), {"coords": XY}, "'y' is missing in row 'o'"),
        (TOWNS.assign(x=[1, 2, np.inf]), {}, "'x' is infinite in row 'b'"),
        (as_map(TOWNS.assign(x=[1, 2, np.inf]), 27700), {}, "'x' is infinite in row 'b'"),
        (geopandas.GeoSeries([shapely.Point(0, 0), None]), {}, "missing in row 1"),
        (geopandas.GeoSeries([shapely.box(0, 0, 1, 1)]), {}, "not a point in row 0"),
        (TOWNS.assign(z=1), {}, "Name the two columns"),
        (TOWNS, {"coords": "xy"}, "two different columns"),
        (TOWNS, {"coords": ("x", "x")}, "two different columns"),
        (np.ones((4, 3)), {}, "two columns"),
        (TOWNS, {"crs": "flat"}, "not known"),
        (TOWNS * 100, {"crs": 4326}, "cannot be longitude"),
        (TOWNS, {"crs": 4326, "to_crs": "planar"}, "Give the CRS of both"),
        (TOWNS, {"crs": 4326, "to_crs": "EPSG:4326"}, "Give a projected CRS"),
        (TOWNS * [0, 0], {"crs": 4326, "to_crs": "EPSG:32646"}, "cannot be projected"),
    ],
)
def test_bad_points_are_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        planar_points(data, **options)


def test_every_form_of_domain_gives_the_union(tmp_path):
    halves = [shapely.box(500, 0, 600, 50), shapely.box(600, 0, 700, 50)]
    frame = geopandas.GeoDataFrame(geometry=halves, crs=25830)
    paths = [tmp_path / name for name in ("water.geojson", "water.gpkg", "water.shp")]
    for path in paths:
        frame.to_file(path)
    for domain in (frame, frame.geometry, *paths, str(paths[0])):
        polygon, crs = planar_domain(domain)
        assert polygon.equals(shapely.box(500, 0, 700, 50))
        assert crs == "EPSG:25830"


def test_geojson_that_states_no_crs_is_not_taken_for_degrees(tmp_path):
    local, doubtful = shapely.box(0, 0, 17, 13), shapely.box(10, 63, 11, 64)
    assert planar_domain(bare_geojson(tmp_path, local)).polygon.equals(local)
    path = bare_geojson(tmp_path, doubtful)
    with pytest.warns(SpatialzooWarning, match="look like longitude"):
        assert planar_domain(path).polygon.equals(doubtful)
    with pytest.warns(SpatialzooWarning, match="UTM zone 32N"):
        polygon, _ = planar_domain(path, crs="EPSG:4326")
    area, _ = EARTH.geometry_area_perimeter(doubtful)
    assert polygon.area == pytest.approx(area, rel=0.002)


def test_a_long_side_keeps_to_its_parallel():
    points = [(-63, 51.99), (-63, 52.01)]
    xy, crs = projected(points, crs=4326)
    polygon, _ = planar_domain(shapely.box(-69, 46, -57, 52), crs=4326, to_crs=crs)
    assert_array_equal(shapely.contains_xy(polygon, xy), [True, False])


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "Self-intersection.*make_valid"),
        (shapely.LineString([(0, 0), (1, 1)]), "not a polygon"),
        (shapely.Polygon(), "missing"),
        (geopandas.GeoSeries([]), "no rows"),
        ([(0, 0), (1, 1), (1, 0)], "not a list"),
        ("absent.geojson", "no file"),
        (__file__, "cannot be read as a map"),
    ],
)
def test_bad_domains_are_refused(domain, message):
    with pytest.raises(InputError, match=message):
        planar_domain(domain)


def test_the_archipelago_stays_in_its_own_coordinates(shared):
    folder = shared / "data/archipelago_fish"
    xy, crs = planar_points(pd.read_csv(folder / "larvae.csv"), ("locx", "locy"))
    polygon, _ = planar_domain(folder / "water.geojson", to_crs=crs)
    assert shapely.contains_xy(polygon, xy).all()


def test_importing_does_not_load_geopandas():
    code = "import sys, spatialzoo.geometry.meshing; sys.exit('geopandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
