"""A model so tiny that a grid gives its posterior: three times, and SciPy's own densities."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import spatialzoo as sz

RANGE, SD, DISPERSION = (np.log(3), 0.4), (np.log(0.7), 0.35), (np.log(1.2), 0.3)
BETA = 0.2, 0.8
TABLE = pd.DataFrame({"time": [0, 0, 1, 1, 2, 2, 2], "exposure": [1, 2, 3, 1, 2, 4, 1]})
Y = {  # made up
    "gaussian": [1.9, 0.7, -0.4, 0.1, -1.2, 0.3, np.nan],
    "poisson": [4, 7, 1, 0, 0, 3, np.nan],
    "negative_binomial": [4, 7, 1, 0, 0, 3, np.nan],
    "bernoulli": [1, 1, 0, 1, 0, 0, np.nan],
    "binomial": [1, 2, 1, 0, 0, 1, np.nan],
}
DISPERSIONS = {"gaussian": "sigma", "negative_binomial": "alpha"}


def tiny_model(family, table=None):
    priors = {"field_range": RANGE, "field_sd": SD}
    priors |= {DISPERSIONS[family]: DISPERSION} if family in DISPERSIONS else {}
    return sz.models.compose(
        "y ~ 1",
        TABLE.assign(y=Y[family]) if table is None else table,
        terms=[sz.priors.Series("time")],
        family=family,
        exposure=None if family in ("gaussian", "bernoulli") else "exposure",
        priors={name: pm.LogNormal.dist(*at) for name, at in priors.items()}
        | {"beta": pm.Normal.dist(*BETA)},
    )


def likelihood(family, y, eta, exposure, dispersion):
    rate = exposure * np.exp(eta)
    if family == "gaussian":
        return stats.norm.pdf(y, eta, dispersion)
    if family == "poisson":
        return stats.poisson.pmf(y, rate)
    if family == "negative_binomial":
        return stats.nbinom.pmf(y, dispersion, dispersion / (dispersion + rate))
    return stats.binom.pmf(y, exposure if family == "binomial" else 1, special.expit(eta))


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
AXIS = np.linspace(-7, 7, 71)


@cache
def prior_grid():
    """For each range and sd: their logs, and the prior mass of η on the grid."""
    eta = np.stack(np.meshgrid(AXIS, AXIS, AXIS, indexing="ij"), -1).reshape(-1, 3)
    lags = abs(np.subtract.outer(np.arange(3), np.arange(3)))
    logs, masses = [], []
    for i, j in np.ndindex(9, 9):
        logs.append([RANGE[0] + RANGE[1] * NODES[i], SD[0] + SD[1] * NODES[j]])
        kappa, sd = 2 / np.exp(logs[-1][0]), np.exp(logs[-1][1])
        covariance = sd**2 * np.exp(-kappa * lags) + BETA[1] ** 2
        density = stats.multivariate_normal(np.full(3, BETA[0]), covariance).pdf(eta)
        masses.append(WEIGHTS[i] * WEIGHTS[j] * density / density.sum())
    return eta, np.array(logs), np.array(masses)


@cache
def exact(family):
    """Posterior means by name, the log marginal likelihood, and each log p(yᵢ | y₋ᵢ)."""
    eta, logs, masses = prior_grid()
    log_dispersion = DISPERSION[0] + DISPERSION[1] * NODES
    place = np.rint((eta - AXIS[0]) / (AXIS[1] - AXIS[0])).astype(int)
    terms = [
        likelihood(family, y, AXIS[:, None], exposure, np.exp(log_dispersion))[place[:, time]]
        for y, (time, exposure) in zip(Y[family][:-1], TABLE.values, strict=False)
    ]
    joint, prior = np.prod(terms, axis=0) * WEIGHTS, masses.sum(axis=0)
    evidence, of_eta = prior @ joint.sum(axis=1), prior * joint.sum(axis=1)
    means = dict(zip(["field_range", "field_sd"], masses @ joint.sum(axis=1) @ logs, strict=True))
    if family in DISPERSIONS:
        means[DISPERSIONS[family]] = prior @ joint @ log_dispersion
    means |= {f"eta {k}": of_eta @ eta[:, k] for k in range(3)}
    means["square"] = of_eta @ (eta[:, 0] - eta[:, 2]) ** 2
    without = [np.prod(terms[:k] + terms[k + 1 :], axis=0) * WEIGHTS for k in range(len(terms))]
    loo = np.log(evidence / np.array([prior @ rest.sum(axis=1) for rest in without]))
    return {name: total / evidence for name, total in means.items()}, np.log(evidence), loo


def quantities(idata):
    """The draws whose means `exact` gives."""
    posterior = idata.posterior
    eta = posterior["beta"].values + posterior["field"].values
    names = {"field_range", "field_sd", "sigma", "alpha"} & set(posterior.data_vars)
    found = {name: np.log(posterior[name].values) for name in names}
    found |= {f"eta {k}": eta[..., k] for k in range(3)}
    return found | {"square": (eta[..., 0] - eta[..., 2]) ** 2}
