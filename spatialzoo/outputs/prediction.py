"""Predictions for any rows: those fitted, those left blank, and new places or times."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from spatialzoo.blocks import mean_of_draws
from spatialzoo.columns import as_table, respelled
from spatialzoo.composition.model import ComposedModel, row_labels
from spatialzoo.composition.predictor import Predictor
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import require_choice
from spatialzoo.inference.results import groups
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import DRAW
from spatialzoo.likelihood import Likelihood
from spatialzoo.outputs.row_order import row_numbers
from spatialzoo.precision import Symmetric
from spatialzoo.precision.congruence import congruence, congruent_entries
from spatialzoo.precision.pattern import Pattern
from spatialzoo.priors.terms.term import Field
from spatialzoo.randomness import Seed, generator
from spatialzoo.runtime.memory import require_room_to_predict
from spatialzoo.structure import Values

DRAWS_FOR_MESH_CORRECTION = 16  # each costs a factorisation


def predict(
    model: pm.Model,
    idata: xr.DataTree,
    new_table: pd.DataFrame | None = None,
    *,
    exclude: str | Sequence[str] = (),
    random_seed: Seed = None,
) -> xr.DataTree:
    """Posterior draws for each row of a table, in its order; by default the fitted table.

    A new time, site or group is drawn from its prior given each draw of the fitted ones. Away
    from the observed sites, a field on a mesh regains the variance that interpolation loses.

    Parameters
    ----------
    model : pymc.Model
        As a factory or `compose` returned it.
    idata : xarray.DataTree
        Its fit.
    new_table : pandas.DataFrame, optional
        The rows to predict. They need no response, weights or limits of censoring.
    exclude : str or sequence of str
        Terms or fields to set to zero, by name, such as "field". The table needs none of their
        columns. The name "beta" leaves out the fixed effects, with the intercept.
    random_seed : int, optional
        Fixes the draws, whatever the order of the rows.

    Returns
    -------
    xarray.DataTree
        Its group "predictions" has `mu`, the mean of the response, and the response itself, which
        adds its own noise. Both have the dims (chain, draw, row), and "response" if the model has.
    """
    composed, rng = composed_of(model), generator(random_seed)
    table, posterior = (
        rows_to_predict(composed, new_table),
        checked_posterior(composed.structure, idata),
    )
    shape, count = (posterior.sizes["chain"], posterior.sizes["draw"]), composed.y.shape[1]
    require_room_to_predict(shape[0] * shape[1], len(table) * count)
    mu = np.empty((*shape, len(table), count))
    drawn = np.empty(mu.shape, np.int64 if composed.family.counts else float)
    draws = each_prediction(composed, posterior, table, rng, exclude=exclude)
    # Rows that are alike in every column are told apart by their labels.
    labels = pd.factorize(row_labels(table).astype(str), sort=True)[0]
    order = np.lexsort((labels, row_numbers(table)))
    for at, each in zip(np.ndindex(shape), draws, strict=True):
        mu[at], drawn[at] = each.mean(), each.draw(rng, order)
    variables = {"mu": mu, composed.response_name: drawn}
    predictions = xr.Dataset(
        {name: composed.by_row(table, x, DRAW) for name, x in variables.items()}
    )
    sample = {dim: posterior[dim].values for dim in DRAW}
    return xr.DataTree.from_dict({"predictions": predictions.assign_coords(sample)})


class Prediction(NamedTuple):
    """The distribution of a table's responses, at one draw of the posterior."""

    values: Values
    likelihood: Likelihood
    eta: np.ndarray  # predictors × rows × responses

    def mean(self) -> np.ndarray:
        """Rows × responses."""
        return self.likelihood.mean(self.eta.ravel()).reshape(self.eta.shape[1:])

    def draw(self, rng: np.random.Generator, order: np.ndarray | None = None) -> np.ndarray:
        """Rows × responses. The random numbers are dealt to the rows in that order."""
        shape = self.eta.shape[1:]
        if order is None:
            return self.likelihood.draw(rng, self.eta.ravel()).reshape(shape)
        cells = (order[:, None] * shape[1] + np.arange(shape[1])).ravel()
        dealt = self.likelihood.take(cells).draw(rng, self.eta[:, order].ravel())
        drawn = np.empty(shape, dealt.dtype)
        drawn[order] = dealt.reshape(shape)
        return drawn


