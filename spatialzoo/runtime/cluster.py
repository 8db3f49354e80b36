"""Runs a fit's tasks on a Dask cluster. Results come back here, so no disk need be shared."""

import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from spatialzoo.errors import InputError
from spatialzoo.runtime.packing import pack, unpack
from spatialzoo.runtime.workers import Work, WorkerKilled

_libraries = cache(ThreadpoolController)


def require_client(client: Any) -> None:
    if client is not None and not hasattr(client, "submit"):
        raise InputError("`client` must be a dask.distributed.Client, or None for local processes.")


class Cluster:
    def __init__(self, client: Any, shared: Any) -> None:
        self._client, self._shared = client, shared
        self._parcel = self._send(pack(shared))

    def _send(self, packed: bytes) -> Any:
        """As a task's result, unlike scattered data, it outlives the worker that holds it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(_Parcel, packed, pure=False)

    def relay(
        self,
        work: Work,
        tasks: Sequence[Any],
        receive: Callable[[Any, Any], Any],
        count: Callable[[int], None],
    ) -> None:
        """As `Runner.relay`. Dask repeats the task of a worker that dies."""
        from distributed import KilledWorker, as_completed

        parcel, running = self._send(pack(work, self._shared)), {}
        finished = as_completed(loop=self._client.loop)

        def submit(task: Any) -> None:
            future = self._client.submit(_run, self._parcel, parcel, pack(task), pure=False)
            running[future] = task
            finished.add(future)

        try:
            for task in tasks:
                submit(task)
            for future in finished:
                steps, result = future.result()
                if (following := receive(running.pop(future), result)) is not None:
                    submit(following)
                count(steps)
        except KilledWorker:
            raise WorkerKilled(
                "The cluster's workers were killed again and again, most likely for want of "
                "memory. Give each more memory, or fewer threads."
            ) from None
        finally:
            self._client.cancel([parcel, *running])

    def dismiss(self) -> None:
        self._parcel.release()


class _Parcel:
    """A pickle that each of a worker's threads opens once, and Dask frees when the fit ends."""

    def __init__(self, packed: bytes) -> None:
        self._packed, self._opened = packed, threading.local()

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return _Parcel, (self._packed,)

    def __sizeof__(self) -> int:
        return len(self._packed)

    def open(self, shared: Any = None) -> Any:
        if not hasattr(self._opened, "value"):
            self._opened.value = unpack(self._packed, shared)
        return self._opened.value


def _run(shared: _Parcel, work: _Parcel, task: bytes) -> tuple[int, Any]:
    running, steps = work.open(shared.open())(unpack(task)), 0
    with _libraries().limit(limits=1), np.errstate(all="ignore"):
        while True:
            try:
                next(running)
            except StopIteration as finished:
                return steps, finished.value
            steps += 1
