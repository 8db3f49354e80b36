"""Maps, edge lists and matrices are joined to tables by id, and never by position."""

import zipfile
from decimal import Decimal
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
import xarray as xr
from every_case import fitted_case, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.geometry.graph import as_graph, graph_of_areas
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.report.page import require_reportable

pytestmark = pytest.mark.filterwarnings("error::spatialzoo.SpatialzooWarning")

IDS = np.array([4, 0, 5, 2, 1, 3])  # could be mistaken for row numbers
X, Y = np.divmod(np.arange(6), 2)
QUEEN = (abs(X[:, None] - X) <= 1) & ~np.eye(6, dtype=bool)
PAIRS = {frozenset(IDS[list(pair)]) for pair in np.argwhere(QUEEN)}
MAP = gpd.GeoDataFrame({"zone": IDS}, geometry=shapely.box(X, Y, X + 1, Y + 1), crs=25832)
TABLE = pd.DataFrame({"zone": IDS, "cases": [1, 4, 9, 20, 35, 60]})
DTYPES = [
    list,
    lambda ids: [float(i) for i in ids],
    lambda ids: [Decimal(f"{i}.00") for i in ids],
    lambda ids: [str(i) for i in ids],
    lambda ids: pd.array(ids, "Int64"),
    lambda ids: pd.array(ids, "Float32"),
    lambda ids: pd.array(ids, "int16[pyarrow]"),
    lambda ids: np.array(ids, object),
    pd.Categorical,
]


def pairs(graph):
    return {frozenset([int(a), int(b)]) for a, b, _ in graph.edges().itertuples(index=False)}


def edge_list(order):
    ends = IDS[order][np.argwhere(np.triu(QUEEN[order][:, order]))]
    return pd.DataFrame(ends, columns=["from", "to"])


def labelled_matrix(order):
    return pd.DataFrame(QUEEN * 1.0, IDS, IDS).iloc[order, order[::-1]], sorted(IDS)


MAPS = {
    "map": lambda order: MAP.iloc[order].reset_index(drop=True),
    "capitals": lambda order: MAP.iloc[order].rename(columns={"zone": " ZONE"}),
    "index": lambda order: MAP.iloc[order].set_index("zone").rename_axis("Zone"),
    "misnamed index": lambda order: MAP.iloc[order].rename_axis("zone"),
    "panel": lambda order: pd.concat(
        [MAP.iloc[order], MAP.reverse().to_frame("geometry").assign(zone=IDS)]
    ),
    "two levels": lambda order: MAP.iloc[order].assign(year=1).set_index(["year", "zone"]),
    "Arrow map": lambda order: pa.table(MAP.iloc[order].to_arrow(index=False)),
}
FORMS = MAPS | {
    "edges": edge_list,
    "numbered edges": lambda order: edge_list(order).rename_axis("Unnamed: 0").reset_index(),
    "Arrow edges": lambda order: pa.table(edge_list(order).assign(Weight=1).iloc[:, ::-1]),
    "matrix": lambda order: (QUEEN[order][:, order], IDS[order]),
    "labelled matrix": labelled_matrix,
}
ORDERS = st.permutations(range(6))


@settings(max_examples=60)
@given(st.sampled_from(DTYPES), st.sampled_from(DTYPES), ORDERS)
def test_ids_match_whatever_their_dtypes(ours, theirs, order):
    labels = distinct_labels(ours([5, 4, 3, 2, 1, 0, 5]))
    assert find(labels, theirs([*order, 9])).tolist() == [*order, -1]
    assert find(labels, ["01", "1.5", None]).tolist() == [-1] * 3


def test_an_accent_matches_however_it_is_coded():
    assert find(pd.Index(["Oslo", "\u00c5s"]), ["A\u030as"]).tolist() == [1]


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2)
@given(order=ORDERS)
def test_every_form_gives_the_graph(form, order):
    assert pairs(graph_of_areas(FORMS[form](order), "zone")) == PAIRS


def model_on(graph, table=TABLE):
    return sz.models.disease_map("cases ~ 1", table, graph=graph, area="zone", field="leroux")


@cache
def first_fit():
    model = model_on(MAP)
    return model, quick_fit(model)


