"""The `spatialzoo` command."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from spatialzoo.cli.messages import for_a_command, reason, with_row_count
from spatialzoo.cli.parser import flags_by_keyword, list_models, parse
from spatialzoo.cli.process import compile_folder, handling, prepare_streams

MISTAKE, INTERRUPTED, PIPE_CLOSED = 2, 130, 141
# Each command is a function of its name in one of these, which is imported only when it is run.
_MODULES = {
    "example": "example_files",
    "prepare": "prepare",
    **dict.fromkeys(["fit", "report"], "commands"),
    **dict.fromkeys(["check", "compare", "cross-validate"], "scores"),
    **dict.fromkeys(["predict", "grid"], "results"),
    "rank": "ranks",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit code. Nothing heavy is imported until the arguments are known to be good."""
    prepare_streams()
    options = parse(arguments)
    flags, told = flags_by_keyword(options.parser), set[str]()

    def tell(kind: str, message: str) -> None:
        print(f"{kind}: {for_a_command(message, flags)}", file=sys.stderr, flush=True)

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            tell("Warning", str(message))

    from spatialzoo.errors import InputError

    try:
        # A batch system or a container stops a job by SIGTERM, which then keeps its draws too.
        as_interrupt = handling(signal.default_int_handler, signal.SIGTERM)
        with warnings.catch_warnings(), as_interrupt, compile_folder():
            warnings.showwarning = show
            code = _run(options)
            sys.stdout.flush()
            return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (InputError, OSError) as error:
        is_file = options.command in ("prepare", "fit")  # a saved table may have any index
        tell("Error", with_row_count(reason(error)) if is_file else reason(error))
    except MemoryError:
        tell("Error", "The memory ran out. Use fewer `draws`, `chains` or `cores`, or less data.")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return MISTAKE


def _run(options: Namespace) -> int:
    if options.command == "list":
        print(list_models())
        return 0
    from spatialzoo.errors import InputError
    from spatialzoo.runtime.parallel import WorkerKilled

    try:
        if options.command == "demo":
            from spatialzoo.cli.demo import run_demo

            return run_demo(options.output)
        module = import_module(f"{__name__}.{_MODULES[options.command]}")
        return getattr(module, options.command.replace("-", "_"))(options) or 0
    except WorkerKilled as error:
        raise InputError(f"{error} No draws had been made yet.") from error
