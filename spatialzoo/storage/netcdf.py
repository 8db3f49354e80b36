"""Writing netCDF so that a full disk raises an error. HDF5 itself crashes after a failed write."""

import io
from pathlib import Path
from typing import Any

import xarray as xr


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    with path.open("w+b", buffering=0) as file:
        stream = _Unfailing(file)
        tree.to_netcdf(stream, engine="h5netcdf")
    if stream.error:
        raise stream.error


class _Unfailing(io.RawIOBase):
    """A file that moves into memory when the disk refuses it, so that HDF5 can end in good order.

    Building every file in memory would be simpler, but would hold a large fit twice.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file: io.FileIO | io.BytesIO = file
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            try:
                rest = rest[self._file.write(rest) :]
            except OSError as error:
                self._leave_the_disk(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._leave_the_disk(error)
            return self._file.truncate(size)

    def _leave_the_disk(self, error: OSError) -> None:
        position = self._file.tell()
        self._file.seek(0)
        self._file, self.error = io.BytesIO(self._file.read()), error
        self._file.seek(position)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readable(self) -> bool:
        return True

    writable = seekable = readable
