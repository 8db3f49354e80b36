"""From a recipe to a model: the data are checked, and each term is bound to them."""

import numpy as np
import pandas as pd

from spatialzoo.composition.coefficients import declare_coefficients
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_v1 import design_as_fitted
from spatialzoo.composition.model import ComposedModel, Recipe
from spatialzoo.composition.response import read_exposure, read_responses
from spatialzoo.errors import InputError
from spatialzoo.families import as_family
from spatialzoo.priors.hyperpriors.parameters import Parameters


def bind(recipe: Recipe) -> ComposedModel:
    """Check the data, and work out the model's structure."""
    data, family = recipe.data, as_family(recipe.family)
    design = (design_as_fitted if recipe.formula_rules == 1 else Design)(recipe.formula, data)
    exposure = read_exposure(data, recipe.exposure, family)
    y = read_responses(design.response_table(data), family, exposure)
    seen = ~np.isnan(y.T)
    centres = np.array([family.centre(y[at, j], exposure.given[at]) for j, at in enumerate(seen)])
    spreads = np.array([family.spread(y[at, j]) for j, at in enumerate(seen)])
    if recipe.by_response or len(design.responses) > 1:
        parameters = Parameters(recipe.priors, spreads, {"response": pd.Index(design.responses)})
    else:
        parameters = Parameters(recipe.priors, spreads[0], {})
    matrix, observed = design.matrix(data), seen.any(axis=0) | recipe.blank_rows_shape_fields
    coefficients = declare_coefficients(matrix, design.coefficients, centres, parameters, observed)
    family.declare(parameters)
    fields = [
        field for term in recipe.terms for field in term.bind_rows(data, observed, parameters)
    ]
    parameters.refuse_unused()
    if not fields and not coefficients.size:
        raise InputError(f"The model {recipe.formula!r} has no terms. Give it an intercept.")
    composed = ComposedModel(recipe, design, family, exposure, y, parameters, coefficients, fields)
    is_placeholder = y.shape[1] == 1 and not np.nan_to_num(y).any()  # zeros, to simulate from
    if recipe.formula_rules > 1 and not is_placeholder:
        composed.require_residuals()
    return composed
