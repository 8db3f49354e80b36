"""A model keeps the shapes, CRS and names of its places, and gives them to any of its results."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import spatialzoo as sz
from spatialzoo.composition.binding import bind
from spatialzoo.composition.places import locate
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.storage.encoding import decode, encode

IDS, CRS = ["d", "b", "a", "c"], "EPSG:25832"
SQUARES = [shapely.box(k, 0, k + 1, 1) for k in range(4)]
LINES = [shapely.LineString([(k, 0), (k + 1, 0)]) for k in range(4)]
TABLE = pd.DataFrame({"id": list("abcdca"), "y": [1, 4, 2, 6, 3, 0]}, index=[9, 3, 3, 5, 1, 0])


def a_map(shapes):
    columns = {"id": IDS, "town": [f"={name} town" for name in IDS], "odd": [object()] * 4}
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=CRS)


def as_saved(model):
    block = bytearray()
    return bind(decode(encode(composed_of(model).recipe, block), bytes(block)))


def by_graph(shapes):
    return sz.models.disease_map("y ~ 1", TABLE, graph=a_map(shapes), area="id")


def by_data(shapes):
    table = a_map(shapes).drop(columns="odd").merge(TABLE)
    return sz.models.crash_frequency("y ~ 1", table, site="id")


def by_network(shapes, **options):
    roads = sz.data_adapters.network_from_lines(a_map(shapes), site="id")
    return sz.models.crash_frequency("y ~ 1", TABLE, site="id", graph=roads, **options)


def by_set_map(shapes):
    model = sz.models.compose("y ~ (1 | id)", TABLE, family="poisson")
    sz.outputs.set_map(model, a_map(shapes))
    return model


WAYS = {
    "graph of polygons": (by_graph, SQUARES),
    "graph of lines": (by_graph, LINES),
    "data": (by_data, SQUARES),
    "network's graph": (lambda x: by_network(x, field="car"), LINES),
    "network": (lambda x: by_network(x, field="exponential", distance="network"), LINES),
    "set_map": (by_set_map, list(shapely.centroid(SQUARES))),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_row_and_place_gets_its_own_shape_and_name_after_saving(way):
    make, shapes = WAYS[way]
    model, of_id = make(shapes), dict(zip(IDS, shapes, strict=True))
    sz.outputs.set_map(model, names="Town")
    composed = as_saved(model)
    result = pd.DataFrame({"mean": [1.0, 2.0]}, pd.Index(["c", "d"], name="id"))
    for table, ids in ((None, composed.recipe.data["id"]), (result, result.index)):
        found, names = locate(composed, table)
        assert found.crs == CRS
        assert list(found) == [of_id[each] for each in ids]
        assert list(names) == [f"={each} town" for each in ids]
    layer = sz.outputs.on_map(model, result)
    assert list(layer.columns) == ["Town", "mean", "geometry"]
    assert layer.index.equals(result.index)


def test_coordinates_give_points_in_their_own_crs():
    table = TABLE.assign(lon=[10.1, 10.2, 10.3, 10.4, 10.3, 10.1], lat=63.4)
    options = {"field": "exponential", "coords": ("lon", "lat"), "crs": "EPSG:4326"}
    with pytest.warns(sz.SpatialzooWarning, match="projected"):
        model = sz.models.crash_frequency("y ~ 1", table, site="id", **options)
    layer = sz.outputs.on_map(model, pd.DataFrame({"id": ["d", "a"]}))
    assert layer.crs == "EPSG:4326"
    assert shapely.get_coordinates(layer.geometry).tolist() == [[10.4, 63.4], [10.1, 63.4]]


def test_a_stretch_joins_the_segments_of_its_own_road():
    lines = LINES + [shapely.affinity.translate(line, 0, 7) for line in LINES]
    columns = {"road": list("AAAABBBB"), "at": [0.5, 1.5, 2.5, 3.5] * 2, "y": [0, 1] * 4}
    table = geopandas.GeoDataFrame(columns, geometry=lines, crs=CRS)
    model = sz.models.accidents("y ~ 1", table, position="at", road="road")
    ranked = pd.DataFrame({"road": ["B", "A"], "start": [2, 1.5], "end": [4, 1.5]})
    long, short = sz.outputs.on_map(model, ranked).geometry
    assert long.equals(shapely.LineString([(2, 7), (4, 7)]))
    assert short.equals(LINES[1])


def test_results_by_row_are_placed_only_if_they_are_the_fitted_rows():
    model = by_graph(SQUARES)
    result = pd.DataFrame({"mean": np.arange(6.0)}, TABLE.index.rename("row"))
    assert list(sz.outputs.on_map(model, result).bounds["minx"]) == [2, 1, 3, 0, 3, 2]
    with pytest.raises(sz.InputError, match="not of the fitted rows"):
        sz.outputs.on_map(model, result[::-1])


def test_what_is_not_known_is_said():
    model = sz.models.crash_frequency("y ~ 1", TABLE, site="id")
    assert locate(composed_of(model)) == (None, None)
    with pytest.raises(sz.InputError, match="no shapes"):
        sz.outputs.on_map(model)
    with pytest.raises(sz.InputError, match="has a column 'town'"):
        sz.outputs.set_map(model, names="town")
    with pytest.raises(sz.InputError, match="none of the ids"):
        sz.outputs.set_map(model, a_map(SQUARES).assign(id=list("wxyz")))
    sz.outputs.set_map(model, a_map(SQUARES)[1:])
    with pytest.warns(sz.SpatialzooWarning, match="no shape for rows 5,"):
        assert sz.outputs.on_map(model).geometry.isna().sum() == 1
