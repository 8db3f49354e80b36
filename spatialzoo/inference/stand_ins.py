"""Gaussian stand-ins for the likelihood. Each depends on θ alone, never on a chain's past."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.inference.target import Hyper, Target
from spatialzoo.precision import Symmetric
from spatialzoo.precision.pattern import LinearMap

DRAWS_FOR_EACH_FEATURE = 15  # with fewer, a regression adds more noise than it removes
KNOTS = ([0.0, 1.0], [0.0, 0.6, 1.0], [0.0, 0.4, 0.8, 1.0])  # as quantiles of the draws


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
    """Gaussian observations of fixed weights in place of the real ones.

    Where the data are weak, a wider field implies a lower intercept, which fixed pseudo-data would
    miss. So b may move with θ, along broken lines with `knots` in each of its coordinates.
    """

    weights: np.ndarray
    added: np.ndarray
    pull: np.ndarray
    knots: np.ndarray | None = None
    drift: np.ndarray | None = None

    @classmethod
    def at(cls, target: Target, hyper: Hyper, u: np.ndarray) -> Self:
        """The likelihood's Taylor expansion about u."""
        eta = target.eta(u)
        slope, weights = target.slope_and_weight(eta, hyper.dispersion)
        pull = target.projector.T @ (slope + weights * (eta - target.offset))
        return cls(weights, target.weigh @ weights, pull)

    @classmethod
    def fitted(cls, target: Target, thetas: np.ndarray, latents: np.ndarray) -> Self:
        """The expansion whose slope and curvature are right on average over these draws."""
        latent, weights, slopes = target.latent, np.zeros(len(target.offset)), []
        for theta, u in zip(thetas, latents, strict=True):
            values = latent.parameters.from_free(theta)[0] if latent.family.dispersion else {}
            dispersion = latent.dispersion(values, target.observations.response)
            slope, weight = target.slope_and_weight(target.eta(u), dispersion)
            weights += weight / len(thetas)
            slopes.append(target.projector.T @ slope)
        added = target.weigh @ weights
        curvature = Symmetric(target.pattern, added)
        pulls = np.array([slope + curvature @ u for slope, u in zip(slopes, latents, strict=True)])
        pieces = min(3, len(thetas) // (DRAWS_FOR_EACH_FEATURE * max(target.dimension, 1)))
        if not pieces or not target.dimension:
            return cls(weights, added, pulls.mean(axis=0))
        knots = np.quantile(thetas, KNOTS[pieces - 1], axis=0)
        features = np.array([_features(theta, knots) for theta in thetas])
        centred = features - features.mean(axis=0)
        ridge = np.diag(0.01 * (centred**2).sum(axis=0) + 1e-3)
        drift = np.linalg.solve(centred.T @ centred + ridge, centred.T @ pulls)
        return cls(weights, added, pulls.mean(axis=0) - features.mean(axis=0) @ drift, knots, drift)

    def terms(self, hyper: Hyper) -> tuple[Array, Array]:
        if self.knots is None:
            return self.added, self.pull
        return self.added, self.pull + _features(hyper.theta, self.knots) @ self.drift


def _features(theta: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(theta, knots[:-1]), knots[1:]).ravel()
