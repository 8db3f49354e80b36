"""The marginal likelihood, by bridge sampling (Meng and Wong 1996)."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import optimize, special, stats

from spatialzoo.diagnostics.scores.predictive import some_draws
from spatialzoo.diagnostics.studies.coverage import effective_size
from spatialzoo.errors import InputError, warn
from spatialzoo.inference.approximations import Exact, PseudoData
from spatialzoo.inference.results.pairing import checked_posterior
from spatialzoo.inference.target import Target
from spatialzoo.precision import Symmetric
from spatialzoo.randomness import Seed, generator
from spatialzoo.recognition.recognise import require_structure
from spatialzoo.structure import Values

LARGEST_ERROR = 0.3


def marginal_likelihood(model: pm.Model, idata: xr.DataTree, *, random_seed: Seed = 0) -> pd.Series:
    """The log marginal likelihood, log p(y), by bridge sampling.

    The difference between two models' values is the log Bayes factor, which depends on their priors
    however much data there is. A Laplace fit gives its own value, with a warning if the
    approximation could not be corrected.

    Parameters
    ----------
    model : pymc.Model
        A latent Gaussian model whose priors are proper.
    idata : xarray.DataTree
        Its fit, with at least 100 draws.
    random_seed : int or numpy.random.Generator, default 0
        Fixes the draws from the proposal.

    Returns
    -------
    pandas.Series
        `log_marginal_likelihood`, and its Monte Carlo standard error `se`.

    References
    ----------
    .. [1] Meng, X.-L. and Wong, W. H. (1996). Simulating ratios of normalizing constants via a
       simple identity: a theoretical exploration. Statistica Sinica 6, 831-860.
    """
    structure, rng = require_structure(model), generator(random_seed)
    posterior = checked_posterior(structure, idata)
    if not structure.has_proper_priors:
        raise InputError(
            "With a flat prior there is no marginal likelihood, nor with pm.ICAR or pm.CAR, whose "
            "densities are not normalised. Use proper priors, and sz.GMRF for those two."
        )
    names = ["log_marginal_likelihood", "se"]
    if idata.attrs.get("approximate"):
        # The first release's error left out that of the approximation itself.
        whole = "laplace_corrected" in idata.attrs or Target(structure).is_gaussian
        error = idata.attrs.get("log_marginal_likelihood_se", np.nan) if whole else np.nan
        if not error < LARGEST_ERROR:
            size = "by an unknown amount" if np.isnan(error) else f"by {error:.2g} or more"
            warn(
                f"This marginal likelihood is a Laplace approximation, and may be wrong {size}. "
                'Fit with method="auto" for an exact one.'
            )
        return pd.Series([idata.attrs["log_marginal_likelihood"], error], names, float)
    draws, target = some_draws(structure, posterior, 1500), Target(structure)
    if len(draws) < 100:
        raise InputError(f"The fit has {len(draws)} draws. Take at least 100.")
    # The proposal is fitted to other draws than it is compared with, which avoids a bias.
    split = len(draws) // 3
    with np.errstate(all="ignore"):
        proposal = _Proposal(target, draws[:split], rng)
        at_posterior = np.array([proposal.ratio_at(values) for values in draws[split:]])
        at_proposal = np.array([proposal.ratio_at_new() for _ in at_posterior])
    estimate, error = bridge(at_posterior, np.where(np.isnan(at_proposal), -np.inf, at_proposal))
    if not error < LARGEST_ERROR:
        warn(
            f"The marginal likelihood's error is {error:.2g} or more. Take more draws, or "
            "compare the models by sz.compare."
        )
    return pd.Series([estimate, error], names)


def bridge(at_posterior: np.ndarray, at_proposal: np.ndarray) -> tuple[float, float]:
    """From as many log ratios of posterior to proposal under each: log p(y), and its error."""

    def shares(guess: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(guess - at_posterior), special.expit(at_proposal - guess)

    def imbalance(guess: float) -> float:
        return float(np.subtract(*shares(guess)).sum())

    both = np.r_[at_posterior, at_proposal[np.isfinite(at_proposal)]]
    estimate = optimize.brentq(imbalance, both.min() - 50, both.max() + 50)
    ours, theirs = shares(estimate)
    variance = ours.var() / ours.mean() ** 2 / min(effective_size(ours[None]), len(ours))
    return estimate, float(np.sqrt(variance + theirs.var() / theirs.mean() ** 2 / len(theirs)))


class _Proposal:
    """A Student t for θ, and given θ a Gaussian for the field: exact for a Gaussian response."""

    def __init__(self, target: Target, draws: list[Values], rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        thetas = np.array([target.structure.theta_of(values) for values in draws])
        self._student: Any = None
        self._approximation: Exact | PseudoData
        if target.dimension:
            self._student = stats.multivariate_t(thetas.mean(axis=0), np.cov(thetas.T), df=8)
        if target.is_gaussian:
            self._approximation = Exact(target)
        else:
            centre, u = thetas.mean(axis=0), np.mean([*map(target.coordinates, draws)], axis=0)
            self._approximation = PseudoData.at(target, target.conditional(centre), u).refitted(
                thetas
            )

    def ratio_at(self, values: Values) -> float:
        target = self._target
        theta = target.structure.theta_of(values)
        return self._ratio(theta, None if target.is_gaussian else target.coordinates(values))

    def ratio_at_new(self) -> float:
        theta = self._student.rvs(random_state=self._rng) if self._student else []
        return self._ratio(np.atleast_1d(theta), None)

    def _ratio(self, theta: np.ndarray, u: np.ndarray | None) -> float:
        target = self._target
        whitening = target.whitening(theta, self._approximation)
        if u is None:
            z = self._rng.standard_normal(target.rank) * (not target.is_gaussian)
            u, squares = whitening.latent(z), z @ z
        else:
            values = whitening.conditional.prior.values + whitening.terms.precision
            squares = Symmetric(target.pattern, values).quadratic(u - whitening.latent(0.0))
        ratio = whitening.log_density(u, whitening.conditional.eta(u)) + squares / 2
        return float(ratio - (self._student.logpdf(theta) if self._student else 0))
