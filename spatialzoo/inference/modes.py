"""The Laplace approximation to the density of θ, and the search for its modes."""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from spatialzoo.errors import InputError
from spatialzoo.inference.approximations import Exact, PseudoData
from spatialzoo.inference.target import Conditional, GaussianTerms, Target, Whitening
from spatialzoo.runtime.parallel import Runner

type Objective = Callable[[np.ndarray], float]

NEGLIGIBLE = 12.0  # a mode with this much less log mass than the best is not worth a visit
SEARCH_SECONDS = 3.0  # as `Target.cost` reckons them
LARGEST_SD = 3.0  # of θ, along any direction in which the density is flat
MOST_NEWTON_STEPS = 100
CONVERGED = 1e-14  # the gain in log density that one more step may promise
CHORD_RATE = 8  # by which each step with an old factor must cut that gain
MOST_RESTARTS = 4  # modes from which the search starts again, at the priors' modes
VALLEY_STEP = 0.5  # in a log sd: about the width of a prior's peak


class Fit(NamedTuple):
    """The latent mode given θ, the Gaussian about it, and Laplace's log density of θ."""

    whitening: Whitening
    u: np.ndarray
    log_density: float


class Peak(NamedTuple):
    """Where a climb ended."""

    theta: np.ndarray
    u: np.ndarray
    log_density: float


class Mode(NamedTuple):
    theta: np.ndarray
    u: np.ndarray
    covariance: np.ndarray
    log_mass: float


class Profile:
    """Fits the latent values for one θ after another, each time starting from the last fit."""

    def __init__(self, target: Target, u: np.ndarray | None = None) -> None:
        self.target, self._exact = target, Exact(target) if target.is_gaussian else None
        self._u = np.zeros(target.size) if u is None else u
        self._factor: Any = None  # of the last Hessian

    def __call__(self, theta: np.ndarray) -> float:
        return self.fit(theta).log_density

    def fit(self, theta: np.ndarray) -> Fit:
        return self.fit_given(self.target.conditional(theta))

    def fit_given(self, conditional: Conditional) -> Fit:
        if self._exact is None:
            whitening, u = self._newton(conditional)
        else:
            whitening = self.target.whiten(conditional, self._exact.terms(conditional))
            u = whitening.latent(0.0)
        log_density = whitening.log_density(u, conditional.eta(u))
        if not np.isfinite(log_density):
            return Fit(whitening, u, -np.inf)
        self._u = u
        return Fit(whitening, u, float(log_density))

    def _newton(self, conditional: Conditional) -> tuple[Whitening, np.ndarray]:
        u, eta, before = self._u, conditional.eta(self._u), np.inf
        current = conditional.log_joint(u, eta)
        for _ in range(MOST_NEWTON_STEPS):
            if self._factor is not None:
                u, eta, current = self._chords(conditional, u, eta, current, before)
            whitening = self._newton_system(conditional, u, eta)
            gain, self._factor = whitening.centre @ whitening.centre, whitening.factor
            if not gain > CONVERGED or before / 4 < gain < 1e-5:  # converged, or down to rounding
                return whitening, u
            step, before = whitening.latent(0.0), gain
            for _ in range(50):
                eta = conditional.eta(u + step)
                reached = conditional.log_joint(u + step, eta)
                if reached > current or gain < 1e-3:
                    break
                step /= 2
            u, current = u + step, reached
        return whitening, u * np.nan

    def _chords(
        self, conditional: Conditional, u: np.ndarray, eta: np.ndarray, current: float, gain: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Newton's steps with the last factor, which cost a small part of a new one."""
        while gain > CONVERGED:
            gradient = conditional.projector.backward(conditional.likelihood.gradient(eta))
            half = self._factor.solve_lower(gradient - conditional.prior @ u)
            if not half @ half < gain / CHORD_RATE:
                break
            gain, moved = half @ half, u + self._factor.solve_upper(half)
            new = conditional.eta(moved)
            reached = conditional.log_joint(moved, new)
            if not reached > current - 1e-6:  # less than this may be rounding
                break
            u, eta, current = moved, new, reached
        return u, eta, current

    def _newton_system(self, conditional: Conditional, u: np.ndarray, eta: np.ndarray) -> Whitening:
        target, projector = self.target, conditional.projector
        gradient, weights = conditional.likelihood.derivatives(eta)
        gradient = projector.backward(gradient) - conditional.prior @ u
        whitening = target.whiten(
            conditional, GaussianTerms(projector.weigh(weights), gradient, weights)
        )
        if np.isfinite(whitening.log_weight) or conditional.likelihood.distribution.log_concave:
            return whitening
        weights = target.curvature.positive(weights)  # far from the mode, the Hessian is indefinite
        return target.whiten(
            conditional, GaussianTerms(projector.weigh(weights), gradient, weights)
        )


def find_modes(
    target: Target, rng: np.random.Generator, runner: Runner, *, tolerance: float = 0.01
) -> list[Mode]:
    """The modes that matter, best first, from as many starts as the model's size allows."""
    # This also compiles the kernels, once, before any worker needs them.
    with np.errstate(all="ignore"):
        u, log_density = Profile(target).fit(target.structure.start)[1:]
    each = target.cost * target.dimension**2 * (8 if target.is_gaussian else 24)
    count = int(np.clip(SEARCH_SECONDS / each, 1, 4)) if each else 1
    starts = target.structure.starts(count, rng)
    warm = u if np.isfinite(log_density) else None
    jobs = [partial(_climb, Profile(target, warm), start, tolerance) for start in starts]
    peaks = runner.run(jobs, "Finding the mode")
    if not np.isfinite(max(peak.log_density for peak in peaks)):
        raise InputError(
            "The posterior density is zero at every starting point. Check that any fixed values "
            "and priors suit the units of the data."
        )
    hasty = count == 1 and tolerance > 0.1
    modes = _with_new_peaks(target, [], peaks, hasty)
    thorough = each * target.dimension < SEARCH_SECONDS / 4
    for k in range(MOST_RESTARTS):
        if k == len(modes):
            break
        known = tuple(modes)
        jobs = [
            partial(_climb, Profile(target, modes[k].u), start, tolerance, known)
            for start in _starts_at_prior_modes(target, modes[k], known, thorough and k == 0)
        ]
        if jobs:
            peaks = runner.run(jobs, "Looking for other modes")
            modes = _with_new_peaks(target, modes, peaks, hasty)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]


