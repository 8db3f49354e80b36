"""How a chain treats the latent values: it integrates them out, or else moves them by HMC."""

import numpy as np

from spatialzoo.inference.gibbs.chain import TURN, UNKNOWN, Chain, Point, Tuning, acceptance
from spatialzoo.inference.target import Target, Whitening
from spatialzoo.precision import Symmetric

ROUNDING = 1e-6  # the error that is allowed in a log density
LOST = 1e-15  # the share of a number that rounding takes, at the least
MOST_STEPS = 25  # of the integrator, in one update of z


def new_chain(
    target: Target, tuning: Tuning, rng: np.random.Generator, *state: np.ndarray
) -> Chain:
    return (MarginalChain if target.is_gaussian else WhitenedChain)(target, tuning, rng, *state)


class MarginalChain(Chain):
    """For a Gaussian response. z stays at zero, which integrates the field out."""

    def _begin(self, whitening: Whitening, u: np.ndarray, z: np.ndarray) -> None:
        self._most_rise = -np.inf
        self._settle(whitening, self._evaluate(whitening))
        # The shortcut is a difference of large numbers, so see how many digits it loses.
        rise, shortcut = _rise_and_peak(whitening)
        lost = max(abs(shortcut - self.log_density), LOST * rise, LOST)
        self._most_rise = rise * ROUNDING / lost

    def _evaluate(self, whitening: Whitening) -> Point:
        rise, peak = _rise_and_peak(whitening)
        if rise < self._most_rise:
            return Point(peak)
        u = whitening.latent(0.0)
        return Point(whitening.log_density(u, whitening.conditional.eta(u)))

    def _update_latent(self) -> float:
        return np.nan

    def latent_draw(self) -> np.ndarray:
        return self.whitening.latent(self.rng.standard_normal(self.target.rank))

    @property
    def state(self) -> tuple[np.ndarray, ...]:
        return (self.theta,)


def _rise_and_peak(whitening: Whitening) -> tuple[float, float]:
    """How far the log density rises from u = 0 to z = 0, and to what. This needs no solve."""
    conditional, rise = whitening.conditional, whitening.centre @ whitening.centre / 2
    at_zero = conditional.likelihood.kernel(conditional.given.offset).sum()
    return rise, whitening.log_weight + at_zero + rise


class WhitenedChain(Chain):
    """z stays as it is while θ moves, and then moves given θ."""

    def _begin(self, whitening: Whitening, u: np.ndarray, z: np.ndarray) -> None:
        if not len(z):
            values = whitening.conditional.prior.values + whitening.terms.precision
            canonical = Symmetric(self.target.pattern, values) @ u
            z = whitening.factor.solve_lower(canonical) - whitening.centre
        self._z = z
        self._settle(whitening, self._evaluate(whitening))

    def _evaluate(self, whitening: Whitening) -> Point:
        u = whitening.latent(self._z)
        eta = whitening.conditional.eta(u)
        return Point(self._log_density(whitening, self._z, u, eta), u, eta)

    def _log_density(
        self, whitening: Whitening, z: np.ndarray, u: np.ndarray, eta: np.ndarray
    ) -> float:
        """It takes uᵀQu as the factor has it, ‖centre + z‖² − uᵀWu, unless that loses digits.

        With a very long range, rounding can make Q itself indefinite where the factor's is not. A
        chain that trusted Q would follow that direction without end.
        """
        conditional, terms = whitening.conditional, whitening.terms
        size = terms.precision[self.target.pattern.diagonal] @ (u * u)
        if not size * LOST < ROUNDING:
            return whitening.log_density(u, eta)
        x, whole = eta - conditional.given.offset, whitening.centre + z
        quadratic = whole @ whole - x @ self.target.curvature.times(terms.weights, x)
        return whitening.log_weight + conditional.likelihood.kernel(eta).sum() - quadratic / 2

    def _update_latent(self) -> float:
        """Split HMC (Shahbaba et al. 2014): the Gaussian part moves exactly, as a rotation."""
        target, whitening, rng = self.target, self.whitening, self.rng
        # Short steps now and then free a chain from a place where the curvature is high.
        size = self.tuning.step_size * rng.uniform(0.5, 1.2)
        steps = min(max(round(TURN / size), 1), MOST_STEPS)
        size = TURN / steps if steps < MOST_STEPS else size
        cosine, sine = np.cos(size), np.sin(size)
        z, momentum = self._z, rng.standard_normal(target.rank)
        energy = float(momentum @ momentum) / 2 - self.log_density
        momentum += size / 2 * self._force(self.eta)
        for step in range(steps):
            z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
            u = whitening.latent(z)
            eta = whitening.conditional.eta(u)
            momentum += (size / 2 if step == steps - 1 else size) * self._force(eta)
        log_density = self._log_density(whitening, z, u, eta)
        probability = acceptance(energy + log_density - float(momentum @ momentum) / 2)
        if rng.random() < probability:
            self._z = z
            self._settle(whitening, Point(log_density, u, eta))
        return probability

    def _force(self, eta: np.ndarray) -> np.ndarray:
        """The gradient in z of the likelihood less its approximation."""
        conditional, terms, factor, *_ = self.whitening
        gradient = conditional.likelihood.gradient(eta)
        gradient = gradient + self.target.curvature.times(
            terms.weights, eta - conditional.given.offset
        )
        return factor.solve_lower(conditional.projector.backward(gradient) - terms.canonical_mean)

    def latent_draw(self) -> np.ndarray:
        return self.u

    @property
    def state(self) -> tuple[np.ndarray, ...]:
        return self.theta, UNKNOWN, self._z  # finding z again from u would lose digits
