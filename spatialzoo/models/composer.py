"""The composer, over which every factory is thin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from spatialzoo.columns import as_table, columns_named, respelled
from spatialzoo.errors import InputError, require_choice
from spatialzoo.models.coefficients import declare_coefficients
from spatialzoo.models.families import FAMILIES, Family
from spatialzoo.models.formula import Design
from spatialzoo.models.formula_v1 import design_as_fitted
from spatialzoo.models.latent import LatentModel, Recipe
from spatialzoo.models.pymc_model import build
from spatialzoo.models.response import read_exposure, read_responses
from spatialzoo.priors.field import Term
from spatialzoo.priors.parameters import Parameters, choose_priors


def compose(
    formula: str,
    data: pd.DataFrame,
    *,
    terms: Sequence[Term] = (),
    family: str = "gaussian",
    exposure: str | None = None,
    priors: Any = None,
    by_response: bool = False,
    title: str = "Latent Gaussian model",
) -> pm.Model:
    """A model with fixed effects and any number of latent terms.

        y ~ family(η),   η = log(exposure) + Xβ + the sum of the terms

    Parameters
    ----------
    formula
        The response and the fixed effects, such as "crashes ~ log(aadt) + road_class". Several
        responses are written "a + b ~ x". A missing response is left out of the likelihood, and
        can be predicted.
    data
        A table with one row for each observation, from pandas, polars or Arrow.
    terms
        Latent terms from `spatialzoo.priors`.
    family
        "gaussian", "poisson", "negative_binomial", "bernoulli" or "binomial". Counts have the log
        link, and the last two the logit.
    exposure
        The column to which the mean is proportional: an expected count, a length or a time, or
        the number of trials of a binomial response.
    priors
        A dict by name, of distributions such as `pm.HalfNormal.dist(1)` or of numbers to fix.
        Parameters that are not named keep their defaults, which are scaled to the data.
    by_response
        Keep the dim "response" even if there is only one.
    title
        What to call the model in pictures and reports.
    """
    data = as_table(data)
    require_choice("family", family, FAMILIES)
    if not isinstance(terms, Sequence) or not all(isinstance(term, Term) for term in terms):
        raise InputError('`terms` must be a list of terms, such as [sz.priors.IID("site")].')
    chosen = choose_priors(priors)
    data = respelled(data, [exposure, *columns_named(terms)])
    recipe = Recipe(
        formula, data.copy(), tuple(terms), family, exposure, chosen, by_response, title
    )
    return build(bind(recipe))


def bind(recipe: Recipe) -> LatentModel:
    """Check the data, and work out the model's structure."""
    data, family = recipe.data, FAMILIES[recipe.family]
    design = (design_as_fitted if recipe.formula_rules == 1 else Design)(recipe.formula, data)
    exposure = read_exposure(data, recipe.exposure, family)
    y = read_responses(design.response_table(data), family, exposure)
    seen = ~np.isnan(y.T)
    centres = np.array([family.centre(y[at, j], exposure.given[at]) for j, at in enumerate(seen)])
    spreads = np.array([_spread(y[at, j], family) for j, at in enumerate(seen)])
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
    latent = LatentModel(recipe, design, family, exposure, y, parameters, coefficients, fields)
    is_placeholder = y.shape[1] == 1 and not np.nan_to_num(y).any()  # zeros, to simulate from
    if recipe.formula_rules > 1 and not is_placeholder:
        latent.require_residuals()
    return latent


def _spread(y: np.ndarray, family: Family) -> float:
    return 1.0 if family.counts else float(y.std() if np.ptp(y) else abs(y[0])) or 1.0
