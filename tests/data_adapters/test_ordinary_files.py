"""Files of many kinds, and cells that are not data. The small tables here are made up."""

import gzip
import zipfile

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P
from pandas.testing import assert_frame_equal

from spatialzoo.data_adapters import text_files
from spatialzoo.data_adapters.tables import read_table
from spatialzoo.errors import InputError, SpatialzooWarning

pytestmark = pytest.mark.filterwarnings("error")
TABLE = pd.DataFrame(
    {"road": ["E6, sør", "E6, sør", "E18"], "at": [20, 40, 20], "rut": [4.5, 4.5, np.nan]}
)
SITES = [[f"S{k}", 3 * k + 1, k + 0.25] for k in range(1, 7)]
SUMS = [69, 22.5]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def from_rows(folder, rows, **options):
    pd.DataFrame(rows, columns=["site", "n", "km"]).to_csv(folder / "t.csv", index=False)
    return read_table(folder / "t.csv", **options)


@pytest.mark.parametrize("packing", ["zip", "gz", "bz2", "xz"])
def test_packed_text(folder, packing, monkeypatch):
    TABLE.to_csv(file := folder / f"t.csv.{packing}", index=False)
    assert_frame_equal(read_table(file), TABLE)
    file.write_bytes(file.read_bytes()[:-25])
    with pytest.raises(InputError, match="cannot be unpacked"):
        read_table(file)
    pd.concat([TABLE] * 500).to_csv(file, index=False)
    monkeypatch.setattr(text_files, "MAX_BYTES", 2000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_table(file)


def test_an_archive_gives_its_one_table(folder):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for name in ("data/t.csv", "__MACOSX/data/._t.csv", "README.txt"):
            archive.writestr(name, TABLE.to_csv(index=False) if name == "data/t.csv" else "other")
    assert_frame_equal(read_table(folder / "all.zip"), TABLE)
    with zipfile.ZipFile(folder / "all.zip", "a") as archive:
        archive.writestr("u.csv", "a\n1\n")
    with pytest.raises(InputError, match=r"holds 'data/t\.csv', 'u\.csv'"):
        read_table(folder / "all.zip")


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "R data file"),
        (TABLE.to_parquet(), "Parquet"),
        (b"SQLite format 3\0", "GeoPackage"),
        (b"<!DOCTYPE html>\n<html>", "web page"),
    ],
    ids=range(4),
)
def test_another_kind_of_file_is_named(folder, content, kind):
    (folder / "t.csv").write_bytes(content)
    with pytest.raises(InputError, match=kind):
        read_table(folder / "t.csv")


@pytest.mark.parametrize("separator", " \t,")
def test_rs_write_table(folder, separator):
    rows = ['"road"|"at"|"rut"', '"1"|"E6, sør"|20|4.5', '"2"|"E6, sør"|40|4.5', '"3"|"E18"|20|NA']
    (folder / "r.txt").write_text("\n".join(rows).replace("|", separator), "utf-8")
    assert_frame_equal(read_table(folder / "r.txt").drop(columns="index"), TABLE)


def test_a_surplus_cell_without_rs_quotes_is_not_taken_silently(folder):
    (folder / "r.txt").write_text("a\tb\nx\t2\t5\ny\t3\t5\n")
    with pytest.warns(SpatialzooWarning, match="row label"):
        assert read_table(folder / "r.txt")["a"].tolist() == [2, 3]
    (folder / "r.txt").write_text("a,b\n1,2,5\n2,3,5\n")
    with pytest.raises(InputError):
        read_table(folder / "r.txt")


# Each value's top row, left column, height and width, under a title as wide as the table.
MERGED = [("Survey", 0, 0, 1, 3), *((name, 1, k, 1, 1) for k, name in enumerate(TABLE))]
MERGED += [("E6, sør", 2, 0, 2, 1), (20, 2, 1, 1, 1), (4.5, 2, 2, 2, 1), (40, 3, 1, 1, 1)]
MERGED += [("E18", 4, 0, 1, 1), (20, 4, 1, 1, 2)]


def write_xlsx(file):
    book = openpyxl.Workbook()
    for value, top, left, height, width in MERGED:
        book.active.cell(top + 1, left + 1, value)
        book.active.merge_cells(None, top + 1, left + 1, top + height, left + width)
    book.save(file)


def write_xls(file):
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for value, top, left, height, width in MERGED:
        sheet.write_merge(top, top + height - 1, left, left + width - 1, value)
    book.save(file)


