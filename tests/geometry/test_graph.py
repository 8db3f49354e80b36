import tracemalloc

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from shapely import LineString, MultiLineString, Point, box

from spatialzoo.errors import InputError, SpatialzooWarning
from spatialzoo.geometry.graph import Graph, as_graph


def pairs(graph):
    return {frozenset([a, b]) for a, b, _ in graph.edges().itertuples(index=False)}


def located(graph, ids):
    return graph.locate(pd.DataFrame({"area": ids}), "area").tolist()


def test_rows_are_joined_by_label_in_any_order():
    graph = Graph.from_edges([("b", "a"), ("a", "c")])
    nodes = located(graph, ["c", "a", "b"])
    assert graph.weights.toarray()[np.ix_(nodes, nodes)].tolist() == [
        [0, 1, 0],
        [1, 0, 1],
        [0, 1, 0],
    ]


def test_text_ids_keep_their_labels():
    graph = Graph.from_edges([("10", "2"), ("2", "1")])
    assert graph.labels[located(graph, ["10", "2", "1", "2"])].tolist() == ["10", "2", "1", "2"]


@pytest.mark.parametrize("labels", [[10, 7], ["10", "7"]])
@pytest.mark.parametrize(
    "ids", [[7, 10], ["7", "10"], [7.0, 10.0], [7, "10"], pd.Categorical([7, 10])]
)
def test_an_integer_matches_its_plain_text(labels, ids):
    assert located(Graph.from_edges([(7, 10)], labels), ids) == [1, 0]


def test_large_ids_beside_float_ids_stay_exact():
    graph = Graph.from_edges(pd.DataFrame({"a": [2**53 + 1, 2**53], "b": [1.0, 1.0]}))
    assert located(graph, [1, 2**53, 2**53 + 1]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("in_graph", "in_table", "message"),
    [
        (1001, "01001", "has 1001 for '01001'"),
        ("01001", 1001, "has '01001' for 1001"),
        ("Oslo", "OSLO", "has 'Oslo' for 'OSLO'"),
        ("Oslo", "Bergen", "lacks: 'Bergen'. The graph has .*'Oslo'"),
        (1, None, "missing in row 0"),
    ],
)
def test_a_mismatch_names_both_sides(in_graph, in_table, message):
    with pytest.raises(InputError, match=message):
        located(Graph.from_edges([], [in_graph]), [in_table])


def test_components_and_an_island():
    graph = Graph.from_edges([(0, 1), (2, 3), (3, 4)], range(6))
    assert graph.components.tolist() == [0, 0, 1, 1, 1, 2]
    assert repr(graph) == "Graph(nodes=6, edges=3, components=3, islands=1)"


def test_an_area_without_data_stays():
    graph = Graph.from_edges([("a", "b"), ("b", "c")])
    assert located(graph, ["a", "c"]) == [0, 2]
    assert len(graph) == 3


def test_weights_are_kept_and_a_stored_zero_is_no_edge():
    matrix = sparse.csr_array(([0.5, 0.5, 2, 2, 0, 0], ([0, 1, 1, 2, 0, 2], [1, 0, 2, 1, 2, 0])))
    for thing in (matrix, list("abc")), [("a", "b", 0.5), ("c", "b", 2), ("a", "c", 0)]:
        graph = as_graph(thing)
        assert graph.edges().to_numpy().tolist() == [["a", "b", 0.5], ["b", "c", 2]]
        assert graph.weights.nnz == 4
    assert matrix.nnz == 6


@pytest.mark.parametrize(
    ("matrix", "message", "mean"),
    [
        ([[0, 1, 0], [1, 0, 4], [0, 0, 0]], r"asymmetric.*\('b', 'c'\) has weight 4", [1, 2]),
        ([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], r"row-standardised: \('a', 'b'\)", [0.75, 0.75]),
        ((1 - np.eye(3)) / 2, r"row-standardised: \('a', 'b'\)", [0.5, 0.5, 0.5]),
        ([[0, 3, 0], [3, 0, 0], [0, 0, 1]], r"\('c', 'c'\) is a self-loop", [3]),
    ],
)
def test_directed_weights_are_refused_until_symmetrised(matrix, message, mean):
    thing = sparse.csr_array(matrix), list("abc")
    with pytest.raises(InputError, match=message + ".*symmetrise="):
        as_graph(thing)
    averaged = as_graph(thing, symmetrise="mean")
    assert averaged.edges()["weight"].tolist() == mean
    assert as_graph(thing, symmetrise="binary").edges()["weight"].tolist() == [1] * len(mean)
    assert as_graph(averaged.edges()).edges().equals(averaged.edges())


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        ([(1, 2), (2, 1), (2, 3)], r"asymmetric.*\(2, 3\).*symmetrise="),
        ([(1, 2, 1), (2, 1, 0)], "asymmetric"),
        ([(1, 2), (2, 2)], r"\(2, 2\) is a self-loop.*symmetrise="),
        ([(1, 2, 1), (1, 2, 3)], r"\(1, 2\) is listed twice"),
        ([(1, 2, -1)], r"\(1, 2\) has weight -1"),
        ([(1, 2, "near")], "not a number in row 0"),
        ([(1, 2), (3, None)], "missing in row 1"),
        ([(1, 2, 3, 4)], "two columns"),
        ([], "no nodes"),
        (pd.DataFrame(1 - np.eye(3), list("abc"), list("abc")), "matrix of weights"),
        ((np.zeros((2, 2)), [7, "7"]), "repeated: '7'"),
        ((np.zeros((2, 2)), ["a", None]), "missing at positions 1"),
        ((np.zeros((2, 2)), [1, 2, 3]), "3 labels"),
        ((np.zeros((2, 2)), {1, 2}), "not a set"),
        (sparse.eye_array(2), r"\(matrix, labels\)"),
        ("map.gal", "read_graph"),
        (None, "not a graph"),
    ],
)
def test_bad_graphs_are_refused(thing, message):
    with pytest.raises(InputError, match=message):
        as_graph(thing)


