"""Three published models in dense algebra, as a second opinion that uses none of our inference."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special, stats


def maximum(log_density, start):
    return optimize.minimize(
        lambda x: -log_density(x), start, options={"gtol": 1e-2, "eps": 1e-5}
    ).x


def spde_precision(mesh, range_, sd):
    kappa2, mass = 8 / range_**2, mesh.mass()
    operator = mesh.stiffness() + sparse.diags_array(kappa2 * mass)
    unscaled = operator @ sparse.diags_array(1 / mass) @ operator
    return unscaled.toarray() / (4 * np.pi * kappa2 * sd**2)


def walk_structure(times):
    """The precision of a random walk of first order, with steps of unit variance in unit time."""
    steps = np.diff(np.eye(len(times)), axis=0)
    return steps.T / np.diff(times) @ steps


def _log_det(factor):
    return 2 * np.log(factor[0].diagonal()).sum()


class Laplace(NamedTuple):
    log_evidence: float
    mean: np.ndarray  # of x
    factor: tuple  # of x's posterior precision
    eta: np.ndarray
    weights: np.ndarray


def laplace(design, precision, likelihood, eta, own_variance=0.0):
    """For η = design x + e, where x has that precision and e is independent with that variance.

    `likelihood` gives, for each η, the log density, its slope and minus its second derivative.
    """
    for _ in range(50):
        _, slope, weights = likelihood(eta)
        pseudo, pooled = eta + slope / weights, weights / (1 + own_variance * weights)
        factor = linalg.cho_factor(precision + (design.T @ design.multiply(pooled[:, None])))
        mean = linalg.cho_solve(factor, design.T @ (pooled * pseudo))
        residual = pooled * (pseudo - design @ mean)
        before, eta = eta, design @ mean + own_variance * residual
        if np.abs(eta - before).max() < 1e-7:
            break
    else:
        raise RuntimeError("Newton's method did not converge.")
    penalty = mean @ precision @ mean + own_variance * residual @ residual
    volume = _log_det(factor) - _log_det(linalg.cho_factor(precision))
    volume += np.log1p(own_variance * weights).sum()
    return Laplace(likelihood(eta)[0].sum() - (penalty + volume) / 2, mean, factor, eta, weights)


def poisson_dic(y, expected, blocks, interaction, rates):
    """pD and DIC, with the precisions Gamma(1, rates) and at their posterior mode.

    A block is a design, and the covariances whose scaled sum is that of its effects. With none,
    the effects are coefficients. An `interaction` gives each row an independent effect too.
    """
    design = sparse.csr_array(np.hstack([columns for columns, _ in blocks]))
    eta = np.log((y + 0.5) / expected)

    def likelihood(eta):
        mean = expected * np.exp(eta)
        return stats.poisson.logpmf(y, mean), y - mean, mean

    def fit(log_precisions):
        nonlocal eta
        variances = iter(np.exp(-log_precisions))
        covariances = [
            sum(next(variances) * x for x in parts) if parts else 1000 * np.eye(columns.shape[1])
            for columns, parts in blocks
        ]
        precision, own = linalg.block_diag(*map(linalg.inv, covariances)), next(variances, 0.0)
        found = laplace(design, precision, likelihood, eta, own)
        eta = found.eta
        return found, own

    def log_posterior(x):
        return fit(x)[0].log_evidence + (x - rates * np.exp(x)).sum()

    found, own = fit(maximum(log_posterior, np.full(len(rates), 6.0)))
    rows, kept = design.toarray(), 1 / (1 + own * found.weights)
    variance = (rows * linalg.cho_solve(found.factor, rows.T).T).sum(axis=1) * kept**2 + own * kept
    effective = 2 * found.weights @ np.expm1(variance / 2)
    return effective, -2 * likelihood(found.eta)[0].sum() + 2 * effective


class ParanaRain:
    """θ is the log of the range, the field's sd, the walk's sd and the gamma's shape."""

    def __init__(self, table, mesh):
        distances, group = np.unique(table["sea_group_km"], return_inverse=True)
        structure = walk_structure(distances)
        scale = np.exp(np.log(np.linalg.pinv(structure, hermitian=True).diagonal()).mean())
        basis = linalg.null_space(np.ones((1, len(distances))))  # so that the walk sums to zero
        self.walk, self.mesh, self.y = (
            scale * basis.T @ structure @ basis,
            mesh,
            table["rain"].values,
        )
        field = mesh.projector(table[["lon", "lat"]].to_numpy())
        self.design = sparse.hstack([np.ones((len(table), 1)), basis[group], field], "csr")
        self.eta = np.log(self.y)

    def __call__(self, theta):
        """The log posterior of θ, and the intercept's mean and variance given θ."""
        range_, sd, walk_sd, shape = np.exp(theta)

        def likelihood(eta):
            ratio = shape * self.y * np.exp(-eta)
            terms = shape * np.log(ratio) - ratio - np.log(self.y) - special.gammaln(shape)
            return terms, ratio - shape, ratio

        field = spde_precision(self.mesh, range_, sd)
        precision = linalg.block_diag(1e-3, self.walk / walk_sd**2, field)
        found = laplace(self.design, precision, likelihood, self.eta)
        self.eta = found.eta
        prior = np.log(sd * walk_sd * shape**2 / range_) - 0.2 * shape
        prior -= np.log(2) * (1 / range_ + sd + walk_sd)
        variance = linalg.cho_solve(found.factor, np.eye(len(precision))[0])[0]
        return found.log_evidence + prior, found.mean[0], variance


def autoregression_evidence(y, design, covariance, rho, noise_variance):
    """By a Kalman filter, for stations whose field is a stationary AR(1) with that covariance.

    `y` has a row for each day, with NaN for no reading. The coefficients have flat priors.
    """
    columns = np.concatenate([design, y[..., None]], axis=-1)
    mean, variance = np.zeros(columns.shape[1:]), covariance
    products, log_det = 0.0, 0.0
    for day, seen in zip(columns, np.isfinite(y), strict=True):
        noise = noise_variance * np.eye(seen.sum())
        root = np.linalg.cholesky(variance[np.ix_(seen, seen)] + noise)
        white, gain = (np.linalg.solve(root, x[seen]) for x in (day - mean, variance))
        products, log_det = products + white.T @ white, log_det + np.log(root.diagonal()).sum()
        mean = rho * (mean + gain.T @ white)
        variance = rho**2 * (variance - gain.T @ gain) + (1 - rho**2) * covariance
    *coefficients, residual = np.linalg.cholesky(products).diagonal()
    return -log_det - np.log(coefficients).sum() - residual**2 / 2
