"""What a command sets up in its own process, and a library must leave alone."""

import io
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


def prepare_streams() -> None:
    """Redirected results are UTF-8, since a Windows code page would turn names into "?"."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_results = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_results else None, errors="backslashreplace")


@contextmanager
def handling(handler: Callable | signal.Handlers, *signals: signal.Signals) -> Iterator[None]:
    """Handle the signals in this way for a while. Only the main thread receives any."""
    on_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if on_main}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, signal.SIG_DFL if old is None else old)


@contextmanager
def compile_folder() -> Iterator[None]:
    """PyTensor cannot be imported without a folder, which a read-only home does not give it."""
    settings, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))
    has_home = os.access(home / ".pytensor", os.W_OK) or (
        home.is_dir() and os.access(home, os.W_OK)
    )
    is_chosen = (
        "compiledir" in settings or "PYTENSORRC" in os.environ or (home / ".pytensorrc").is_file()
    )
    if has_home or is_chosen or "pytensor" in sys.modules:
        yield
        return
    with tempfile.TemporaryDirectory(prefix="spatialzoo-", ignore_cleanup_errors=True) as folder:
        os.environ["PYTENSOR_FLAGS"] = f"{settings},base_compiledir={folder}".lstrip(",")
        try:
            yield
        finally:
            os.environ["PYTENSOR_FLAGS"] = settings
