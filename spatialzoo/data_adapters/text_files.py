"""Opening a user's file, and turning its bytes into text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from spatialzoo.errors import InputError, listing, warn

MAX_BYTES = 1_000_000_000  # a file is held in memory whole

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
ZIP = b"PK\x03\x04"
PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
PACKED |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
# What a file that is not text is, by its first bytes, and what to do about it.
OTHER_KINDS = {
    ZIP: "a workbook or an archive within an archive. Unpack it",
    b"\xd0\xcf\x11\xe0": "an Office file. End a workbook's name with .xls, or save it as CSV",
    b"PAR1\x15": "a Parquet file. Unpack it if it is packed, and end its name with .parquet",
    b"SQLite format 3": "a database. End a GeoPackage's name with .gpkg, or export a table as CSV",
    b"%PDF": "a PDF document. Ask for the table as CSV or as a workbook",
    b"\x89HDF": "a netCDF or HDF5 file, such as a saved fit. Give the table instead",
    b"ARROW1": "an Arrow file. Save it as Parquet",
    b"X\n\0\0\0": "an R data file. Save the table from R with write.csv",
    b"RDX3\nX": "an R data file. Save the table from R with write.csv",
    b"<stata_dta>": "a Stata file. Export it as CSV",
    b"$FL2@": "an SPSS file. Export it as CSV",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive. Unpack it",
}


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Check that a file can be read, and put its name before whatever is found wrong in it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    try:
        if not file.is_file():
            raise InputError(f"There is no file at {file.absolute()}. Check the path.")
        require_size(file.stat().st_size)
        yield file
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{file.name}: It cannot be read ({error}). Check or save it.") from error


def require_size(size: int) -> None:
    """Refuse more data than the readers are made for."""
    if size > MAX_BYTES:
        raise InputError(
            f"It holds {size:,} bytes, and the limit is {MAX_BYTES:,}. "
            "Keep only the rows and columns that the model needs."
        )


def read_text(file: Path, encoding: str | None) -> str:
    """The text of a file, unpacked, with plain line ends and no byte-order mark."""
    data = _unpacked(file.read_bytes())
    for signature, kind in OTHER_KINDS.items():
        if data.startswith(signature):
            raise InputError(f"It is not a text file, but {kind}.")
    if data[257:262] == b"ustar":
        raise InputError("It is not a text file, but a tar archive. Unpack it.")
    if re.match(rb"(?i)\W{0,9}<(!doctype html|html|table)", data):
        raise InputError("It is a web page. Download the file itself, or save the table as CSV.")
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is not known. Try 'cp1252'.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = "" if encoding or marked else _as_western(file, data)
        if not text:
            raise InputError(
                f"Line {line} is not in the encoding {error.encoding}. Save the file as UTF-8, or "
                "name its code page, as in encoding='cp1252' (Western) or 'cp1251' (Cyrillic)."
            ) from error
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"Line {line} holds a NUL character. Remove it or, if the file is UTF-16 without a "
            "byte-order mark, pass encoding='utf-16-le'."
        )
    if not text or text.isspace():
        raise InputError("It is empty. Export it again.")
    return text


def _unpacked(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip archive of one file."""
    opener = next((opener for mark, opener in PACKED.items() if data.startswith(mark)), None)
    if opener is None and not data.startswith(ZIP):
        return data
    try:
        with (opener or _only_member)(io.BytesIO(data)) as stream:
            content = stream.read(MAX_BYTES + 1)
    except (
        EOFError,
        OSError,
        RuntimeError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"It cannot be unpacked ({error}). Copy it again, or unpack it."
        ) from error
    if len(content) > MAX_BYTES:
        raise InputError(
            f"It unpacks to more than the limit of {MAX_BYTES:,} bytes. "
            "Keep only the rows and columns that the model needs."
        )
    return content


def _only_member(packed: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(packed)
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    for part, suffix in [("xl/workbook.xml", "xlsx"), ("content.xml", "ods")]:
        if part in names:
            raise InputError(f"It is not a text file, but a workbook. End its name with .{suffix}.")
    tables = [name for name in names if name.lower().endswith((".csv", ".tsv"))] or names
    if len(tables) != 1:
        raise InputError(f"It holds {listing(tables) or 'no file'}. Unpack it, and give one table.")
    return archive.open(tables[0])


def _as_western(file: Path, data: bytes) -> str:
    """The text in Windows' Western code page, or none if it looks like anything else."""
    other_script_or_utf8 = rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]"
    if re.search(other_script_or_utf8, data):
        return ""
    text = data.decode("cp1252")
    first = re.search(r"[^\x00-\x7f]", text)
    assert first  # or it would have been valid UTF-8
    example = text[max(0, first.start() - 10) : first.end() + 10]
    warn(
        f"{file.name} is not UTF-8 and was read as Western European, which gives {example!r}. "
        "Pass encoding='cp1252' to confirm that, or name another code page."
    )
    return text
