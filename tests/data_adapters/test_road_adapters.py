import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spatialzoo.data_adapters.examples import simulated_rut_surveys
from spatialzoo.data_adapters.roads import (
    add_accidents,
    add_curvature,
    add_rutting,
    add_traffic,
    match_surveys,
)
from spatialzoo.errors import InputError, SpatialzooWarning

pytestmark = pytest.mark.filterwarnings("error::spatialzoo.errors.SpatialzooWarning")

WHERE = {"position": "at", "year": "year", "road": "road"}
STRETCH = {"position": "at", "start": "from", "end": "to", "road": "road"}
NAN = np.nan

readings = st.dictionaries(
    st.tuples(st.sampled_from("AB"), st.integers(0, 5), st.integers(2016, 2020)),
    st.integers(0, 12),
    min_size=8,
    max_size=25,
)


def surveys(*rows):
    return pd.DataFrame(rows, columns=["road", "at", "year", "depth"])


@pytest.fixture
def traffic():
    rows = [("A", 10, 20, 200), ("B", 0, 50, 900), ("A", 0, 10, 100), ("A", 30, 40, 300)]
    return pd.DataFrame(rows, columns=["road", "from", "to", "aadt"])


def test_maintenance_is_a_fall_of_more_than_half_this_years_depth():
    depths = [9, 12, 8, 5, 6.5, NAN, 7]
    table = surveys(*[("A", 0, 2010 + k, depth) for k, depth in enumerate(depths)])
    result = add_rutting(table, depth="depth", **WHERE)
    assert_array_equal(result["rutting"], [NAN, 3, -4, NAN, 1.5, NAN, NAN])
    assert result.index[result["maintenance"]].tolist() == [3]


@settings(max_examples=12)
@given(readings)
def test_rutting_agrees_with_a_look_up_row_by_row(depths):
    table = surveys(*[(*key, depth) for key, depth in depths.items()]).rename(index=str)
    changes = [d - depths.get((road, at, year - 1), NAN) for (road, at, year), d in depths.items()]
    expected = np.where(changes >= -table["depth"] / 2, changes, NAN)
    with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):
        result = add_rutting(table, depth="depth", **WHERE)
    assert_array_equal(result["rutting"], expected)
    pd.testing.assert_frame_equal(result[table.columns], table)


def test_unmatched_surveys_are_pointed_to_the_matching():
    table = surveys(("A", 3, 2019, 5), ("A", 0, 2020, 6))
    with pytest.warns(SpatialzooWarning, match="rows 1 share no position.*match_surveys"):
        add_rutting(table, depth="depth", **WHERE)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("A", 0, 2019, 6), "several readings in one year in rows 0, 1"),
        (("A", 0, 2020, -1), "'depth' is negative in row 1"),
        (("A", 0, 2020.5, 1), "'year' is not a whole number in row 1"),
        ((None, 0, 2020, 1), "'road' is missing in row 1"),
    ],
)
def test_bad_readings_are_refused(row, message):
    with pytest.raises(InputError, match=message):
        add_rutting(surveys(("A", 0, 2019, 5), row), depth="depth", **WHERE)


@settings(max_examples=12)
@given(readings)
def test_each_reading_moves_to_the_nearest_newest_segment_of_its_road(depths):
    table = surveys(*[(*key, depth) for key, depth in depths.items()])
    result = match_surveys(table, tolerance=np.inf, **WHERE)
    for row in result.itertuples():
        road = table[table["road"] == row.road]
        newest = sorted(road["at"][road["year"] == road["year"].max()])
        assert row.at == min(newest, key=lambda at: abs(at - row.surveyed_position))
    assert_array_equal(result["surveyed_position"], table["at"])
    assert_array_equal(result["match_distance"], abs(result["at"] - table["at"]))
    for _, rivals in result.groupby(["road", "at", "year"]):
        chosen = rivals["match_distance"][rivals["closest"]]
        assert chosen.tolist() == [rivals["match_distance"].min()]


def test_a_survey_half_a_segment_out_does_not_pile_up():
    miles = 0.1 * np.arange(50)
    table = pd.DataFrame({"at": np.r_[miles + 0.05, miles], "year": np.repeat([2019, 2020], 50)})
    assert match_surveys(table, position="at", year="year")["closest"].all()


def test_coordinates_overrule_a_chainage_that_was_reset():
    table = surveys(("A", 0, 2020, 1), ("A", 20, 2020, 1), ("A", 0, 2019, 1))
    table[["x", "y"]] = [(1000, 0), (1020, 0), (1023, 4)]
    result = match_surveys(table, coords=("x", "y"), **WHERE)
    assert result.loc[2, ["at", "match_distance"]].tolist() == [20, 5]


