"""Reading tables. The small tables here are made up."""

import csv
import io
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from spatialzoo.data_adapters import table_layout, text_files
from spatialzoo.data_adapters.tables import read_table
from spatialzoo.errors import InputError, SpatialzooWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "vei,kommune,spor år,aadt\nE6 sør,0301,4.25,12500\nE18,3024,,980\nE39,4601,-0.5,1043100\n"
NORDIC = CLEAN.replace(",", ";").replace(".", ",")
TABLE = pd.DataFrame(
    {
        "vei": ["E6 sør", "E18", "E39"],
        "kommune": ["0301", "3024", "4601"],
        "spor år": [4.25, np.nan, -0.5],
        "aadt": [12500, 980, 1043100],
    }
)
SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r").strip(),
    "separate accents": CLEAN.replace("å", "a\u030a"),
    "decimal commas": NORDIC,
    "thousands points": NORDIC.replace("12500", "12.500").replace("1043100", "1.043.100"),
    "thousands spaces": NORDIC.replace("12500", "12\u00a0500"),
    "thousands commas": CLEAN.replace("12500", '"12,500"'),
    "excel hint": "sep=;\n" + NORDIC,
    "title": "Spormåling 2024\n\n" + CLEAN,
    "padded title": "Spor, alle veier;;;\n;;;\n" + NORDIC,
    "blank rows": CLEAN.replace("\n", "\n \n") + ",,,\n",
    "stray spaces": CLEAN.replace(",", " , "),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ["NA", "n/a", "#N/A", "-", "..", "None"]},
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="table.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(folder / name, **options)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("way", SAVED_AS)
def test_ordinary_ways_of_saving_give_the_same_table(read, way):
    assert_frame_equal(read(SAVED_AS[way]), TABLE)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN.encode("cp1252"), "Western.*spor år", {"encoding": "cp1252"}),
        ("Exported,today\n" + CLEAN, "header_row=2", {"header_row": 2}),
    ],
)
def test_a_likely_reading_warns_until_confirmed(read, content, message, options):
    with pytest.warns(SpatialzooWarning, match=message):
        assert_frame_equal(read(content), TABLE)
    assert_frame_equal(read(content, **options), TABLE)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("a;x\n1;1.234\n", "'1.234' in row 2.*decimal=", {"decimal": ","}, 1234),
        ("a\tx\n1\t1,234\n", "'1,234' in row 2.*decimal=", {"decimal": ","}, 1.234),
        ('a,x\n1,"1,234"\n', "decimal=", {"decimal": "."}, 1234),
        ("a,x\n1,01/02/2024\n", "dayfirst=", {"dayfirst": False}, pd.Timestamp("2024-01-02")),
        ("a,x\n1,Губа\n".encode("cp1251"), "Line 2.*encoding=", {"encoding": "cp1251"}, "Губа"),
        ("a,x\n1,2\n".encode("utf-16-le"), "encoding=", {"encoding": "utf-16-le"}, 2),
        ("a,x\n1,2\nTotal,2\n", "last_row=2", {"last_row": 2}, 2),
        ("a,x\n1,2\nSource: us\n", "Row 3.*last_row=", {"last_row": 2}, 2),
        ("By,us\na,x\n1,2\n", "header_row=2", {"header_row": 2}, 2),
        ("a,x\n1,4 mm\n", "'4 mm' in row 2.*text=", {"text": ["x"]}, "4 mm"),
        ("a,x\n1,#DIV/0!\n2,3\n3,4\n", "row 2.*missing=", {"missing": ["#DIV/0!"]}, np.nan),
    ],
)
def test_the_option_that_a_refusal_names_settles_it(read, content, message, options, value):
    with pytest.raises(InputError, match="^table.csv: .*" + message):
        read(content)
    np.testing.assert_equal(read(content, **options)["x"][0], value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (",,\n", "empty"),
        ("a,b\n", "no data"),
        ("1750,3\n1751,4\n", "not column names"),
        ("E6,0.02,2019\nE6,0.04,2019\n", "not column names"),
        ("a,a\n1,2\n", "several columns 'a'"),
        ("a,,c\n1,2,\n", "Column 2 has values but no name"),
        ("a,b\n" + "1,2\n" * 9 + "1,2,5\n", "Row 11 has 3 entries"),
        ("a,b\n" + "1,2\n" * table_layout.BATCH_ROWS + "\n1", "Row 2003 has 1 entries"),
        ('a,b\n1,"open\n2,3\n', "Line 2.*quote"),
        ("a,b\nm,mm\n1,2\n", "Row 2.*units"),
        ("a,b\n-,-\n1,2\n", "Row 2 has only dashes"),
        ("a;b\n1;1.5\n2;2,5\n", "'2,5' in row 3, but decimal points"),
        ("a,b\n1,(0.5)\n", "not a plain number"),
        ("a,b\n1,2024-02-30\n", "not a date"),
        ("a,b\n1,13/01/2024\n2,01/14/2024\n", "not a date"),
        ("a,b\nå,2\n".encode() + b"\xe5,3\n", "Line 3.*encoding"),
        (b"\xd0\xcf\x11\xe0old workbook", "save it as CSV"),
    ],
    ids=lambda case: repr(case[:30]),
)
def test_broken_tables_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ","}, "'4.25' in row 2"),
        ({"text": ["kommun"]}, "Did you mean 'kommune'"),
        ({"header_row": 0}, "counted from 1"),
        ({"header_row": 9}, "Row 9"),
        ({"separator": ";;"}, "one character"),
        ({"encoding": "norsk"}, "not known"),
        ({"sheet": "a"}, "no use for 'sheet'"),
        ({"name": "table.xlsx"}, "not a whole xlsx"),
        ({"name": "table.parquet"}, "not a whole Parquet"),
    ],
)
def test_bad_options_are_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no file"):
        read_table(tmp_path / "absent.csv")
    packed = saved(workbook(data=[["x"], *[["long" * 100]] * 500]))
    monkeypatch.setattr(text_files, "MAX_BYTES", len(packed))
    for content, name in [(CLEAN * 1000, "table.csv"), (packed, "table.xlsx")]:
        with pytest.raises(InputError, match="the limit is"):
            read(content, name)


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d %H:%M", "%d %b %Y"]
)
def test_dates(read, spelling):
    dates = [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-01-31")]
    table = read("x,day\n" + "".join(f"1,{date:{spelling}}\n" for date in dates) + "1,\n")
    assert table["day"].tolist() == [*dates, pd.NaT]


def test_labels_stay_labels(read):
    table = read("damage,id,wet,land\nNone,12345678901234567891,TRUE,NA\n-,2,false,\n", text="land")
    assert table.iloc[0].tolist() == ["None", "12345678901234567891", True, "NA"]
    assert table.dtypes.tolist() == ["str", "str", bool, "str"]
    with pytest.warns(SpatialzooWarning, match="'35W' in row 4"):
        assert read("route\n35\n94\n35W\n")["route"].tolist() == ["35", "94", "35W"]


def test_years_as_names_and_row_labels_from_r(read):
    table = read('"","2019","2020"\n"a",1,2\n')
    assert table.to_dict("list") == {"index": ["a"], "2019": [1], "2020": [2]}


def test_workbooks(read):
    rows = [["E6 sør", 301, 4.25, 12500], ["E18", 3024, None, 980], ["E39", 4601, -0.5, 1043100]]
    book = workbook(data=[[], ["Title"], list(TABLE), *rows])
    book["data"]["B4"].number_format = book["data"]["C5"].number_format = "0000"
    for decimal in None, ",":
        assert_frame_equal(read(saved(book), "table.XLSX", decimal=decimal), TABLE)

    two = saved(workbook(a=[["x", "y"], [1, "=A2"]], b=[["x", "day"], [1.234, pd.Timestamp(0)]]))
    with pytest.raises(InputError, match=r"'a', 'b'\. Pass sheet="):
        read(two, "table.xlsx")
    with pytest.raises(InputError, match="B2 has a formula without a result"):
        read(two, "table.xlsx", sheet="a")
    assert read(two, "table.xlsx", sheet="b").iloc[0].tolist() == [1.234, pd.Timestamp(0)]


def test_parquet_keeps_types_and_a_named_index(read):
    assert_frame_equal(read(TABLE.set_index("vei").to_parquet(), "table.parquet"), TABLE)


def test_a_sum_beyond_the_largest_float_is_no_total(read):
    assert read("a,b\n" + "x,9e307\n" * 5)["b"].tolist() == [9e307] * 5


@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.text("aå ,;\t|\"'\n", max_size=6).map("x{}x".format),
            st.integers(-(10**12), 10**12),
            st.floats(allow_nan=False),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from([".,", ",.", ", "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_written_values_come_back_exactly(read, rows, separator, marks, encoding):
    style = str.maketrans(".,", marks)
    lines = [(a, f"{b:,}".translate(style), repr(c).translate(style)) for a, b, c in rows]
    csv.writer(stream := io.StringIO(), delimiter=separator).writerows([list("abc"), *lines])
    table = read(stream.getvalue().encode(encoding), decimal=marks[0])
    assert list(table.itertuples(index=False, name=None)) == rows


@settings(max_examples=15)
@given(st.lists(st.integers(0, 10**7), min_size=1, max_size=3), st.sampled_from([".,", ",."]))
def test_marks_are_read_rightly_or_refused(read, thousandths, marks):
    cells = [f"{n / 1000:,.3f}".translate(str.maketrans(".,", marks)) for n in thousandths]
    content = "a;x\n" + "".join(f"1;{cell}\n" for cell in cells)
    if all(1000 <= n < 10**6 for n in thousandths):
        with pytest.raises(InputError, match="decimal="):
            read(content)
    else:
        assert read(content)["x"].tolist() == [n / 1000 for n in thousandths]


@pytest.mark.filterwarnings("ignore::spatialzoo.errors.SpatialzooWarning")
@settings(max_examples=15)
@given(st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('01.,;-e"/ \n\tå', max_size=4))
def test_a_damaged_file_is_read_or_refused(read, start, length, patch):
    with suppress(InputError):
        assert read(CLEAN[:start] + patch + CLEAN[start + length :]).columns.is_unique


@pytest.mark.parametrize(
    "name", ["coal_britain/accidents", "montana_crashes/segments", "leeds_crashes/segments"]
)
def test_clean_real_tables_agree_with_pandas(shared, name):
    path = shared / "data" / f"{name}.csv"
    assert_frame_equal(read_table(path), pd.read_csv(path), rtol=1e-14)