@np.errstate(all="ignore")
def _starts_at_prior_modes(
    target: Target, mode: Mode, known: Sequence[Mode], thorough: bool
) -> Iterator[np.ndarray]:
    """The mode, with one positive hyperparameter at a time moved to the mode of its prior.

    Unless `thorough`, a start is kept only if the density falls on the way back to `mode`.
    """
    profile, coordinates = Profile(target, mode.u), np.arange(target.dimension)
    for k, value in enumerate(target.structure.prior_modes()):
        start = np.where(coordinates == k, value, mode.theta)
        if np.isnan(value) or not all(_apart(start, each) for each in known):
            continue
        back = np.clip((mode.theta - start) / 2, -VALLEY_STEP, VALLEY_STEP)
        if thorough or profile(start) > profile(start + back):
            yield start


def _with_new_peaks(
    target: Target, modes: list[Mode], peaks: list[Peak], hasty: bool
) -> list[Mode]:
    """Those modes, and one for each peak that is high enough and is not among them."""
    modes = list(modes)
    floor = (
        max([*map(_peak_density, modes), *(peak.log_density for peak in peaks)]) - 2 * NEGLIGIBLE
    )
    for theta, u, log_density in sorted(peaks, key=lambda peak: -peak.log_density):
        if log_density > floor and all(_apart(theta, mode) for mode in modes):
            with np.errstate(all="ignore"):
                covariance = _covariance(Profile(target, u), theta, log_density, hasty)
            modes.append(Mode(theta, u, covariance, log_density + _log_volume(covariance)))
    return modes


def _log_volume(covariance: np.ndarray) -> float:
    return np.linalg.slogdet(2 * np.pi * covariance)[1] / 2


