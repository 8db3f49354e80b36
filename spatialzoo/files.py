"""Writing a file whole or not at all, and only under a name that says what it is."""

import errno
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spatialzoo.errors import InputError

# The suffixes by which people and programs expect one format. Any other may hold anything.
_TAKEN = (
    ".csv .tsv .xlsx .xlsm .xls .ods .parquet .pq .feather .arrow .json .geojson .gpkg .shp .dbf "
    ".kml .tif .tiff .png .jpg .svg .pdf .docx .html .htm .nc .zarr .npz .pkl .rds .rdata .dta "
    ".sav .sqlite .zip .gz .bz2 .xz .zst"
)


def names_another_format(path: str | os.PathLike[str], suffixes: Collection[str]) -> bool:
    suffix = Path(path).suffix.lower()
    return suffix in _TAKEN.split() and suffix not in suffixes


def require_suffix(path: str | os.PathLike[str], suffixes: Collection[str]) -> None:
    """Refuse a name that promises another format than those which can be written."""
    if names_another_format(path, suffixes):
        raise InputError(
            f"{path} cannot be written as {Path(path).suffix}. End its name with "
            f"{' or '.join(suffixes)}."
        )


def writable(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, before the work of filling it is done."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    try:
        exists = _exists(file)
        if exists and not file.is_file():
            raise InputError(f"{file} is a folder or a device. Give the name of a file.")
        if exists and not overwrite:
            raise InputError(f"{file} exists already. Choose another name, or pass overwrite=True.")
        if not file.parent.is_dir():
            raise InputError(f"The folder {file.parent} is missing. Make it, or choose another.")
        # Only trying tells: Windows calls every folder writable, and locks a file that is open.
        trial = _scratch(file.resolve())
        trial.touch()
        trial.unlink()
        if exists:
            file.open("rb+").close()
    except OSError as error:
        raise InputError(
            f"{file} cannot be written: {error.strerror}. Choose another name or folder, or close "
            "any program that has it open."
        ) from error
    return file


def _exists(file: Path) -> bool:
    """Unlike `Path.exists`, this lets a name that is too long or not allowed raise its error."""
    try:
        file.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _scratch(file: Path) -> Path:
    return file.with_name(f".{file.name[:50]}.{secrets.token_hex(4)}.partial")


@contextmanager
def whole_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Gives a scratch path, which takes the place of `path` once it is complete and on disk."""
    file = writable(path, overwrite).resolve()
    partial = _scratch(file)
    try:
        yield partial
        _sync(partial)
        if not overwrite:
            try:
                os.link(partial, file)  # unlike a rename, this fails if another has got there first
                return
            except OSError:  # that, or a file system without links
                writable(file, overwrite)
        else:
            with suppress(OSError):  # there is no such file, or its file system has no modes
                partial.chmod(file.stat().st_mode)
        os.replace(partial, file)
    except OSError as error:  # named for the user's file, not the scratch one
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _sync(file: Path) -> None:
    with file.open("rb+") as written:  # Windows syncs only a file that is open for writing
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # as on some network drives
                raise


def size_in_words(count: float) -> str:
    """A number of bytes, for a message."""
    if count < 1e6:
        return f"{count / 1e3:.0f} kB"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
