"""Relative risks for every area of a graph."""

from typing import cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import sparse

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError
from spatialzoo.geometry.graph import Graph
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.prediction import each_prediction
from spatialzoo.outputs.rows import terms_of, thinned_posterior
from spatialzoo.priors.terms.areal import Areal
from spatialzoo.randomness import Seed, generator


def relative_risks(
    model: pm.Model,
    idata: xr.DataTree,
    *,
    threshold: float = 1.0,
    probability: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """The mean count over the exposure, for each area of the graph, time and response.

    `mean`, `sd`, `lower` and `upper` are of the risk exp(xᵀβ + φ), and `exceedance` is the
    probability that it is above the threshold. The same with `residual_` in front are of exp(φ),
    the risk that the covariates leave unexplained. Several rows for an area are weighted by their
    exposures. An area without a row has a residual risk, but its whole risk is NaN if that needs
    covariates.

    Parameters
    ----------
    model : pymc.Model
        A model from a factory or `compose`.
    idata : xarray.DataTree
        Its fit.
    threshold : float, default 1.0
        The relative risk for `exceedance`.
    probability : float, default 0.95
        The probability of each credible interval.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the random draws.

    Returns
    -------
    pandas.DataFrame
        One row for each area, time and response.
    """
    composed = composed_of(model)
    term, data = areal_term(composed), composed.recipe.data
    if composed.family.exposure != "rate":
        raise InputError(
            "Relative risks need a Poisson or negative binomial response. For others, use "
            "sz.outputs.fitted."
        )
    if not 0 < threshold < np.inf:
        raise InputError(f"threshold={threshold} must be a positive relative risk, such as 1.5.")
    tails, index = interval_tails(probability), field_index(composed, term)
    posterior = thinned_posterior(composed, idata, len(index))

    field = next(each for each in composed.fields if each.name in _field_names(term))
    weights = sparse.csr_array(field.projector(data).T * composed.exposure.given)
    exposures = weights.sum(axis=1)[:, None]
    plain = list(composed.design.coefficients) == ["Intercept"] and len(composed.recipe.terms) == 1
    risks, residuals = [], []
    plain &= composed.family.mean_is_exp
    for each in each_prediction(composed, posterior, data, generator(random_seed)):
        values, rates = each.values, each.mean() / composed.exposure.given[:, None]
        residual = np.exp(values[term.name]).reshape(len(exposures), -1)
        risk = residual * (np.exp(values["beta"][0]) if plain else np.nan)
        np.divide(weights @ rates, exposures, out=risk, where=exposures > 0)
        risks.append(risk.ravel())
        residuals.append(residual.ravel())

    columns: dict[str, np.ndarray] = {}
    for prefix, draws in (("", np.array(risks)), ("residual_", np.array(residuals))):
        above = np.where(np.isnan(draws[0]), np.nan, (draws > threshold).mean(axis=0))
        columns |= described(draws, tails, prefix) | {f"{prefix}exceedance": above}
    return pd.DataFrame(columns, index)


def areal_term(composed: ComposedModel) -> Areal:
    if terms := terms_of(composed, Areal):
        return terms[0]
    raise InputError(
        "This needs a model with an Areal term, as disease_map and tunnel_damage have, "
        "and with no `by` or `replicate`."
    )


def graph_of(term: Areal) -> Graph:
    return cast(Graph, term.graph)  # the term has converted whatever it was given


def field_index(composed: ComposedModel, term: Areal) -> pd.Index:
    """A label for each value of the term's field, in its order."""
    axes = next(each.axes for each in composed.fields if each.name in _field_names(term))
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return index if len(axes) > 1 else index.get_level_values(0)


def described(draws: np.ndarray, tails: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """Columns for a table, from an array whose first axis runs over the draws."""
    lower, upper = np.quantile(draws, tails, axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return {prefix + name: values.ravel() for name, values in columns.items()}


def _field_names(term: Areal) -> tuple[str, ...]:
    return term.name, f"{term.name}_spatial", f"{term.name}_iid"
