"""One chain of the whitened Gibbs sampler: θ given z by Metropolis, then z given θ by HMC."""

from dataclasses import dataclass, replace

import numpy as np

from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.stand_ins import Exact, PseudoData
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.precision import Symmetric

QUARTER_TURN = np.pi / 2  # takes a standard normal z to an independent one
MOST_STEPS = 25


@dataclass(frozen=True)
class Tuning:
    """Fixed once the warm-up is over."""

    stand_in: Exact | PseudoData
    proposal: Proposal
    walk_share: float = 0.3  # how often θ takes a local step, in place of a fresh proposal
    walk_scale: float = 1.0
    step_size: float = 0.8
    sweeps: int = 1  # for each draw that is kept


class Chain:
    """For a Gaussian response z stays at zero, which integrates the field out."""

    def __init__(
        self,
        target: Target,
        tuning: Tuning,
        rng: np.random.Generator,
        theta: np.ndarray,
        u: np.ndarray | None,
    ) -> None:
        self.target, self.tuning, self.rng = target, tuning, rng
        self._walk_root = np.linalg.cholesky(tuning.proposal.covariance)
        self._fresh: list[tuple[np.ndarray, float]] = []
        stand_in = tuning.stand_in
        whitening = target.whitening(theta, stand_in)
        self._z: np.ndarray | float = 0.0
        if isinstance(stand_in, PseudoData) and u is not None:
            added = stand_in.terms(whitening.hyper)[0]
            posterior = Symmetric(target.pattern, whitening.hyper.prior.values + added)
            self._z = whitening.factor.solve_lower(posterior @ u) - whitening.centre
        self._settle(whitening, *self._evaluate(whitening))
        self._log_proposal: float | None = None
        self.tried = theta, self.log_density  # the last θ proposed, and the density there

    @property
    def theta(self) -> np.ndarray:
        return self.whitening.hyper.theta

    def _evaluate(self, whitening: Whitening) -> tuple[np.ndarray, np.ndarray, float]:
        u = whitening.latent(self._z)
        eta = self.target.eta(u)
        return u, eta, self.target.log_density(whitening, u, eta)

    def _settle(self, whitening: Whitening, u: np.ndarray, eta: np.ndarray, height: float) -> None:
        self.whitening, self.u, self.eta, self.log_density = whitening, u, eta, height

    def latent_draw(self) -> np.ndarray:
        if self.target.is_gaussian:
            return self.whitening.latent(self.rng.standard_normal(self.target.size))
        return self.u

    def sweep(self) -> tuple[float, float, float]:
        """The chances of acceptance of a fresh θ, a local step in θ, and z; NaN if not tried."""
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
        """The sweeps from one draw to the next; their mean chances of acceptance for θ and z."""
        for_theta = for_z = 0.0
        for _ in range(self.tuning.sweeps):
            fresh, walk, latent = self.sweep()
            for_theta, for_z = for_theta + (fresh if fresh >= 0 else walk), for_z + latent
        return for_theta / self.tuning.sweeps, for_z / self.tuning.sweeps

    def adapt(self, walk: float, latent: float, rate: float) -> None:
        """Move the step sizes towards their best rates of acceptance."""
        scale = self.tuning.walk_scale * np.exp(0 if np.isnan(walk) else 2 * rate * (walk - 0.3))
        size = self.tuning.step_size * np.exp(0 if np.isnan(latent) else rate * (latent - 0.8))
        self.tuning = replace(self.tuning, walk_scale=scale, step_size=min(size, QUARTER_TURN))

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
        return self._consider(self.theta + self.tuning.walk_scale * step, 0.0, None)

    def _consider(self, theta: np.ndarray, log_ratio: float, log_proposal: float | None) -> float:
        whitening = self.target.whitening(theta, self.tuning.stand_in)
        u, eta, height = self._evaluate(whitening)
        chance = _chance(height - self.log_density + log_ratio) if np.isfinite(height) else 0.0
        self.tried = theta, height if np.isfinite(height) else -np.inf
        if self.rng.random() < chance:
            self._settle(whitening, u, eta, height)
            self._log_proposal = log_proposal
        return chance

    def _update_latent(self) -> float:
        """Split HMC (Shahbaba et al. 2014): the Gaussian part moves exactly, as a rotation."""
        target, whitening, rng = self.target, self.whitening, self.rng
        # Short steps now and then free a chain from a place where the curvature is high.
        size = self.tuning.step_size * rng.uniform(0.5, 1.2)
        steps = min(max(round(QUARTER_TURN / size), 1), MOST_STEPS)
        cosine, sine = np.cos(size), np.sin(size)
        z, momentum = self._z, rng.standard_normal(target.size)
        energy = momentum @ momentum / 2 - self.log_density
        weights = self.tuning.stand_in.pulls_and_weights(self.theta)[1]  # type: ignore[union-attr]
        momentum += size / 2 * self._force(self.eta, weights)
        for step in range(steps):
            z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
            u = whitening.latent(z)
            eta = target.eta(u)
            momentum += (size / 2 if step == steps - 1 else size) * self._force(eta, weights)
        height = target.log_density(whitening, u, eta)
        chance = _chance(energy + height - momentum @ momentum / 2)
        if rng.random() < chance:
            self._z = z
            self._settle(whitening, u, eta, height)
        return chance

    def _force(self, eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in z of the likelihood less its stand-in."""
        target, whitening = self.target, self.whitening
        slope = target.slope_and_weight(eta, whitening.hyper.dispersion)[0]
        slope += weights * (eta - target.offset)
        return whitening.factor.solve_lower(target.projector.T @ slope - whitening.pull)


def _chance(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0 else float(np.exp(log_ratio)) if log_ratio < 0 else 0.0
