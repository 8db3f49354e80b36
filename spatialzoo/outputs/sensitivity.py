"""How much a field's uncertainty owes to the hyperparameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError, require_choice
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.inference.target import Target
from spatialzoo.precision.congruence import congruence
from spatialzoo.precision.pattern import Pattern


def field_sd_sensitivity(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    field: str = "field",
    factors: Sequence[float] = (0.1, 1.0, 10.0),
) -> pd.DataFrame:
    """The field's sd at each node given the data, as one hyperparameter is multiplied by a factor.

    There is a column for each positive hyperparameter and factor; the others stay at their
    posterior medians. The sds are those of the Laplace approximation.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    field : str, default "field"
        The field's name in the posterior.
    factors : list of float, default (0.1, 1.0, 10.0)
        What each hyperparameter is multiplied by.

    Returns
    -------
    pandas.DataFrame
        One row for each node.
    """
    composed = composed_of(model)
    posterior, parameters = checked_posterior(composed.structure, idata), composed.parameters
    names = [each.name for each in composed.fields]
    require_choice("field", field, names)
    if not all(factor > 0 for factor in factors):
        raise InputError(f"factors={factors} must all be positive.")
    positive = [each.name for each in parameters.free if each.scale == "log"]
    if not positive or not len(factors):
        raise InputError("This needs a factor, and a positive hyperparameter that is not fixed.")
    target, start = Target(composed.structure), 0
    start += sum(each.coefficients.size for each in composed.predictors)
    start += sum(each.size for each in composed.fields[: names.index(field)])
    size = composed.fields[names.index(field)].size
    variances = congruence(
        target.basis.matrix[start : start + size], Pattern(size), target.pattern
    ).T
    medians = {each.name: np.median(posterior[each.name], axis=(0, 1)) for each in parameters.free}
    profile, columns = Profile(target), {}
    for name in positive:
        for factor in factors:
            with np.errstate(all="ignore"):
                fit = profile.fit(parameters.to_free(medians | {name: factor * medians[name]}))
            inverse = fit.whitening.factor.selected_inverse().values * target.pattern.multiplicity
            columns[name, factor] = np.sqrt(variances @ inverse)
    nodes = posterior[field][0, 0].to_series().index
    return pd.DataFrame(columns, nodes).rename_axis(columns=["parameter", "factor"])
