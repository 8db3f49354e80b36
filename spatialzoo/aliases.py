"""Other spellings of a keyword. Each idea has one keyword, and every released one still works."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from spatialzoo.errors import InputError


def also_spelled[T: Callable[..., Any]](**aliases: str) -> Callable[[T], T]:
    """Let a function or a class take `old="new"` keywords, as in `@also_spelled(year="time")`."""

    def decorate(target: Any) -> Any:
        if isinstance(target, type):
            target.__init__ = decorate(target.__init__)  # type: ignore[misc]
            return target

        @wraps(target)
        def respelled(*arguments: Any, **keywords: Any) -> Any:
            for alias, name in aliases.items():
                if alias in keywords:
                    if name in keywords:
                        raise InputError(f"`{alias}` is another spelling of `{name}`. Give one.")
                    keywords[name] = keywords.pop(alias)
            return target(*arguments, **keywords)

        respelled.aliases = aliases  # type: ignore[attr-defined]
        return respelled

    return decorate
