"""One chain of the whitened Gibbs sampler: θ given z by Metropolis, then z given θ by HMC."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialzoo.inference.approximations import Exact, PseudoData
from spatialzoo.inference.gibbs.response_surface import Trial
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.precision import Symmetric

QUARTER_TURN = np.pi / 2  # takes a standard normal z to an independent one
MOST_STEPS = 25  # of the integrator, in one update of z
TURN = 1.1 * QUARTER_TURN  # a little more makes up for the moves that are rejected
LARGE_FACTOR = 3e8  # bytes; rather than hold two, a chain makes its own again after a rejection
ROUNDING = 1e-6  # the error that is allowed in a log density
LOST = 1e-15  # the share of a number that rounding takes, at the least
UNKNOWN = np.empty(0)
WALK_ACCEPTANCE = 0.4
SHORT_STEP = 0.25  # both the share of the local steps that are short, and their length
# By step size. A few long steps cost little beside a factorisation, so few should be wasted.
LATENT_ACCEPTANCE = (0.12, 0.4), (0.8, 0.9)


@dataclass(frozen=True)
class Tuning:
    """Fixed once the warm-up is over."""

    approximation: Exact | PseudoData
    proposal: Proposal
    walk_share: float = 0.3  # how often θ takes a local step, in place of a fresh proposal
    walk_scale: float = 1.0
    step_size: float = 0.8
    sweeps: int = 1  # for each draw that is kept


class Chain:
    """For a Gaussian response z stays at zero, which integrates the field out.

    Its `u` and `eta` are then of no use, and are not kept up.
    """

    theta: np.ndarray
    _whitening: Whitening | None

    def __init__(
        self,
        target: Target,
        tuning: Tuning,
        rng: np.random.Generator,
        theta: np.ndarray,
        u: np.ndarray | None,
        z: np.ndarray = UNKNOWN,
    ) -> None:
        """`z`, if it is known under this approximation, takes the place of `u`."""
        self.target, self.tuning, self.rng = target, tuning, rng
        self._walk_root = np.linalg.cholesky(tuning.proposal.covariance)
        self._fresh: list[tuple[np.ndarray, float]] = []
        self._most_rise = -np.inf
        self._begin(theta, u, z)
        if not np.isfinite(self.log_density):  # as a new approximation can make it, at an edge
            self._begin(*tuning.proposal.modes[0][:2], UNKNOWN)
        if target.is_gaussian:
            # The shortcut is a difference of large numbers, so see how many digits it loses.
            rise, shortcut = self.whitening.rise_and_peak()
            lost = max(abs(shortcut - self.log_density), LOST * rise, LOST)
            self._most_rise = rise * ROUNDING / lost
        self._log_proposal: float | None = None
        self.tried = Trial(self.theta, self.theta, 0.0)

    def _begin(self, theta: np.ndarray, u: np.ndarray | None, z: np.ndarray) -> None:
        target = self.target
        whitening = target.whitening(theta, self.tuning.approximation)
        self._z: Any = 0.0 if target.is_gaussian else z if len(z) else np.zeros(target.rank)
        if not (target.is_gaussian or len(z) or u is None):
            values = whitening.conditional.prior.values + whitening.terms.precision
            canonical = Symmetric(target.pattern, values) @ u
            self._z = whitening.factor.solve_lower(canonical) - whitening.centre
        self._settle(whitening, *self._evaluate(whitening))

    @property
    def state(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From which to go on with the same tuning. Finding z again from u would lose digits."""
        return self.theta, UNKNOWN, UNKNOWN if self.target.is_gaussian else self._z

    @property
    def whitening(self) -> Whitening:
        if self._whitening is None:
            self._whitening = self.target.whitening(self.theta, self.tuning.approximation)
        return self._whitening

    def _evaluate(self, whitening: Whitening) -> tuple[np.ndarray, np.ndarray, float]:
        """u, η and the log density. A Gaussian response needs only the last."""
        if self._most_rise > 0:
            rise, peak = whitening.rise_and_peak()
            if rise < self._most_rise:
                return self.u, self.eta, peak
        u = whitening.latent(self._z)
        eta = whitening.conditional.eta(u)
        return u, eta, self._log_density(whitening, self._z, u, eta)

    def _log_density(self, whitening: Whitening, z: Any, u: np.ndarray, eta: np.ndarray) -> float:
        """It takes uᵀQu as the factor has it, ‖centre + z‖² − uᵀWu, unless that loses digits.

        With a very long range, rounding can make Q itself indefinite where the factor's is not. A
        chain that trusted Q would follow that direction without end.
        """
        conditional, terms = whitening.conditional, whitening.terms
        size = terms.precision[self.target.pattern.diagonal] @ (u * u)
        if self.target.is_gaussian or not size * LOST < ROUNDING:
            return whitening.log_density(u, eta)
        x, whole = eta - conditional.given.offset, whitening.centre + z
        quadratic = whole @ whole - x @ self.target.curvature.times(terms.weights, x)
        return whitening.log_weight + conditional.likelihood.kernel(eta).sum() - quadratic / 2

    def _settle(
        self, whitening: Whitening, u: np.ndarray, eta: np.ndarray, log_density: float
    ) -> None:
        self._whitening = whitening
        self.theta, self.u, self.eta = whitening.conditional.theta, u, eta
        self.log_density = log_density

    def latent_draw(self) -> np.ndarray:
        if self.target.is_gaussian:
            return self.whitening.latent(self.rng.standard_normal(self.target.rank))
        return self.u

    def sweep(self) -> tuple[float, float, float]:
        """The acceptance probabilities of a fresh θ, a local step in θ, and z; NaN if not tried."""
        fresh = walk = latent = np.nan
        if self.target.dimension:
            if self.rng.random() < self.tuning.walk_share:
                walk = self._walk()
            else:
                fresh = self._jump()
        if not self.target.is_gaussian:
            latent = self._update_latent()
        return fresh, walk, latent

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
        u, eta, log_density = self._evaluate(whitening)
        probability = (
            _acceptance(log_density - self.log_density + log_ratio)
            if np.isfinite(log_density)
            else 0.0
        )
        self.tried = Trial(self.theta, theta, log_density - self.log_density)
        if self.rng.random() < probability:
            self._settle(whitening, u, eta, log_density)
            self._log_proposal = log_proposal
        return probability

    def _update_latent(self) -> float:
        """Split HMC (Shahbaba et al. 2014): the Gaussian part moves exactly, as a rotation."""
        target, whitening, rng = self.target, self.whitening, self.rng
        # Short steps now and then free a chain from a place where the curvature is high.
        size = self.tuning.step_size * rng.uniform(0.5, 1.2)
        steps = min(max(round(TURN / size), 1), MOST_STEPS)
        size = TURN / steps if steps < MOST_STEPS else size
        cosine, sine = np.cos(size), np.sin(size)
        z, momentum = self._z, rng.standard_normal(target.rank)
        energy = momentum @ momentum / 2 - self.log_density
        momentum += size / 2 * self._force(self.eta)
        for step in range(steps):
            z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
            u = whitening.latent(z)
            eta = whitening.conditional.eta(u)
            momentum += (size / 2 if step == steps - 1 else size) * self._force(eta)
        log_density = self._log_density(whitening, z, u, eta)
        probability = _acceptance(energy + log_density - momentum @ momentum / 2)
        if rng.random() < probability:
            self._z = z
            self._settle(whitening, u, eta, log_density)
        return probability

    def _force(self, eta: np.ndarray) -> np.ndarray:
        """The gradient in z of the likelihood less its approximation."""
        conditional, terms, factor, *_ = self.whitening
        gradient = conditional.likelihood.gradient(eta)
        gradient = gradient + self.target.curvature.times(
            terms.weights, eta - conditional.given.offset
        )
        return factor.solve_lower(conditional.projector.backward(gradient) - terms.canonical_mean)


def _acceptance(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0 else float(np.exp(log_ratio)) if log_ratio < 0 else 0.0
