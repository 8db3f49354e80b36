"""Draws in blocks of bounded size, so that a fit on disk is never read into memory whole."""

from collections.abc import Iterator
from math import prod

import numpy as np
import xarray as xr

VALUES_IN_A_BLOCK = 2_000_000


def draw_ranges(draws: int, size: int) -> Iterator[slice]:
    """Runs of a chain's draws, each of which has `size` values."""
    step = max(VALUES_IN_A_BLOCK // max(size, 1), 1)
    return (slice(first, min(first + step, draws)) for first in range(0, draws, step))


def draw_blocks(variable: xr.DataArray) -> Iterator[np.ndarray]:
    """Arrays of (some draws, every value), for one chain after another."""
    data = variable.variable.transpose("chain", "draw", ...)
    size = prod(data.shape[2:])
    for chain in range(data.shape[0]):
        for run in draw_ranges(data.shape[1], size):
            yield data[chain, run].values.reshape(run.stop - run.start, size)


def tile_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """The largest tile of at most so many values that lie next to each other in C order."""
    return tuple(max(min(most // max(prod(shape[k + 1 :]), 1), n), 1) for k, n in enumerate(shape))


def value_ranges(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Indices into an array of (chain, draw, ...), each with every draw of the next few values."""
    tile = tile_shape(shape[2:], VALUES_IN_A_BLOCK // (shape[0] * shape[1]))
    for at in np.ndindex(*(-(-n // step) for n, step in zip(shape[2:], tile, strict=True))):
        own = (slice(k * step, (k + 1) * step) for k, step in zip(at, tile, strict=True))
        yield slice(shape[0]), slice(shape[1]), *own


def value_blocks(variable: xr.DataArray) -> Iterator[np.ndarray]:
    """Arrays of (chain, draw, some values), which go through the values in C order."""
    data = variable.variable.transpose("chain", "draw", ...)
    for at in value_ranges(data.shape):
        yield data[at].values.reshape(*data.shape[:2], -1)


def mean_of_draws(variable: xr.DataArray) -> xr.DataArray:
    """As `variable.mean(("chain", "draw"))`."""
    first = variable.isel(chain=0, draw=0, drop=True)
    total = sum((block.sum(axis=0) for block in draw_blocks(variable)), np.zeros(first.size))
    count = variable.sizes["chain"] * variable.sizes["draw"]
    return first.copy(data=total.reshape(first.shape) / count)
