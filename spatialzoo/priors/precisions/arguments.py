"""Checks that the public functions for precisions share."""

import numpy as np
from numpy.typing import ArrayLike

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.precision import Precision
from spatialzoo.precision.symmetric import as_values, fixed_shape


def parameter(
    name: str, given: Array, lower: float = 0.0, upper: float = np.inf, *, size: int | None = None
) -> Array:
    """A scalar or, if there is a `size`, a vector too. Numbers lie strictly between the bounds."""
    value = as_values(given)
    if (shape := fixed_shape(value)) not in ((), (size,)):
        allowed = "a scalar" + ("" if size is None else f", or a vector of {size} values")
        raise InputError(f"`{name}` has the shape {shape}. It must be {allowed}.")
    if not am.is_symbolic(value):
        for bad in np.extract(~((lower < value) & (value < upper)), value)[:1]:
            raise InputError(f"{name}={bad:g} must be strictly between {lower:g} and {upper:g}.")
    return value


def increasing(name: str, given: ArrayLike) -> np.ndarray:
    """Two or more finite numbers, each above the one before."""
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.ndim != 1 or len(values) < 2:
        raise InputError(f"`{name}` must be a vector of two or more numbers.")
    values = values.astype(float)
    for k in np.flatnonzero(~np.isfinite(values) | ~(np.diff(values, prepend=-np.inf) > 0))[:1]:
        raise InputError(
            f"`{name}` must be finite and increasing, but has {values[k]:g} at position {k}. "
            "np.unique(..., return_inverse=True) gives such values, and each row's among them."
        )
    return values


def definite(precision: Precision, remedy: str) -> Precision:
    """Refuse a singular precision of numbers. One of variables has zero density there."""
    if not am.is_symbolic(precision.log_det) and not np.isfinite(precision.log_det):
        raise InputError(f"This precision is singular to rounding error. {remedy}")
    return precision
