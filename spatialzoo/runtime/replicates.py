"""Runs many fits, here or on a Dask cluster, and keeps each one as it ends.

A task is a function from a replicate's number to a table. It takes its random numbers from that
number alone, so its result does not depend on where or when it runs.
"""

import json
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping
from contextlib import closing, suppress
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
import psutil
from loky.backend import get_context

from spatialzoo.errors import InputError, SpatialzooWarning, listing, require_count, warn
from spatialzoo.files import whole_file
from spatialzoo.runtime.cluster import require_client
from spatialzoo.runtime.machine import available_cores
from spatialzoo.runtime.progress import open_progress

type Task = Callable[[int], pd.DataFrame]
type Outcome = dict[str, list[Any]] | str  # a table's columns, or why there are none
type Outcomes = Generator[tuple[int, Outcome]]

MOST_DEATHS = 2  # of workers on one replicate, after which it has failed
KILLED = "Its worker was killed again and again, most likely for want of memory."


def run_replicates(
    task: Task,
    count: int,
    identity: Mapping[str, Any],
    *,
    folder: Any = None,
    cores: int | None = None,
    client: Any = None,
    progressbar: bool = False,
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The tables end to end, with the column `replicate`; and the reason for each failure.

    `identity` is what must be the same for a folder to be resumed. Failures are tried again then.
    """
    require_count(1, cores=1 if cores is None else cores)
    require_client(client)
    store = None if folder is None else _Store(Path(folder).expanduser(), identity)
    done = store.finished(count) if store else {}
    waiting = [k for k in range(count) if k not in done]
    if client is None:
        outcomes = _here(task, waiting, cores or available_cores())
    else:
        outcomes = _on_dask(task, waiting, client)
    failures = {}
    with closing(outcomes), open_progress("Fitting", count, progressbar) as progress:
        for index, outcome in outcomes:
            if isinstance(outcome, str):
                failures[index] = outcome
            else:
                done[index] = outcome
                if store:
                    store.keep(index, outcome)
            progress(len(done) + len(failures))
    failures = dict(sorted(failures.items()))
    if failures:
        message = (
            f"{len(failures)} of the {count} fits failed: numbers {listing(failures)}. The first "
            f"said: {next(iter(failures.values()))}"
        )
        if not done:
            raise RuntimeError(message)
        warn(message)
    tables = [pd.DataFrame(done[k]).assign(replicate=k) for k in sorted(done)]
    return pd.concat(tables, ignore_index=True), failures


class _Store:
    """A folder with study.json, and a JSON file for each finished replicate."""

    def __init__(self, folder: Path, identity: Mapping[str, Any]) -> None:
        self._folder, manifest = folder, folder / "study.json"
        self._has_failed = False
        wanted = json.loads(json.dumps(identity, default=lambda number: number.item()))
        if manifest.exists():
            found = _read(manifest) or {}
            if differences := [key for key in wanted if found.get(key) != wanted[key]]:
                raise InputError(
                    f"The folder {str(folder)!r} holds another study, which differs in "
                    f"{listing(differences)}. Use a new folder, or the arguments that began it."
                )
            return
        if folder.is_file() or any(folder.glob("[!.]*")):
            raise InputError(f"{str(folder)!r} is in use for something else. Use a new folder.")
        folder.mkdir(parents=True, exist_ok=True)
        _write(manifest, wanted)

    def _path(self, index: int) -> Path:
        return self._folder / f"fit-{index:05}.json"

    def finished(self, count: int) -> dict[int, Any]:
        return {k: columns for k in range(count) if (columns := _read(self._path(k)))}

    def keep(self, index: int, columns: Outcome) -> None:
        """A study goes on without its folder, since its results are also held in memory."""
        try:
            _write(self._path(index), columns)
        except (InputError, OSError) as error:
            if not self._has_failed:
                warn(f"The study goes on, but not all its fits are kept for resuming it: {error}")
            self._has_failed = True


def _read(path: Path) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_text("utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    return content if isinstance(content, dict) else None


def _write(path: Path, content: Any) -> None:
    with whole_file(path, overwrite=True) as draft:
        draft.write_text(json.dumps(content), "utf-8")


def _attempt(task: Task, index: int) -> Outcome:
    try:
        with warnings.catch_warnings(action="ignore", category=SpatialzooWarning):
            return {str(name): column.tolist() for name, column in task(index).items()}
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _attempt_packed(packed: bytes, index: int) -> Outcome:
    return _attempt(lambda index: cloudpickle.loads(packed)(index), index)


def _here(task: Task, waiting: list[int], cores: int) -> Outcomes:
    # The first runs in this process, so that forked workers begin with all that it compiled.
    alone = cores == 1 or len(waiting) < 3 or multiprocessing.current_process().daemon
    for index in waiting if alone else waiting[:1]:
        yield index, _attempt(task, index)
    if not alone:
        yield from _on_processes(task, deque(waiting[1:]), cores)


def _on_processes(task: Task, queue: deque[int], cores: int) -> Outcomes:
    """Unlike the standard pools, this replaces a killed worker and knows what it was doing."""
    workers: dict[Any, Any] = {}
    busy: dict[Any, int] = {}
    deaths = Counter[int]()
    try:
        while queue or busy:
            while queue and len(busy) < cores:
                idle = [line for line in workers if line not in busy]
                line = idle[0] if idle else _start_worker(task, workers)
                busy[line] = queue.popleft()
                try:
                    line.send(busy[line])
                except OSError:  # it died while idle, which the next read shows
                    continue
            ready: list[Any] = wait(list(busy))
            for line in ready:
                index = busy.pop(line)
                try:
                    outcome = line.recv()
                except (EOFError, OSError):
                    workers.pop(line).join()
                    line.close()
                    deaths[index], outcome = deaths[index] + 1, KILLED
                    if deaths[index] < MOST_DEATHS:
                        queue.appendleft(index)
                        continue
                yield index, outcome
    finally:
        for line, process in workers.items():
            process.terminate()
            process.join()
            line.close()


def _start_worker(task: Task, workers: dict[Any, Any]) -> Any:
    """Unlike Python's own "spawn", loky does not run the user's script again in the worker."""
    forked = sys.platform == "linux"
    context: Any = multiprocessing.get_context("fork") if forked else get_context("loky")
    ours, theirs = context.Pipe()
    given = task if forked else cloudpickle.dumps(task)
    process = context.Process(target=_serve, args=(given, theirs, os.getpid()), daemon=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        process.start()
    theirs.close()
    workers[ours] = process
    return ours


def _serve(task: Any, line: Any, parent: int) -> None:
    def leave_if_orphaned() -> None:
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the program's own handler
    threading.Thread(target=leave_if_orphaned, daemon=True).start()
    attempt = _attempt_packed if isinstance(task, bytes) else _attempt
    while True:
        line.send(attempt(task, line.recv()))


def _on_dask(task: Task, waiting: list[int], client: Any) -> Outcomes:
    """Results come back to be written here, so the workers need no shared disk."""
    from distributed import KilledWorker, as_completed

    # As a task's result, not scattered data, the model outlives the worker that holds it.
    packed = client.submit(bytes, cloudpickle.dumps(task), pure=False)
    futures = {client.submit(_attempt_packed, packed, k, pure=False): k for k in waiting}
    try:
        for future in as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = KILLED
            yield futures[future], outcome
    finally:
        client.cancel([packed, *futures])
