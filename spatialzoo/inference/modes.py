"""The Laplace approximation to the density of θ, and the search for its modes."""

from collections.abc import Callable, Generator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from spatialzoo.errors import InputError
from spatialzoo.inference.parallel import Runner
from spatialzoo.inference.stand_ins import Exact, PseudoData
from spatialzoo.inference.target import Target, Whitening

type Objective = Callable[[np.ndarray], float]

NEGLIGIBLE = 12.0  # a mode with this much less log mass than the best is not worth a visit
SEARCH_SECONDS = 3.0  # as `Target.cost` reckons them
LARGEST_SD = 3.0  # of θ, along any direction in which the density is flat


class Fit(NamedTuple):
    """The latent mode given θ, the Gaussian about it, and Laplace's log density of θ."""

    whitening: Whitening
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

    def __call__(self, theta: np.ndarray) -> float:
        return self.fit(theta).log_density

    def fit(self, theta: np.ndarray) -> Fit:
        target = self.target
        if self._exact is None:
            whitening, u = self._newton(theta)
        else:
            whitening = target.whitening(theta, self._exact)
            u = whitening.latent(0.0)
        log_density = target.log_density(whitening, u, target.eta(u))
        if not np.isfinite(log_density):
            return Fit(whitening, u, -np.inf)
        self._u = u
        return Fit(whitening, u, float(log_density))

    def _newton(self, theta: np.ndarray) -> tuple[Whitening, np.ndarray]:
        target, u, before = self.target, self._u, np.inf
        hyper, eta = target.hyper(theta), target.eta(u)
        height = target.log_joint(hyper, u, eta)
        for _ in range(100):
            slope, weights = target.slope_and_weight(eta, hyper.dispersion)
            gradient = target.projector.T @ slope - hyper.prior @ u
            whitening = target.whiten(hyper, target.weigh @ weights, gradient)
            gain = whitening.centre @ whitening.centre
            if not gain > 1e-14 or before / 4 < gain < 1e-5:  # converged, or down to rounding
                return whitening, u
            step, before = whitening.latent(0.0), gain
            for _ in range(50):
                eta = target.eta(u + step)
                reached = target.log_joint(hyper, u + step, eta)
                if reached > height or gain < 1e-3:
                    break
                step /= 2
            u, height = u + step, reached
        return whitening, u * np.nan


def find_modes(
    target: Target, rng: np.random.Generator, runner: Runner, *, tolerance: float = 0.01
) -> list[Mode]:
    """The modes that matter, best first, from as many starts as the model's size allows."""
    parameters = target.latent.parameters
    centre = parameters.start()
    # This also compiles the kernels, once, before any worker needs them.
    with np.errstate(all="ignore"):
        first = Profile(target).fit(centre)
    each = target.cost * target.dimension**2 * (8 if target.is_gaussian else 24)
    count = int(np.clip(SEARCH_SECONDS / each, 1, 4)) if each else 1
    starts = [centre, *(parameters.start(rng, from_prior=k % 2 == 0) for k in range(1, count))]
    u = first.u if np.isfinite(first.log_density) else None
    jobs = [partial(_climb, Profile(target, u), start, tolerance) for start in starts]
    peaks = sorted(runner.run(jobs, "Finding the mode"), key=lambda peak: -peak[2])
    if not np.isfinite(peaks[0][2]):
        raise InputError(
            "The posterior density is zero at every starting point. Check that any fixed values "
            "and priors suit the units of the data."
        )
    modes: list[Mode] = []
    for theta, u, height in peaks:
        if height > peaks[0][2] - 2 * NEGLIGIBLE and all(_apart(theta, mode) for mode in modes):
            with np.errstate(all="ignore"):
                covariance = _covariance(Profile(target, u), theta, height)
            volume = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
            modes.append(Mode(theta, u, covariance, height + volume))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE]


def _apart(theta: np.ndarray, mode: Mode) -> bool:
    gap = theta - mode.theta
    return gap @ np.linalg.solve(mode.covariance, gap) > 4


def _climb(
    profile: Profile, theta: np.ndarray, tolerance: float
) -> Generator[None, None, tuple[np.ndarray, np.ndarray, float]]:
    """BFGS, until the expected gain in log density is under the tolerance.

    SciPy's would take a gradient, which is a factorisation for each coordinate, at every trial
    step, and cannot back away from a density of zero.
    """
    height, units = profile(theta), np.eye(len(theta))
    inverse, step, gradient = None, 0 * theta, 0 * theta
    for _ in range(200 if len(theta) and np.isfinite(height) else 0):
        yield
        before = gradient
        gradient = np.array([profile(theta + 1e-4 * unit) - height for unit in units]) / 1e-4
        gradient[~np.isfinite(gradient)] = 0
        fresh = inverse is None
        if inverse is None:
            curvature = _curvatures(profile, theta, height, np.full(len(theta), 0.05))[0]
            inverse = np.diag(1 / np.maximum(np.abs(curvature), np.abs(gradient) + 0.1))
        elif (bend := step @ (before - gradient)) > 0:
            turn = units - np.outer(step, before - gradient) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        step = inverse @ gradient
        if gradient @ step < tolerance / 10:
            break
        step /= max(1, np.abs(step).max() / 1.5)
        for _ in range(8):
            reached = profile(theta + step)
            if reached > height + 1e-4 * gradient @ step:
                theta, height = theta + step, reached
                break
            step /= 3
        else:
            if fresh:
                break
            inverse = None
    return theta, profile.fit(theta).u, height


def _curvatures(
    objective: Objective, theta: np.ndarray, height: float, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Minus the second derivative along each coordinate, and the differences that gave it."""
    drops = np.array([_drop(objective, theta, height, step) for step in np.diag(steps)])
    return drops / steps**2, drops


def _drop(objective: Objective, theta: np.ndarray, height: float, step: np.ndarray) -> float:
    drop = 2 * height - objective(theta + step) - objective(theta - step)
    return drop if np.isfinite(drop) else 10.0  # beside a wall


def _covariance(objective: Objective, theta: np.ndarray, height: float) -> np.ndarray:
    """The inverse Hessian, by differences over about a third of a standard deviation."""
    rough = _curvatures(objective, theta, height, np.full(len(theta), 0.05))[0]
    steps = 0.3 / np.sqrt(np.maximum(np.abs(rough), 1))
    curvatures, drops = _curvatures(objective, theta, height, steps)
    hessian, moves = np.diag(curvatures), np.diag(steps)
    for i, j in combinations(range(len(theta)), 2):
        both = _drop(objective, theta, height, moves[i] + moves[j]) - drops[i] - drops[j]
        hessian[i, j] = hessian[j, i] = both / (2 * steps[i] * steps[j])
    eigenvalues, vectors = np.linalg.eigh(hessian)
    return vectors / np.maximum(np.abs(eigenvalues), LARGEST_SD**-2) @ vectors.T


def stand_in_at(target: Target, mode: Mode) -> Exact | PseudoData:
    if target.is_gaussian:
        return Exact(target)
    return PseudoData.at(target, target.hyper(mode.theta), mode.u)
