"""Opening a user's file, and turning its bytes into text."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatialzoo.errors import InputError, warn

MAX_BYTES = 1_000_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")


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
    """The text of a file, with plain line ends and no byte-order mark."""
    data = file.read_bytes()
    if data.startswith(BINARY_SIGNATURES):
        raise InputError("It is not a text file. Unpack it, or save it as CSV.")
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
