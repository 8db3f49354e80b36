"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spatialzoo.errors import InputError


def writable(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, before the work of filling it is done."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file to write, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.exists() and not file.is_file():
        raise InputError(f"{file} is a folder or a device. Give the name of a file.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists already. Choose another name, or pass overwrite=True.")
    if not (file.parent.is_dir() and os.access(file.parent, os.W_OK)):
        raise InputError(f"The folder {file.parent} is missing or read-only. Choose another.")
    return file


@contextmanager
def whole_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Gives a scratch path, which takes the place of `path` once it is complete and on disk."""
    file = writable(path, overwrite).resolve()
    partial = file.with_name(f".{file.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if not overwrite:
            try:
                os.link(partial, file)  # unlike a rename, this fails if another has got there first
                return
            except OSError:  # that, or a file system without links
                writable(file, overwrite)
        elif file.exists():
            partial.chmod(file.stat().st_mode)
        os.replace(partial, file)
    finally:
        partial.unlink(missing_ok=True)
