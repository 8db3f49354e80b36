"""Draws from a model's prior: of hyperparameters, coefficients, fields and responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import InputError, listing
from spatialzoo.priors.hyperpriors.parameters import fit_shape, shape_of
from spatialzoo.priors.terms.term import Field
from spatialzoo.structure import Values


def require_proper_priors(composed: ComposedModel) -> None:
    if flat := [each.name for each in composed.parameters.free if not each.prior.is_proper]:
        raise InputError(f"The flat prior on {listing(flat)} has no draws. Use a proper prior.")


def draw_parameters(composed: ComposedModel, rng: np.random.Generator) -> Values:
    """The hyperparameters and the coefficients."""
    parameters = composed.parameters
    free = {each.name: each.prior.quantile(rng.random(each.shape)) for each in parameters.free}
    values = parameters.complete(free)
    for each in composed.predictors:
        beta = each.coefficients
        values[each.beta] = beta.draw(values, rng).reshape(shape_of(beta.axes))
    return values


def draw_field(field: Field, values: Values, draws: int, rng: np.random.Generator) -> np.ndarray:
    """One row for each draw."""
    matrix, noise = field.precision(values).matrix, rng.standard_normal((draws, field.size))
    if field.constraints is None:
        return matrix.cholesky().solve_upper(noise)
    return np.array([field.constraints.draw(matrix, z) for z in noise])


def simulate(
    composed: ComposedModel, values: Values, rng: np.random.Generator
) -> tuple[Values, np.ndarray]:
    """Given the hyperparameters and beta: all the values, and a `y` with the model's own blanks."""
    values = values | {
        field.name: draw_field(field, values, 1, rng).reshape(shape_of(field.axes))
        for field in composed.fields
    }
    seen, eta = composed.observations, composed.linear_predictor(values)
    if not np.isfinite(eta).all():
        raise InputError(
            "A field's precision is singular at these hyperparameters. Use tighter priors."
        )
    y = np.full(composed.y.shape, np.nan)
    with np.errstate(over="ignore"):
        y.flat[seen.cells] = composed.likelihood(values).draw(rng, eta)
    return composed.with_derived(values), y


def given_values(composed: ComposedModel, given: Any, fields: Any) -> Values:
    """Every hyperparameter's value, from a user's dict that has all that the fields need."""
    parameters = composed.parameters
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
