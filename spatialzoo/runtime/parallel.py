"""Runs jobs side by side, shows their progress, and stops them cleanly on an interrupt.

A job is a generator that yields after each small step. It changes nothing outside itself, so its
result is the same wherever it runs. This process takes jobs too, and between its steps it hands
the others to whichever workers are free.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from multiprocessing.connection import wait
from typing import Any, Self

import numpy as np

from spatialzoo.runtime import workers
from spatialzoo.runtime.cluster import Cluster
from spatialzoo.runtime.machine import available_cores as available_cores
from spatialzoo.runtime.progress import Progress, open_progress
from spatialzoo.runtime.workers import REPORT_EVERY, Crew, Steps, Work, Worker
from spatialzoo.runtime.workers import WorkerKilled as WorkerKilled

type Job[T] = Callable[[], Steps[T]]

TURN = 0.001  # seconds that this process works between looks at its workers


@dataclass(frozen=True)
class Runner:
    cores: int = 1
    progressbar: bool = False
    client: Any = None  # of a Dask cluster
    helpers: Crew | Cluster | None = None  # workers that are not forked; see `sharing`

    @contextmanager
    def sharing(
        self, shared: Any, rehearse: Callable[[], Any], seconds: float, jobs: int
    ) -> Iterator[Self]:
        """A runner for so many jobs at a time, which use `shared` and take about so long."""
        helpers: Crew | Cluster | None = None
        if self.client is not None:
            helpers = Cluster(self.client, shared)
        elif self.cores > 1 and workers.can_have_workers() and not workers.can_fork():
            helpers = Crew(min(self.cores, jobs) - 1, shared, rehearse, seconds)
        try:
            yield replace(self, helpers=helpers)
        finally:
            if helpers:
                helpers.dismiss()

    def run[T](self, jobs: Sequence[Job[T]], label: str, steps: int | None = None) -> list[T]:
        """The jobs' results, in order. `steps` is how often each yields, if that is known."""
        results: dict[int, T] = {}
        numbers = range(len(jobs))
        self.relay(
            lambda k: jobs[k](), numbers, results.__setitem__, label, steps and steps * len(jobs)
        )
        return [results[k] for k in numbers]

    def relay[S, T](
        self,
        work: Callable[[S], Steps[T]],
        tasks: Sequence[S],
        receive: Callable[[S, T], S | None],
        label: str,
        steps: int | None,
    ) -> None:
        """`receive` runs here, on each task and its result, and may return a task to follow it.

        Tasks are taken in turn, so that chains are about equally long if the user interrupts.
        """
        with ExitStack() as stack:
            count = _counter(stack.enter_context(open_progress(label, steps, self.progressbar)))
            if isinstance(self.helpers, Cluster):
                self.helpers.relay(work, tasks, receive, count)
            elif self.helpers:
                self.helpers.assign(work)
                _share_out(work, deque(tasks), receive, self.helpers.workers, count)
            else:
                forked = list[Worker]()
                if workers.can_fork() and workers.can_have_workers():
                    for _ in range(min(self.cores, len(tasks)) - 1):
                        forked.append(Worker(work))
                        stack.callback(forked[-1].end)
                _share_out(work, deque(tasks), receive, lambda: forked, count)


def _counter(progress: Progress) -> Callable[[int], None]:
    """A function to call with each number of further steps. It redraws the bar only seldom."""
    done, due = 0, 0.0

    def count(steps: int) -> None:
        nonlocal done, due
        done += steps
        if time.monotonic() > due:
            progress(done)
            due = time.monotonic() + REPORT_EVERY

    return count


@np.errstate(all="ignore")  # a proposal may overflow; it is then rejected
def _share_out(
    work: Work,
    waiting: deque[Any],
    receive: Callable[[Any, Any], Any],
    team: Callable[[], list[Worker]],
    count: Callable[[int], None],
) -> None:
    def hand_out() -> None:
        for worker in team():
            worker.prepare()
            if waiting and worker.is_free:
                worker.begin(waiting.popleft())

    def busy() -> list[Worker]:
        return [worker for worker in team() if worker.asked == "run"]

    task, running = None, None
    try:
        while waiting or running or busy():
            if waiting and not running:
                running = work(task := waiting.popleft())
            hand_out()
            finished, patience = [], 0.0 if running else REPORT_EVERY
            if running:
                steps, until = 0, time.monotonic() + TURN
                try:
                    while not steps or time.monotonic() < until:
                        next(running)
                        steps += 1
                except StopIteration as stop:
                    finished, running = [(task, stop.value)], None
                count(steps)
            lines = {worker.line: worker for worker in team() if worker.asked}
            for line in wait(list(lines), patience) if lines else ():
                steps, results = lines[line].read()
                finished += results
                count(steps)
            if finished and running:  # so that no worker waits while its result is written
                hand_out()
            for each in finished:
                if (following := receive(*each)) is not None:
                    waiting.append(following)
    finally:
        for worker in busy():
            worker.end()
