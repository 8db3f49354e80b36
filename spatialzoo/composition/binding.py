"""From a recipe to a model: the data are checked, and each term is bound to them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from spatialzoo.composition.coefficients import declare_coefficients
from spatialzoo.composition.formula import Design
from spatialzoo.composition.formula_parts import MEAN, Parts, RowValues, Side, split
from spatialzoo.composition.formula_v1 import design_as_fitted
from spatialzoo.composition.model import ComposedModel, Recipe
from spatialzoo.composition.observation_model import ObservationModel, fitted_family, read_recording
from spatialzoo.composition.predictor import Predictor, prefix, total_offset
from spatialzoo.composition.response import Exposure, read_exposures, read_responses
from spatialzoo.errors import InputError
from spatialzoo.families import Family
from spatialzoo.priors.hyperpriors.parameters import Parameters
from spatialzoo.priors.terms.term import Field, Term


def bind(recipe: Recipe) -> ComposedModel:
    """Work out the model's structure, and refuse only data from which none can be built.

    Saved fits are rebuilt here too, so a guard against a suspected mistake belongs in `slips`.
    """
    data, is_old = recipe.data, recipe.formula_rules == 1
    design = (design_as_fitted if is_old else Design)(recipe.formula, data)
    parts = Parts({MEAN: Side(recipe.formula)}) if is_old else split(recipe.formula, data)
    offsets = [RowValues(tree, data) for tree in parts.sides[MEAN].offsets]
    of_response = {name: RowValues(tree, data) for name, tree in parts.of_response.items()}
    table, shift = design.response_table(data), total_offset(offsets, data)
    family = fitted_family(recipe.family, table)
    exposures = read_exposures(data, recipe.exposure, family, table.shape[1], shift)
    recording = read_recording(of_response, data, table.notna().any(axis=1).to_numpy())
    y = read_responses(table, family, exposures, recording)
    centres, spreads = np.transpose(
        [_sizes(family.for_response(k), y[:, k], own, shift) for k, own in enumerate(exposures)]
    )
    if recipe.by_response or len(design.responses) > 1:
        parameters = Parameters(recipe.priors, spreads, {"response": pd.Index(design.responses)})
    else:
        parameters = Parameters(recipe.priors, spreads[0], {})
    observed = ~np.isnan(y).all(axis=1) | recipe.blank_rows_shape_fields

    def bound(terms: Sequence[Term]) -> list[tuple[Term, Sequence[Field]]]:
        return [(term, term.bind_rows(data, observed, parameters)) for term in terms]

    coefficients = declare_coefficients(
        design.matrix(data), design.coefficients, centres, parameters, observed
    )
    varying = [
        name for name in dict.fromkeys([*parts.sides, *recipe.further_terms]) if name != MEAN
    ]
    responses = ObservationModel(family, design.responses, varying, of_response, parameters)
    own_terms, further = bound(recipe.terms), []
    for name in varying:
        side = parts.sides.get(name) or Side(f"{parts.responses} ~ 1")
        own = Design(side.fixed, data)
        shifts = [RowValues(tree, data) for tree in side.offsets]
        centres = responses.centres[name] - total_offset(shifts, data)[observed].mean()
        with _on_unit_scale(parameters):
            beta = declare_coefficients(
                own.matrix(data), own.coefficients, centres, parameters, observed, prefix(name)
            )
            terms = bound(recipe.further_terms.get(name, ()))
        further.append(Predictor(name, responses.links[name].name, own, beta, shifts, terms))
    parameters.refuse_unused()
    composed = ComposedModel(
        recipe=recipe,
        design=design,
        family=family,
        y=y,
        parameters=parameters,
        coefficients=coefficients,
        offsets=offsets,
        own_terms=own_terms,
        further=further,
        responses=responses,
        of_response=of_response,
        recording=recording,
    )
    for each in composed.predictors:
        if not each.fields and not each.coefficients.size:
            what = "The model" if each.name == MEAN else f"{each.name!r} in the model"
            raise InputError(f"{what} {recipe.formula!r} has no terms. Give it an intercept.")
    return composed


def _sizes(
    family: Family, y: np.ndarray, exposure: Exposure, shift: np.ndarray
) -> tuple[float, float]:
    """A response's typical η without its offsets, and the plausible variation about that."""
    seen = ~np.isnan(y)
    y, given, shift = y[seen], exposure.given[seen], shift[seen]
    if family.link == "identity":
        return family.centre(y - shift, given), family.spread(y - shift)
    # A rate's exposure includes the shift already.
    return family.centre(y, given) - (family.exposure != "rate") * shift.mean(), family.spread(y)


@contextmanager
def _on_unit_scale(parameters: Parameters) -> Iterator[None]:
    """A further predictor is a log or a logit, whatever the units of the response."""
    spread, parameters.spread = parameters.spread, np.ones_like(parameters.spread)[()]
    yield
    parameters.spread = spread
