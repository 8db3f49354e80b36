"""Choosing a workbook's sheet, filling its merged cells, and the formats other than xlsx."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZipFile

from spatialzoo.errors import InputError, listing, require_choice

type Corner = tuple[int, int]  # row and column, from 0

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def chosen_sheet(name: str | None, names: list[str], is_used: Callable[[str], bool]) -> str:
    """The sheet that was asked for, or the only one in use."""
    if name is not None:
        require_choice("sheet", name, names)
        return name
    used = list(filter(is_used, names))
    if not used:
        raise InputError("It is empty. Export it again.")
    if len(used) > 1:
        raise InputError(f"It has the sheets {listing(used)}. Pass sheet=.")
    return used[0]


def sheet_values(file: Path, sheet: str | None) -> tuple[str, list[list[Any]]]:
    """The name and the values of one sheet of an xls or ods workbook."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        shown = {s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible}

        def is_used(name: str) -> bool:
            return name in shown and book.get_sheet_by_name(name).height > 0

        name = chosen_sheet(sheet, book.sheet_names, is_used)
        return name, book.get_sheet_by_name(name).to_python(skip_empty_area=False)


def fill_merged(rows: list[list[str]], file: Path, sheet: str) -> None:
    """Give every cell of a merged range its value. Titles and headings are not spread sideways."""
    filled = [sum(map(bool, row)) for row in rows]
    header = filled.index(max(filled)) if rows else 0
    for (top, left), (bottom, right) in _merged_ranges(file, sheet):
        if top >= len(rows) or left >= len(rows[top]):
            continue
        last = right if top > header and filled[top] > 1 else left
        for at in range(top, min(bottom + 1, len(rows))):
            if filled[at]:  # a row with nothing of its own only makes the cell taller
                rows[at] += [""] * (last + 1 - len(rows[at]))
                rows[at][left : last + 1] = [rows[top][left]] * (last + 1 - left)


def _merged_ranges(file: Path, sheet: str) -> list[tuple[Corner, Corner]]:
    from python_calamine import CalamineWorkbook

    if file.suffix.lower() == ".ods":
        return list(_ods_ranges(file, sheet))
    with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
        return book.get_sheet_by_name(sheet).merged_cell_ranges or []


def _ods_ranges(file: Path, sheet: str) -> Iterator[tuple[Corner, Corner]]:
    """Calamine does not report these."""
    with ZipFile(file) as archive:
        content = archive.read("content.xml")
    if b"-spanned" not in content:
        return

    def count(element: ElementTree.Element, what: str) -> int:
        return int(element.get(f"{_ODS}number-{what}", 1))

    tables = ElementTree.fromstring(content).iter(f"{_ODS}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_ODS}name") == sheet).iter(f"{_ODS}table-row"):
        left = 0
        for cell in row:
            height, width = count(cell, "rows-spanned"), count(cell, "columns-spanned")
            if height * width > 1:
                yield (top, left), (top + height - 1, left + width - 1)
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")
