"""A distribution close to the posterior of θ, from which to propose or to importance-sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from spatialzoo.inference.bends import STRAIGHT, Bends
from spatialzoo.inference.modes import Mode

POWERS = 0.2, 1.8  # the strongest warps
SAFETY = 0.06  # the share kept for the modes as first found, whatever the draws have shown
WIDE = 0.25  # the sd of a coordinate that may have a long tail
TAIL_REACH, TAIL_SHARE = 2.5, 0.025  # the sd and the share of the component for each such tail


def _log_sum_exp(terms: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(terms, axis=0)


@dataclass(frozen=True)
class Warp:
    """Standardises each coordinate, and removes its skew by the transform of Yeo and Johnson."""

    centre: Any = 0.0
    scale: Any = 1.0
    power: Any = 1.0
    bends: Bends = STRAIGHT  # which come first

    def forward(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The warped points, and the log of each coordinate's derivative."""
        x = (self.bends.forward(theta) - self.centre) / self.scale
        power, size = np.where(x >= 0, self.power, 2 - self.power), np.log1p(np.abs(x))
        return np.sign(x) * np.expm1(power * size) / power, (power - 1) * size - np.log(self.scale)

    def backward(self, warped: np.ndarray) -> np.ndarray:
        power = np.where(warped >= 0, self.power, 2 - self.power)
        x = np.sign(warped) * np.expm1(np.log1p(power * np.abs(warped)) / power)
        return self.bends.backward(self.centre + self.scale * x)

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, effective_size: float, bends: Bends
    ) -> Self:
        points = bends.forward(points)
        centre = weights @ points
        scale = np.sqrt(weights @ (points - centre) ** 2) + 1e-8
        powers = np.linspace(*POWERS, 17)
        warped, slopes = cls(centre, scale, powers[:, None, None]).forward(points)
        variances = weights @ warped**2 - (weights @ warped) ** 2 + 1e-8
        # The penalty keeps a coordinate straight unless its draws clearly say otherwise.
        scores = (
            effective_size * (weights @ slopes - np.log(variances) / 2)
            - 8 * (powers[:, None] - 1) ** 2
        )
        return cls(centre, scale, powers[scores.argmax(axis=0)], bends)


@dataclass(frozen=True)
class Component:
    """A Student-t distribution in warped coordinates, with its share of a mixture."""

    share: float
    mean: np.ndarray
    covariance: np.ndarray
    degrees: float
    warp: Warp = Warp()

    @cached_property
    def _roots(self) -> tuple[np.ndarray, np.ndarray, float]:
        root, half, nu = np.linalg.cholesky(self.covariance), len(self.mean) / 2, self.degrees
        constant = special.gammaln(nu / 2 + half) - special.gammaln(nu / 2)
        constant += np.log(self.share) - half * np.log(nu * np.pi) - np.log(root.diagonal()).sum()
        return root, np.linalg.inv(root), constant

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        (warped, slopes), (_, inverse, constant) = self.warp.forward(theta), self._roots
        distance = (((warped - self.mean) @ inverse.T) ** 2).sum(axis=-1)
        tail = (self.degrees + len(self.mean)) / 2 * np.log1p(distance / self.degrees)
        return constant - tail + slopes.sum(axis=-1)

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        squares = special.chdtri(self.degrees, uniform[:, :1]) / self.degrees
        noise = special.ndtri(uniform[:, 1:]) / np.sqrt(squares)
        return self.warp.backward(self.mean + noise @ self._roots[0].T)


