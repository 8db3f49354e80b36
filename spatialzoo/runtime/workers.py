"""Worker processes, and both ends of the line to each.

On Linux a worker is forked, and so begins with the model and its compiled kernels. Elsewhere loky
starts a new Python, which must import the package and be sent the model. That takes seconds, so
nothing waits for such a worker, and it is kept for the next fit.
"""

import gc
import multiprocessing
import signal
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from spatialzoo.errors import warn
from spatialzoo.runtime.packing import pack, receive, send, unpack

type Steps[T] = Generator[None, None, T]  # yields after each small step, and returns its result
type Work = Callable[[Any], Steps[Any]]
type Preparation = tuple[str, Callable[[], Any]]  # a verb, and what makes its argument when due

REPORT_EVERY = 0.25  # seconds between a worker's reports of its progress
REPAYS_A_START = 2.0  # seconds of work, below which a new Python would be ready too late
KEPT_FOR = 600.0  # seconds that an idle worker waits for another fit
KILLED = "A worker was killed, most likely for want of memory. Use fewer `cores` or `draws`."

_kept: list["Worker"] = []


class WorkerKilled(RuntimeError):
    """A worker process was ended from outside. The results that it had sent are kept."""


def can_fork() -> bool:
    return sys.platform == "linux"


def can_have_workers() -> bool:
    return not multiprocessing.current_process().daemon


class Worker:
    """It is asked one thing at a time, so neither end can block the other by sending."""

    def __init__(self, work: Work | None = None) -> None:
        """Forked if it is given its work. Or else it is new, and needs `preparations`."""
        from loky.backend import get_context  # unlike "spawn", it does not run the script again

        context: Any = multiprocessing.get_context("fork") if work else get_context("loky")
        self.line, theirs = context.Pipe()
        arguments = theirs, work, self.line if work else None
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        with warnings.catch_warnings():
            # A notebook has threads of its own, but the workers take none of their locks.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            self.process.start()
        theirs.close()
        self.preparations: deque[Preparation] = deque()
        self.asked: str | None = None  # what it has yet to answer
        self.task: Any = None

    @property
    def is_free(self) -> bool:
        return not (self.asked or self.preparations or self.line.closed)

    def prepare(self) -> None:
        """Send the next of its preparations, if it has answered the last."""
        if self.preparations and not self.asked:
            verb, make = self.preparations.popleft()
            try:
                self._ask(verb, make())
            except Exception as error:  # a user's own objects may refuse in any way to be pickled
                self._go_on_without(error)

    def begin(self, task: Any) -> None:
        self.task = task
        self._ask("run", task)

    def _ask(self, verb: str, argument: Any) -> None:
        self.asked = verb
        with self._whole_message(), suppress(OSError):  # if it has died, the next read shows it
            self.line.send((verb, argument))

    def read(self) -> tuple[int, list[tuple[Any, Any]]]:
        """The steps made since its last message, and its task with the result if that is done."""
        try:
            with self._whole_message():
                kind, steps, value = receive(self.line)
        except (EOFError, OSError):  # the second if it died while it was sending
            kind, steps, value = "failed", 0, WorkerKilled(KILLED)
        was_running = self.asked in ("run", None)
        if kind == "failed":
            if was_running:
                self.end()
                raise value
            self._go_on_without(value)
        elif kind == "done":
            self.asked = None
        return steps, [(self.task, value)] if kind == "done" and was_running else []

    @contextmanager
    def _whole_message(self) -> Iterator[None]:
        """A line with half a message in it cannot be used again."""
        try:
            yield
        except KeyboardInterrupt:
            self.end()
            raise

    def _go_on_without(self, error: Exception) -> None:
        self.end()
        warn(f"The fit goes on with one core fewer, since a worker could not be prepared: {error}")

    def end(self) -> None:
        self.preparations.clear()
        if not self.line.closed:
            if self.process.is_alive():
                with suppress(psutil.NoSuchProcess):
                    psutil.Process(self.process.pid).kill()
            self.process.join()
            self.line.close()


class Crew:
    """The workers of one fit, where they cannot be forked."""

    def __init__(self, size: int, shared: Any, rehearse: Callable[[], Any], seconds: float) -> None:
        """Each worker calls `rehearse`, to load its kernels. `seconds` is a guess at the work."""
        self._size, self._shared, self._workers = size, shared, list[Worker]()
        self._due = time.monotonic() + REPAYS_A_START * (seconds < REPAYS_A_START)
        self._briefing: list[Preparation] = [
            ("import", lambda: type(shared).__module__),
            ("share", cache(partial(pack, (shared, rehearse)))),
        ]
        self._work: list[Preparation] = []
        while _kept and len(self._workers) < size:
            if (worker := _kept.pop()).process.is_alive():
                self._enlist(worker)
            else:
                worker.end()
        self.workers()

    def _enlist(self, worker: Worker) -> None:
        worker.preparations = deque(self._briefing + self._work)
        worker.prepare()
        self._workers.append(worker)

    def workers(self) -> list[Worker]:
        """A fit that was thought short starts them once it has proved long."""
        while len(self._workers) < self._size and time.monotonic() >= self._due:
            self._enlist(Worker())
        return [worker for worker in self._workers if not worker.line.closed]

    def assign(self, work: Work) -> None:
        self._work = [("work", cache(partial(pack, work, self._shared)))]
        for worker in self._workers:
            earlier = [each for each in worker.preparations if each[0] != "work"]
            worker.preparations = deque(earlier + self._work)

    def dismiss(self) -> None:
        for worker in self._workers:
            worker.preparations.clear()
            with suppress(OSError):
                worker.line.send(("rest", None))
                _kept.append(worker)


def _serve(line: Any, work: Any, other_end: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a fork inherits the program's own handler
    if other_end:  # so that the line breaks, and the worker ends, if the program is killed
        other_end.close()
    with suppress(OSError):  # if memory runs out, Linux should spare the process with the draws
        Path("/proc/self/oom_score_adj").write_text("1000")
    shared, patience = None, None
    with suppress(EOFError, OSError), np.errstate(all="ignore"):
        while line.poll(patience):
            (verb, argument), patience, steps, result = line.recv(), None, 0, None
            try:
                if verb == "rest":
                    shared, work, patience = None, None, KEPT_FOR
                    gc.enable()
                    gc.unfreeze()
                    gc.collect()
                    continue
                if verb == "import":
                    gc.disable()  # collecting would take a fifth of the time that a start does
                    import_module(argument)
                elif verb == "share":
                    shared, rehearse = unpack(argument)
                    threadpool_limits(1)
                    rehearse()
                    del rehearse
                    gc.freeze()
                    gc.enable()
                elif verb == "work":
                    work = unpack(argument, shared)
                else:
                    steps, result = _run(work(argument), line)
                send(line, ("done", steps, result))
            except Exception as error:
                send(line, ("failed", 0, error))


def _run(running: Steps[Any], line: Any) -> tuple[int, Any]:
    steps, due = 0, time.monotonic() + REPORT_EVERY
    while True:
        try:
            next(running)
        except StopIteration as finished:
            return steps, finished.value
        steps += 1
        if time.monotonic() > due:
            send(line, ("progress", steps, None))
            steps, due = 0, time.monotonic() + REPORT_EVERY
