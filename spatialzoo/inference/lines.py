"""Quadrature along lines through a batch of draws. `leave_out` chooses the lines."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatialzoo.inference.target import Target

NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
LOG_WEIGHTS = np.log(_WEIGHTS) + NODES**2 / 2
GRID, GRID_STEP = np.arange(-10, 10), 0.5  # in sds of the line's leave-one-out distribution


class Pairs(NamedTuple):
    """A pair is a chosen observation and one that its line touches, itself included."""

    starts: np.ndarray  # of each chosen observation's pairs
    mover: np.ndarray
    touched: np.ndarray
    others: np.ndarray  # whether the two differ


class Lines(NamedTuple):
    """A line for each draw and chosen observation. Along it, the prior is t ~ N(−slope, 1).

    `counted` says which pairs' likelihoods count: 1 for all, or `pairs.others`.
    """

    target: Target
    pairs: Pairs
    eta: np.ndarray  # this and `shift` are for each draw and pair
    shift: np.ndarray
    slope: np.ndarray
    dispersion: np.ndarray | None

    def log_kernels(self) -> np.ndarray:
        return self._log_integral(1.0) - self._log_integral(self.pairs.others)

    def moved(self, t: np.ndarray) -> np.ndarray:
        return self.eta + self.shift * (t if self._alone else t[:, self.pairs.mover])

    def height(self, t: np.ndarray, counted: Any) -> np.ndarray:
        kernels = self.target.family.kernel(*self._given(t, counted)) * counted
        return self._summed(kernels) - t * (self.slope + t / 2)

    def peak(self, counted: Any) -> tuple[np.ndarray, np.ndarray]:
        """The mode by Newton's method, and the sd there."""
        t, felt = np.zeros_like(self.slope), self.shift * counted
        longest = 2 / np.maximum.reduceat(abs(felt), self.pairs.starts, axis=1)
        for _ in range(50):
            pull, weight = self.target.family.slope_and_weight(*self._given(t, counted))
            sd = 1 / np.sqrt(1 + self._summed(weight * felt**2))
            step = np.clip((self._summed(pull * felt) - self.slope - t) * sd**2, -longest, longest)
            t += step
            if (np.abs(step) < 0.3 * sd).all():
                break
        return t, sd

    def grid(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each chosen observation's η along its line, and its probabilities given the others.

        The grid has a random start, so a mean over it is unbiased even for a function with a step.
        """
        others = self.pairs.others
        t, sd = self.peak(others)
        grid = t + sd * GRID_STEP * (GRID[:, None, None] + rng.random(t.shape))
        weights = special.softmax([self.height(at, others) for at in grid], axis=0)
        return np.array([self.moved(at)[:, ~others] for at in grid]), weights

    def _log_integral(self, counted: Any) -> np.ndarray:
        """Gauss–Hermite quadrature about the mode."""
        if not np.any(counted):
            return self.slope**2 / 2 + np.log(2 * np.pi) / 2
        t, sd = self.peak(counted)
        nodes = zip(NODES, LOG_WEIGHTS, strict=True)
        heights = [self.height(t + sd * node, counted) + weight for node, weight in nodes]
        top = heights[len(NODES) // 2]
        return top + np.log(sd * sum(np.exp(each - top) for each in heights))

    @property
    def _alone(self) -> bool:
        return len(self.pairs.touched) == len(self.pairs.starts)

    def _given(self, t: np.ndarray, counted: Any) -> tuple[Any, ...]:
        """The family's arguments. A pair that is not counted stays put, and so cannot overflow."""
        seen, touched = self.target.observations, self.pairs.touched
        eta = self.moved(t) if np.ndim(counted) == 0 else np.where(counted, self.moved(t), self.eta)
        return seen.y[touched], eta, seen.trials[touched], self.dispersion

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        return terms if self._alone else np.add.reduceat(terms, self.pairs.starts, axis=1)
