"""One chain of the whitened Gibbs sampler: its tuning, and its Metropolis steps in θ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spatialzoo.inference.approximations import Exact, PseudoData
from spatialzoo.inference.gibbs.response_surface import Trial
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.target import Target, Whitening

QUARTER_TURN = np.pi / 2  # takes a standard normal z to an independent one
TURN = 1.1 * QUARTER_TURN  # a little more makes up for the moves that are rejected
LARGE_FACTOR = 3e8  # bytes; rather than hold two, a chain makes its own again after a rejection
UNKNOWN = np.empty(0)
WALK_ACCEPTANCE = 0.4
SHORT_STEP = 0.25  # both the share of the local steps that are short, and their length
# By step size. A few long steps cost little beside a factorisation, so few should be wasted.
LATENT_ACCEPTANCE = (0.12, 0.4), (0.8, 0.9)


class Point(NamedTuple):
    log_density: float
    u: np.ndarray = UNKNOWN
    eta: np.ndarray = UNKNOWN


@dataclass(frozen=True)
class Tuning:
    """Fixed once the warm-up is over."""

    approximation: Exact | PseudoData
    proposal: Proposal
    walk_share: float = 0.3  # how often θ takes a local step, in place of a fresh proposal
    walk_scale: float = 1.0
    step_size: float = 0.8
    sweeps: int = 1  # for each draw that is kept


class Chain(ABC):
    """The steps in θ. `latent` has the two kinds, which differ in how they treat the field."""

    theta: np.ndarray
    u: np.ndarray  # the latent values, if the kind has them in its state
    log_density: float
    _whitening: Whitening | None

    def __init__(
        self,
        target: Target,
        tuning: Tuning,
        rng: np.random.Generator,
        theta: np.ndarray,
        u: np.ndarray = UNKNOWN,
        z: np.ndarray = UNKNOWN,
    ) -> None:
        """`z`, if it is known under this approximation, takes the place of `u`."""
        self.target, self.tuning, self.rng = target, tuning, rng
        self._walk_root = np.linalg.cholesky(tuning.proposal.covariance)
        self._fresh: list[tuple[np.ndarray, float]] = []
        self._log_proposal: float | None = None
        self._begin(target.whitening(theta, tuning.approximation), u, z)
        if not np.isfinite(self.log_density):  # as a new approximation can make it, at an edge
            mode = tuning.proposal.modes[0]
            self._begin(target.whitening(mode.theta, tuning.approximation), mode.u, UNKNOWN)
        self.tried = Trial(self.theta, self.theta, 0.0)

    @abstractmethod
    def _begin(self, whitening: Whitening, u: np.ndarray, z: np.ndarray) -> None: ...

    @abstractmethod
    def _evaluate(self, whitening: Whitening) -> Point:
        """Where the chain would be at that θ."""

    @abstractmethod
    def _update_latent(self) -> float:
        """Its acceptance probability, or NaN if there is nothing to update."""

    @abstractmethod
    def latent_draw(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def state(self) -> tuple[np.ndarray, ...]:
        """The arguments with which a new chain of the same tuning goes on from here."""

    def _settle(self, whitening: Whitening, point: Point) -> None:
        self._whitening, self.theta = whitening, whitening.conditional.theta
        self.log_density, self.u, self.eta = point

    @property
    def whitening(self) -> Whitening:
        if self._whitening is None:
            self._whitening = self.target.whitening(self.theta, self.tuning.approximation)
        return self._whitening

    def sweep(self) -> tuple[float, float, float]:
        """The acceptance probabilities of a fresh θ, a local step in θ, and z; NaN if not tried."""
        fresh = walk = np.nan
        if self.target.dimension:
            if self.rng.random() < self.tuning.walk_share:
                walk = self._walk()
            else:
                fresh = self._jump()
        return fresh, walk, self._update_latent()

    def advance(self) -> tuple[float, float]:
        """The sweeps from one draw to the next; their mean acceptance probabilities for θ and z."""
        for_theta = for_z = 0.0
        for _ in range(self.tuning.sweeps):
            fresh, walk, latent = self.sweep()
            for_theta, for_z = for_theta + (fresh if fresh >= 0 else walk), for_z + latent
        return for_theta / self.tuning.sweeps, for_z / self.tuning.sweeps

    def adapt(self, walk: float, latent: float, rate: float) -> None:
        """Move the step sizes towards their best rates of acceptance."""
        scale = self.tuning.walk_scale * np.exp(
            0 if np.isnan(walk) else 2 * rate * (walk - WALK_ACCEPTANCE)
        )
        size = self.tuning.step_size
        if not np.isnan(latent):
            size *= np.exp(1.5 * rate * (latent - np.interp(size, *LATENT_ACCEPTANCE)))
        self.tuning = replace(self.tuning, walk_scale=scale, step_size=min(size, 2 * TURN))

    def _jump(self) -> float:
        proposal = self.tuning.proposal
        if not self._fresh:
            points = proposal.from_uniform(self.rng.random((128, self.target.dimension + 2)))
            self._fresh = list(zip(points, proposal.log_density(points), strict=True))
        if self._log_proposal is None:
            self._log_proposal = float(proposal.log_density(self.theta))
        theta, log_proposal = self._fresh.pop()
        return self._consider(theta, self._log_proposal - log_proposal, log_proposal)

    def _walk(self) -> float:
        step = self._walk_root @ self.rng.standard_normal(self.target.dimension)
        # A corner of the posterior may be too narrow to leave by steps that suit the rest.
        step *= SHORT_STEP if self.rng.random() < SHORT_STEP else 1
        bends = self.tuning.proposal.bends
        theta = bends.backward(bends.forward(self.theta) + self.tuning.walk_scale * step)
        return self._consider(theta, 0.0, None)

    def _consider(self, theta: np.ndarray, log_ratio: float, log_proposal: float | None) -> float:
        if self.target.factor_bytes > LARGE_FACTOR:
            self._whitening = None
        whitening = self.target.whitening(theta, self.tuning.approximation)
        point = self._evaluate(whitening)
        log_density = point.log_density
        probability = (
            acceptance(log_density - self.log_density + log_ratio)
            if np.isfinite(log_density)
            else 0.0
        )
        self.tried = Trial(self.theta, theta, log_density - self.log_density)
        if self.rng.random() < probability:
            self._settle(whitening, point)
            self._log_proposal = log_proposal
        return probability


def acceptance(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0 else float(np.exp(log_ratio)) if log_ratio < 0 else 0.0
