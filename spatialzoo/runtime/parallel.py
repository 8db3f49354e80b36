"""Runs jobs side by side, shows their progress, and stops them cleanly on an interrupt.

A job is a generator that yields after each small step. A worker takes turns among its jobs, so
all chains are about equally long if the user interrupts. Workers are forked on Linux, and so
begin with the model and its compiled kernels; elsewhere they are threads.
"""

import mmap
import multiprocessing
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from spatialzoo.runtime.machine import available_cores as available_cores
from spatialzoo.runtime.progress import Progress, open_progress

type Job[T] = Callable[[], Generator[None, None, T]]

TURN = 0.25  # seconds that one job runs at a time, and between looks at the progress


class WorkerKilled(RuntimeError):
    """A worker process was ended from outside. What it wrote to shared arrays is still there."""


def shared_array(shape: tuple[int, ...], dtype: Any = float) -> np.ndarray:
    """Zeros that forked workers can write to. Memory is used only as it is written."""
    if not _can_fork():  # threads share everything, and Windows would reserve a whole mapping
        return np.zeros(shape, dtype)
    count = int(np.prod(shape))
    memory = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1))
    return np.frombuffer(memory, dtype, count).reshape(shape)


def _can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@dataclass(frozen=True)
class Runner:
    cores: int = 1
    progressbar: bool = False
    in_turns: bool = True  # or else one job after another, which holds less in memory

    def run[T](self, jobs: Sequence[Job[T]], label: str, steps: int | None = None) -> list[T]:
        """The jobs' results, in order. `steps` is how often each yields, if that is known."""
        team = _Team(jobs, min(self.cores, len(jobs)), self.in_turns)
        with open_progress(label, steps and steps * len(jobs), self.progressbar) as progress:
            if team.workers == 1:
                results = team.work(0, lambda: progress(team.done.sum()))
            else:
                results = (team.in_processes if _can_fork() else team.in_threads)(progress)
            progress(team.done.sum())
        return [results[k] for k in range(len(jobs))]


class _Team:
    def __init__(self, jobs: Sequence[Job], workers: int, in_turns: bool) -> None:
        self.jobs, self.workers, self._in_turns = jobs, workers, in_turns
        self.done, self._stop = shared_array((len(jobs),), int), shared_array((1,), bool)

    def work(self, worker: int, between_turns: Callable[[], None]) -> dict[int, Any]:
        running = {k: self.jobs[k]() for k in range(worker, len(self.jobs), self.workers)}
        results = {}
        with np.errstate(all="ignore"):  # a proposal may overflow; it is then rejected
            while running and not self._stop[0]:
                # The job that is furthest behind goes next.
                k = min(running, key=lambda k: self.done[k] * self._in_turns)
                until = time.monotonic() + TURN
                try:
                    while time.monotonic() < until:
                        next(running[k])
                        self.done[k] += 1
                except StopIteration as finished:
                    results[k] = finished.value
                    del running[k]
                between_turns()
        return results

    def in_threads(self, progress: Progress) -> dict[int, Any]:
        with futures.ThreadPoolExecutor(self.workers) as pool:
            try:
                tasks = [pool.submit(self.work, k, lambda: None) for k in range(self.workers)]
                while futures.wait(tasks, TURN).not_done:
                    progress(self.done.sum())
                    self._stop[0] = any(task.done() and task.exception() for task in tasks)
            finally:
                self._stop[0] = True
        return {k: result for task in tasks for k, result in task.result().items()}

    def in_processes(self, progress: Progress) -> dict[int, Any]:
        context, processes, results = multiprocessing.get_context("fork"), {}, dict[int, Any]()
        try:
            for worker in range(self.workers):
                inbox, outbox = context.Pipe(duplex=False)
                process = context.Process(target=self._serve, args=(worker, outbox, os.getpid()))
                with warnings.catch_warnings():
                    # A notebook has threads of its own, but the workers take none of their locks.
                    warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
                    process.start()
                processes[inbox] = process
                outbox.close()
            waiting = list(processes)
            while waiting:
                for ready in wait(waiting, TURN):
                    results |= _receive(ready)
                    waiting.remove(ready)  # type: ignore[arg-type]
                progress(self.done.sum())
        finally:
            for inbox, process in processes.items():
                process.kill()
                process.join()
                inbox.close()
        return results

    def _serve(self, worker: int, outbox: Connection, parent: int) -> None:
        def leave_if_orphaned() -> None:
            if os.getppid() != parent:
                os._exit(1)

        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the program's own handler
        try:
            outbox.send(self.work(worker, leave_if_orphaned))
        except Exception as error:
            outbox.send(error)


def _receive(inbox: Any) -> dict[int, Any]:
    try:
        message = inbox.recv()
    except (EOFError, OSError):  # the second if it died while it was sending
        raise WorkerKilled(
            "A worker was killed, most likely for want of memory. Use fewer `cores` or `draws`."
        ) from None
    if isinstance(message, Exception):
        raise message
    return message
