"""Pickles for workers that were not forked. What all the jobs share is sent to each only once."""

import io
import pickle
from typing import Any

import cloudpickle


def pack(value: Any, shared: Any = None) -> bytes:
    """With a reference in place of `shared`, wherever the value holds it."""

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
