from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialzoo.data_adapters.examples import simulated_damage_records
from spatialzoo.data_adapters.tunnel import tunnel_cells, tunnel_graph
from spatialzoo.errors import InputError

COLUMNS = ["start", "end", "profile", "damage_class", "damage_type", "status", "year"]
RECORD = dict(zip(COLUMNS, (1, 2, 1, 3, "rock", "active", 2020), strict=True))


def cells_of(*changes, **options):
    records = pd.DataFrame([RECORD | change for change in changes], columns=COLUMNS)
    return tunnel_cells(records, **{"extent": (0, 12), "fully_inspected": [2020]} | options)


def pairs(edges):
    return {frozenset(pair) for pair in edges.iloc[:, :2].to_numpy().tolist()}


def test_damage_is_the_sum_of_classes_over_the_surface():
    cells = cells_of(
        {},
        {"profile": 2, "damage_class": 1, "end": 5},
        {"start": 9, "end": 12, "profile": 6},
        {"start": 12, "end": 12, "profile": 8, "status": "repaired"},
    )
    assert_allclose(cells["surface"], [28, 35, 28] * 2 + [11.2, 14, 11.2])
    assert_allclose(cells["rock"], [4 / 28, 0, 0, 0, 3 / 35, 0, 0, 3 / 14, 0])
    assert_allclose(cells["repair_rock"], [0] * 8 + [3 / 11.2])
    assert cells["chainage"].unique().tolist() == [2.5, 7.5, 11]
    assert cells["face"].tolist() == ["left", "vault", "right"] * 3


def test_no_record_means_zero_only_after_a_full_inspection():
    cells = cells_of({"year": 2018}, types=["rock", "water"]).set_index("year")
    assert cells["rock"].notna().groupby("year").sum().to_dict() == {2018: 1, 2019: 0, 2020: 9}
    assert cells.loc[2018, "water"].isna().all()
    assert (cells.loc[2020, ["rock", "water"]] == 0).all(axis=None)
    assert (cells[["repair_rock", "repair_water"]] == 0).all(axis=None)


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.integers(0, 29), st.integers(0, 9), st.integers(1, 8)), min_size=1),
    st.integers(1, 31),
    st.sampled_from([1, 0.1]),
)
def test_any_resolution_agrees_with_a_count_metre_by_metre(defects, ring_length, unit):
    expected = np.zeros((-(-30 // ring_length), 8))
    changes = []
    for start, length, profile in defects:
        end = min(start + length, 30)
        for ring in {metre // ring_length for metre in [start, *range(start, end)]}:
            expected[ring, profile - 1] += RECORD["damage_class"]
        changes.append({"start": 7 + start * unit, "end": 7 + end * unit, "profile": profile})
    size = {"extent": (7, 7 + 30 * unit), "ring_length": ring_length * unit}
    cells = cells_of(*changes, faces=8, per_surface=False, **size)
    assert_array_equal(cells["rock"], expected.ravel())


def test_columns_and_profile_can_be_the_users_own():
    records = pd.DataFrame([RECORD | {"profile": 3}]).rename(columns={"year": "vuosi"})
    cells = tunnel_cells(
        records,
        extent=(0, 5),
        fully_inspected=[2020],
        faces={"wall": [1], "roof": [2, 3]},
        widths=[4, 1, 2],
        year="vuosi",
    )
    assert_allclose(cells["rock"], [0, 3 / 15])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"end": 0}, {}, "before the start in row 1"),
        ({"end": 13}, {}, "outside the tunnel in row 1"),
        ({"profile": 9}, {}, "'profile' has an unknown value in row 1"),
        ({"damage_class": 2.5}, {}, "'damage_class' has an unknown value in row 1"),
        ({"status": "korjattu"}, {}, "row 1. Use one of 'active', 'repaired'"),
        ({"damage_type": "frost"}, {"types": ["rock"]}, "'damage_type' has an unknown value"),
        ({"damage_type": "face"}, {}, "two columns named 'face'"),
        ({}, {"faces": {"a": [1, 2], "b": [4, 5, 6, 7, 8]}}, "positions 1 to 8"),
        ({}, {"ring_length": 0}, "ring_length=0"),
        ({}, {"extent": 12}, "extent=12"),
        ({}, {"fully_inspected": ["2020"]}, "list of whole years"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        cells_of({}, change, **options)


@pytest.mark.parametrize("faces", [3, 8, {"a": [1, 2, 3], "b": [4, 5, 6, 7, 8]}])
@pytest.mark.parametrize("neighbourhood", ["rook", "queen", "joined_walls"])
def test_neighbourhoods_follow_their_definitions(faces, neighbourhood):
    cells = cells_of({"year": 2019}, faces=faces, ring_length=3).query("cell != 5")
    last = len(cells["face"].cat.categories) - 1
    place = dict(zip(cells["cell"], np.c_[cells["ring"], cells["face"].cat.codes], strict=True))
    expected = set()
    for a, b in combinations(place, 2):
        along, around = abs(place[a] - place[b])
        touch = max(along, around) == 1 if neighbourhood == "queen" else along + around == 1
        if touch or (neighbourhood == "joined_walls" and (along, around) == (0, last)):
            expected.add(frozenset([a, b]))

    shuffled_text = cells.astype({"face": str}).sample(frac=1, random_state=0)
    for table in (cells, shuffled_text):
        edges = tunnel_graph(table, neighbourhood=neighbourhood).edges()
        assert pairs(edges) == expected
        assert (edges["weight"] == 1).all()


def test_a_cell_in_two_places_is_refused():
    cells = cells_of({})
    cells.loc[4, "cell"] = 1
    with pytest.raises(InputError, match="rows 0, 4"):
        tunnel_graph(cells)


def test_the_thesis_has_2994_cells_and_gave_up_39888():
    records = simulated_damage_records()
    options = {name: records.attrs[name] for name in ("extent", "fully_inspected")}
    assert len(tunnel_cells(records, **options)) == 2994 * 5
    fine = tunnel_cells(records, ring_length=1, faces=8, per_surface=False, **options)
    assert len(fine) == 39_888 * 5
    water = records.query("damage_type == 'water' and status == 'active'")
    assert fine["water"].sum() == water.eval("damage_class * (end - start)").sum()


def test_the_graph_of_the_reference_tunnel(shared):
    folder = shared / "reference/tunnel_full"
    graph = tunnel_graph(pd.read_csv(folder / "data.csv"), cell="area")
    assert pairs(graph.edges()) == pairs(pd.read_csv(folder / "edges.csv"))
