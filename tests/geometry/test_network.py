import dataclasses
import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialzoo.data_adapters.networks import network_from_lines, network_from_mileposts
from spatialzoo.errors import InputError, SpatialzooWarning
from spatialzoo.geometry.network import RoadNetwork

INF = np.inf
POSTS = {"site": "site", "start": "start", "end": "end", "road": "road"}


def network_of(nodes, links, lengths):
    labels = [f"s{k}" for k in range(len(nodes))]
    return RoadNetwork(labels=labels, nodes=nodes, links=links, lengths=lengths, neighbours=[])


@st.composite
def networks(draw):
    """Small networks with loops, parallel links, separate pieces and sites that coincide."""
    node = st.integers(0, 9)
    links = draw(st.lists(st.tuples(node, node).filter(lambda ends: ends[0] != ends[1])))
    lengths = [draw(st.floats(0.1, 10)) for _ in links]
    return network_of(draw(st.lists(node, min_size=1, max_size=12)), links, lengths)


def dense_distances(network, metric):
    """By Floyd and Warshall, or by the pseudo-inverse of the Laplacian."""
    path, laplacian = np.where(np.eye(10), 0, INF), np.zeros((10, 10))
    for (a, b), length in zip(network.links, network.lengths, strict=True):
        path[a, b] = path[b, a] = min(path[a, b], length)
        laplacian[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / length
    for via in range(10):
        path = np.minimum(path, path[:, [via]] + path[via])
    green = np.linalg.pinv(laplacian, rcond=1e-10, hermitian=True)
    resistance = np.where(path < INF, np.add.outer(np.diag(green), np.diag(green)) - 2 * green, INF)
    return (path if metric == "path" else resistance)[np.ix_(network.nodes, network.nodes)]


def lines_of(crs="EPSG:27700", **lines):
    shapes = [shapely.LineString(points) for points in lines.values()]
    return geopandas.GeoDataFrame({"site": list(lines)}, geometry=shapes, crs=crs)


def posts_of(*rows):
    return pd.DataFrame(rows, columns=["site", "road", "start", "end"])


def pairs(edges):
    return {frozenset(pair) for pair in edges.iloc[:, :2].to_numpy().tolist()}


def neighbours(network):
    return sorted("".join(sorted(pair)) for pair in pairs(network.graph.edges()))


@pytest.mark.parametrize("metric", ["path", "resistance"])
@given(network=networks())
def test_distances_agree_with_dense_algebra(network, metric):
    expected = dense_distances(network, metric)
    assert_allclose(network.distances(metric=metric), expected, atol=1e-9)
    some = network.distances(network.labels[::-2], network.labels[:3], metric=metric)
    assert_allclose(some, expected[::-2, :3], atol=1e-9)


@pytest.mark.parametrize("metric", ["path", "resistance"])
@given(network=networks(), m=st.integers(1, 5), data=st.data())
def test_conditioning_sets_agree_with_dense_algebra(network, m, data, metric):
    order = data.draw(st.permutations(range(len(network.labels))))
    path, full = (dense_distances(network, one)[np.ix_(order, order)] for one in ("path", metric))
    earlier, distances = network.nearest_earlier(network.labels[order], m, metric=metric)
    for site, row in enumerate(earlier):
        found, nearest = row[row >= 0], np.sort(path[site, :site])[:m]
        assert len(set(found)) == len(found)
        assert (found < site).all()
        assert_allclose(path[site, found], nearest[nearest < INF])
        members = np.append(row, site)
        expected = np.where(np.minimum.outer(members, members) < 0, INF, full[members][:, members])
        np.fill_diagonal(expected, 0)
        assert_allclose(distances[site], expected, atol=1e-9)


def test_resistance_round_a_ring_of_many_sites():
    n = 300
    ring = network_of(range(n), [(k, (k + 1) % n) for k in range(n)], np.ones(n))
    apart = abs(np.subtract.outer(range(n), range(n)))
    assert ring.has_loops
    assert_allclose(ring.distances(metric="resistance"), apart * (n - apart) / n)


def test_only_resistance_keeps_the_exponential_covariogram_valid():
    links = [(a, b) for a in (0, 1) for b in (2, 3, 4)]
    theta = network_of(range(5), links, np.ones(6))
    assert np.linalg.eigvalsh(np.exp(-theta.distances() / 10))[0] < 0
    assert np.linalg.eigvalsh(np.exp(-theta.distances(metric="resistance") / 10))[0] > 0


def test_conditioning_sets_need_nothing_n_by_n():
    n = 1500
    ring = network_of(range(n), [(k, (k + 1) % n) for k in range(n)], np.ones(n))
    tracemalloc.start()
    earlier, distances = ring.nearest_earlier(ring.labels, 2, metric="resistance")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * n * n  # half of one dense matrix
    assert set(earlier[-1]) == {0, n - 2}
    assert_allclose(distances[1:, 0, -1], (n - 1) / n)


def test_a_network_is_saved_as_plain_arrays(tmp_path):
    network = network_from_mileposts(posts_of((7, "A", 0, 1), (3, "A", 1, 4)), **POSTS)
    np.savez(tmp_path / "network.npz", **dataclasses.asdict(network))
    with np.load(tmp_path / "network.npz") as arrays:
        again = RoadNetwork(**arrays)
    assert_array_equal(again.distances([3], [7, 3]), [[2, 0]])
    assert pairs(again.graph.edges()) == {frozenset([3, 7])}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.distances(["s9"]), "'s9'"),
        (lambda net: net.distances("s0"), r"write \['s0'\]"),
        (lambda net: net.distances(metric="crow"), "'path', 'resistance'"),
        (lambda net: net.nearest_earlier(["s0", "s0"], 1), "'s0' appear twice"),
        (lambda net: net.nearest_earlier(["s0"], 0), "m=0"),
        (lambda net: dataclasses.replace(net, lengths=[0]), "Links 0 "),
        (lambda net: dataclasses.replace(net, nodes=[0, -1]), "`nodes`"),
        (lambda net: dataclasses.replace(net, neighbours=[(0, 2)]), "below 2"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(network_of([0, 1], [(0, 1)], [1]))


def test_a_gap_in_the_mileposts_parts_neighbours_but_not_the_road():
    rows = [("c", "A", 5, 7), ("a", "A", 0, 0.1 + 0.2), ("b", "A", 0.3, 2), ("d", "B", 2, 5)]
    network = network_from_mileposts(posts_of(*rows, *rows), **POSTS)
    assert network.graph.labels.tolist() == ["c", "a", "b", "d"]
    assert neighbours(network) == ["ab"]
    assert_allclose(network.distances(["a"], list("abcd")), [[0, 1, 5.85, INF]])
    assert not network.has_loops


def test_junctions_join_roads():
    posts = posts_of(("a", "A", 0, 2), ("b", "A", 2, 4), ("c", "B", 0, 6), ("d", "B", 6, 8))
    junctions = pd.DataFrame(
        {"junction": [1, 1, 2, 2], "road": list("ABAB"), "position": [2, 0, 3.5, 8]}
    )
    tree = network_from_mileposts(posts, junctions=junctions[:2], **POSTS)
    assert (neighbours(tree), tree.has_loops) == (["ab", "ac", "bc", "cd"], False)
    assert_allclose(tree.distances(["a"], list("bcd")), [[2, 4, 8]])
    looped = network_from_mileposts(posts, junctions=junctions, **POSTS)
    assert (neighbours(looped), looped.has_loops) == (["ab", "ac", "bc", "bd", "cd"], True)
    assert_allclose(looped.distances(["a"], ["d"]), 3.5)
    assert_allclose(looped.distances(["a"], ["d"], metric="resistance"), 1 + 2.5 * 7 / 9.5)
    with pytest.raises(InputError, match="road has no segments in rows 1, 3"):
        network_from_mileposts(posts[:2], junctions=junctions, **POSTS)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("b", "A", 1, 3), "overlap in rows 0, 1"),
        (("b", "A", 4, 3), "before the start in row 1"),
        (("a", "B", 0, 2), "second place in row 1"),
    ],
)
def test_bad_mileposts_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        network_from_mileposts(posts_of(("a", "A", 0, 2), row), **POSTS)


