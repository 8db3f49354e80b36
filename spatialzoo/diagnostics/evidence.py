"""The marginal likelihood, by bridge sampling (Meng and Wong 1996)."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import optimize, special, stats

from spatialzoo.diagnostics.coverage import effective_size
from spatialzoo.diagnostics.predictive import some_draws
from spatialzoo.diagnostics.refits import refittable
from spatialzoo.errors import InputError, warn
from spatialzoo.inference.pairing import checked_posterior
from spatialzoo.inference.simulate import require_proper_priors
from spatialzoo.inference.stand_ins import Exact, PseudoData
from spatialzoo.inference.target import Target
from spatialzoo.precision import Symmetric
from spatialzoo.priors.parameters import Values
from spatialzoo.randomness import generator

LARGEST_ERROR = 0.3


def marginal_likelihood(model: pm.Model, idata: xr.DataTree, *, random_seed: Any = 0) -> pd.Series:
    """`log_marginal_likelihood`, log p(y), and its Monte Carlo standard error `se`.

    The difference between two models' values is the log Bayes factor, which depends on their
    priors however much data there is. A Laplace fit gives its own value, with a warning if the
    approximation could not be corrected.
    """
    latent, rng = refittable(model), generator(random_seed)
    posterior = checked_posterior(latent, idata)
    require_proper_priors(latent)
    names = ["log_marginal_likelihood", "se"]
    if idata.attrs.get("approximate"):
        # The first release's error left out that of the approximation itself.
        whole = "laplace_corrected" in idata.attrs or Target(latent).is_gaussian
        error = idata.attrs.get("log_marginal_likelihood_se", np.nan) if whole else np.nan
        if not error < LARGEST_ERROR:
            size = "by an unknown amount" if np.isnan(error) else f"by {error:.2g} or more"
            warn(
                f"This marginal likelihood is a Laplace approximation, and may be wrong {size}. "
                'Fit with method="auto" for an exact one.'
            )
        return pd.Series([idata.attrs["log_marginal_likelihood"], error], names, float)
    draws, target = some_draws(latent, posterior, 1500), Target(latent)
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
        thetas = np.array([target.latent.parameters.to_free(values) for values in draws])
        self._student: Any = None
        self._stand_in: Exact | PseudoData
        if target.dimension:
            self._student = stats.multivariate_t(thetas.mean(axis=0), np.cov(thetas.T), df=8)
        if target.is_gaussian:
            self._stand_in = Exact(target)
        else:
            centre, u = thetas.mean(axis=0), np.mean([*map(target.coordinates, draws)], axis=0)
            self._stand_in = PseudoData.at(target, target.hyper(centre), u).refitted(thetas)

    def ratio_at(self, values: Values) -> float:
        target = self._target
        theta = target.latent.parameters.to_free(values)
        return self._ratio(theta, None if target.is_gaussian else target.coordinates(values))

    def ratio_at_new(self) -> float:
        theta = self._student.rvs(random_state=self._rng) if self._student else []
        return self._ratio(np.atleast_1d(theta), None)

    def _ratio(self, theta: np.ndarray, u: np.ndarray | None) -> float:
        target = self._target
        hyper = target.hyper(theta)
        added, pull = self._stand_in.terms(hyper)
        whitening = target.whiten(hyper, added, pull)
        if u is None:
            z = self._rng.standard_normal(target.size) * (not target.is_gaussian)
            u, squares = whitening.latent(z), z @ z
        else:
            precision = Symmetric(target.pattern, hyper.prior.values + added)
            squares = precision.quadratic(u - whitening.latent(0.0))
        ratio = target.log_density(whitening, u, target.eta(u)) + squares / 2
        return float(ratio - (self._student.logpdf(theta) if self._student else 0))
