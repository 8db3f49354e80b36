"""A proposal fitted to the values of the log density at the points that the chains have tried.

Each θ that a chain tries, accepted or not, says how much the log posterior differs between two
points: exactly for a Gaussian response, and else with some noise from z. A regression on a few
hundred such differences finds its shape in a dozen dimensions, for which the moments of the draws
would need thousands.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from spatialzoo.inference.proposal import POWERS, Component, Proposal, Warp

POINTS_FOR_EACH_TERM, MOST_POINTS = 1.8, 800
SHARES = 0.3, 0.6, 0.85  # of the mixture that the surface may take


class Trial(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    rise: float  # of the log density


def trials_needed(dimension: int) -> float:
    return POINTS_FOR_EACH_TERM * dimension * (dimension + 5) / 2 + 10


def with_surface(proposal: Proposal, trials: Sequence[Trial]) -> Proposal:
    """Mix in a warped Gaussian fitted to these trials. Its share is the one that fits them best."""
    mode, bends = proposal.modes[0], proposal.bends
    dimension = len(mode.theta)
    near = [each for each in trials if abs(each.rise) < dimension + 8][-MOST_POINTS:]
    if len(proposal.modes) > 1 or len(near) < trials_needed(dimension):
        return proposal
    starts, ends, rises = map(np.array, zip(*near, strict=True))
    ratios = rises - proposal.log_density(ends) + proposal.log_density(starts)
    weights = np.exp(np.clip(ratios - np.median(ratios), -6, 0) / 3)
    centre, pairs = bends.forward(mode.theta), np.triu_indices(dimension)
    scale = np.sqrt(bends.covariance(mode.theta, mode.covariance).diagonal())
    points = np.array([starts, ends])

    def regress(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, slopes = Warp(centre, scale, powers, bends).forward(points)
        before, after = np.concatenate([x[..., pairs[0]] * x[..., pairs[1]], x], axis=-1)
        design = (after - before) * weights[:, None]
        wanted = (rises - (slopes[1] - slopes[0]).sum(axis=1)) * weights
        fitted = np.linalg.solve(
            design.T @ design + 1e-8 * np.eye(design.shape[1]), design.T @ wanted
        )
        return fitted, wanted - design @ fitted

    powers = least_squares(lambda p: regress(p)[1], np.ones(dimension), bounds=POWERS, max_nfev=8).x
    fitted = regress(powers)[0]
    half = np.zeros((dimension, dimension))
    half[pairs] = -fitted[: len(pairs[0])]
    if np.linalg.eigvalsh(half + half.T).min() < 0.02:
        return proposal
    covariance = np.linalg.inv(half + half.T)
    mean = covariance @ fitted[len(pairs[0]) :]
    warp = Warp(centre, scale, powers, bends)
    surface = partial(Component, mean=mean, covariance=covariance, degrees=10.0 + 3 * dimension)
    mixtures = [proposal.mixed_with(surface(share, warp=warp)) for share in SHARES]

    def misfit(each: Proposal) -> float:
        return weights @ np.abs(rises - each.log_density(ends) + each.log_density(starts))

    return min([proposal, *mixtures], key=misfit)
