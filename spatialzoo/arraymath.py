"""Arithmetic that works on NumPy arrays and on PyTensor variables alike.

Each density is written once with these functions. Given numbers it runs at once, with nothing
to compile; given variables it builds the graph that PyMC and nutpie differentiate.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

type Array = Any  # a number, a NumPy array or a PyTensor variable


def is_symbolic(*arrays: Array) -> bool:
    # Samplers call this very often, and `isinstance` or a generator would triple its cost.
    for array in arrays:  # noqa: SIM110
        if hasattr(array, "owner"):
            return True
    return False


def _either(numeric: Callable, symbolic: Callable) -> Callable[[Array], Array]:
    return lambda x: symbolic(x) if hasattr(x, "owner") else numeric(x)


def _of_several(numeric: Callable, symbolic: Callable) -> Callable[..., Array]:
    return lambda *arrays: (symbolic if is_symbolic(*arrays) else numeric)(*arrays)


def _logaddexp(a: Array, b: Array) -> Array:
    """NumPy's own takes its values one by one, which is twice as slow on long arrays."""
    top = np.maximum(a, b)
    with np.errstate(invalid="ignore"):  # two infinities have no gap
        return top + np.log1p(np.exp(np.fmin(np.minimum(a, b) - top, 0)))


def _student_cdf(nu: Array, t: Array) -> Array:
    tail = pt.betainc(nu / 2, 0.5, nu / (nu + t**2)) / 2
    return pt.where(t < 0, tail, 1 - tail)


exp = _either(np.exp, pt.exp)
log = _either(np.log, pt.log)
log1p = _either(np.log1p, pt.log1p)
sqrt = _either(np.sqrt, pt.sqrt)
tanh = _either(np.tanh, pt.tanh)
sigmoid = _either(special.expit, pt.sigmoid)
gammaln = _either(special.gammaln, pt.gammaln)
softplus = _either(lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))), pt.softplus)
expm1 = _either(np.expm1, pt.expm1)
floor = _either(np.floor, pt.floor)
ndtr = _either(special.ndtr, lambda x: pt.erfc(-x / np.sqrt(2)) / 2)
maximum = _of_several(np.maximum, pt.maximum)
logaddexp = _of_several(_logaddexp, pt.logaddexp)
gammainc = _of_several(special.gammainc, pt.gammainc)
gammaincc = _of_several(special.gammaincc, pt.gammaincc)
betainc = _of_several(special.betainc, pt.betainc)
stdtr = _of_several(special.stdtr, _student_cdf)


def concatenate(parts: Sequence[Array]) -> Array:
    """Join scalars and arrays of any shape into one vector."""
    if is_symbolic(*parts):
        return pt.concatenate([pt.as_tensor(part, dtype="float64").ravel() for part in parts])
    return np.concatenate(parts, axis=None) if parts else np.empty(0)


def where(condition: Array, then: Array, otherwise: Array) -> Array:
    if isinstance(condition, np.bool_):
        return then if condition else otherwise
    choose = pt.where if is_symbolic(condition, then, otherwise) else np.where
    return choose(condition, then, otherwise)


def total(array: Array) -> Array:
    """The sum of an array, or a scalar itself."""
    return array.sum() if getattr(array, "ndim", 0) else array
