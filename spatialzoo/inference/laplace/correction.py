"""Corrects Laplace's marginal likelihood by importance sampling, or else estimates its error."""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialzoo.inference.modes import Fit, Mode, Profile
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner

POINTS, DRAWS_AT_A_POINT, PILOT_DRAWS = 32, 32, 32
HOPELESS = 2.5  # an sd of the log weights at which a few of the draws would have all the weight
FEWEST_EFFECTIVE_DRAWS = 100
LEAST_ERROR = 1.0  # stated for an approximation that is too poor to correct


class Correction(NamedTuple):
    shift: float
    error: float
    corrected: bool


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many of the points' numbers, in order, by systematic resampling."""
    levels = (np.arange(count) + rng.random()) / count
    return np.searchsorted(weights.cumsum() / weights.sum(), levels)


def correction(
    target: Target,
    mode: Mode,
    points: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    runner: Runner,
) -> Correction:
    """To the log marginal likelihood, given the points θ over which it was integrated."""

    def at(theta: np.ndarray, stream: np.random.Generator) -> Generator[None, None, np.ndarray]:
        yield
        fit = at_mode if len(points) == 1 else Profile(target, mode.u).fit(theta)
        return _log_ratios(target, fit, DRAWS_AT_A_POINT, stream)

    with np.errstate(all="ignore"):
        at_mode = Profile(target, mode.u).fit(mode.theta)
        if _log_ratios(target, at_mode, PILOT_DRAWS, rng).std() < HOPELESS:
            pairs = zip(points[resampled(weights, POINTS, rng)], rng.spawn(POINTS), strict=True)
            ratios = np.array(runner.run([partial(at, *pair) for pair in pairs], "Correcting"))
            shares = special.softmax(ratios)
            if 1 / (shares**2).sum() > FEWEST_EFFECTIVE_DRAWS:
                error = shares.sum(axis=1).std(ddof=1) * np.sqrt(POINTS)
                return Correction(special.logsumexp(ratios) - np.log(ratios.size), error, True)
        return Correction(0.0, np.fmax(abs(_one_at_a_time(target, at_mode)), LEAST_ERROR), False)


def _log_ratios(target: Target, fit: Fit, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of the true density of the latent values to the Gaussian one, at draws from the latter."""
    ratios = []
    for z in rng.standard_normal((count, target.rank)):
        u = fit.u + fit.whitening.factor.solve_upper(z)
        ratios.append(fit.whitening.log_density(u, fit.whitening.conditional.eta(u)) + z @ z / 2)
    return np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf) - fit.log_density


def _one_at_a_time(target: Target, fit: Fit) -> float:
    """The sum of the corrections for each observation alone; exact if their η are independent."""
    curvature, likelihood = target.curvature, fit.whitening.conditional.likelihood
    eta, steps = (
        fit.whitening.conditional.eta(fit.u),
        curvature.offsets(fit.whitening.covariances()),
    )
    gradient, weights = likelihood.derivatives(eta)
    quadratic = curvature.summed(steps * (gradient - curvature.times(weights, steps) / 2))
    remainder = likelihood.kernel(eta + steps) - likelihood.kernel(eta) - quadratic
    return float(special.logsumexp(remainder + curvature.log_weights[:, None], axis=0).sum())
