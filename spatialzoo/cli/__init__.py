"""The `spatialzoo` command."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from spatialzoo.cli.parser import build_parser, flags_by_keyword, list_models

MISTAKE, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit code. Nothing heavy is imported until the arguments are known to be good."""
    options = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a Windows console may lack the formulas' symbols
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    flags = flags_by_keyword(options.parser)

    def tell(kind: str, message: Any) -> None:
        print(f"{kind}: {in_flags(str(message), flags)}", file=sys.stderr, flush=True)

    from spatialzoo.errors import InputError

    try:
        with warnings.catch_warnings():
            told: set[str] = set()

            def show(message: Any, *_: Any, **__: Any) -> None:
                if str(message) not in told:
                    told.add(str(message))
                    tell("Warning", message)

            warnings.showwarning = show
            code = _run(options)
            sys.stdout.flush()
            return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except (InputError, OSError) as error:
        tell("Error", error)
    except MemoryError:
        tell("Error", "The memory ran out. Use fewer draws, chains or cores, or a smaller field.")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
    return MISTAKE


def _run(options: Any) -> int:
    if options.command == "list":
        print(list_models())
        return 0
    if options.command == "demo":
        from spatialzoo.cli.demo import run_demo

        return run_demo(options.output)
    from spatialzoo.cli import commands

    return getattr(commands, options.command)(options) or 0


def in_flags(message: str, flags: dict[str, str]) -> str:
    """The library's `decimal=","` and `dayfirst=True` as this command's own options."""

    def flag(match: re.Match) -> str:
        name, value = match["quoted"] or match["name"], match["value"] or ""
        if name not in flags:
            return match[0]
        if value in ("True", "False"):
            return flags[name] if value == "True" else flags[name].replace("--", "--no-", 1)
        if value[:1] in ("[", "("):
            value = value[1:-1].replace(", ", " ")
        return f"{flags[name]} {value}".rstrip()

    value = r"""True|False|"[^"]*"|'[^']*'|\[[^]]*]|\([^)]*\)|-?\d+(?:\.\d+)?"""
    return re.sub(
        rf"`(?P<quoted>\w+)`|(?<![\w('\"])(?P<name>\w+)=(?P<value>{value})?", flag, message
    )
