"""How jobs and their results pass between processes."""

import io
import os
import pickle
from typing import Any

import cloudpickle
import numpy as np

BYTES_IN_A_MESSAGE = 2**16
LINES_ARE_FILES = hasattr(os, "readv")  # on Windows they are pipes that carry whole messages


def pack(value: Any, shared: Any = None) -> bytes:
    """With a reference in place of `shared`, which each worker is sent only once."""

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            return "shared" if part is shared and shared is not None else None

    file = io.BytesIO()
    Packer(file).dump(value)
    return file.getvalue()


def unpack(packed: bytes, shared: Any = None) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, _: Any) -> Any:
            return shared

    return Unpacker(io.BytesIO(packed)).load()


def send(line: Any, value: Any) -> None:
    """Arrays go apart from the pickle, since a line copies a message several times."""
    buffers: list[pickle.PickleBuffer] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if is_large := buffer.raw().nbytes > BYTES_IN_A_MESSAGE:
            buffers.append(buffer)
        return not is_large

    rest = pickle.dumps(value, protocol=5, buffer_callback=stays_inside)
    line.send((rest, [each.raw().nbytes for each in buffers]))
    for left in (buffer.raw() for buffer in buffers):
        while left:
            left = left[_write(line, left) :]


def receive(line: Any) -> Any:
    rest, sizes = line.recv()
    buffers = [np.empty(size, np.uint8) for size in sizes]
    for left in (buffer.data for buffer in buffers):
        while left:
            left = left[_read(line, left) :]
    return pickle.loads(rest, buffers=buffers)


def _write(line: Any, data: memoryview) -> int:
    """Some of it, and how much."""
    if LINES_ARE_FILES:
        return os.write(line.fileno(), data)
    line.send_bytes(data[:BYTES_IN_A_MESSAGE])
    return BYTES_IN_A_MESSAGE


def _read(line: Any, room: memoryview) -> int:
    count = os.readv(line.fileno(), [room]) if LINES_ARE_FILES else line.recv_bytes_into(room)
    if not count:
        raise EOFError
    return count