def colours(model, idata, shapes):
    ax = sz.plots.plot_areas(model, idata, shapes, ax=Figure().subplots())
    drawn = ax.collections[0]
    corners = [tuple(path.vertices.min(axis=0)) for path in drawn.get_paths()]
    return np.array(
        [
            colour
            for _, colour in sorted(zip(corners, map(tuple, drawn.get_facecolor()), strict=True))
        ]
    )


@settings(max_examples=3)
@given(st.sampled_from(["panel", "edges", "matrix"]), st.sampled_from(list(MAPS)), ORDERS, ORDERS)
def test_every_form_gives_the_same_fit_and_picture(form, shapes, order, rows):
    (first, idata), model = first_fit(), model_on(FORMS[form](order), TABLE.iloc[rows])
    mode = quick_fit(model)["mode"]["field"]
    np.testing.assert_allclose(mode.sel(zone=IDS), idata["mode"]["field"].sel(zone=IDS), atol=1e-3)

    same_draws = xr.DataTree.from_dict(
        {"posterior": idata["posterior"].sel(zone=mode["zone"].values)}
    )
    found = colours(model, same_draws, MAPS[shapes](rows))
    np.testing.assert_allclose(found, colours(first, idata, MAP))


@settings(max_examples=8)
@given(st.sampled_from(list(FORMS)), ORDERS, ORDERS)
def test_every_form_gives_the_same_moran_test(form, order, rows):
    values, graph = TABLE.set_index("zone")["cases"], FORMS[form](order)
    found = sz.diagnostics.moran(values.iloc[rows], graph, permutations=30, random_seed=1)
    z = (values - values.mean()).to_numpy()
    assert found.statistic == pytest.approx(6 / QUEEN.sum() * (z @ QUEEN @ z) / (z @ z))
    first = sz.diagnostics.moran(values, (QUEEN, IDS), permutations=30, random_seed=1)
    assert found.p_permutation == first.p_permutation


@settings(max_examples=4)
@given(st.permutations(range(9)))
def test_the_tunnel_is_unrolled_alike_from_a_graph_in_any_order(order):
    model, idata = fitted_case("tunnel_damage")
    recipe, forecast = composed_of(model).recipe, sz.outputs.damage_forecast(model, idata)
    graph = recipe.terms[0].graph
    other = sz.models.tunnel_damage(
        recipe.formula,
        recipe.data.astype({"face": str}),
        graph=(graph.weights[order][:, order], graph.labels[order]),
        area="cell",
        time="year",
    )
    same_draws = xr.DataTree.from_dict({"posterior": idata["posterior"].isel(cell=order)})
    ours, first = (
        sz.plots.plot_tunnel(*each, forecast, ax=Figure().subplots()).collections[0]
        for each in ((other, same_draws), (model, idata))
    )
    np.testing.assert_array_equal(ours.get_array(), first.get_array())


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (MAP.rename(columns={"zone": "code"}), "no column 'zone', and its row numbers.*'code'"),
        (MAP[["geometry"]].iloc[::-1], "row numbers are not ids"),
        (MAP.geometry, "row numbers are not ids"),
        (MAP.assign(zone=[4, 0, 5, 2, 1, 1]), "several different shapes for 1.*dissolve"),
        (MAP.assign(zone=[4, 0, 5, 2, 1, None]), "'zone' is missing in row 5"),
        (MAP.assign(zone=[f"0{i}" for i in IDS]), "has '04' for 4"),
        (edge_list(range(6)).rename_axis("fid").reset_index(), "plainly the weights"),
        (edge_list(range(6)).assign(weight=1).set_index("from"), "only one holds ids"),
    ],
)
def test_a_mistake_in_a_graph_is_named(graph, message):
    with pytest.raises(sz.InputError, match=message):
        model_on(graph)


def test_a_mistake_in_the_shapes_is_named_before_any_fit():
    unlabelled = MAP.rename(columns={"zone": "code"})
    with pytest.raises(sz.InputError, match="row numbers are not ids"):
        sz.plots.plot_areas(*first_fit(), unlabelled)
    with pytest.raises(sz.InputError, match="row numbers are not ids"):
        require_reportable(first_fit()[0], shapes=unlabelled)
    with pytest.raises(sz.InputError, match="positive relative risk"):
        require_reportable(first_fit()[0], threshold=0)


