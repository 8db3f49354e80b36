"""The names, dims and labels of results, which are the same for every engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.errors import InputError, require_probability
from spatialzoo.models.latent import LatentModel, row_labels
from spatialzoo.priors.parameters import Values

DRAW = ("chain", "draw")


def checked_fit(idata: Any, group: str = "posterior") -> xr.DataTree:
    """The fit, with its dims "chain" and "draw" put back if one of either was selected."""
    if not isinstance(idata, xr.DataTree) or group not in idata:
        remedy = ' Sample with log_likelihood="integrated", or call pm.compute_log_likelihood.'
        raise InputError(
            f"Expected a DataTree with the group {group}, as sz.sample returns."
            + remedy * (group == "log_likelihood")
        )
    if all(dim in idata[group].dims for dim in DRAW):
        return idata

    def restored(part: xr.Dataset) -> xr.Dataset:
        selected = [dim for dim in DRAW if dim in part.coords and dim not in part.dims]
        return part.expand_dims(selected).transpose(*DRAW, ..., missing_dims="ignore")

    idata = idata.map_over_datasets(restored)
    if not all(dim in idata[group].dims for dim in DRAW):
        raise InputError(
            f"The group {group} lacks the dim 'chain' or 'draw'. Pass the draws themselves, "
            "neither stacked nor averaged."
        )
    return idata


def plain_labels(labels: Any) -> np.ndarray:
    """In NumPy's own types, which ArviZ and netCDF both understand."""
    labels = np.asarray(pd.Index(labels))
    return labels.astype(str) if labels.dtype == object else labels


def labelled(latent: LatentModel, values: Values, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """The model's variables, with their dims and coordinates. `role` marks the fields."""
    variables, coords = {}, dict[str, Any]()
    for name, axes in latent.reported.items():
        role = "field" if name in latent.field_names else "parameter"
        variables[name] = (*leading, *axes), values[name], {"role": role}
        coords |= {dim: (dim, plain_labels(labels)) for dim, labels in axes.items()}
    for field in latent.fields:
        renamed = dict(zip(field.axes, latent.reported[field.name], strict=True))
        for name, (dim, labels) in field.coordinates().items():
            coords[name.replace(dim, renamed[dim], 1)] = renamed[dim], plain_labels(labels)
    return xr.Dataset(variables, coords)


def by_row(
    latent: LatentModel, table: pd.DataFrame, cells: np.ndarray, leading: tuple[str, ...] = ()
) -> xr.DataArray:
    """An array that ends in rows × responses, labelled by the table's index."""
    axes = {"row": row_labels(table)} | latent.parameters.response_axis
    values = cells if latent.parameters.response_axis else cells[..., 0]
    coords = {dim: plain_labels(labels) for dim, labels in axes.items()}
    return xr.DataArray(values, coords, (*leading, *axes))


def by_observation(latent: LatentModel, posterior: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """A value for each of the posterior's draws and each observation, named as the response."""
    coords = {dim: posterior[dim].values for dim in DRAW}
    coords["obs"] = plain_labels(latent.observations.labels)
    return xr.Dataset({latent.response_name: ((*DRAW, "obs"), values)}, coords)


def observed_data(latent: LatentModel) -> xr.Dataset:
    observations = latent.observations
    y = observations.y.astype(np.int64 if latent.family.counts else float)
    return xr.Dataset(
        {latent.response_name: ("obs", y)}, {"obs": plain_labels(observations.labels)}
    )


def scalar_draws(
    posterior: xr.Dataset, names: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """Each element's (chain, draw) array, under a label like "beta[x]". By default, no field's."""
    if names is None:
        names = [str(name) for name, variable in posterior.items() if not _is_field(variable)]
    draws: dict[str, np.ndarray] = {}
    for name in names:
        variable = posterior[name].transpose(*DRAW, ...)
        labels, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
        draws |= {label: values[:, :, *at] for at, label in element_labels(name, labels).items()}
    return draws


def element_labels(name: str, axes: Sequence[Any]) -> dict[tuple[int, ...], str]:
    """By each element's place, given the labels along each of the variable's dims."""
    labels = {}
    for at in np.ndindex(*map(len, axes)):
        inside = ", ".join(str(axis[k]) for axis, k in zip(axes, at, strict=True))
        labels[at] = f"{name}[{inside}]" if at else name
    return labels


def _is_field(variable: xr.DataArray) -> bool:
    if "role" in variable.attrs:
        return variable.attrs["role"] == "field"
    # From another sampler, a field is known by its name or its size.
    named = str(variable.name) == "field" or str(variable.name).endswith("_effect")
    return named or (variable.name != "beta" and variable[0, 0].size > 25)


def interval_tails(probability: float) -> np.ndarray:
    """The levels of the quantiles that bound a central interval."""
    require_probability(probability=probability)
    return np.array([1 - probability, 1 + probability]) / 2
