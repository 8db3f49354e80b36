"""A proposal fitted to the values of a log density, for when those are known exactly.

With a Gaussian response, each θ that a chain tries, accepted or not, gives the exact log posterior
there. A regression on a few hundred such values finds its shape in a dozen dimensions, for which
the moments of the draws would need thousands.
"""

import numpy as np
from scipy.optimize import least_squares

from spatialzoo.inference.proposal import POWERS, Component, Proposal, Warp

POINTS_FOR_EACH_TERM, MOST_POINTS = 1.8, 800


def with_surface(proposal: Proposal, points: np.ndarray, log_densities: np.ndarray) -> Proposal:
    """Mix in a warped Gaussian fitted to these values. The better it fits, the more it counts."""
    dimension, mode = points.shape[1], proposal.modes[0]
    terms = (dimension + 1) * (dimension + 4) / 2
    near = log_densities > log_densities.max() - 2 * dimension - 8
    points, log_densities = points[near][-MOST_POINTS:], log_densities[near][-MOST_POINTS:]
    if len(proposal.modes) > 1 or len(points) < POINTS_FOR_EACH_TERM * terms:
        return proposal
    ratios = log_densities - proposal.log_density(points)
    weights = np.exp(np.clip(ratios - np.median(ratios), -6, 0) / 3)
    scale, pairs = np.sqrt(mode.covariance.diagonal()), np.triu_indices(dimension)

    def regress(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, slopes = Warp(mode.theta, scale, powers).forward(points)
        design = np.column_stack([x[:, pairs[0]] * x[:, pairs[1]], x, np.ones(len(x))])
        design, wanted = design * weights[:, None], (log_densities - slopes.sum(axis=1)) * weights
        fitted = np.linalg.solve(
            design.T @ design + 1e-8 * np.eye(design.shape[1]), design.T @ wanted
        )
        return fitted, wanted - design @ fitted

    powers = least_squares(lambda p: regress(p)[1], np.ones(dimension), bounds=POWERS, max_nfev=8).x
    fitted, residuals = regress(powers)
    half = np.zeros((dimension, dimension))
    half[pairs] = -fitted[: len(pairs[0])]
    misfit = np.sqrt(residuals @ residuals / (weights @ weights) / (1 - terms / len(points)))
    share = float(np.interp(misfit, [0.6, 1.5], [0.8, 0.0]))
    if share == 0 or np.linalg.eigvalsh(half + half.T).min() < 0.02:
        return proposal
    covariance = np.linalg.inv(half + half.T)
    mean = covariance @ fitted[len(pairs[0]) : -1]
    warp = Warp(mode.theta, scale, powers)
    return proposal.mixed_with(Component(share, mean, covariance, 10.0 + 3 * dimension, warp))
