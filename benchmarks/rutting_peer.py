"""Rutting I, non-stationary, in plain PyMC, for NUTS on field and hyperparameters together."""

from math import sqrt

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from spatialzoo.models.pymc_model import latent_of


def peer(ours: pm.Model) -> pm.Model:
    """The same posterior in plain PyMC, with the same mesh and priors, and nothing n × n.

    The field is centred, since three readings for each node pin it down. Its density takes one
    pass along the road, and so does the determinant of the tridiagonal K²C + G.
    """
    latent = latent_of(ours)
    table = latent.recipe.data.dropna(subset="rutting")
    field, y = latent.fields[0], table["rutting"].to_numpy()
    nodes, aadt = field.mesh.positions, latent.recipe.data["aadt"]
    excess, span = field.covariates[:, 0] - aadt.min(), np.ptp(aadt)
    link = 1 / np.diff(nodes)
    mass = (np.r_[0, 1 / link] + np.r_[1 / link, 0]) / 2
    year, years = pd.factorize(table["year"], sort=True)
    left = np.searchsorted(nodes, table["position"], "right") - 1
    along = (table["position"].to_numpy() - nodes[left]) * link[left]
    left = left + len(nodes) * year
    priors = {each.name: each.prior.arguments for each in latent.parameters.free}

    with pm.Model() as model:
        beta = pm.Normal("beta", y.mean(), 2.5 * y.std())
        sigma, year_sd, sd = (
            pm.Exponential(name, scale=priors[name][0]) for name in ("sigma", "year_sd", "field_sd")
        )
        range_ = pm.LogNormal("field_range", *priors["field_range"])
        range_slope, sd_slope = (
            pm.Deterministic(name, pm.Normal(f"{name}_over_span", 0, 2) / span)
            for name in ("field_range_slope", "field_sd_slope")
        )
        year_mean = pm.Normal("year_mean", beta, year_sd, shape=len(years))
        kappa = sqrt(12) / range_ * pt.exp(-range_slope * excess)
        tau = pt.exp(-sd_slope * excess) / (2 * kappa**1.5 * sd)
        diagonal = kappa**2 * mass + np.r_[0, link] + np.r_[link, 0]
        x = pm.Flat("field", shape=(len(years), len(nodes)))
        u = tau * x
        edge = pt.zeros((len(years), 1))
        white = diagonal * u - pt.concatenate([link * u[:, 1:], edge], axis=1)
        white = white - pt.concatenate([edge, link * u[:, :-1]], axis=1)
        log_det = _tridiagonal_log_det(diagonal, link) + pt.log(tau).sum()
        pm.Potential("matern", len(years) * log_det - (white**2 / mass).sum() / 2)
        at_rows = (1 - along) * x.ravel()[left] + along * x.ravel()[left + 1]
        pm.Normal("rutting", year_mean[year] + at_rows, sigma, observed=y)
    return model


def _tridiagonal_log_det(diagonal: pt.TensorVariable, link: np.ndarray) -> pt.TensorVariable:
    pivots = pytensor.scan(
        lambda entry, square, before: entry - square / before,
        sequences=[diagonal[1:], pt.as_tensor(link**2)],
        outputs_info=diagonal[0],
        return_updates=False,
    )
    return pt.log(diagonal[0]) + pt.log(pivots).sum()