def test_far_readings_are_kept_and_reported():
    table = surveys(("A", 0, 2020, 1), ("A", 20, 2020, 1), ("A", 55, 2019, 1))
    with pytest.warns(SpatialzooWarning, match="rows 2 lie up to 35 "):
        assert match_surveys(table, **WHERE)["at"].tolist() == [0, 20, 20]


def test_raw_surveys_give_back_the_simulated_rutting():
    raw = simulated_rut_surveys(segments=300, roads=2).sample(frac=1, random_state=0)
    where = {"position": "position", "year": "year", "road": "road"}
    result = add_rutting(match_surveys(raw, **where), depth="rut_depth", **where)
    assert_array_equal(result["position"], raw["true_position"])
    known = result[result["rutting"].notna()]
    assert len(known) > 0.85 * 2 * 4 * 300
    worn = known[~known["true_maintenance"]]
    assert_allclose(worn["rutting"], worn["true_rutting"])
    # The filter cannot see the repaving of a rut that is under 1.5 mm deep.
    assert (known["rutting"][known["true_maintenance"]] >= -0.5).all()
    assert result["maintenance"].sum() > 50


def test_traffic_is_joined_by_road_and_stretch(traffic):
    segments = pd.DataFrame({"road": list("AAAABA"), "at": [40, 0, 10, 20, 10, 9.9]})
    result = add_traffic(segments, traffic, **STRETCH)
    assert result["aadt"].tolist() == [300, 100, 200, 200, 900, 100]


def test_a_segment_without_traffic_is_refused_or_left_missing(traffic):
    segments = pd.DataFrame({"road": list("AAAa"), "at": [5, 25, -1, 5]})
    with pytest.raises(InputError, match=r"rows 1, 2, 3.*lacks 'a'; it has 'A', 'B'"):
        add_traffic(segments, traffic, **STRETCH)
    result = add_traffic(segments, traffic, allow_outside=True, **STRETCH)
    assert_array_equal(result["aadt"], [100, NAN, NAN, NAN])


def test_traffic_by_year_needs_its_year_named(traffic):
    both = pd.concat([traffic.assign(year=1), traffic.assign(year=2, aadt=7)], ignore_index=True)
    segments = pd.DataFrame({"road": "A", "at": 5, "year": [2, 1]})
    assert add_traffic(segments, both, year="year", **STRETCH)["aadt"].tolist() == [7, 100]
    with pytest.raises(InputError, match=r"overlap.*`year`"):
        add_traffic(segments, both, **STRETCH)


def test_a_column_is_never_overwritten(traffic):
    with pytest.raises(InputError, match="already has a column 'aadt'"):
        add_traffic(pd.DataFrame({"road": ["A"], "at": 5, "aadt": 1}), traffic, **STRETCH)


@given(st.lists(st.integers(0, 99)))
def test_accidents_on_boundaries_are_counted_once_despite_rounding(hundredths):
    segments = pd.DataFrame({"at": 0.05 + 0.1 * np.arange(10)})[::-1]
    accidents = pd.DataFrame({"at": np.array(hundredths) / 100})
    result = add_accidents(segments, accidents, position="at", length=0.1)
    expected = np.bincount(np.array(hundredths, dtype=int) // 10, minlength=10)[::-1]
    assert_array_equal(result["accident_count"], expected)
    assert_array_equal(result["accident"], expected > 0)


def test_accidents_on_uneven_segments_with_a_gap():
    segments = pd.DataFrame({"road": list("AAB"), "at": [5, 40, 5], "metres": [10, 40, 10]})
    accidents = pd.DataFrame({"road": list("AAA"), "at": [21, 59, 15]})
    options = {"position": "at", "length": "metres", "road": "road"}
    with pytest.raises(InputError, match="No segment holds the accident in row 2"):
        add_accidents(segments, accidents, **options)
    result = add_accidents(segments, accidents, allow_outside=True, **options)
    assert result["accident_count"].tolist() == [0, 2, 0]


def test_curvature():
    table = pd.DataFrame({"r": [100, -400, 2000, 9000, np.inf]})
    assert_allclose(add_curvature(table, radius="r")["curvature"], [1, 0.25, 0.05, 0.05, 0.05])
    for radius, problem in [(0, "zero"), (NAN, "missing")]:
        with pytest.raises(InputError, match=f"'r' is {problem} in row 1"):
            add_curvature(pd.DataFrame({"r": [np.inf, radius]}), radius="r")


def test_alabama_has_no_change_across_its_missing_year(shared):
    table = pd.read_csv(shared / "data/alabama_iri/iri.csv")
    result = add_rutting(table, depth="iri", position="begin_mi", year="year", road="route")
    years = result.dropna(subset="rutting")["year"]
    assert sorted(years.unique()) == list(range(2014, 2021))
    assert result["maintenance"].any()
