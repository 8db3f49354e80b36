"""Coordinates in which a posterior shaped like an L is straight.

Two effects that can stand in for each other have a well-known total variance, and either sd may
near zero. On the log scale that is two long, thin arms at a right angle. The log of the total and
the log of the ratio describe the same posterior as one ellipse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize_scalar

POWERS = (
    2.0,
    1.0,
    -1.0,
)  # that turn a log sd, a log variance and a log precision into a log variance
CORNERS = 0.1, 0.5, 0.9, 0.98, 0.02  # as quantiles of the log ratio
LEAST_SPREAD = 0.4  # of the log ratio; over less, a bend is all but a straight line
POINTS_FOR_EACH_COORDINATE = 8  # distinct ones; a curve can be drawn through any few
LEAST_GAIN = 4.0  # in log-likelihood, over all the effective points


class Bend(NamedTuple):
    """It replaces two coordinates by their difference and a soft maximum. Its Jacobian is 1."""

    first: int
    second: int
    power: float
    corner: float

    def _excess(self, difference: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, self.power * (difference - self.corner)) / self.power

    def forward(self, theta: np.ndarray) -> np.ndarray:
        bent = np.array(theta)
        bent[..., self.first] -= bent[..., self.second]
        bent[..., self.second] += self._excess(bent[..., self.first])
        return bent

    def backward(self, bent: np.ndarray) -> np.ndarray:
        theta = np.array(bent)
        theta[..., self.second] -= self._excess(theta[..., self.first])
        theta[..., self.first] += theta[..., self.second]
        return theta


@dataclass(frozen=True)
class Bends:
    """One after another. With none, it changes nothing."""

    each: tuple[Bend, ...] = ()

    def forward(self, theta: np.ndarray) -> np.ndarray:
        for bend in self.each:
            theta = bend.forward(theta)
        return theta

    def backward(self, bent: np.ndarray) -> np.ndarray:
        for bend in reversed(self.each):
            bent = bend.backward(bent)
        return bent

    def covariance(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """A local covariance about θ, in the new coordinates."""
        if not self.each:
            return covariance
        steps = 1e-4 * np.eye(len(theta))
        slopes = (self.forward(theta + steps) - self.forward(theta - steps)) / 2e-4
        return slopes.T @ covariance @ slopes

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, effective_size: float) -> Self:
        """Those that bring these points closest to a Gaussian, with no coordinate in two."""
        found, free = list[Bend](), set(range(points.shape[1]))
        if len(np.unique(points, axis=0)) < POINTS_FOR_EACH_COORDINATE * len(free):
            return cls()
        while candidates := _candidates(points, weights, free):
            volume = partial(_log_volume_after, points, weights)
            rough = min(candidates, key=volume)
            best = min((_refined(rough._replace(power=x), volume) for x in POWERS), key=volume)
            gain = effective_size * (_log_volume(points, weights) - volume(best))
            if not gain > LEAST_GAIN + np.log(len(candidates)):
                break
            found.append(best)
            points, free = best.forward(points), free - {best.first, best.second}
        return cls(tuple(found))


STRAIGHT = Bends()


def _log_volume(points: np.ndarray, weights: np.ndarray) -> float:
    centred = points - weights @ points
    return np.linalg.slogdet(centred.T * weights @ centred + 1e-12 * np.eye(points.shape[1]))[1] / 2


def _log_volume_after(points: np.ndarray, weights: np.ndarray, bend: Bend) -> float:
    return _log_volume(bend.forward(points), weights)


def _refined(bend: Bend, volume: Callable[[Bend], float]) -> Bend:
    """The arms may be so thin that the corner must be found to a hundredth."""
    bounds, precision = (bend.corner - 2, bend.corner + 2), {"xatol": 3e-3}
    found = minimize_scalar(
        lambda corner: volume(bend._replace(corner=corner)), bounds=bounds, options=precision
    )
    return bend._replace(corner=found.x)


def _candidates(points: np.ndarray, weights: np.ndarray, free: set[int]) -> list[Bend]:
    centred, found = points - weights @ points, []
    for first, second in combinations(sorted(free), 2):
        a, b = centred[:, first], centred[:, second]
        if weights @ (a * b) < 0 and weights @ (a - b) ** 2 > LEAST_SPREAD**2:
            ratios = points[:, first] - points[:, second]
            corners = np.quantile(ratios, CORNERS, weights=weights, method="inverted_cdf")
            found += [Bend(first, second, *pair) for pair in product(POWERS, corners)]
    return found
