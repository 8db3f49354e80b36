"""How a non-stationary Matérn field changes with its covariates, along a road or in the plane."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import numeric_column
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, listing, require_choice
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails

POINTS = 50


def range_and_sd(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str = "field",
    covariate: str | None = None,
    probability: float = 0.95,
) -> pd.DataFrame:
    """A field's nominal range and sd against one covariate, over the span of the data.

    The index is the covariate's value. The columns are "range" and "sd", each with a `median`,
    a `lower` and an `upper`. `covariate` is by default the first; any others are at their medians.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    field : str, default "field"
        The field's name in the posterior.
    covariate : str, optional
        The covariate to vary. By default, the first.
    probability : float, default 0.95
        The probability of each credible interval.

    Returns
    -------
    pandas.DataFrame
        One row for each of 50 values of the covariate.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    posterior, parameters = checked_posterior(composed.structure, idata), composed.parameters
    slopes = {
        each.name.removesuffix("_kappa_slope").removesuffix("_range_slope"): each.axes["covariate"]
        for each in parameters.derived
        if each.name.endswith(("_kappa_slope", "_range_slope"))
    }
    if field not in slopes:
        remedy = f"Use field={listing(slopes)}." if slopes else "Build it with `nonstationary`."
        raise InputError(f"The model has no non-stationary field {field!r}. {remedy}")
    names = slopes[field]
    covariate = names[0] if covariate is None else covariate
    require_choice("covariate", covariate, names)

    observed = ~np.isnan(composed.y).all(axis=1) | composed.recipe.blank_rows_shape_fields
    rows = composed.recipe.data[observed]
    data = pd.DataFrame({name: numeric_column(rows, name) for name in names})
    grid = np.linspace(data[covariate].min(), data[covariate].max(), POINTS)
    excess = np.tile(data.median() - data.min(), (POINTS, 1))
    excess[:, names.get_loc(covariate)] = grid - grid[0]
    constants = parameters.from_free(parameters.start())[0]

    def draws(name: str, size: int) -> np.ndarray:
        values = posterior[name].values if name in composed.reported else constants[name]
        return np.reshape(values, (-1, size))

    columns = {}
    for part in ("range", "sd"):
        name = f"{field}_{part}"
        curves = draws(name, 1) * np.exp(draws(f"{name}_slope", len(names)) @ excess.T)
        for label, level in zip(("median", "lower", "upper"), (0.5, *tails), strict=True):
            columns[part, label] = np.quantile(curves, level, axis=0)
    return pd.DataFrame(columns, pd.Index(grid, name=covariate))