@dataclass(frozen=True)
class Proposal:
    components: Sequence[Component]
    modes: Sequence[Mode]
    covariance: np.ndarray  # the local spread, for a random walk
    bends: Bends = STRAIGHT  # the coordinates of that walk

    @classmethod
    def around(cls, modes: Sequence[Mode]) -> Self:
        return cls(_at_modes(modes, 1.0, 1.0), modes, modes[0].covariance)

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        return _log_sum_exp(np.array([each.log_density(theta) for each in self.components]))

    def from_uniform(self, uniform: np.ndarray) -> np.ndarray:
        """Draws from rows of d + 2 uniform numbers, which may be quasi-random."""
        shares = np.cumsum([each.share for each in self.components])
        chosen = np.searchsorted(shares / shares[-1], uniform[:, 0])
        theta = np.empty_like(uniform[:, 2:])
        for k, component in enumerate(self.components):
            theta[chosen == k] = component.from_uniform(uniform[chosen == k, 1:])
        return theta

    def mixed_with(self, new: Component) -> "Proposal":
        kept = [replace(each, share=each.share * (1 - new.share)) for each in self.components]
        return replace(self, components=[new, *kept])

    def with_tails(self, points: np.ndarray) -> "Proposal":
        """With a component that reaches far along each poorly known coordinate, and no other.

        A log sd may have a long, low tail that the warm-up never saw. A distribution that is wide
        in every direction would seldom hit it, and a chain that got there would stick.
        """
        bent, proposal = self.bends.forward(points), self
        variances = self.covariance.diagonal()
        wide = np.flatnonzero(variances > WIDE**2)
        for k in wide:
            covariance = self.covariance.copy()
            covariance[k, k] += max(TAIL_REACH**2, 4 * variances[k])
            share, degrees = min(TAIL_SHARE, 5 * TAIL_SHARE / len(wide)), 4.0 + len(variances)
            warp = Warp(bends=self.bends)
            tail = Component(share, bent.mean(axis=0), covariance, degrees, warp)
            proposal = proposal.mixed_with(tail)
        return proposal

    def refitted(
        self, points: np.ndarray, weights: np.ndarray, effective_size: float
    ) -> "Proposal":
        """Fitted to weighted points of this effective sample size."""
        dimension, weights, best = points.shape[1], weights / weights.sum(), self.modes[0]
        # Chains that are stuck in different arms of an L have few effective points, but show it.
        bends = Bends.fitted(points, weights, max(effective_size, 8))
        at_mode = bends.covariance(best.theta, best.covariance)
        spread = np.atleast_2d(np.cov(bends.forward(points).T, aweights=weights, ddof=0))
        # Modes that a bend joins lie along one ridge; others have a gap between them.
        is_split = len(self.modes) > 1 and not bends.each
        local = at_mode if is_split else (spread + 0.1 * at_mode) / 1.1
        if effective_size < 3 * dimension + 5:
            return replace(self, covariance=local, bends=bends) if bends.each else self
        warp = Warp.fitted(points, weights, effective_size, bends)
        warped = warp.forward(points)[0]
        # Correlations are many and noisy, so they lean on the Hessian's.
        sds = np.sqrt(np.cov(warped.T, aweights=weights).reshape(dimension, dimension).diagonal())
        leaning = at_mode * np.outer(*[sds / np.sqrt(at_mode.diagonal())] * 2)
        fits = [
            _expectation_maximisation(warped, weights, effective_size, leaning, count, warp)
            for count in range(
                1, 2 + min(3, int(effective_size / (4 * dimension * (dimension + 3))))
            )
        ]
        fitted = max(fits, key=lambda fit: fit[0])[1]
        return Proposal([*fitted, *_at_modes(self.modes, SAFETY, 2.0)], self.modes, local, bends)


def _at_modes(modes: Sequence[Mode], share: float, inflation: float) -> list[Component]:
    shares = np.maximum(special.softmax([mode.log_mass for mode in modes]), 0.15)
    degrees = 4 + len(modes[0].theta) / inflation**2
    return [
        Component(share * part, mode.theta, inflation * mode.covariance, degrees)
        for mode, part in zip(modes, shares / shares.sum(), strict=True)
    ]


def _expectation_maximisation(
    points: np.ndarray,
    weights: np.ndarray,
    effective_size: float,
    leaning: np.ndarray,
    count: int,
    warp: Warp,
) -> tuple[float, list[Component]]:
    """A mixture of so many components, begun as slices along the longest axis, and its score."""
    dimension, degrees = points.shape[1], 8.0 + 2 * points.shape[1]
    centred = points - weights @ points
    along = centred @ np.linalg.eigh(centred.T * weights @ centred)[1][:, -1]
    order, slices = np.argsort(along), np.empty(len(points), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * count, count - 1)
    belonging, lean = np.eye(count)[slices].T, dimension**2 / count + 2
    for _ in range(1 if count == 1 else 15):
        parts = []
        for mine in belonging * weights + 1e-12:
            share, mean = mine.sum(), mine @ points / mine.sum()
            scatter = (points - mean).T * mine @ (points - mean)
            covariance = (effective_size * scatter + lean * leaning) / (
                effective_size * share + lean
            )
            parts.append(Component(share, mean, covariance, degrees))
        densities = np.array([part.log_density(points) for part in parts])
        total = _log_sum_exp(densities)
        belonging = np.exp(densities - total)
    score = effective_size * weights @ total - count * (dimension + 1) * (dimension + 2) / 2
    scaled = [replace(part, share=part.share * (1 - SAFETY), warp=warp) for part in parts]
    return score, scaled
