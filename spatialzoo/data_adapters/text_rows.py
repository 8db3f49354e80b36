"""The rows of a delimited file or a workbook, as text."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile, is_zipfile

from spatialzoo.data_adapters.sheets import chosen_sheet, fill_merged, sheet_values
from spatialzoo.data_adapters.text_files import require_size
from spatialzoo.errors import InputError, warn

SAMPLE_ROWS = 200  # from which a file's layout is judged, so that a large one is read only once
SEPARATORS = "\t;,|"  # a tie goes to the earlier, because a comma may be a decimal mark
EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')
QUOTED_THEN_SPACE = re.compile(r'"[^"]*" [^ \t;,|]')  # as R's write.table begins its lines


def find_separator(text: str) -> str:
    """The separator that splits the most rows into the same number of entries."""
    if hint := EXCEL_HINT.match(text):
        return hint[1]
    sample = list(islice(filter(str.strip, _lines(text)), SAMPLE_ROWS))
    if any(map(QUOTED_THEN_SPACE.match, sample[:2])):
        return " "

    def agreement(separator: str) -> int:
        rows = csv.reader(sample, delimiter=separator, skipinitialspace=True)
        try:
            return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    best = max(SEPARATORS, key=agreement)
    if agreement(best):
        return best
    return " " if all(len(line.split()) > 1 for line in sample[:1] + sample[-1:]) else ","


def delimited_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Every row, blank ones included, so that their numbers are those a spreadsheet shows."""
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator={separator!r} must be one character, such as ';'.")
    lines = _lines(text)
    if EXCEL_HINT.match(text):
        lines = chain(["\n"], islice(lines, 1, None))
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    finished = 0
    try:
        for row in reader:
            yield row
            finished = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {finished + 1} cannot be split into entries ({error}). Check that each quote is "
            f"closed, and followed by the separator {separator!r}."
        ) from error


def with_row_labels_named(text: str, separator: str) -> str:
    """Add the blank first name that R's write.table leaves out above its row labels."""
    is_quoted = text.startswith('"')
    if not is_quoted and separator not in ("\t", " "):  # a decimal comma adds an entry too
        return text
    header, *rows = islice(delimited_rows(text, separator), SAMPLE_ROWS)
    rows = [row for row in rows if row]
    if not header or {len(row) for row in rows} != {len(header) + 1}:
        return text
    if len({row[0] for row in rows}) < len(rows) or not any(row[-1] for row in rows):
        return text
    if not is_quoted:
        warn(
            "Every row has one entry more than there are column names, so the first was taken for "
            "a row label, as R writes them. To confirm that, give the first column a name."
        )
    return f'""{separator}{text}'


def workbook_rows(file: Path, sheet: str | None, decimal: str) -> list[list[str]]:
    """The rows of one sheet, with its numbers spelled with the given decimal mark."""
    from python_calamine import CalamineError

    kind = file.suffix.lower().removeprefix(".")
    try:
        if is_zipfile(file):
            with ZipFile(file) as archive:
                require_size(sum(member.file_size for member in archive.infolist()))
        if kind in ("xlsx", "xlsm"):
            name, rows = _xlsx_rows(file, sheet, decimal)
        else:
            name, values = sheet_values(file, sheet)
            rows = [[_value_text(value, decimal) for value in row] for row in values]
        fill_merged(rows, file, name)
    except InputError:
        raise
    except (BadZipFile, CalamineError, KeyError, SyntaxError, ValueError) as error:
        raise InputError(
            f"It is not a whole {kind} workbook ({error}). Save it as one, without a password. "
            "If it is a text file, end its name with .csv."
        ) from error
    return rows


def _xlsx_rows(file: Path, sheet: str | None, decimal: str) -> tuple[str, list[list[str]]]:
    """Unlike calamine, openpyxl shows leading zeros, error values and formulas never run."""
    import openpyxl  # slow to import

    with file.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        chosen = _chosen_sheet(book, sheet)
        rows, unset = [], set()
        for row in chosen.iter_rows():
            rows.append([_cell_text(cell, decimal) for cell in row])
            unset |= {cell.coordinate for cell in row if _is_unset(cell)}
        if unset:
            formulas = openpyxl.load_workbook(stream, read_only=True)
            _refuse_uncalculated(_chosen_sheet(formulas, chosen.title), unset)
    return chosen.title, rows


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _chosen_sheet(book: Any, name: str | None) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state too small a size, which would cut rows off

    def is_used(title: str) -> bool:
        return book[title].sheet_state == "visible" and any(map(any, book[title].values))

    return book[chosen_sheet(name, [sheet.title for sheet in book.worksheets], is_used)]


def _is_unset(cell: Any) -> bool:
    """Whether a cell is stored without a value: a formatted blank, or a formula never run."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _refuse_uncalculated(sheet: Any, unset: set[str]) -> None:
    for cell in chain.from_iterable(sheet.iter_rows()):
        if cell.data_type == "f" and cell.coordinate in unset:
            raise InputError(
                f"Cell {cell.coordinate} has a formula without a result. "
                "Open the workbook in a spreadsheet program and save it."
            )


def _cell_text(cell: Any, decimal: str) -> str:
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("0+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))  # an id shown with leading zeros
    return _value_text(cell.value, decimal)


def _value_text(value: object, decimal: str) -> str:
    if isinstance(value, float):  # which whole numbers are too, in a workbook
        return repr(value).removesuffix(".0").replace(".", decimal)
    return str(value)