def test_lines_join_at_shared_vertices_and_not_at_bridges():
    lines = lines_of(
        a=[(0, 0), (10, 0), (100, 0)],
        b=[(10, 0), (10, 30), (50, 60)],
        c=[(0, 0), (-20, 0)],
        d=[(70, -5), (70, 5)],
    )
    network = network_from_lines(lines, site="site")
    assert (neighbours(network), network.has_loops) == (["ab", "ac"], False)
    assert_allclose(network.distances(["b"], list("acd")), [[80, 60, INF]])


def test_a_roundabout_is_a_loop():
    lines = lines_of(a=[(0, 0), (10, 0), (10, 10), (0, 10), (0, 0)], b=[(0, 0), (-8, 0)])
    network = network_from_lines(lines, site="site")
    assert_allclose(network.distances(["a"], ["b"]), 24)
    assert_allclose(network.distances(["a"], ["b"], metric="resistance"), 14)


def test_tolerance_closes_gaps_and_overshoots():
    lines = lines_of(a=[(0, 0), (100, 0)], b=[(20, 1), (20, 41)], c=[(99, 0.5), (119, 0.5)])
    assert neighbours(network_from_lines(lines, site="site")) == []
    network = network_from_lines(lines, site="site", tolerance=2)
    assert (neighbours(network), network.has_loops) == (["ab", "ac"], False)
    assert_allclose(network.distances(["a"], ["b", "c"]), [[50, 60]])


