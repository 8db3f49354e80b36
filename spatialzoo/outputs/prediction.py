"""Predictions for any rows: those fitted, those left blank, and new places or times."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from spatialzoo.columns import as_table, respelled
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.composition.response import read_exposure
from spatialzoo.inference.results import groups
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import DRAW
from spatialzoo.precision import Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.terms.term import Field
from spatialzoo.randomness import generator
from spatialzoo.runtime.memory import require_room_to_predict
from spatialzoo.structure import Values

DRAWS_FOR_MESH_CORRECTION = 16  # each costs a factorisation


def predict(
    model: pm.Model,
    idata: xr.DataTree,
    new_table: pd.DataFrame | None = None,
    *,
    random_seed: Any = None,
) -> xr.DataTree:
    """Posterior draws for each row of a table, in its order; by default the fitted table.

    The group "predictions" has `mu`, the mean of the response, and the response itself, which
    adds its own noise. Both have the dims (chain, draw, row), and "response" if the model has it.
    A new time, site or group is drawn from its prior given each draw of the fitted ones. Away
    from the observed sites, a field on a mesh regains the variance that interpolation loses.
    """
    composed, rng = composed_of(model), generator(random_seed)
    table, posterior = (
        rows_to_predict(composed, new_table),
        checked_posterior(composed.structure, idata),
    )
    family, responses = composed.family, np.arange(composed.y.shape[1])
    exposure = read_exposure(table, composed.recipe.exposure, family)
    offset, trials = exposure.offset[:, None], exposure.trials[:, None]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    require_room_to_predict(shape[0] * shape[1], len(table) * len(responses))
    mu = np.empty((*shape, len(table), len(responses)))
    drawn = np.empty(mu.shape, np.int64 if family.counts else float)
    draws = linear_parts(composed, posterior, table, rng)
    for at, (values, parts) in zip(np.ndindex(shape), draws, strict=True):
        eta = offset + sum(parts.values())
        arguments = composed.arguments(values, trials)
        mu[at], drawn[at] = family.mean(eta, **arguments), family.draw(rng, eta, **arguments)
    variables = {"mu": mu, composed.response_name: drawn}
    predictions = xr.Dataset(
        {name: composed.by_row(table, x, DRAW) for name, x in variables.items()}
    )
    sample = {dim: posterior[dim].values for dim in DRAW}
    return xr.DataTree.from_dict({"predictions": predictions.assign_coords(sample)})


def each_draw(composed: ComposedModel, posterior: xr.Dataset) -> Iterator[Values]:
    """Every value of the model, fixed ones included, for one draw after another."""
    return map(composed.parameters.complete, groups.each_draw(composed.structure, posterior))


def linear_parts(
    composed: ComposedModel,
    posterior: xr.Dataset,
    table: pd.DataFrame,
    rng: np.random.Generator,
    *,
    for_map: bool = False,
) -> Iterator[tuple[Values, dict[str, np.ndarray]]]:
    """Each draw's values, and what "beta" and each field add to η (rows × responses)."""
    matrix, shape = composed.design.matrix(table), (len(table), composed.y.shape[1])
    fields = {
        field.name: field_part(composed, posterior, field, table, rng, for_map=for_map)
        for field in composed.fields
    }
    for values in each_draw(composed, posterior):
        fixed = matrix @ values.get("beta", np.empty(0)).reshape(-1, shape[1])
        yield (
            values,
            {"beta": fixed} | {k: part(values).reshape(shape) for k, part in fields.items()},
        )


def rows_to_predict(composed: ComposedModel, table: Any) -> pd.DataFrame:
    table = composed.recipe.data if table is None else as_table(table, "The rows to predict")
    return respelled(table, composed.recipe.data.columns)


def field_part(
    composed: ComposedModel,
    posterior: xr.Dataset,
    field: Field,
    table: pd.DataFrame,
    rng: np.random.Generator,
    *,
    for_map: bool = False,
) -> Callable[[Values], np.ndarray]:
    """A function from each draw in turn to the field's share of each cell's η.

    A map needs only each row's own distribution. So its rows share the noise that restores their
    variance, which keeps the picture free of speckle.
    """
    part, correction = _part(composed, field, table, rng), None
    if composed.recipe.restore_variance:
        correction = field.mesh_correction(table, _spread_of_draws(composed, posterior))
    if correction is None:
        return part
    mean = part({field.name: posterior[field.name].mean(DRAW).values}).reshape(len(table), -1)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    noises = _map_noise(count, rng) if for_map else _paired_noise(correction.place, rng)

    def corrected(values: Values) -> np.ndarray:
        x = part(values).reshape(mean.shape)
        return correction.apply(x, mean, values, next(noises)).ravel()

    return corrected


def _map_noise(count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One value for each draw. Evenly spaced quantiles leave less error than random ones."""
    return iter(rng.permutation(ndtri((np.arange(count) + 0.5) / count)))


def _paired_noise(place: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """One value for each place and draw. Pairs of opposite sign leave the mean as it was."""
    while True:
        noise = rng.standard_normal(place.max() + 1)[place]
        yield from (noise, -noise)


def _spread_of_draws(composed: ComposedModel, posterior: xr.Dataset) -> Iterator[Values]:
    """The hyperparameters of a few draws from all through the chains."""
    free = {
        p.name: posterior[p.name].values.reshape(-1, *p.shape) for p in composed.parameters.free
    }
    count = posterior.sizes["chain"] * posterior.sizes["draw"] if free else 1
    for k in np.unique(np.linspace(0, count - 1, DRAWS_FOR_MESH_CORRECTION, dtype=int)):
        yield composed.parameters.complete({name: draws[k] for name, draws in free.items()})


def _part(
    composed: ComposedModel, field: Field, table: pd.DataFrame, rng: np.random.Generator
) -> Callable[[Values], np.ndarray]:
    """A function from one draw to the field's share of each cell's η."""
    larger, old = field.extended(table) or (field, None)
    projector = composed.projector_by_cell(larger, table)
    if old is None:
        return lambda values: projector @ values[field.name].ravel()

    parameters = composed.parameters
    example = larger.precision(parameters.from_free(parameters.start())[0]).matrix
    if larger.constraints is None:
        basis = sparse.eye_array(larger.size, format="csr")
    else:
        basis = larger.constraints.sparse_basis(example)
    basis = basis[:, np.flatnonzero(abs(basis[old]).sum(axis=0) == 0)]  # moves no fitted value
    pattern = Pattern(basis.shape[1], *congruent_entries(basis, example.pattern))
    restrict, transposed = congruence(basis, example.pattern, pattern), basis.T

    def draw_beyond(values: Values) -> np.ndarray:
        x, precision = np.zeros(larger.size), larger.precision(values).matrix
        x[old] = values[field.name].ravel()
        factor = Symmetric(pattern, restrict @ precision.values).cholesky()
        centre = -factor.solve_lower(transposed @ (precision @ x))
        return projector @ (
            x + basis @ factor.solve_upper(centre + rng.standard_normal(pattern.size))
        )

    return draw_beyond
