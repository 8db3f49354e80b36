"""Three of the problems in plain PyMC, for NUTS on field and hyperparameters together."""

from math import sqrt

import numpy as np
import pandas as pd
import problems
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial.distance import cdist

from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.precision import Symmetric


def rutting() -> pm.Model:
    """The same posterior in plain PyMC, with the same mesh and priors, and nothing n × n.

    The field is centred, since three readings for each node pin it down. PyMC has no fast
    determinant for the tridiagonal K²C + G, so it borrows ours.
    """
    composed = composed_of(problems.rutting())
    table = composed.recipe.data.dropna(subset="rutting")
    field, y = composed.fields[0], table["rutting"].to_numpy()
    nodes, aadt = field.mesh.positions, composed.recipe.data["aadt"]
    excess, span = field.covariates[:, 0] - aadt.min(), np.ptp(aadt)
    link = 1 / np.diff(nodes)
    mass = (np.r_[0, 1 / link] + np.r_[1 / link, 0]) / 2
    year, years = pd.factorize(table["year"], sort=True)
    left = np.searchsorted(nodes, table["position"], "right") - 1
    along = (table["position"].to_numpy() - nodes[left]) * link[left]
    left = left + len(nodes) * year
    priors = {each.name: each.prior.arguments for each in composed.parameters.free}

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
        beside = Symmetric.from_sparse(sparse.diags_array([-link, -link], offsets=[1, -1]))
        factor = (beside + Symmetric.diagonal(diagonal, len(nodes))).cholesky()
        log_det = factor.log_det() + pt.log(tau).sum()
        pm.Potential("matern", len(years) * log_det - (white**2 / mass).sum() / 2)
        at_rows = (1 - along) * x.ravel()[left] + along * x.ravel()[left + 1]
        pm.Normal("rutting", year_mean[year] + at_rows, sigma, observed=y)
    return model


def icar_scale(edges: pd.DataFrame, size: int) -> float:
    """The geometric mean of an ICAR's variances, for edges numbered from 1."""
    links = sparse.csc_array((np.ones(len(edges)), edges.to_numpy().T - 1), (size, size))
    pin = sparse.csc_array(([1.0], ([0], [0])), (size, size))
    pinned = splu((sparse.csgraph.laplacian(links + links.T) + pin).tocsc()).solve(np.eye(size))
    return np.exp(np.log(pinned.diagonal() - 2 * pinned.mean(axis=0) + pinned.mean()).mean())


def new_york() -> pm.Model:
    """Non-centred, as in Morris et al. (2019), but with the exact constraint of ZeroSumNormal."""
    table, edges = problems.new_york_data()
    edges, size = problems.numbered(edges, table["tract"]), len(table)
    a, b = edges.to_numpy().T - 1
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", 0, 5), pm.HalfNormal("field_sd", 1)
        mixing, iid = pm.Uniform("mixing"), pm.Normal("iid", shape=size)
        zero_sum = pm.distributions.transforms.ZeroSumTransform([-1])
        icar = pm.Flat("icar", shape=size, transform=zero_sum)
        pm.Potential("differences", -((icar[a] - icar[b]) ** 2).sum() / 2)
        spatial = pt.sqrt(mixing / icar_scale(edges, size)) * icar
        risk = pt.exp(beta + sd * (spatial + pt.sqrt(1 - mixing) * iid))
        pm.Poisson("injuries", table["people"].to_numpy() * risk, observed=table["injuries"])
    return model


def crashes() -> pm.Model:
    """A dense Gaussian process: non-centred, with u and v in one factor, and X made orthogonal."""
    composed, (table, covariates) = composed_of(problems.crashes()), problems.crash_data()
    site = pd.factorize(table["area"])[0]
    xy = table.drop_duplicates("area")[["x", "y"]].to_numpy()
    design = np.column_stack([np.ones(len(table)), table[covariates]])
    back = np.linalg.inv(np.linalg.qr(design)[1]) * sqrt(len(table))
    priors = {each.name: each.prior.arguments for each in composed.parameters.free}
    prior = composed.coefficients
    with pm.Model() as model:
        beta = pm.Deterministic("beta", back @ pm.Flat("turned", shape=len(back)))
        pm.Potential("beta_prior", -((prior.whitener @ (beta - prior.mean)) ** 2).sum() / 2)
        site_sd, sd = (pm.Exponential(x, scale=priors[x][0]) for x in ("site_sd", "field_sd"))
        range_ = pm.LogNormal("field_range", *priors["field_range"])
        covariance = sd**2 * pt.exp(-3 / range_ * cdist(xy, xy)) + site_sd**2 * np.eye(len(xy))
        effects = pt.linalg.cholesky(covariance) @ pm.Normal("white", shape=len(xy))
        mean = table["length"].to_numpy() * pt.exp(design @ beta + effects[site])
        pm.Poisson("crashes", mean, observed=table["crashes"])
    return model
