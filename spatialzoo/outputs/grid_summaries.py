"""Summaries of each cell of a grid, from draws that come one at a time and are too many to hold."""

import tempfile
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import IO, Any

import numpy as np

MOST_VALUES = 20_000_000  # draws × cells that are sorted at once


def summaries(
    draws: Iterable[np.ndarray], threshold: float | None, levels: Sequence[float]
) -> dict[str, np.ndarray]:
    """`mean` and `sd`, then any quantiles, and `exceedance` if there is a threshold."""
    mean: Any = 0.0
    above: Any = 0
    squares, count = 0.0, 0
    with tempfile.TemporaryFile() if len(levels) else nullcontext() as file:
        for count, draw in enumerate(draws, 1):
            gap = draw - mean  # Welford's running variance
            mean = mean + gap / count
            squares = squares + gap * (draw - mean)
            if threshold is not None:
                above = above + (draw > threshold)
            if file:
                file.write(np.asarray(draw, float).tobytes())
        maps = {"mean": mean, "sd": np.sqrt(squares / max(count - 1, 1))}
        if file:
            found = _quantiles(file, count, mean.size, levels)
            maps |= dict(zip(map(_name, levels), found, strict=True))
    return maps if threshold is None else maps | {"exceedance": np.divide(above, count)}


def _quantiles(file: IO[bytes], draws: int, cells: int, levels: Sequence[float]) -> np.ndarray:
    width, found = max(MOST_VALUES // draws, 1), []
    for first in range(0, cells, width):
        block = np.empty((draws, min(width, cells - first)))
        for number, row in enumerate(block):
            file.seek((number * cells + first) * block.itemsize)
            row[:] = np.frombuffer(file.read(row.nbytes))
        found.append(np.quantile(block, levels, axis=0, overwrite_input=True))
    return np.hstack(found)


def _name(level: float) -> str:
    return "median" if level == 0.5 else f"q{100 * level:.10g}"
