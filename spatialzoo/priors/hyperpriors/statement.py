"""One of PyMC's continuous distributions as plain data, which a saved fit can hold, and back.

A statement is a tuple of the distribution's name and its arguments, as PyMC keeps them. Each
argument is a number, a tuple of numbers, or the statement of a distribution inside this one.
"""

from inspect import signature
from itertools import zip_longest
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pymc.pytensorf import constant_fold
from pytensor.tensor import TensorVariable

from spatialzoo.errors import InputError

type Statement = tuple[Any, ...]

_STOCK: dict[str, Any] = {
    name: kind
    for name, kind in vars(pm.distributions.continuous).items()
    if isinstance(kind, type) and pm.Continuous in kind.__mro__ and getattr(kind, "rv_type", None)
}


def statement_of(distribution: TensorVariable) -> Statement | None:
    """None if no statement builds it again, as for a `CustomDist`, which holds code."""
    try:
        statement = _read(distribution)
        return statement if _read(built(statement)) == statement else None
    except (LookupError, TypeError, ValueError):
        return None


def _read(distribution: TensorVariable) -> Statement:
    op, inputs = distribution.owner.op, distribution.owner.inputs
    if isinstance(op, TruncatedRV):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return "Truncated", _read(base), *_numbers(inputs[-2:])
    if isinstance(op, MixtureRV):
        return "Mixture", *_numbers(inputs[1:2]), *map(_read, inputs[2:])
    name = {kind.rv_type: name for name, kind in _STOCK.items()}[type(op)]
    return name, *_numbers(op.dist_params(distribution.owner))


def _numbers(variables: list[TensorVariable]) -> list[Any]:
    arrays = (np.asarray(each, float) for each in constant_fold(variables))
    return [x.item() if x.size == 1 else _as_tuples(x.tolist()) for x in arrays]


def _as_tuples(nested: Any) -> Any:
    return tuple(map(_as_tuples, nested)) if isinstance(nested, list) else nested


def _is_statement(argument: Any) -> bool:
    return isinstance(argument, tuple) and isinstance(argument[0], str)


def built(statement: Statement) -> TensorVariable:
    name, *given = statement
    arguments = [built(x) if _is_statement(x) else np.asarray(x, float) for x in given]
    if name == "Truncated":
        base, *ends = arguments
        return pm.Truncated.dist(base, *(None if np.isinf(x).all() else x for x in ends))
    if name == "Mixture":
        weights, *parts = arguments
        return pm.Mixture.dist(weights, parts if len(parts) > 1 else parts[0])
    if name not in _STOCK:
        raise InputError(f"PyMC has no continuous distribution called {name!r}.")
    # Its own `dist` takes the user's arguments, and turns them into those that PyMC keeps.
    return super(_STOCK[name], _STOCK[name]).dist(arguments)


def in_words(argument: Any) -> str:
    """With the arguments named, since those that PyMC keeps may not be those that were given."""
    if _is_statement(argument):
        name, *given = argument
        keys = {"Truncated": ["", "lower", "upper"], "Mixture": ["w"]}.get(name)
        keys = keys or [*signature(_STOCK[name].logp).parameters][1 : len(given) + 1]
        pairs = zip_longest(keys, map(in_words, given))
        return f"{name}({', '.join(f'{key}={x}' if key else x for key, x in pairs)})"
    if isinstance(argument, tuple):
        return f"[{', '.join(map(in_words, argument))}]"
    return f"{argument:.3g}"
