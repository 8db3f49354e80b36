"""What the simulators share: checks of their arguments, and the label on their results."""

from typing import Any

import numpy as np
import pandas as pd

from spatialzoo.errors import InputError

type Seed = int | np.random.Generator | None


def labelled(table: pd.DataFrame, truth: dict[str, Any], **notes: Any) -> pd.DataFrame:
    """Mark a table as simulated. The values are plain, so that any file format can hold them."""
    plain = {name: np.asarray(value, dtype=float).tolist() for name, value in truth.items()}
    table.attrs = {"simulated": True, "truth": plain, **notes}
    return table


def checked(
    name: str, value: Any, shape: tuple[int, ...] = (), low: float = -np.inf, high: float = np.inf
) -> np.ndarray:
    """Finite numbers from `low` to `high`, in the given shape. One number fills the shape."""
    array = np.asarray(value, dtype=float)
    if array.shape not in ((), shape):
        raise InputError(f"`{name}` has the shape {array.shape}. Give it the shape {shape}.")
    if not (np.isfinite(array) & (low <= array) & (array <= high)).all():
        raise InputError(f"{name}={value!r} must be finite, and lie from {low:g} to {high:g}.")
    return np.broadcast_to(array, shape)
