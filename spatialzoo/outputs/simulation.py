"""Draws of any model's fields, given their hyperparameters."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from spatialzoo.errors import InputError, listing
from spatialzoo.inference.results import by_row, plain_labels
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import latent_of
from spatialzoo.priors.field import Field
from spatialzoo.priors.parameters import Values, fit_shape, shape_of


def simulate_fields(
    model: pm.Model, values: Mapping[str, Any], *, draws: int = 1, random_seed: Any = None
) -> xr.Dataset:
    """Exact draws of each field from its prior, at values such as {"field_range": 2, ...}.

    The response plays no part, so it may be a column of zeros. The result has each field under its
    name, and `total`, the sum of the fields at each of the model's rows. The first dim is `draw`.
    """
    if not isinstance(draws, Integral) or draws < 1:
        raise InputError(f"draws={draws!r} must be a whole number, and at least 1.")
    latent, rng = latent_of(model), np.random.default_rng(random_seed)
    complete, data = given_values(latent, values, latent.fields), latent.recipe.data
    result, total = xr.Dataset(), np.zeros((draws, latent.y.size))
    for field in latent.fields:
        matrix, noise = field.precision(complete).matrix, rng.standard_normal((draws, field.size))
        if field.constraints is None:
            x = matrix.cholesky().solve_upper(noise)
        else:
            x = np.array([field.constraints.draw(matrix, z) for z in noise])
        total += x @ latent.projector_by_cell(field, data).T
        axes = latent.reported[field.name]
        coords = {dim: (dim, plain_labels(labels)) for dim, labels in axes.items()}
        renamed = dict(zip(field.axes, axes, strict=True))
        for name, (dim, labels) in field.coordinates().items():
            coords[name.replace(dim, renamed[dim], 1)] = renamed[dim], plain_labels(labels)
        result[field.name] = xr.DataArray(x.reshape(-1, *shape_of(axes)), coords, ("draw", *axes))
    return result.assign(total=by_row(latent, data, total.reshape(-1, *latent.y.shape), ("draw",)))


def given_values(latent: LatentModel, given: Any, fields: Any) -> Values:
    """Every hyperparameter's value, from a user's dict that has all that the fields need."""
    parameters = latent.parameters
    shapes = {each.name: each.shape for each in parameters.free}
    unset = {name: np.full(shape, np.nan)[()] for name, shape in shapes.items()}
    shapes |= {name: np.shape(value) for name, value in parameters.fixed.items()}
    if not isinstance(given, Mapping):
        raise InputError(f"Give the hyperparameters as a dict, from among {listing(shapes, 16)}.")
    if unknown := [name for name in given if name not in shapes]:
        raise InputError(f"{listing(unknown)} cannot be set. Choose among {listing(shapes, 16)}.")
    values = {name: fit_shape(name, value, shapes[name]) for name, value in given.items()}
    with np.errstate(all="ignore"):
        complete = parameters.complete(unset | values)
        for field in fields:
            if not _is_defined(field, complete):
                absent = [name for name in unset if name not in values]
                raise InputError(
                    f"{dict(given)} does not define {field.name!r}. Check that each value is "
                    "possible"
                    + (f", and add what it needs of {listing(absent)}." if absent else ".")
                )
    return complete


def _is_defined(field: Field, values: Values) -> bool:
    matrix, log_det, _ = field.precision(values)
    return bool(np.isfinite(log_det) and np.isfinite(matrix.values).all())
