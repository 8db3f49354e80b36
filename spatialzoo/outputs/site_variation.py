"""How the variation between sites divides into a spatial and an independent part."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from spatialzoo.columns import label_column
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.errors import InputError
from spatialzoo.geometry.labels import distinct_labels, find
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.labelling import interval_tails
from spatialzoo.outputs.prediction import each_draw
from spatialzoo.outputs.rows import terms_of
from spatialzoo.priors.terms.covariogram import Covariogram
from spatialzoo.priors.terms.iid import IID


def site_variation(
    model: pm.Model, idata: xr.DataTree, *, probability: float = 0.95
) -> pd.DataFrame:
    """The variation between sites, as in Table 2 of Aguero-Valverde (2011).

    ==================  =====================================================================
    sd(u), sd(v)        the sds over the sites of the spatial and the independent effects
    sigma2_u, sigma2_v  the squares of `field_sd` and `site_sd`
    eta                 the spatial share, sd(u) / (sd(u) + sd(v))
    range               the effective range of a covariogram
    phi                 the rate of decay of the exponential covariogram, which is 3 / range
    ==================  =====================================================================

    Each is computed in every draw, and those that the model lacks are left out. sd(u) describes the
    sites at hand, and sigma2_u the process behind them. They can differ widely: for a CAR, sigma2_u
    is a variance given the neighbours.

    Parameters
    ----------
    model : pymc.Model
        A model from `crash_frequency`.
    idata : xarray.DataTree
        Its fit.
    probability : float, default 0.95
        The probability of each credible interval.

    Returns
    -------
    pandas.DataFrame
        A row for each quantity, with its `mean`, `sd`, `median`, `lower` and `upper`.
    """
    composed, tails = composed_of(model), interval_tails(probability)
    site = next((term.group for term in terms_of(composed, IID) if term.stem == "site"), None)
    if site is None or composed.y.shape[1] > 1:
        raise InputError(
            "site_variation needs one response and site effects, as in crash_frequency."
        )
    ids, data = label_column(composed.recipe.data, site), composed.recipe.data
    sites = data.iloc[np.unique(find(distinct_labels(ids), ids), return_index=True)[1]]
    at_sites = {field.name: field.projector(sites) for field in composed.fields}
    kind = next((x.kind for x in terms_of(composed, Covariogram) if x.name == "field"), None)

    rows = []
    for draw in each_draw(composed, checked_posterior(composed.structure, idata)):
        v = np.std(at_sites["site_effect"] @ draw["site_effect"])
        row = {"sd(v)": v, "sigma2_v": draw["site_sd"] ** 2}
        if "field" in at_sites:
            u = np.std(at_sites["field"] @ np.ravel(draw["field"]))
            row = {"sd(u)": u, "sd(v)": v, "sigma2_u": draw["field_sd"] ** 2} | row
            row["eta"] = u / (u + v)
        if kind is not None:
            row["range"] = draw["field_range"]
        if kind == "exponential":
            row["phi"] = 3 / draw["field_range"]
        rows.append(row)
    draws = pd.DataFrame(rows, dtype=float)
    columns = {"mean": draws.mean(), "sd": draws.std(), "median": draws.median()}
    return pd.DataFrame(
        columns | {"lower": draws.quantile(tails[0]), "upper": draws.quantile(tails[1])}
    )