def test_degrees_are_projected_to_metres():
    lines = lines_of("EPSG:4326", a=[(9, 60), (9, 60.01)], b=[(9, 60.01), (9.02, 60.01)])
    with pytest.warns(SpatialzooWarning, match="projected"):
        network = network_from_lines(lines, site="site")
    geodesic = sum(map(lines.crs.get_geod().geometry_length, lines.geometry)) / 2
    assert_allclose(network.distances(["a"], ["b"]), geodesic, rtol=5e-4)  # UTM's scale error


@pytest.mark.parametrize(
    "text", [None, "POINT (0 0)", "LINESTRING (1 1, 1 1)", "MULTILINESTRING ((0 0,1 0),(2 0,3 0))"]
)
def test_what_is_not_one_line_is_refused(text):
    shapes = shapely.from_wkt(["MULTILINESTRING ((0 0, 1 0), (1 0, 3 0))", text])
    with pytest.raises(InputError, match="not one line of some length in row 1"):
        network_from_lines(geopandas.GeoDataFrame({"site": [1, 2]}, geometry=shapes), site="site")


def test_minnesota_mileposts_give_the_reference_edges(shared):
    folder = shared / "data/minnesota_highways"
    segments = pd.read_csv(folder / "segments.csv")
    # Where a road divides, its undivided part runs on into the side of increasing mileposts.
    segments["road"] = segments["highway"].str.replace(r"-U$", "-I", regex=True)
    network = network_from_mileposts(
        segments, site="segment", start="begin_mi", end="end_mi", road="road"
    )
    assert pairs(network.graph.edges()) == pairs(pd.read_csv(folder / "edges.csv"))


def test_leeds_lines_give_the_reference_edges(shared):
    folder = shared / "data/leeds_crashes"
    network = network_from_lines(geopandas.read_file(folder / "segments.geojson"), site="segment")
    assert pairs(network.graph.edges()) == pairs(pd.read_csv(folder / "edges.csv"))
    assert np.isfinite(network.distances([1], network.labels)).all()


def test_montana_lines_give_distances_like_its_stated_lengths(shared):
    lines = geopandas.read_file(shared / "data/montana_crashes/segments.geojson")
    with pytest.warns(SpatialzooWarning, match="projected"):
        network = network_from_lines(lines, site="segment", tolerance=100)
    earlier, distances = network.nearest_earlier(network.labels, 1)
    halves = lines["length_mi"].to_numpy() * 1609.344 / 2
    ratio = distances[:, 0, 1] / (halves + halves[earlier[:, 0]])
    adjoin = network.graph.weights[np.arange(len(lines)), earlier[:, 0]] > 0
    assert np.median(ratio[adjoin]) == pytest.approx(1, abs=0.03)  # simplified lines are shorter
