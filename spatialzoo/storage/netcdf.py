"""Writing netCDF so that a full disk raises an error. HDF5 itself crashes after a failed write."""

import io
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from spatialzoo import blocks
from spatialzoo.labelling import DRAW


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    """Large groups of draws are copied a block at a time, since they may be in a store on disk."""
    rest = tree.copy()
    large = {name: node for name, node in tree.children.items() if _has_many_draws(node)}
    for name, node in large.items():
        rest[name].dataset = node.to_dataset(inherit=False).drop_vars(node.data_vars)
    with path.open("w+b", buffering=0) as file:
        stream = _Unfailing(file)
        rest.to_netcdf(stream, engine="h5netcdf")
        if large:
            with h5netcdf.File(stream, "r+") as written:
                for name, node in large.items():
                    for variable in node.data_vars.values():
                        _copy(variable, written[name], stream)
    if stream.error:
        raise stream.error


def _has_many_draws(node: xr.DataTree) -> bool:
    variables = node.data_vars.values()
    are_draws = all(x.dims[:2] == DRAW and x.dtype.kind in "fiu" for x in variables)
    return are_draws and sum(x.size for x in variables) > blocks.VALUES_IN_A_BLOCK


def _copy(variable: xr.DataArray, group: Any, stream: "_Unfailing") -> None:
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    copy = group.create_variable(variable.name, variable.dims, variable.dtype)
    copy.attrs.update(variable.attrs)
    for chain in range(variable.shape[0]):
        for run in blocks.draw_ranges(variable.shape[1], variable[0, 0].size):
            if stream.error:
                return
            copy[chain, run] = variable.variable[chain, run].values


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
