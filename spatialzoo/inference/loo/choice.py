"""Which observations' terms to integrate: all that need it, and as many more as come cheap."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialzoo.inference.loo.quadrature import densities_in_an_integral
from spatialzoo.inference.modes import Fit
from spatialzoo.inference.target import Target

SAFE_K = 0.35  # a Pareto k up to which the plain likelihood serves, with room for its error
TAIL = 2.0, 3.2  # the sds between which some thousands of draws would estimate it
LEAST_LEVERAGE = 0.05  # of an observation along its line; with less, integrating changes little
LEAST_VARIANCE = 0.15  # as a share of the line's, for a vector to be worth moving past others
BUDGET = 0.2  # for finding the terms of one draw, as a share of the work of making it
SPARE = 0.15  # the share up to which terms are integrated that may not need it
SECONDS_FOR_EACH_DENSITY = 1e-8  # as `Target.cost` reckons them


class Choice(NamedTuple):
    rows: np.ndarray
    moving: list[np.ndarray]  # for each vector, whether each of those rows' lines moves it
    share: float  # their work, as for `BUDGET`


def choose(
    target: Target, fit: Fit, lines: Sequence[tuple[sparse.csr_array, np.ndarray]], seconds: float
) -> Choice:
    """For each vector, `lines` has how far each line shifts each η, and its prior curvature.

    A draw takes about so many `seconds` to make.
    """
    if not lines:
        return Choice(np.empty(0, int), [], 0.0)
    curvature, conditional = target.curvature, fit.whitening.conditional
    gradient, weights = conditional.likelihood.derivatives(conditional.eta(fit.u))
    weights = curvature.summed(np.abs(curvature.times(weights, np.ones_like(gradient))))
    variances, neighbours = np.zeros((2, len(lines), len(weights)))
    for k, (shifts, prior) in enumerate(lines):
        squares = sparse.csr_array(shifts).power(2)
        own = squares.diagonal()
        # Of each η along its line, given the prior and the other observations.
        variances[k] = own / (prior + (squares @ weights - own * weights).clip(0))
        neighbours[k] = np.diff(squares.indptr) - (own > 0)
    total = variances.sum(axis=0)
    moving = (variances >= LEAST_VARIANCE * total) | (neighbours == 0)
    neighbours = (neighbours * moving).max(axis=0)
    densities = (1 + 2 * neighbours) * densities_in_an_integral(conditional.likelihood)
    shares = SECONDS_FOR_EACH_DENSITY * densities / seconds

    k = np.nan_to_num(_tail_index(target, fit), nan=np.inf)
    helped = np.flatnonzero((weights + curvature.summed(gradient**2)) * total > LEAST_LEVERAGE)
    helped = helped[np.argsort(-k[helped], kind="stable")]
    rows = np.sort(helped[(k[helped] > SAFE_K) | (shares[helped].cumsum() < SPARE)])
    return Choice(rows, list(moving[:, rows]), shares[rows].sum())


def _tail_index(target: Target, fit: Fit) -> np.ndarray:
    """The Pareto k that each plain term's importance weights would have, under this Gaussian."""
    curvature, conditional = target.curvature, fit.whitening.conditional
    radii = np.linalg.norm(curvature.nodes.reshape(len(curvature.nodes), -1), axis=1)
    outermost = radii > 0.7 * radii.max()
    steps = curvature.offsets(fit.whitening.covariances())[outermost] / radii[outermost, None]
    eta, (near, far) = conditional.eta(fit.u), TAIL
    fall = conditional.likelihood.kernel(eta + near * steps)
    fall = fall - conditional.likelihood.kernel(eta + far * steps)
    return fall.max(axis=0) / ((far**2 - near**2) / 2)