@settings(max_examples=10)
@given(st.dictionaries(st.frozensets(st.integers(0, 7), min_size=2, max_size=2), st.integers(2, 9)))
def test_every_listing_of_the_edges_gives_the_dense_matrix(weights):
    once = [(*pair, weight) for pair, weight in weights.items()]
    dense = np.zeros((8, 8))
    for a, b, weight in once:
        dense[a, b] = dense[b, a] = weight
    back = [(b, a, weight) for a, b, weight in once]
    for edges in once, back[::-1], once + back, once + once:
        np.testing.assert_array_equal(Graph.from_edges(edges, range(8)).weights.toarray(), dense)


def test_a_long_path_is_never_dense():
    n = 50_000
    path = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], format="csr")
    tracemalloc.start()
    graph = Graph.from_edges(as_graph((path, range(n))).edges(), range(n))
    assert graph.components.max() == 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (graph.weights != path).nnz == 0
    assert peak < n * n / 20


def test_libpysal_graphs():
    neighbours = {"c": ["a"], "a": ["c", "b"], "b": ["a"], "alone": []}
    old = libpysal.weights.W(neighbours, id_order=list(neighbours), silence_warnings=True)
    for thing in old, libpysal.graph.Graph.from_W(old):
        graph = as_graph(thing)
        assert graph.labels.tolist() == list(neighbours)
        assert pairs(graph) == {frozenset("ac"), frozenset("ab")}
    old.transform = "r"
    with pytest.raises(InputError, match="row-standardised"):
        as_graph(old)


def test_polygons_have_queen_contiguity():
    squares = [box(x, y, x + 1, y + 1) for y in range(3) for x in range(4)]
    frame = gpd.GeoDataFrame({"name": list("lkjihgfedcba")}, geometry=squares)
    queen = libpysal.weights.lat2W(3, 4, rook=False).full()[0]
    graph = as_graph(frame, id_column="name")
    np.testing.assert_array_equal(graph.weights.toarray(), queen)
    assert graph.labels.tolist() == frame["name"].tolist()
    assert as_graph(frame.set_index("name")).labels.equals(graph.labels)


def test_lines_join_at_ends_and_not_at_bridges():
    roads = {
        "main": LineString([(0, 0), (4, 0)]),
        "next": MultiLineString([[(4, 0), (5, 0)], [(6, 0), (7, 0)]]),
        "side": LineString([(1, 0), (1, 1)]),
        "bridge": LineString([(2, -1), (2, 1)]),
    }
    graph = as_graph(gpd.GeoDataFrame(geometry=list(roads.values()), index=list(roads)))
    assert pairs(graph) == {frozenset(["main", "next"]), frozenset(["main", "side"])}


@pytest.mark.parametrize(
    ("shape", "message"),
    [(None, "no shape"), (Point(0, 0), "points"), (LineString([(0, 0), (1, 1)]), "lines among")],
)
def test_unusable_shapes_are_refused(shape, message):
    with pytest.raises(InputError, match=message + ".* in row 1"):
        as_graph(gpd.GeoDataFrame(geometry=[box(0, 0, 1, 1), shape]))


def test_a_map_in_which_nothing_touches_warns():
    with pytest.warns(SpatialzooWarning, match="No two shapes"):
        as_graph(gpd.GeoDataFrame(geometry=[box(0, 0, 1, 1), box(2, 2, 3, 3)]))


@pytest.mark.parametrize(
    ("folder", "name", "id_column"),
    [("glasgow", "zones", "IZ"), ("leeds_crashes", "segments", "segment")],
)
def test_real_maps_give_their_known_edges(shared, folder, name, id_column):
    frame = gpd.read_file(shared / "data" / folder / f"{name}.geojson")
    known = pd.read_csv(shared / "data" / folder / "edges.csv")
    assert pairs(as_graph(frame, id_column=id_column)) == set(map(frozenset, known.to_numpy()))
