"""Gaussian approximations to the likelihood. Each depends on θ alone, never on a chain's past."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
from scipy.special import softmax

from spatialzoo.arraymath import Array
from spatialzoo.inference.bends import STRAIGHT, Bends
from spatialzoo.inference.target import Conditional, GaussianTerms, Target

ROUNDS = 2  # of averaging at one θ; a third hardly changes the result
POINTS_FOR_EACH_FEATURE = 3  # in the regression on θ
LINEAR_SPAN = 0.15  # the sd of θ over which one straight line serves
KNOTS = (  # for one to four pieces, as quantiles of the draws
    [0.0, 1.0],
    [0.0, 0.6, 1.0],
    [0.0, 0.4, 0.8, 1.0],
    [0.0, 0.35, 0.7, 0.92, 1.0],
)


def gaussian_terms(conditional: Conditional, linear: Array, weights: Array) -> GaussianTerms:
    """For exp(bx − ½ wx²) at each observation, where x is η less the offset."""
    projector = conditional.projector
    return GaussianTerms(projector.weigh(weights), projector.backward(linear), weights)


class Exact:
    """A Gaussian response needs no approximation. `seen` may mark the observations that count."""

    def __init__(self, target: Target, seen: np.ndarray | None = None) -> None:
        self._seen = np.ones(len(target.y)) if seen is None else 1.0 * seen
        self._even: Array = None  # AᵀA, where the design is fixed
        if not target.varies:
            with np.errstate(all="ignore"):
                self._even = target.conditional(target.structure.start).projector.weigh(self._seen)

    def terms(self, conditional: Conditional) -> GaussianTerms:
        likelihood = conditional.likelihood
        precision = likelihood.noise_sd() ** -2
        weights, residuals = precision * self._seen, likelihood.y - conditional.given.offset
        if self._even is None or getattr(precision, "ndim", 0) > 0:
            return gaussian_terms(conditional, weights * residuals, weights)
        return GaussianTerms(
            precision * self._even, conditional.projector.backward(weights * residuals), weights
        )


@dataclass(frozen=True)
class PseudoData:
    """Gaussian observations in place of the real ones: exp(g(η − η₀) − ½ w (η − η₀)²) for each.

    Where the data are weak, a wider field implies a lower intercept and other weights. So g and
    log w may move with θ, along broken lines with `knots` in each of its coordinates.
    """

    target: Target
    centre: np.ndarray  # η₀
    expansion: np.ndarray  # g, and then w on its free scale
    knots: np.ndarray | None = None
    drift: np.ndarray | None = None
    bends: Bends = STRAIGHT  # the coordinates of the knots

    @classmethod
    def at(cls, target: Target, conditional: Conditional, u: np.ndarray) -> Self:
        """Right on average at this θ, starting from the Taylor expansion about the mode u."""
        eta = conditional.eta(u)
        gradient, weights = conditional.likelihood.derivatives(eta)
        taylor = cls(target, eta, np.r_[gradient, target.curvature.to_free(weights)])
        averaged = taylor._averaged(conditional.theta)
        return replace(taylor, expansion=averaged) if np.isfinite(averaged).all() else taylor

    def coefficients(self, conditional: Conditional) -> tuple[Array, Array]:
        """As `gaussian_terms` takes them."""
        expansion, curvature = self.expansion, self.target.curvature
        if self.knots is not None:
            bent = self.bends.forward(conditional.theta)
            expansion = expansion + _features(bent, self.knots) @ self.drift
        gradient, weights = (
            expansion[: len(self.centre)],
            curvature.from_free(expansion[len(self.centre) :]),
        )
        return gradient + curvature.times(weights, self.centre - conditional.given.offset), weights

    def terms(self, conditional: Conditional) -> GaussianTerms:
        return gaussian_terms(conditional, *self.coefficients(conditional))

    def refitted(self, thetas: np.ndarray, bends: Bends = STRAIGHT) -> Self:
        """With a gradient and curvature that are right on average, wherever θ is among these draws.

        The averages are by quadrature. Averages over draws of the field would add an error for
        each observation, and in a large model their sum is worse than the Taylor expansion's.
        """
        dimension = self.target.dimension
        if not dimension:
            return self
        thetas = bends.forward(thetas)
        pieces = int(np.clip(thetas.std(axis=0).max() / LINEAR_SPAN, 1, len(KNOTS)))
        knots = np.quantile(thetas, KNOTS[pieces - 1], axis=0)
        if pieces == 1:  # a straight line can be trusted a little past the draws
            knots += np.outer([-1, 1], thetas.std(axis=0))
        chosen = _spread_out(thetas, knots, POINTS_FOR_EACH_FEATURE * (pieces * dimension + 1))
        found = np.array([self._averaged(theta) for theta in bends.backward(chosen)])
        possible = np.isfinite(found).all(axis=1)
        if possible.sum() <= pieces * dimension:
            return self
        found, features = found[possible], np.array([_features(x, knots) for x in chosen[possible]])
        centred = features - features.mean(axis=0)
        ridge = np.diag(1e-3 * (centred**2).sum(axis=0) + 1e-8)
        drift = np.linalg.solve(centred.T @ centred + ridge, centred.T @ found)
        level = found.mean(axis=0) - features.mean(axis=0) @ drift
        return replace(self, expansion=level, knots=knots, drift=drift, bends=bends)

    @np.errstate(all="ignore")
    def _averaged(self, theta: np.ndarray) -> np.ndarray:
        """The expansion at one θ; NaN where its density is zero.

        As in expectation propagation, each η's marginal is the Gaussian one, with its own
        approximation swapped for its own likelihood.
        """
        target, conditional, current = self.target, self.target.conditional(theta), self
        curvature, likelihood, offset = (
            target.curvature,
            conditional.likelihood,
            conditional.given.offset,
        )
        for _ in range(ROUNDS):
            linear, weights = current.coefficients(conditional)
            whitening = target.whiten(conditional, gaussian_terms(conditional, linear, weights))
            x = conditional.projector.forward(whitening.latent(0.0))
            x = x + curvature.offsets(whitening.covariances())
            eta = offset + x
            swapped = likelihood.kernel(eta) - curvature.summed(
                x * (linear - curvature.times(weights, x) / 2)
            )
            shares = softmax(swapped + curvature.log_weights[:, None], axis=0)
            gradient, weights, mean = (
                (curvature.repeated(shares, each) * each).sum(axis=0)
                for each in (*likelihood.derivatives(eta), eta)
            )
            gradient = gradient + curvature.times(curvature.positive(weights), mean - self.centre)
            current = PseudoData(target, self.centre, np.r_[gradient, curvature.to_free(weights)])
        return current.expansion


def _features(theta: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(theta, knots[:-1]), knots[1:]).ravel()


def _spread_out(thetas: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    """Some of the draws: those that best determine a regression, and others evenly spaced."""
    features = np.array([np.r_[1, _features(theta, knots)] for theta in thetas])
    pivots = scipy.linalg.qr(np.linalg.qr(features)[0].T, mode="r", pivoting=True)[1]
    pivots = pivots[: features.shape[1]]
    others = np.linspace(0, len(thetas) - 1, max(count - len(pivots), 0)).astype(int)
    return thetas[np.union1d(pivots, others)]
