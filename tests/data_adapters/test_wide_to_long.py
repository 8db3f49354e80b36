import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from spatialzoo.data_adapters.wide import wide_to_long
from spatialzoo.errors import InputError

WIDE = pd.DataFrame(
    {"site": ["b", "a"], "rut (10)": [1, 2], "Rut (9)": [3, np.nan], "top10": ["old", "new"]}
)


def test_gaps_become_missing_values_and_no_row_is_lost():
    long = wide_to_long(WIDE, {"rut": "rut ({})", "top": "top{}"}, time="year")
    expected = {
        "site": ["b", "b", "a", "a"],
        "year": [9, 10, 9, 10],
        "rut": [3, 1, np.nan, 2],
        "top": [None, "old", None, "new"],
    }
    assert_frame_equal(long, pd.DataFrame(expected))


def test_bare_years_and_a_named_index():
    wide = pd.DataFrame({2019: [1], 2021: [2]}, index=pd.Index(["a"], name="site"))
    long = wide_to_long(wide, {"y": "{}"}, time="year")
    assert long.to_dict("list") == {"site": ["a", "a"], "year": [2019, 2021], "y": [1, 2]}


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (WIDE, {"y": "rut"}, "needs one"),
        (WIDE, {"y": "iri{}"}, "No column fits"),
        (WIDE, {"site": "top{}"}, "two columns 'site'"),
        (WIDE, ["top10"], "must map"),
        (WIDE.assign(top010=1), {"y": "top{}"}, "one time"),
        (WIDE.assign(top11=1), {"y": "top{}"}, "'top10' is not a number in rows 0, 1"),
    ],
)
def test_bad_input_is_refused(table, columns, message):
    with pytest.raises(InputError, match=message):
        wide_to_long(table, columns, time="year")


def test_hourly_noise_agrees_with_melt(shared):
    wide = pd.read_csv(shared / "data/albacete_noise/noise.csv")
    melted = wide.melt(["site", "X", "Y"], var_name="hour", value_name="level")
    melted["hour"] = melted["hour"].str[4:-1].astype(int)
    expected = melted.sort_values(["site", "hour"], ignore_index=True)
    assert_frame_equal(wide_to_long(wide, {"level": "LAeq{}h"}, time="hour"), expected)
