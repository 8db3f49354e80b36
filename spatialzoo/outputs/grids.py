"""Maps of a field in two dimensions, on a regular grid in the mesh's plane."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from spatialzoo.columns import as_table, is_table, respelled
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice, require_count, require_probability
from spatialzoo.geometry.types import Points
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import DRAW
from spatialzoo.outputs.grid_summaries import summaries
from spatialzoo.outputs.prediction import each_draw, each_prediction, field_part
from spatialzoo.outputs.simulation import given_values
from spatialzoo.precision import Symmetric
from spatialzoo.priors.terms.mesh_field import MeshField, interpolated_variances
from spatialzoo.randomness import Seed, generator
from spatialzoo.runtime.machine import available_bytes

MOST_CELLS = 25_000_000  # of a grid; a screen has a tenth as many pixels
BYTES_FOR_A_CELL = 400


def predict_grid(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    of: str = "mu",
    at: Mapping[str, object] | None = None,
    threshold: float | None = None,
    quantiles: Sequence[float] = (),
    cells: int = 150,
    bounds: ArrayLike | None = None,
    random_seed: Seed = 0,
) -> xr.Dataset:
    """The posterior `mean` and `sd` over (y, x), with NaN outside the mesh and in any barrier.

    Every draw is used, one at a time, so the memory needed is that of a few grids. Away from the
    observed sites the variance that the mesh loses is restored, so the sd rises to the field's own.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    of : str, default "mu"
        "mu" for the mean of the response, or "field" for the field alone.
    at : dict, optional
        For "mu", a value for each other column that the model reads, such as {"hour": 6}, or a
        function that takes the table of grid points and gives the column. Exposure defaults to 1.
    threshold : float, optional
        Adds `exceedance`, the probability of being above this value.
    quantiles : sequence of float, optional
        Adds a map for each: 0.5 is named `median`, and 0.025 `q2.5`. They are exact, for which the
        draws pass through a temporary file of 8 bytes for each draw and cell.
    cells : int, default 150
        The number of cells along the longer side.
    bounds : array_like, optional
        West, south, east and north in the mesh's plane; by default those of the domain or sites.
    random_seed : int or numpy.random.Generator, default 0
        For a time or group in `at` that was not fitted, and for the restored variance.

    Returns
    -------
    xarray.Dataset
        The maps, with the mesh's CRS among the attributes.
    """
    require_choice("of", of, ("mu", "field"))
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(threshold)):
        raise InputError(f"threshold={threshold!r} must be a number.")
    if np.ndim(quantiles) != 1:
        raise InputError(f"quantiles={quantiles!r} must be a list, such as [0.025, 0.5, 0.975].")
    for level in quantiles:
        require_probability(quantiles=level)
    if of == "field" and at:
        raise InputError('`at` does not affect the field alone. Leave it out, or use of="mu".')
    composed = composed_of(model)
    posterior = checked_posterior(composed.structure, idata)
    grid = _Grid(mesh_field(composed) if of == "field" else mapped_field(composed), cells, bounds)
    rng = generator(random_seed)
    if of == "field":
        table = grid.field.rows_at(grid.points)
        part = field_part(composed, posterior, grid.field, table, rng, for_map=True)
        draws = (part(values)[:: composed.y.shape[1]] for values in each_draw(composed, posterior))
    else:
        draws = _means(composed, posterior, grid, at or {}, rng)
    maps = summaries(draws, threshold, quantiles)
    return grid.dataset(maps, composed.parameters.response_axis if of == "mu" else {})


def field_correlation(
    model: pm.Model,
    idata: xr.DataTree | Mapping[str, ArrayLike],
    point: Points,
    *,
    cells: int = 150,
    bounds: ArrayLike | None = None,
) -> xr.Dataset:
    """The field's prior correlation between a point and each cell of a grid, as `correlation`.

    The hyperparameters are their posterior medians, or a dict of values given in place of `idata`.
    `point` is (x, y) in the mesh's plane, or one row of a table like the data. For a barrier model,
    `stationary` is the correlation without the barrier. The grid is that of `predict_grid`.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree or dict
        The model's fit, or the hyperparameters' values by name.
    point : points
        The point with which each cell is correlated.
    cells : int, default 150
        The number of the grid's cells along its longer side.
    bounds : array_like, optional
        West, south, east and north in the mesh's plane. By default, those of the domain or sites.

    Returns
    -------
    xarray.Dataset
        The maps, with the point among the attributes.
    """
    composed = composed_of(model)
    field = mesh_field(composed)
    if isinstance(idata, xr.DataTree):
        posterior = checked_posterior(composed.structure, idata)
        idata = {p.name: posterior[p.name].median(DRAW).values for p in composed.parameters.free}
    values, grid = given_values(composed, idata, [field]), _Grid(field, cells, bounds)
    xy: Any = field.places(as_table(point)) if is_table(point) else [point]
    if np.shape(xy) != (1, 2):
        raise InputError("`point` must be one pair (x, y), or a table of one row.")
    chosen, others = field.mesh.projector(xy, ["point"]), field.mesh.projector(grid.points)
    precisions = {"correlation": field.precision(values)} | field.counterparts(values)
    maps = {name: _correlation(each.matrix, chosen, others) for name, each in precisions.items()}
    return grid.dataset(maps, {}).assign_attrs(point=np.asarray(xy, float)[0])


def mesh_field(composed: ComposedModel) -> MeshField:
    fields = [field for field in composed.fields if isinstance(field, MeshField)]
    if len(fields) != 1:
        raise InputError(
            "A map needs exactly one field on a mesh, as in matern_field and barrier_field, but "
            f'this model has {len(fields)} without options such as `time`. Use of="mu", or '
            "sz.outputs.components on a table of points."
        )
    return fields[0]


def mapped_field(composed: ComposedModel) -> MeshField:
    """The field that gives a map of the mean its plane and outline, whatever its options."""
    fields = [x for field in composed.fields for x in field.factors if isinstance(x, MeshField)]
    if not fields:
        raise InputError(
            "A map needs a field on a mesh, as in matern_field and barrier_field. Use sz.predict "
            "on a table of points."
        )
    return fields[0]


class _Grid:
    """Square cells, and the centres of those that lie in the open."""

    field: MeshField
    x: np.ndarray
    y: np.ndarray
    points: np.ndarray
    _shown: np.ndarray

    def __init__(self, field: MeshField, cells: int, bounds: Any) -> None:
        require_count(2, cells=cells)
        box = np.asarray(field.study_bounds() if bounds is None else bounds)
        is_box = box.shape == (4,) and box.dtype.kind in "iuf" and np.isfinite(box).all()
        if not (is_box and (box[:2] < box[2:]).all()):
            raise InputError(f"bounds={bounds!r} must be the numbers (west, south, east, north).")
        middle, sides = (box[:2] + box[2:]) / 2, box[2:] - box[:2]
        step = sides.max() / cells
        counts = np.maximum(np.rint(sides / step), 2)
        allowed = min(MOST_CELLS, available_bytes() / BYTES_FOR_A_CELL)
        if counts.prod() > allowed:
            raise InputError(
                f"cells={cells} is the number along one side, so the grid would have "
                f"{counts.prod():,.0f}, which is too many to hold. Use cells="
                f"{int(cells * np.sqrt(allowed / counts.prod()))} or fewer, or smaller `bounds`."
            )
        self.x, self.y = (
            centre + step * (np.arange(count) - (count - 1) / 2)
            for centre, count in zip(middle, counts, strict=True)
        )
        centres = np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)
        self.field, self._shown = field, field.is_open(centres)
        self.points = centres[self._shown]
        if not len(self.points):
            raise InputError(
                "No cell of the grid lies in the mesh's open space. Use more cells, or bounds near "
                f"{tuple(field.study_bounds().tolist())}."
            )

    def dataset(self, maps: Mapping[str, Any], more_axes: Mapping[str, Any]) -> xr.Dataset:
        coords = {"y": self.y, "x": self.x} | {k: np.asarray(v) for k, v in more_axes.items()}
        shape, variables = [len(labels) for labels in coords.values()], {}
        for name, values in maps.items():
            whole = np.full((len(self._shown), *shape[2:]), np.nan)
            whole[self._shown] = np.reshape(values, (-1, *shape[2:]))
            variables[name] = tuple(coords), whole.reshape(shape)
        return xr.Dataset(variables, coords, {"crs": self.field.mesh.crs})


def _means(
    composed: ComposedModel,
    posterior: xr.Dataset,
    grid: _Grid,
    at: Mapping[str, Any],
    rng: np.random.Generator,
) -> Any:
    """The response's mean at the grid's points, for one draw after another."""
    table, name = grid.field.rows_at(grid.points), composed.recipe.exposure
    at = dict(
        zip(
            respelled(pd.DataFrame(columns=list(at)), composed.recipe.data),
            at.values(),
            strict=True,
        )
    )
    for column, value in at.items():
        if column not in composed.recipe.data or column in table:
            raise InputError(f"`at` has {column!r}, which is not a covariate in the data.")
        if not callable(value) and np.ndim(value):
            raise InputError(f"at[{column!r}] must be one value, or a function of the table.")
    table = table.assign(**({} if name is None else {name: 1}) | dict(at))
    try:
        for each in each_prediction(composed, posterior, table, rng, for_map=True):
            yield each.mean()
    except InputError as error:
        raise InputError(
            f'On the grid: {error} Give the other columns in `at`, or use of="field".'
        ) from error


def _correlation(precision: Symmetric, chosen: sparse.csr_array, others: sparse.csr_array) -> Any:
    factor, weights = precision.cholesky(), chosen.T @ np.ones(1)
    covariance = factor.solve(weights)
    variances = interpolated_variances(others, factor.selected_inverse().to_sparse())
    return others @ covariance / np.sqrt(variances * (weights @ covariance))
