"""A structure's values as the labelled groups of a fit, and back."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from spatialzoo.blocks import draw_ranges
from spatialzoo.labelling import DRAW, plain_labels
from spatialzoo.structure import Structure, Values


def labelled(structure: Structure, values: Values, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """The reported variables, with their dims and coordinates. `role` marks the fields."""
    variables, coords = {}, dict[str, Any]()
    for name, (axes, is_field) in structure.reported.items():
        role = "field" if is_field else "parameter"
        variables[name] = (*leading, *axes), values[name], {"role": role}
        coords |= {dim: (dim, plain_labels(labels)) for dim, labels in axes.items()}
    return xr.Dataset(variables, coords | structure.coordinates)


def by_observation(structure: Structure, posterior: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """A value for each of the posterior's draws and each observation, laid out as the data are."""
    data, variables, first = structure.observations.data, {}, 0
    for name, own in data.items():
        part = values[..., first : (first := first + own.size)]
        variables[name] = (*DRAW, *own.dims), part.reshape(*values.shape[:2], *own.shape)
    return xr.Dataset(variables, {dim: posterior[dim].values for dim in DRAW} | dict(data.coords))


def each_draw(structure: Structure, posterior: xr.Dataset) -> Iterator[Values]:
    """They are read a block at a time, since they may be on disk."""
    variables = {
        name: posterior.variables[name].transpose(*DRAW, *axes)
        for name, (axes, _) in structure.reported.items()
    }
    size = sum(prod(each.shape[2:]) for each in variables.values())
    for chain in range(posterior.sizes["chain"]):
        for run in draw_ranges(posterior.sizes["draw"], size):
            arrays = {name: each[chain, run].values for name, each in variables.items()}
            for k in range(run.stop - run.start):
                yield {name: array[k] for name, array in arrays.items()}


def averaged(structure: Structure, posterior: xr.Dataset, average: Callable = np.median) -> Values:
    """Of every variable but the fields."""
    names = [name for name, each in structure.reported.items() if not each.is_field]
    return {name: average(posterior[name].values, axis=(0, 1)) for name in names}
