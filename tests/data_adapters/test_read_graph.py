from contextlib import suppress

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

from spatialzoo.data_adapters.graph_files import read_graph
from spatialzoo.errors import InputError, SpatialzooWarning

pytestmark = pytest.mark.filterwarnings("error::spatialzoo.errors.SpatialzooWarning")

NAMES = ["g.csv", "g.gal", "g.gwt", "g.graph", "bugs.txt"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("graphs")

    def read(text, name="g.csv", **options):
        (folder / name).write_bytes(text.encode())
        return read_graph(folder / name, **options)

    return read


def edges(graph):
    return list(graph.edges().itertuples(index=False, name=None))


def written(matrix, name):
    """A matrix of ones and zeros as a file, with the nodes numbered from 1."""
    lists = {i + 1: [str(j + 1) for j in np.flatnonzero(row)] for i, row in enumerate(matrix)}
    links = [(i, j) for i, near in lists.items() for j in near]
    gal = "".join(f"{i} {len(near)}\n{' '.join(near)}\n" for i, near in lists.items())
    inla = "".join(f"{i} {len(near)} {' '.join(near)}\n" for i, near in reversed(lists.items()))
    num, adj = ", ".join(str(len(near)) for near in lists.values()), (j for _, j in links)
    return {
        "g.csv": "from,to\n" + "".join(f"{i},{j}\n" for i, j in links),
        "g.gal": f"0 {len(matrix)} map id\n{gal}",
        "g.gwt": f"0 {len(matrix)} map id\n" + "".join(f"{i} {j} 1\n" for i, j in links),
        "g.graph": f"{len(matrix)}\n{inla}",
        "bugs.txt": f"list(num = c({num}),\nadj = c({', '.join(adj)}), sumNumNeigh = {len(links)})",
    }[name]


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=10)
@given(bits=st.integers(0, 2**36 - 1), line_end=st.sampled_from(["\n", " \r\n"]))
def test_a_written_graph_comes_back(read, name, bits, line_end):
    upper = np.triu(((bits | 2) >> np.arange(36)).reshape(6, 6) & 1, 1)
    labels = range(1, 7) if name in ("g.csv", "g.gwt") else None
    graph = read(written(upper + upper.T, name).replace("\n", line_end), name, labels=labels)
    assert graph.labels.tolist() == [1, 2, 3, 4, 5, 6]
    np.testing.assert_array_equal(graph.weights.toarray(), upper + upper.T)


@pytest.mark.parametrize("name", NAMES[1:])
@given(place=st.integers(0, 100), patch=st.sampled_from(["", "4", "9", "x", "-1", "1.5"]))
def test_a_damaged_word_never_changes_the_edges(read, name, place, patch):
    words = written([[0, 1, 0], [1, 0, 1], [0, 1, 0]], name).replace("\n", " \n ").split(" ")
    words[place % len(words)] = patch
    with suppress(InputError):
        assert edges(read(" ".join(words), name)) == [(1, 2, 1), (2, 3, 1)]


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,2\n2,10\n",
        "1,2\n2,10",
        "2 10\n1   2\n",
        "\ufeffFra;Til;\r\n1;2;\r\n\r\n 2 ; 10;\r\n",
        "Neighbours\n\narea\tnext\n1\t2.0\n2\t10.0\n",
        "weight,a,b\n1,1,2\n1,2,10\n0,1,10\n",
    ],
)
def test_edge_lists_as_people_save_them(read, text):
    assert edges(read(text)) == [(1, 2, 1), (2, 10, 1)]


def test_ids_and_weights_survive(read):
    assert edges(read("a;b;weight\n01001;1001;0,5\n")) == [("01001", "1001", 0.5)]
    assert edges(read("w,x,2\n")) == [("w", "x", 2)]
    assert edges(read("S01,S02\nS03,S04\n")) == [("S01", "S02", 1), ("S03", "S04", 1)]
    assert edges(read("zone1,zone2\nS03,S04\n")) == [("S03", "S04", 1)]
    assert edges(read("2\n01 1\n1\n1 1\n01\n", "g.gal")) == [("01", "1", 1)]


@pytest.mark.parametrize("text", ["a,b\nb,c\n", "Oslo,Asker\nBodø,Fauske\n"])
def test_a_doubtful_first_row_is_asked_about(read, text):
    with pytest.raises(InputError, match="header=True or header=False"):
        read(text)
    assert len(edges(read(text, header=True))) == 1
    assert len(edges(read(text, header=False))) == 2


def test_edges_in_a_workbook_and_in_parquet(tmp_path):
    table = pd.DataFrame({"a": ["01", "02"], "b": ["02", "03"], "weight": [1.234, 2]})
    table.to_excel(tmp_path / "g.xlsx", index=False)
    table.to_parquet(tmp_path / "g.parquet")
    for name in "g.xlsx", "g.parquet":
        assert edges(read_graph(tmp_path / name)) == [("01", "02", 1.234), ("02", "03", 2)]


