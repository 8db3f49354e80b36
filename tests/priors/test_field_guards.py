"""The guards that every term has, and labels and places in any form."""

from functools import partial

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.priors import IID, Areal, Covariogram, RandomWalk, RoadMatern, Series
from spatialzoo.priors.hyperpriors.parameters import Parameters

pytestmark = pytest.mark.filterwarnings(
    "error::spatialzoo.SpatialzooWarning", "ignore:Longitude and latitude were projected"
)
PAIR = sz.geometry.Graph(np.array([[0, 1], [1, 0]]), [0, 1])
ROWS = np.arange(24)
TABLE = pd.DataFrame(
    {
        "site": ROWS,
        "year": 2017 + ROWS % 4,
        "x": ROWS // 4 / 10,
        "z": ROWS % 4 / 10,
        "area": ROWS % 2,
    }
).assign(y=np.sin(ROWS))
KRIGING = Covariogram("site", coords=("x", "z"), crs="planar")


def bound(term, table=TABLE):
    return term.bind(table, Parameters({}, 1.0, {}))[0]


@pytest.mark.parametrize(
    ("term", "column", "slip"),
    [
        (Series("year"), "year", 20190),
        (RandomWalk("year"), "year", 20190),
        (Areal(PAIR, "area", time="year"), "year", 2091),
        (RoadMatern("x", year="year"), "year", 20190),
        (RoadMatern("x"), "x", 100),
        (KRIGING, "x", 100),
        ("default mesh", "x", 100),
    ],
)
@pytest.mark.parametrize("is_blank", [False, True])
def test_a_stray_time_or_place_is_named(term, column, slip, is_blank):
    table = TABLE.assign(y=TABLE["y"].mask((ROWS == 5) & is_blank))
    build = partial(sz.models.compose, terms=[term])
    if term == "default mesh":
        build = partial(sz.models.matern_field, coords=("x", "z"), crs="planar")
    build("y ~ 1", table)
    with pytest.warns(sz.SpatialzooWarning, match=f"far from .* in row 5: {slip}"):
        build("y ~ 1", table.assign(**{column: table[column].mask(ROWS == 5, slip)}))


@pytest.mark.parametrize("term", [Series("x"), RandomWalk("x"), RoadMatern("x"), KRIGING])
def test_new_rows_in_other_units_are_named(term):
    new = TABLE[-2:].assign(site=[98, 99])
    bound(term).extended(new.assign(x=1.5))
    with pytest.warns(sz.SpatialzooWarning, match="far from the fitted data in rows 22, 23"):
        bound(term).extended(new.assign(x=1500))


def test_places_that_differ_by_rounding_are_one():
    new = pd.DataFrame({"site": [98, 99], "x": [0.1 * 3, 0.3], "z": 0.1 * 3})
    field = bound(KRIGING)
    assert field.extended(new) is None
    assert field.projector(new).indices.tolist() == [15, 15]
    assert bound(KRIGING, pd.concat([TABLE, new])).size == len(TABLE)


@settings(max_examples=10)
@given(*[st.sampled_from([int, float, str, object, "Int64", "category"])] * 2)
@pytest.mark.parametrize("term", [IID("area"), RoadMatern("x", road="area", year="year"), KRIGING])
def test_a_label_means_the_same_in_any_dtype(term, fitted, predicted):
    def typed(dtype):
        return TABLE[:10].astype(dict.fromkeys(["site", "year", "area"], dtype))

    field = bound(term, typed(fitted))
    assert field.extended(typed(predicted)) is None
    assert (
        field.projector(typed(predicted)) != bound(term, typed(int)).projector(typed(int))
    ).nnz == 0


def test_a_new_label_that_looks_like_a_fitted_one_is_refused():
    with pytest.raises(sz.InputError, match="has 7 for '07'"):
        bound(IID("site")).extended(pd.DataFrame({"site": ["07"]}))


def test_blank_times_that_wrap_round_a_default_cycle_are_named():
    table = TABLE.assign(y=TABLE["y"].mask(ROWS == 23))
    with pytest.warns(sz.SpatialzooWarning, match="cycle of 23, so the blank rows 23"):
        sz.models.compose("y ~ 1", table, terms=[RandomWalk("site", cyclic=True)])


def test_columns_that_repeat_a_map_have_its_crs():
    table = TABLE.assign(lon=10 + TABLE["x"], lat=60 + TABLE["z"])
    points = geopandas.points_from_xy(table["lon"], table["lat"])
    on_map, coords = geopandas.GeoDataFrame(table, geometry=points, crs=4326), ("lon", "lat")
    metres = on_map.to_crs(32632).get_coordinates().to_numpy()
    field = composed_of(sz.models.matern_field("y ~ 1", on_map, coords=coords)).fields[0]
    np.testing.assert_allclose(field.places(table), metres)  # a plain table is read the same way
    kriged = bound(Covariogram("site", coords=coords), on_map).coordinates()["site_x"][1]
    np.testing.assert_allclose(kriged, metres[:, 0])
    as_saved = bound(Covariogram("site", coords=coords, crs_from_map=False), on_map)
    np.testing.assert_allclose(as_saved.coordinates()["site_x"][1], table["lon"])
    unrelated = bound(Covariogram("site", coords=("x", "z")), on_map)
    np.testing.assert_allclose(unrelated.coordinates()["site_x"][1], table["x"])
