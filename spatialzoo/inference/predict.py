"""Predictions for any rows: those fitted, those left blank, and new places or times."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from spatialzoo.columns import as_table, respelled
from spatialzoo.inference.memory import require_room_to_predict
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.results import DRAW, by_row
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import latent_of
from spatialzoo.models.response import read_exposure
from spatialzoo.precision import Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.field import Field
from spatialzoo.priors.parameters import Values
from spatialzoo.randomness import generator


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
    A new time, site or group is drawn from its prior given each draw of the fitted ones.
    """
    latent, rng = latent_of(model), generator(random_seed)
    table, posterior = rows_to_predict(latent, new_table), checked_posterior(latent, idata)
    family, responses = latent.family, np.arange(latent.y.shape[1])
    exposure = read_exposure(table, latent.recipe.exposure, family)
    offset, trials = exposure.offset[:, None], exposure.trials[:, None]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    require_room_to_predict(shape[0] * shape[1], len(table) * len(responses))
    mu = np.empty((*shape, len(table), len(responses)))
    drawn = np.empty(mu.shape, np.int64 if family.counts else float)
    draws = linear_parts(latent, posterior, table, rng)
    for at, (values, parts) in zip(np.ndindex(shape), draws, strict=True):
        eta = offset + sum(parts.values())
        mu[at] = family.mean(eta, trials)
        drawn[at] = family.draw(rng, eta, trials, latent.dispersion(values, responses))
    variables = {"mu": mu, latent.response_name: drawn}
    predictions = xr.Dataset(
        {name: by_row(latent, table, x, DRAW) for name, x in variables.items()}
    )
    sample = {dim: posterior[dim].values for dim in DRAW}
    return xr.DataTree.from_dict({"predictions": predictions.assign_coords(sample)})


def each_draw(latent: LatentModel, posterior: xr.Dataset) -> Iterator[Values]:
    """Every value of the model, fixed ones included, for one draw after another."""
    arrays = {
        name: posterior[name].transpose(*DRAW, *axes).values
        for name, axes in latent.reported.items()
    }
    for at in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield latent.parameters.complete({name: array[at] for name, array in arrays.items()})


def linear_parts(
    latent: LatentModel, posterior: xr.Dataset, table: pd.DataFrame, rng: np.random.Generator
) -> Iterator[tuple[Values, dict[str, np.ndarray]]]:
    """Each draw's values, and what "beta" and each field add to η (rows × responses)."""
    matrix, shape = latent.design.matrix(table), (len(table), latent.y.shape[1])
    fields = {field.name: _part(latent, field, table, rng) for field in latent.fields}
    for values in each_draw(latent, posterior):
        fixed = matrix @ values.get("beta", np.empty(0)).reshape(-1, shape[1])
        yield (
            values,
            {"beta": fixed} | {k: part(values).reshape(shape) for k, part in fields.items()},
        )


def rows_to_predict(latent: LatentModel, table: Any) -> pd.DataFrame:
    table = latent.recipe.data if table is None else as_table(table, "The rows to predict")
    return respelled(table, latent.recipe.data.columns)


def _part(
    latent: LatentModel, field: Field, table: pd.DataFrame, rng: np.random.Generator
) -> Callable[[Values], np.ndarray]:
    """A function from one draw to the field's share of each cell's η."""
    larger, old = field.extended(table) or (field, None)
    projector = latent.projector_by_cell(larger, table)
    if old is None:
        return lambda values: projector @ values[field.name].ravel()

    parameters = latent.parameters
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