def each_prediction(
    composed: ComposedModel,
    posterior: xr.Dataset,
    table: pd.DataFrame,
    rng: np.random.Generator,
    *,
    exclude: str | Sequence[str] = (),
    for_map: bool = False,
) -> Iterator[Prediction]:
    """For one draw after another, with every predictor and each response's own family."""
    cells, left_out = composed.cells(table), _excluded(composed, exclude)
    offsets = cells.offsets.reshape(len(composed.predictors), len(table), -1)
    predictors = [
        _parts(composed, each, posterior, table, rng, left_out, for_map)
        for each in composed.predictors
    ]
    for values in each_draw(composed, posterior):
        eta = offsets.copy()
        for own, parts in zip(eta, predictors, strict=True):
            own += sum(parts(values).values())
        yield Prediction(values, cells.likelihood(values), eta)


def _excluded(composed: ComposedModel, exclude: str | Sequence[str]) -> set[str]:
    """The variables that these names of terms, fields or coefficients stand for."""
    known = {each.beta: [each.beta] for each in composed.predictors}
    known |= {field.name: [field.name] for field in composed.fields}
    for term, fields in composed.bound_terms:
        if fields and (stem := getattr(term, "stem", None)):
            known[stem] = [*known.get(stem, []), *(field.name for field in fields)]
    names = [exclude] if isinstance(exclude, str) else exclude
    for name in names:
        require_choice("exclude", name, known)
    return {each for name in names for each in known[name]}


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
    """Each draw's values, and what "beta" and each field add to the mean's predictor alone."""
    parts = _parts(composed, composed.predictors[0], posterior, table, rng, set(), for_map)
    for values in each_draw(composed, posterior):
        yield values, parts(values)


def _parts(
    composed: ComposedModel,
    predictor: Predictor,
    posterior: xr.Dataset,
    table: pd.DataFrame,
    rng: np.random.Generator,
    left_out: set[str],
    for_map: bool,
) -> Callable[[Values], dict[str, np.ndarray]]:
    """A function from each draw in turn to the parts of one predictor, as rows × responses."""
    beta, shape = predictor.beta, (len(table), composed.y.shape[1])
    matrices = {} if beta in left_out else {beta: predictor.design.matrix(table)}
    fields = {
        field.name: field_part(composed, posterior, field, table, rng, for_map=for_map)
        for field in predictor.fields
        if field.name not in left_out
    }
    return lambda values: (
        {k: x @ values.get(k, np.empty(0)).reshape(-1, shape[1]) for k, x in matrices.items()}
        | {name: part(values).reshape(shape) for name, part in fields.items()}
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
    centre = {field.name: mean_of_draws(posterior[field.name]).values}
    means = [part(values | centre, 0.0) for values in _spread_of_draws(composed, posterior)]
    mean = np.mean(means, axis=0).reshape(len(table), -1)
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
) -> Callable[..., np.ndarray]:
    """A function from one draw to the field's share of each cell's η.

    New values have their conditional mean if `noise` is 0.
    """
    larger, old = field.extended(table) or (field, None)
    projector = composed.projector_by_cell(larger, table)
    if old is None:
        return lambda values, noise=1.0: projector @ values[field.name].ravel()

    parameters = composed.parameters
    example = larger.precision(parameters.from_free(parameters.start())[0]).matrix
    if larger.constraints is None:
        basis = sparse.eye_array(larger.size, format="csr")
    else:
        basis = larger.constraints.sparse_basis(example)
    basis = basis[:, np.flatnonzero(abs(basis[old]).sum(axis=0) == 0)]  # moves no fitted value
    pattern = Pattern(basis.shape[1], *congruent_entries(basis, example.pattern))
    restrict, transposed = congruence(basis, example.pattern, pattern), basis.T

    def draw_beyond(values: Values, noise: float = 1.0) -> np.ndarray:
        x, precision = np.zeros(larger.size), larger.precision(values).matrix
        x[old] = values[field.name].ravel()
        factor = Symmetric(pattern, restrict @ precision.values).cholesky()
        centre = -factor.solve_lower(transposed @ (precision @ x))
        return projector @ (
            x + basis @ factor.solve_upper(centre + noise * rng.standard_normal(pattern.size))
        )

    return draw_beyond
