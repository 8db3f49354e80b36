"""The same values give the same model, however they are stored. All data here are simulated."""

import warnings
from decimal import Decimal
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from every_case import CASES, quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spatialzoo as sz
from spatialzoo.columns import as_table, numeric_column, time_scale
from spatialzoo.composition.pymc_model import composed_of

pytestmark = pytest.mark.filterwarnings("ignore::spatialzoo.SpatialzooWarning")


def as_decimals(values):
    return values.map(lambda x: Decimal(f"{x:.6f}"), na_action="ignore")


def as_narrowest(values):
    if values.isin((0, 1)).all():
        return values.astype(bool)
    return pd.to_numeric(values, downcast="integer")


NUMBERS = {
    "float": lambda values: values.astype(float),
    "narrowest": as_narrowest,
    "decimal": as_decimals,
}
ANY_VALUES = {
    "nullable": lambda values: values.convert_dtypes(),
    "arrow": lambda values: values.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda values: values.astype(object),
    "categorical": lambda values: values.astype("category"),
}
CONTAINERS = {
    "pandas": lambda table: table,
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
}
FILES = {
    "t.csv": lambda table, file: table.to_csv(file, index=False),
    "t.csv.zip": lambda table, file: table.to_csv(file, index=False),
    "t.xlsx": lambda table, file: table.to_excel(file, index=False),
    "t.parquet": lambda table, file: table.to_parquet(file),
}
DTYPES = NUMBERS | ANY_VALUES


@cache
def case(name):
    """A case with values that every format holds exactly, and the model that it gives."""
    factory, formula, table, keywords = CASES[name]()
    table = pd.DataFrame(table).round(6).reset_index(drop=True)

    def build(data):
        with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):
            return factory(formula, data, **keywords)

    return table, build, structure(build(table))


def stored(table, dtypes):
    def convert(values, dtype):
        fits = dtype in ANY_VALUES or values.dtype.kind in "if"
        return DTYPES[dtype](values) if fits else values

    return pd.DataFrame({x: convert(table[x], d) for x, d in zip(table, dtypes, strict=False)})


def structure(model):
    """All that the posterior depends on."""
    composed = composed_of(model)
    values = composed.parameters.from_free(composed.parameters.start())[0]
    arrays = [composed.y, composed.exposure.given, composed.coefficients.mean]
    arrays += [composed.coefficients.whitener, composed.parameters.start()]
    arrays += [projector.toarray() for projector in composed.projectors]
    arrays += [field.precision(values).matrix.values for field in composed.fields]
    labels = {name: [list(x) for x in axes.values()] for name, axes in composed.reported.items()}
    return labels, arrays


def assert_same(model, expected):
    labels, arrays = structure(model)
    assert labels == expected[0]
    for found, wanted in zip(arrays, expected[1], strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def passed(table, route, folder):
    if route in CONTAINERS:
        return CONTAINERS[route](table)
    FILES[route](table, folder / route)
    return sz.read_table(folder / route)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_each_dtype_by_each_route_gives_the_same_model(name, tmp_path):
    table, build, expected = case(name)
    for dtype, route in product(DTYPES, CONTAINERS | FILES):
        assert_same(build(passed(stored(table, [dtype] * 7), route, tmp_path)), expected)


@settings(max_examples=40)
@given(
    st.sampled_from(list(CASES)),
    st.permutations(list(DTYPES)),
    st.sampled_from([*CONTAINERS, *FILES]),
)
def test_mixed_dtypes_by_any_route_give_the_same_model(tmp_path_factory, name, dtypes, route):
    table, build, expected = case(name)
    data = passed(stored(table, dtypes), route, tmp_path_factory.getbasetemp())
    assert_same(build(data), expected)


@pytest.mark.parametrize("name", CASES)
def test_each_dtype_and_container_gives_the_same_predictions(name):
    table, build, _ = case(name)
    idata = quick_fit(model := build(table), draws=2)
    expected = sz.predict(model, idata, table, random_seed=1).predictions["mu"].values
    for dtype, contain in zip(DTYPES, [*CONTAINERS.values()] * 2, strict=False):
        found = sz.predict(model, idata, contain(stored(table, [dtype] * 7)), random_seed=1)
        assert_allclose(found.predictions["mu"].values, expected, rtol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_bad_cell_in_any_column_is_named_or_harmless(name):
    table, build, expected = case(name)
    for column in table.select_dtypes("number"):
        for value in [np.inf] if column in ("site", "cell") else ["7.5 m", np.inf]:
            spoilt = table.astype({column: object})
            spoilt.loc[3, column] = value
            try:
                model = build(spoilt)
            except sz.InputError as error:
                said = str(error)
            else:
                said = None
            if said is None:
                assert_same(model, expected)
            else:
                assert repr(column) in said


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("data", ["table.csv", None, np.ones((3, 2)), pd.Series([1.0])], ids=type)
def test_what_is_no_table_is_called_so(name, data):
    with pytest.raises(sz.InputError, match="must be a table"):
        case(name)[1](data)


def test_a_table_is_not_changed_and_long_ids_stay_apart():
    table = pd.DataFrame({"id": [Decimal(10**17), Decimal(10**17 + 1)], "x": pd.array([1, None])})
    before = table.copy()
    assert as_table(table)["id"].tolist() == [10**17, 10**17 + 1]
    pd.testing.assert_frame_equal(table, before)


def test_stations_and_dates_give_the_model_of_their_numbers():
    table, build, expected = case("accidents")
    stations = table["position"].map(lambda metres: f"0+{metres:03.0f}")
    assert_same(build(table.assign(position=stations)), expected)
    table, build, expected = case("coal_mining")
    dated = structure(build(table.assign(year=table["year"].to_numpy().astype("M8[D]"))))
    for found, wanted in zip(dated[1], expected[1], strict=True):
        assert_allclose(found, wanted)


def test_stations_are_numbers():
    def read(*cells):
        return numeric_column(pd.DataFrame({"at": cells}), "at", allow_missing=True)

    assert_array_equal(read("12+345", "K0+020,5", None, "-0+100"), [12345, 20.5, np.nan, -100])
    assert_array_equal(read("12+34.5", "Sta. 13+00"), [1234.5, 1300])
    with pytest.raises(sz.InputError, match="two digits after the"):
        read("12+345", "12+45")


@pytest.mark.parametrize(
    ("dates", "unit", "steps"),
    [
        (["2019-06-30", "2020-05-02", "2022-08-15"], "years", [1, 2]),
        (["2019-12-31", "2020-01-31", "2020-03-31"], "months", [1, 2]),
        (["2020-02-27", "2020-02-28", "2020-03-01"], "days", [1, 2]),
        (["2020-02-28 22:00", "2020-02-28 23:00", "2020-02-29 01:00"], "hours", [1, 2]),
    ],
)
def test_dates_count_in_steps_of_the_calendar(dates, unit, steps):
    text = pd.DataFrame({"t": dates})
    table = text.astype("M8[ns]")
    scale = time_scale(table, "t", steps=True)
    assert (scale.unit, np.diff(scale.read(table)).tolist()) == (unit, steps)
    for other in (text, text.astype("category"), as_table(pl.from_pandas(table))):
        assert_array_equal(scale.read(other[1:]), scale.read(table)[1:])
    days = time_scale(table, "t")
    assert list(days.labels(days.read(table))) == list(table["t"])
    with pytest.raises(sz.InputError, match="held dates when the model was fitted"):
        scale.read(pd.DataFrame({"t": [2020]}))
