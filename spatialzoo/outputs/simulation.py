"""Draws of any model's fields, given their hyperparameters."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.simulation import draw_field, given_values
from spatialzoo.errors import require_count, warn
from spatialzoo.labelling import plain_labels
from spatialzoo.priors.hyperpriors.parameters import shape_of
from spatialzoo.randomness import Seed, generator


def simulate_fields(
    model: pm.Model, values: Mapping[str, ArrayLike], *, draws: int = 1, random_seed: Seed = None
) -> xr.Dataset:
    """Exact draws of each field from its prior, at values such as {"field_range": 2, ...}.

    The response plays no part, so it may be a column of zeros. The result has each field under its
    name, and `total`, the sum of the fields at each of the model's rows. The first dim is `draw`.
    A mesh that is too coarse for the range gives a warning.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    values : dict
        The hyperparameters by name.
    draws : int, default 1
        How many draws to make.
    random_seed : int or numpy.random.Generator, optional
        Fixes the random draws.

    Returns
    -------
    xarray.Dataset
        The fields and their total.
    """
    require_count(1, draws=draws)
    composed, rng = composed_of(model), generator(random_seed)
    complete, data = given_values(composed, values, composed.fields), composed.recipe.data
    result, total = xr.Dataset(), np.zeros((draws, composed.y.size))
    for field in composed.fields:
        x = draw_field(field, complete, draws, rng)
        at_cells = x @ composed.projector_by_cell(field, data).T
        if correction := field.mesh_correction(data, [complete]):  # at the blank rows
            for draw in at_cells:
                noise = rng.standard_normal(len(data))[correction.place]
                draw[:] = correction.apply(draw.reshape(len(data), -1), 0, complete, noise).ravel()
        total += at_cells
        for caution in field.cautions(complete).get("coarse_mesh", []):
            warn(caution)
        axes = composed.reported[field.name]
        coords = {dim: (dim, plain_labels(labels)) for dim, labels in axes.items()}
        renamed = dict(zip(field.axes, axes, strict=True))
        for name, (dim, labels) in field.coordinates().items():
            coords[name.replace(dim, renamed[dim], 1)] = renamed[dim], plain_labels(labels)
        result[field.name] = xr.DataArray(x.reshape(-1, *shape_of(axes)), coords, ("draw", *axes))
    return result.assign(
        total=composed.by_row(data, total.reshape(-1, *composed.y.shape), ("draw",))
    )