def _peak_density(mode: Mode) -> float:
    return mode.log_mass - _log_volume(mode.covariance)


def _apart(theta: np.ndarray, mode: Mode) -> bool:
    gap = theta - mode.theta
    return gap @ np.linalg.solve(mode.covariance, gap) > 4


def _climb(
    profile: Profile, theta: np.ndarray, tolerance: float, known: Sequence[Mode] = ()
) -> Generator[None, None, Peak]:
    """BFGS, until the expected gain in log density is under the tolerance.

    It gives up on reaching one of the `known` modes, or when it has no hope of rivalling them.
    SciPy's would take a gradient, which is a factorisation for each coordinate, at every trial
    step, and cannot back away from a density of zero.
    """
    log_density, units = profile(theta), np.eye(len(theta))
    floor = max(map(_peak_density, known), default=-np.inf) - 2 * NEGLIGIBLE
    inverse, step, gradient = None, 0 * theta, 0 * theta
    for _ in range(200 if len(theta) and np.isfinite(log_density) else 0):
        yield
        if not all(_apart(theta, mode) for mode in known):
            break
        before = gradient
        gradient = np.array([profile(theta + 1e-4 * unit) - log_density for unit in units]) / 1e-4
        gradient[~np.isfinite(gradient)] = 0
        fresh = inverse is None
        if inverse is None:
            curvature = _curvatures(profile, theta, log_density)
            inverse = np.diag(1 / np.maximum(np.abs(curvature), np.abs(gradient) + 0.1))
        elif (bend := step @ (before - gradient)) > 0:
            turn = units - np.outer(step, before - gradient) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        step = inverse @ gradient
        if gradient @ step < max(tolerance, floor - log_density) / 10:
            break
        step /= max(1, np.abs(step).max() / 1.5)
        for _ in range(8):
            reached = profile(theta + step)
            if reached > log_density + 1e-4 * gradient @ step:
                theta, log_density = theta + step, reached
                break
            step /= 3
        else:
            if fresh:
                break
            inverse = None
    return Peak(theta, profile.fit(theta).u, log_density)


def _curvatures(
    objective: Objective, theta: np.ndarray, log_density: float, step: float = 0.05
) -> np.ndarray:
    """Minus the second derivative along each coordinate, roughly."""
    moves = step * np.eye(len(theta))
    up, down = (_drops(objective, theta, log_density, each) for each in (moves, -moves))
    return (up + down) / step**2


def _drops(
    objective: Objective, theta: np.ndarray, log_density: float, moves: np.ndarray
) -> np.ndarray:
    drops = log_density - np.array([objective(theta + move) for move in moves])
    return np.where(np.isfinite(drops), drops, 5.0)  # beside a wall


def _covariance(
    objective: Objective, theta: np.ndarray, log_density: float, hasty: bool
) -> np.ndarray:
    """The inverse Hessian, by differences over about a third of a standard deviation.

    If `hasty`, they are one-sided off the diagonal, which is good enough to begin a warm-up.
    """
    rough = _curvatures(objective, theta, log_density)
    steps = 0.3 / np.sqrt(np.maximum(np.abs(rough), 1))
    moves, signs = np.diag(steps), np.array([1.0, -1.0])
    drops = np.array([_drops(objective, theta, log_density, signs[:, None] * x) for x in moves])
    hessian, sides = np.diag(drops.reshape(-1, 2).sum(axis=1) / steps**2), slice(1 if hasty else 2)
    for i, j in combinations(range(len(theta)), 2):
        both = _drops(objective, theta, log_density, signs[sides, None] * (moves[i] + moves[j]))
        beyond = np.mean(both - drops[i, sides] - drops[j, sides])
        hessian[i, j] = hessian[j, i] = beyond / (steps[i] * steps[j])
    eigenvalues, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(eigenvalues), LARGEST_SD**-2) @ vectors.T


def approximation_at(target: Target, mode: Mode) -> Exact | PseudoData:
    if target.is_gaussian:
        return Exact(target)
    return PseudoData.at(target, target.conditional(mode.theta), mode.u)