def test_gwt_values_may_be_distances(read):
    text = "0 3 map id\n1 2 7.5\n2 1 7.5\n2 3 0\n3 2 0\n"
    with pytest.warns(SpatialzooWarning, match="distances"):
        assert edges(read(text, "g.gwt")) == [(1, 2, 7.5)]
    assert edges(read(text, "g.gwt", symmetrise="binary")) == [(1, 2, 1), (2, 3, 1)]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("g.csv", "a,b,metres\n1,2,30\n", "plainly the weights"),
        ("g.csv", "a,b\n1,2\n2,\n", "missing in row 3"),
        ("g.csv", "a,b\n1,2\n2,#REF!\n", "Row 3 has '#REF!'"),
        ("g.csv", "a,b\n1.23457E+11,1.23458E+11\n", "plain digits"),
        ("g.csv", "7\n1,2\n", "does not begin with a pair"),
        ("g.csv", "a,b\n", "no edges"),
        ("g.gal", "2\n1 1\n2\n2 0\n", r"asymmetric.*\(1, 2\).*symmetrise="),
        ("g.gal", "3\n1 1\n2\n2 1\n1\n", "states 3 nodes, but 2"),
        ("g.gal", "2\n1 1\n2\n2 2\n1\n", "ends within.*line 4"),
        ("g.gal", "2\n1 0\n1 0\n", "repeated: 1"),
        ("g.graph", "2\n1 1 3\n2 0\n", "'3' are not nodes"),
        ("g.graph", "2\n1 1 5\n5 1 1\n", "consecutively"),
        ("g.gwt", "3\n1 2 1\n2 1 1\n", "islands.*labels="),
        ("g.txt", "list(num=c(1, 1), adj=c(2))", "adds up to 2"),
        ("g.txt", "list(num=c(1, 1), adj=c(1, 0))", "from 1 to 2, not '0'"),
        ("g.txt", "list(num=c(1, 1), adj=c(2, 1), weights=rep(2, 2))", "written out"),
        ("g.geojson", "{", "cannot be read as a map"),
    ],
)
def test_broken_files_are_refused(read, name, text, message):
    with pytest.raises(InputError, match=f"^{name}: .*{message}"):
        read(text, name)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp"])
def test_maps(tmp_path, suffix):
    squares = [box(x, 0, x + 1, 1) for x in (0, 1, 5)]
    frame = gpd.GeoDataFrame({"code": ["03", "01", "02"]}, geometry=squares, crs=25832)
    frame.to_file(path := tmp_path / f"map.{suffix}")
    graph = read_graph(path, id_column="code")
    assert (graph.labels.tolist(), edges(graph)) == (["03", "01", "02"], [("03", "01", 1)])
    with pytest.raises(InputError, match=r"id_column=.*'code'"):
        read_graph(path)
    if suffix == "gpkg":
        frame[:2].to_file(path, layer="part")
        with pytest.raises(InputError, match=r"2 layers.*layer="):
            read_graph(path, id_column="code")
        assert len(read_graph(path, id_column="code", layer="part")) == 2


@pytest.mark.parametrize(
    ("name", "nodes", "count"),
    [
        ("germany", 544, 1416),
        ("munich", 380, 867),
        ("sardinia", 366, 991),
        ("Georgia", 159, 430),
        ("zambia", 57, 127),
        ("scotland", 56, 132),
        ("Leuk", 24, 50),
    ],
)
def test_real_inla_files(shared, name, nodes, count):
    graph = read_graph(shared / "data/neighbour_files" / f"{name}.graph")
    assert (len(graph), len(edges(graph))) == (nodes, count)


@pytest.mark.filterwarnings("ignore:.*(not fully connected|DBF|island)")
@pytest.mark.parametrize(
    ("name", "refusal"),
    [
        *[(f"{n}.gal", None) for n in ["NY_nb", "ncCR85", "ncCC89", "columbus", "sids2", "stl"]],
        ("states48.gal", None),
        ("geobugs_scot", None),
        ("juvenile.gwt", None),
        ("baltk4.GWT", "asymmetric"),
        ("spdep_listw2WB_columbus", "row-standardised"),
    ],
)
def test_other_real_files_agree_with_libpysal(shared, name, refusal):
    path = shared / "data/neighbour_files" / name
    if refusal:
        with pytest.raises(InputError, match=refusal + ".*symmetrise="):
            read_graph(path)
    file = libpysal.io.open(str(path), "r", path.suffix[1:].lower() or "geobugs_text")
    theirs = file.read()
    file.close()
    graph = read_graph(path, symmetrise="mean" if refusal or name.endswith("gwt") else None)
    nodes = graph.locate(pd.DataFrame({"id": theirs.id_order}), "id")
    dense = theirs.full()[0]
    assert len(graph) == theirs.n
    np.testing.assert_allclose(graph.weights[nodes][:, nodes].toarray(), (dense + dense.T) / 2)


def test_ids_that_differ_only_in_case_are_pointed_out(read):
    with pytest.warns(SpatialzooWarning, match="'Surry', 'SURRY' differ only in letter case"):
        assert len(read("a,b\nAshe,Surry\nSURRY,Wilkes\n")) == 4
