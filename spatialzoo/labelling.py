"""The names, dims and labels of results, which are the same for every engine."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.errors import InputError, require_probability

DRAW = ("chain", "draw")
ORDER = "order_of_variables"  # the attribute in which a Zarr store, which sorts them, keeps it


def checked_fit(idata: Any, group: str = "posterior") -> xr.DataTree:
    """The fit, with its dims "chain" and "draw" put back if one of either was selected."""
    if not isinstance(idata, xr.DataTree) or group not in idata:
        remedy = ' Sample with log_likelihood="integrated", or call pm.compute_log_likelihood.'
        raise InputError(
            f"Expected a DataTree with the group {group}, as sz.sample returns."
            + remedy * (group == "log_likelihood")
        )
    if ORDER in idata.attrs:
        idata = _in_order(idata)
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


def _in_order(idata: xr.DataTree) -> xr.DataTree:
    """Several observed variables lie end to end in the scores, so their order matters."""
    idata = idata.copy()
    for group, names in json.loads(idata.attrs.pop(ORDER)).items():
        if group in idata.children:
            own = idata[group].to_dataset()
            variables = {name: own.variables[name] for name in [*names, *own] if name in own}
            idata[group] = xr.Dataset(variables, own.coords, own.attrs)
    return idata


def plain_labels(labels: Any) -> np.ndarray:
    """In NumPy's own types, which ArviZ and netCDF both understand."""
    labels = np.asarray(pd.Index(labels))
    return labels.astype(str) if labels.dtype == object else labels


def observation_labels(data: xr.Dataset) -> pd.Index:
    """For the values of a group such as observed_data, with its variables end to end."""
    variables = list(data.data_vars.items())
    if len(variables) == 1 and variables[0][1].ndim == 1:
        return pd.Index(variables[0][1][variables[0][1].dims[0]].values)
    every = (element_labels(str(name), [x[dim].values for dim in x.dims]) for name, x in variables)
    return pd.Index([label for labels in every for label in labels.values()])


def end_to_end(group: xr.Dataset) -> np.ndarray:
    """The values of a group's variables along one last axis, after any chain and draw."""
    leading = [dim for dim in DRAW if dim in group.dims]
    parts = [x.transpose(*leading, ...).values for x in group.data_vars.values()]
    parts = [x.reshape(*x.shape[: len(leading)], -1) for x in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def scalar_draws(
    posterior: xr.Dataset, names: Sequence[str] | None = None
) -> dict[str, np.ndarray]:
    """Each element's (chain, draw) array, under a label like "beta[x]". By default, no field's."""
    if names is None:
        names = [str(name) for name, variable in posterior.items() if not is_field(variable)]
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


def is_field(variable: xr.DataArray) -> bool:
    if "role" in variable.attrs:
        return variable.attrs["role"] == "field"
    # From another sampler, a field is known by its name or its size.
    named = str(variable.name) == "field" or str(variable.name).endswith("_effect")
    return named or (variable.name != "beta" and variable[0, 0].size > 25)


def interval_tails(probability: float) -> np.ndarray:
    """The levels of the quantiles that bound a central interval."""
    require_probability(probability=probability)
    return np.array([1 - probability, 1 + probability]) / 2
