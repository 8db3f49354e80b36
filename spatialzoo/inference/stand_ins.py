"""Gaussian stand-ins for the likelihood. Each depends on θ alone, never on a chain's past."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.special import softmax

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.inference.target import Hyper, Target
from spatialzoo.precision.pattern import LinearMap

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
LOG_WEIGHTS, TINY = np.log(_WEIGHTS), 1e-300
ROUNDS, POINTS_FOR_EACH_FEATURE = 2, 3
STRAIGHT = 0.15  # the sd of θ over which one straight line serves
KNOTS = (
    [0.0, 1.0],
    [0.0, 0.6, 1.0],
    [0.0, 0.4, 0.8, 1.0],
    [0.0, 0.35, 0.7, 0.92, 1.0],
)  # as quantiles of the draws


class Exact:
    """A Gaussian response needs no approximation: each response's part scales with 1/sigma²."""

    def __init__(self, target: Target) -> None:
        observations = target.observations
        of_response = LinearMap.scatter(target.latent.y.shape[1], observations.response).T.matrix
        residuals = sparse.diags_array(observations.y - target.offset) @ of_response
        self._added = LinearMap((target.weigh.matrix @ of_response).tocsc())
        self._pull = LinearMap((target.projector.T.matrix @ residuals).tocsc())

    def terms(self, hyper: Hyper) -> tuple[Array, Array]:
        precisions = am.concatenate([hyper.values["sigma"]]) ** -2
        return self._added @ precisions, self._pull @ precisions


@dataclass(frozen=True)
class PseudoData:
    """Gaussian observations in place of the real ones: exp(c(η − η₀) − ½ w (η − η₀)²) for each.

    Where the data are weak, a wider field implies a lower intercept and other weights. So c and
    log w may move with θ, along broken lines with `knots` in each of its coordinates.
    """

    target: Target
    centre: np.ndarray  # η₀, less the offset
    sites: np.ndarray  # c and log w
    knots: np.ndarray | None = None
    drift: np.ndarray | None = None

    @classmethod
    def at(cls, target: Target, hyper: Hyper, u: np.ndarray) -> Self:
        """Right on average at this θ, starting from the Taylor expansion about the mode u."""
        eta = target.eta(u)
        slope, weights = target.slope_and_weight(eta, hyper.dispersion)
        taylor = cls(target, eta - target.offset, np.array([slope, np.log(weights + TINY)]))
        sites = taylor._averaged(hyper.theta)
        return replace(taylor, sites=sites) if np.isfinite(sites).all() else taylor

    def pulls_and_weights(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each observation, b and w in exp(bx − ½ wx²), where x is η less the offset."""
        sites = self.sites
        if self.knots is not None:
            sites = sites + (_features(theta, self.knots) @ self.drift).reshape(2, -1)
        weights = np.exp(sites[1])
        return sites[0] + weights * self.centre, weights

    def terms(self, hyper: Hyper) -> tuple[Array, Array]:
        pulls, weights = self.pulls_and_weights(hyper.theta)
        return self.target.weigh @ weights, self.target.projector.T @ pulls

    def refitted(self, thetas: np.ndarray) -> Self:
        """With a slope and curvature that are right on average, wherever θ is among these draws.

        The averages are by quadrature. Averages over draws of the field would add an error for
        each observation, and in a large model their sum is worse than the Taylor expansion's.
        """
        dimension = self.target.dimension
        if not dimension:
            return self
        pieces = int(np.clip(thetas.std(axis=0).max() / STRAIGHT, 1, len(KNOTS)))
        knots = np.quantile(thetas, KNOTS[pieces - 1], axis=0)
        if pieces == 1:  # a straight line can be trusted a little past the draws
            knots += np.outer([-1, 1], thetas.std(axis=0))
        chosen = _spread_out(thetas, knots, POINTS_FOR_EACH_FEATURE * (pieces * dimension + 1))
        sites = np.array([self._averaged(theta).ravel() for theta in chosen])
        possible = np.isfinite(sites).all(axis=1)
        if possible.sum() <= pieces * dimension:
            return self
        sites, features = sites[possible], np.array([_features(x, knots) for x in chosen[possible]])
        centred = features - features.mean(axis=0)
        ridge = np.diag(1e-3 * (centred**2).sum(axis=0) + 1e-8)
        drift = np.linalg.solve(centred.T @ centred + ridge, centred.T @ sites)
        level = sites.mean(axis=0) - features.mean(axis=0) @ drift
        return replace(self, sites=level.reshape(2, -1), knots=knots, drift=drift)

    @np.errstate(all="ignore")
    def _averaged(self, theta: np.ndarray) -> np.ndarray:
        """The sites at one θ; NaN where its density is zero.

        As in expectation propagation, each η's marginal is the Gaussian one, with its own
        stand-in swapped for its own likelihood.
        """
        target, hyper, fixed = self.target, self.target.hyper(theta), self
        for _ in range(ROUNDS):
            pulls, weights = fixed.pulls_and_weights(theta)
            whitening = target.whiten(hyper, *fixed.terms(hyper))
            mean = target.projector @ whitening.latent(0.0)
            variances = target.variances(whitening.factor.selected_inverse())
            x = mean + np.sqrt(variances.clip(0)) * NODES[:, None]
            eta = target.offset + x
            heights = target.kernel(eta, hyper.dispersion) - x * (pulls - weights * x / 2)
            chances = softmax(heights + LOG_WEIGHTS[:, None], axis=0)
            slope, weight = target.slope_and_weight(eta, hyper.dispersion)
            slope, weight, mean = ((chances * each).sum(axis=0) for each in (slope, weight, x))
            sites = np.array([slope + weight * (mean - self.centre), np.log(weight + TINY)])
            fixed = PseudoData(target, self.centre, sites)
        return fixed.sites


def _features(theta: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(theta, knots[:-1]), knots[1:]).ravel()


def _spread_out(thetas: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    """Some of the draws: those that best determine a regression, and others evenly spaced."""
    features = np.array([np.r_[1, _features(theta, knots)] for theta in thetas])
    pivots = scipy.linalg.qr(np.linalg.qr(features)[0].T, mode="r", pivoting=True)[1]
    pivots = pivots[: features.shape[1]]
    others = np.linspace(0, len(thetas) - 1, max(count - len(pivots), 0)).astype(int)
    return thetas[np.union1d(pivots, others)]