@pytest.mark.parametrize(
    ("guess", "message"),
    [
        (lambda: as_graph(MAP), "labels are the map's row numbers.*'zone'"),
        (lambda: as_graph(edge_list(range(6)).assign(km=2)), "'km', was taken for their weights"),
        (lambda: graph_of_areas(MAP.geometry.set_axis(IDS + 100), "zone"), "index was taken"),
    ],
)
def test_a_guess_is_stated(guess, message):
    with pytest.warns(sz.SpatialzooWarning, match=message):
        guess()


@pytest.mark.parametrize(
    ("gap", "message"),
    [(1e-9, r"areas with no neighbours: 'c'"), (0.01, r"up to 0.01 leave .*: 'c'.*snap=")],
)
@pytest.mark.parametrize(
    "shape", [shapely.box, lambda *ends: shapely.LineString([(ends[0], 0), (ends[2], 0)])]
)
def test_a_narrow_gap_is_named_and_can_be_closed(gap, message, shape):
    shapes = gpd.GeoSeries([shape(x, 0, np.floor(x) + 1, 1) for x in (0, 1, 2 + gap)], list("abc"))
    with pytest.warns(sz.SpatialzooWarning, match=message):
        as_graph(shapes)
    assert as_graph(shapes, snap=0).islands.tolist() == ["c"]
    assert as_graph(shapes, snap=2 * gap).edges()[["a", "b"]].sum(axis=1).tolist() == ["ab", "bc"]


def test_a_hairline_gap_is_named_though_it_makes_no_island():
    moved = MAP.set_geometry(shapely.box(X + 1e-9 * (X == 2), Y, X + 1, Y + 1))
    with pytest.warns(sz.SpatialzooWarning, match="keep 4 of the pairs from being neighbours"):
        as_graph(moved, id_column="zone")


def test_a_model_names_the_islands_of_its_map():
    moved = MAP.set_geometry(shapely.box(X, Y, X + 1, Y + 1)).set_index("zone")
    moved.loc[3, "geometry"] = shapely.box(9, 9, 10, 10)
    with pytest.warns(sz.SpatialzooWarning, match=r"are islands.*: 3\."):
        model_on(moved)
    model_on(as_graph(moved, snap=0))


def test_a_side_road_that_shares_no_vertex_is_named():
    lines = shapely.linestrings([[(0, 0), (400, 0)], [(100, 0), (100, 300)]])
    roads = gpd.GeoDataFrame({"Site": ["main", "side"]}, geometry=lines, crs=25832)
    with pytest.warns(sz.SpatialzooWarning, match="'main', 'side'.*tolerance="):
        sz.data_adapters.network_from_lines(roads, site="site")
    assert not len(
        as_graph(sz.data_adapters.network_from_lines(roads, site="site", tolerance=1)).islands
    )


def test_junctions_find_their_roads_by_id():
    segments = pa.table({"Site": ["a", "b"], "road": [7, 8], "start": [0, 0], "end": [5, 5]})
    junctions = pd.DataFrame({"junction": 1, "road": ["8", "7"], "position": [0, 5]})
    names = {name: name for name in ("site", "start", "end", "road")}
    network = sz.data_adapters.network_from_mileposts(segments, junctions=junctions, **names)
    assert network.distances(["a"], ["b"]).item() == 5
    assert network.neighbours.tolist() == [[0, 1]]


def test_files_of_maps_and_of_numbered_edges(tmp_path):
    MAP.to_parquet(tmp_path / "map.parquet")
    edge_list(range(6)).to_csv(tmp_path / "edges.csv")
    MAP.to_file(tmp_path / "new.shp")
    MAP[:4].to_file(tmp_path / "old.shp")
    for name, pattern in ("one.zip", "new.*"), ("two.zip", "???.[sdpc][hbrp]?"):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("__MACOSX/maps/._new.shp", "")
            for part in tmp_path.glob(pattern):
                archive.write(part, f"maps/{part.name}")
    for name in "map.parquet", "edges.csv", "one.zip":
        assert pairs(sz.read_graph(tmp_path / name, id_column="Zone")) == PAIRS
    with pytest.raises(sz.InputError, match=r"2 layers \('new', 'old'\). Pass layer="):
        sz.read_graph(tmp_path / "two.zip", id_column="zone")
    assert len(sz.read_graph(tmp_path / "two.zip", id_column="zone", layer="old")) == 4
