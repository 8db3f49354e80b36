"""Quadrature along lines through a batch of draws. `directions` chooses the lines."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatialzoo.inference.curvature import Curvature, hermite_rule
from spatialzoo.likelihood import Likelihood

NODES, _LOG_WEIGHTS = hermite_rule(9)
LOG_WEIGHTS = _LOG_WEIGHTS + (NODES**2 + np.log(2 * np.pi)) / 2
STRETCHED = np.linspace(-1, 1, 41)  # nodes for a density that may have heavy tails or a shoulder
REACH = 6.0  # prior sds that those nodes cover
GRID, GRID_STEP = np.arange(-10, 10), 0.5  # in sds of the line's leave-one-out distribution
LONGEST_STEP = 2.0  # of Newton's method, in any η


class Pairs(NamedTuple):
    """A pair is a chosen observation and one that its line touches, itself included."""

    starts: np.ndarray  # of each chosen observation's pairs
    mover: np.ndarray
    touched: np.ndarray
    others: np.ndarray  # whether the two differ


def densities_in_an_integral(likelihood: Likelihood) -> int:
    """About how often each pair's likelihood is evaluated, with Newton's steps."""
    nodes = NODES if likelihood.distribution.log_concave else STRETCHED
    return (len(nodes) + 6) * likelihood.distribution.predictors


class Lines(NamedTuple):
    """A line for each draw and chosen observation. Along it, the prior is t ~ N(−slope, 1).

    `counted` says which pairs' likelihoods count: 1 for all, or `pairs.others`.
    """

    curvature: Curvature
    pairs: Pairs
    likelihood: Likelihood  # this, `eta` and `shift` are for each draw and pair
    eta: np.ndarray
    shift: np.ndarray
    slope: np.ndarray

    def log_kernels(self) -> np.ndarray:
        """Of each chosen observation given the others, with its line integrated out."""
        return self._log_integral(1.0) - self._log_integral(self.pairs.others)

    def grid(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each chosen observation's η along its line, and its probabilities given the others.

        The grid has a random start, so a mean over it is unbiased even for a function with a step.
        """
        others = self.pairs.others
        t, sd = self._mode(others)
        grid = t + sd * GRID_STEP * (GRID[:, None, None] + rng.random((len(t), 1)))
        weights = special.softmax([self._log_density(at, others) for at in grid], axis=0)
        own = self.likelihood.indices(np.flatnonzero(~others))
        return np.array([self._moved(at, 1.0)[:, own] for at in grid]), weights

    def _log_integral(self, counted: Any) -> np.ndarray:
        if not np.any(counted):
            return self.slope**2 / 2 + np.log(2 * np.pi) / 2
        t, sd = self._mode(counted)
        if self.likelihood.distribution.log_concave:  # Gauss–Hermite about the mode
            nodes, log_weights = NODES, LOG_WEIGHTS
        else:  # the trapezoid rule, with steps that widen away from the mode
            end = np.arcsinh((np.abs(t + self.slope) + REACH) / sd)
            nodes = np.sinh(at := end * STRETCHED[:, None, None])
            log_weights = np.log(np.cosh(at) * end * (STRETCHED[1] - STRETCHED[0]))
        rule = zip(nodes, log_weights, strict=True)
        terms = np.array(
            [self._log_density(t + sd * node, counted) + weight for node, weight in rule]
        )
        top = np.fmax.reduce(terms, axis=0)
        return top + np.log(sd * np.nansum(np.exp(terms - top), axis=0))

    def _mode(self, counted: Any) -> tuple[np.ndarray, np.ndarray]:
        """By Newton's method, with the sd there."""
        curvature, t = self.curvature, np.zeros_like(self.slope)
        felt = (
            self.shift * curvature.repeated(counted, self.shift) if np.ndim(counted) else self.shift
        )
        largest = np.maximum.reduceat(curvature.summed(abs(felt)), self.pairs.starts, axis=1)
        longest = LONGEST_STEP / largest if self.likelihood.distribution.log_concave else 1.0
        for _ in range(50):
            gradient, weights = self.likelihood.derivatives(self._moved(t, counted))
            bend = curvature.summed(curvature.times(weights, felt) * felt)
            sd = 1 / np.sqrt(1 + self._summed(np.abs(bend)))
            step = (self._summed(curvature.summed(gradient * felt)) - self.slope - t) * sd**2
            t += (step := np.clip(step, -longest, longest))
            if not (np.abs(step) > 0.3 * sd).any():
                break
        return t, sd

    def _log_density(self, t: np.ndarray, counted: Any) -> np.ndarray:
        kernels = self.likelihood.kernel(self._moved(t, counted))
        return self._summed(kernels * counted if np.ndim(counted) else kernels) - t * (
            self.slope + t / 2
        )

    def _moved(self, t: np.ndarray, counted: Any) -> np.ndarray:
        """A pair that is not counted stays put, and so cannot overflow."""
        t = t if self._alone else t[:, self.pairs.mover]
        return self.eta + self.shift * self.curvature.repeated(
            t * counted if np.ndim(counted) else t, self.eta
        )

    @property
    def _alone(self) -> bool:
        return len(self.pairs.touched) == len(self.pairs.starts)

    def _summed(self, terms: np.ndarray) -> np.ndarray:
        return terms if self._alone else np.add.reduceat(terms, self.pairs.starts, axis=1)