def write_ods(file):
    cells = {}
    for value, top, left, height, width in MERGED:
        typed = (
            {"valuetype": "string"}
            if type(value) is str
            else {"valuetype": "float", "value": value}
        )
        cells[top, left] = TableCell(numberrowsspanned=height, numbercolumnsspanned=width, **typed)
        cells[top, left].addElement(P(text=str(value)))
    book = OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(sheet := Table(name="data"))
    for top in range(5):
        sheet.addElement(row := TableRow())
        for left in range(3):
            row.addElement(cells.get((top, left), CoveredTableCell()))
    book.save(file)


@pytest.mark.parametrize("write", [write_xlsx, write_xls, write_ods])
def test_workbooks_with_merged_cells(folder, write):
    write(file := folder / write.__name__.replace("_", "."))
    assert_frame_equal(read_table(file), TABLE.fillna(20))
    with pytest.raises(InputError, match="sheet='other' is not known"):
        read_table(file, sheet="other")
    file.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="not a whole"):
        read_table(file)


def test_maps_keep_their_shapes_and_system(folder):
    points = geopandas.GeoDataFrame(TABLE, geometry=shapely.points(np.eye(3, 2)), crs=25832)
    points.to_parquet(folder / "m.parquet")
    points.to_file(folder / "m.shp")
    for layer in "ab":
        points.to_file(folder / "m.gpkg", layer=layer)
    for name, options in [("m.parquet", {}), ("m.shp", {}), ("m.gpkg", {"sheet": "b"})]:
        assert read_table(folder / name, **options).geometry.equals(points.geometry)
        assert read_table(folder / name, **options).crs == points.crs
    assert_frame_equal(read_table(folder / "m.dbf"), TABLE)
    with pytest.raises(InputError, match="Pass sheet="):
        read_table(folder / "m.gpkg")


@pytest.mark.parametrize(
    "footer",
    [
        *([[label, *SUMS]] for label in ("Statewide total", "All sites", "Norge", None)),
        [["Total crashes", 70, None]],
        [["Total", *SUMS], ["Mean", 11.5, 3.75], ["Source: the county", None, None]],
        [["Counts under five are left out of this table", None, None]],
    ],
)
def test_a_footer_is_refused_until_the_last_row_is_given(folder, footer):
    with pytest.raises(InputError, match=r"Row 8 .*last_row=7"):
        from_rows(folder, SITES + footer)
    assert from_rows(folder, SITES + footer, last_row=7).to_numpy().tolist() == SITES


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ([["Norge", *SUMS], *SITES], "Row 2 "),
        ([*SITES, ["Norge", 69, None]], "Row 8 "),
        ([*SITES[:2], ["Total", 11, 3.5], *SITES[2:], ["Total", 58, 19]], "Rows 4, 9 "),
        (
            [["North, total", 11, 3.5], *SITES[:2], ["South, total", 58, 19], *SITES[2:]],
            "Rows 2, 5",
        ),
    ],
)
def test_totals_elsewhere_are_warned_of(folder, rows, named):
    with pytest.warns(SpatialzooWarning, match=named):
        assert len(from_rows(folder, rows)) == len(rows)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(4, 40))
def test_sums_tell_a_total_from_a_site(folder, seed, count):
    rng = np.random.default_rng(seed)
    numbers = np.column_stack([rng.integers(50, 99, count), rng.uniform(5, 9, count).round(2)])
    rows = [[f"S{k}", *row] for k, row in enumerate(numbers)]
    assert len(from_rows(folder, [*rows, ["Not yet surveyed", None, None]])) == count + 1
    with pytest.raises(InputError, match=f"last_row={count + 1} "):
        from_rows(folder, [*rows, ["S99", *numbers.sum(axis=0)]])


@pytest.mark.parametrize("missing", [["-999"], [-999.0], "-9.99e2"])
@pytest.mark.parametrize("mark", ".,")
def test_sentinels_are_compared_as_numbers(folder, missing, mark):
    (folder / "t.csv").write_text("a;b\n1;4.25\n2;-999.00\n3;-999\n4;6.5\n".replace(".", mark))
    table = read_table(folder / "t.csv", missing=missing)
    np.testing.assert_array_equal(table["b"], [4.25, np.nan, np.nan, 6.5])
    with pytest.warns(SpatialzooWarning, match=r"row 3.*missing=\['-999'\]"):
        read_table(folder / "t.csv")


@pytest.mark.parametrize("pattern", ["${},000", "{}.5m", "<{}", "€ {}", "{}*", "{}km/h"])
def test_numbers_with_signs_or_units_are_not_text_silently(folder, pattern):
    rows = [[site, pattern.format(n), km] for site, n, km in SITES]
    with pytest.warns(SpatialzooWarning, match=r"Column 'n'.*row 2.*text=\['n'\]"):
        from_rows(folder, rows)
    assert from_rows(folder, rows, text=["n"])["n"][0] == pattern.format(4)
