"""How the package tells a user that something is wrong."""

import os
import warnings
from collections.abc import Collection
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np


class InputError(ValueError):
    """The data or arguments cannot be used. The message says where, and gives the remedy."""


class SpatialzooWarning(UserWarning):
    """The work goes on, but the user should know something about its result."""


def warn(message: str) -> None:
    """Issue a `SpatialzooWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, SpatialzooWarning, stacklevel=2, skip_file_prefixes=(package,))


def listing(items: Collection[Any], most: int = 5) -> str:
    """The first few items for a message, as in "3, 8, 9, 12, 15 and 7 more"."""
    plain = (item.item() if isinstance(item, np.generic) else item for item in islice(items, most))
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in plain)
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def require_choice(argument: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    if value not in list(choices):
        raise InputError(f"{argument}={value!r} is not known. Use one of {listing(choices, 20)}.")


def require_count(least: int, **arguments: Any) -> None:
    for name, value in arguments.items():
        if not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name}={value!r} must be a whole number, and at least {least}.")


def require_positive(**arguments: Any) -> None:
    for name, value in arguments.items():
        if not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
            raise InputError(f"{name}={value} must be a positive number.")


def require_probability(**arguments: Any) -> None:
    for name, value in arguments.items():
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise InputError(f"{name}={value} must lie between 0 and 1.")
