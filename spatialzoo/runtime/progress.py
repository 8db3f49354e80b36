"""A progress bar for terminals and notebooks. It leaves nothing behind, and nothing in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape

from rich import progress as bars
from rich.console import Console

type Progress = Callable[[int], None]


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


def can_show_progress() -> bool:
    return in_notebook() or Console(stderr=True).is_terminal


@contextmanager
def open_progress(label: str, total: int | None, visible: bool) -> Iterator[Progress]:
    """Gives a function to call with the number of steps done."""
    if visible and in_notebook():
        yield from _in_html(label, total)
    elif visible and (console := Console(stderr=True)).is_terminal:
        columns = [bars.TextColumn(label), bars.BarColumn(), bars.TaskProgressColumn()]
        columns += [bars.TimeElapsedColumn(), bars.TimeRemainingColumn()]
        # With no thread of its own, the bar is safe to have open while workers are forked.
        options = {"auto_refresh": False, "redirect_stdout": False, "redirect_stderr": False}
        with bars.Progress(*columns, console=console, transient=True, **options) as bar:  # type: ignore[arg-type]
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=int(done), refresh=True)
    else:
        yield lambda done: None


def _in_html(label: str, total: int | None) -> Iterator[Progress]:
    from IPython.display import display

    began, handle = time.monotonic(), None

    def show(done: int) -> None:
        nonlocal handle
        elapsed = time.monotonic() - began
        if elapsed > 0.5:  # a bar for a shorter wait would only flicker
            amount = f' value="{done}" max="{total}"' if total else ""
            bar = {"text/html": f"{escape(label)} <progress{amount}></progress> {elapsed:.0f} s"}
            handle = handle or display(bar, raw=True, display_id=True)
            handle.update(bar, raw=True)

    try:
        yield show
    finally:
        if handle:
            handle.update({}, raw=True)
