"""The warm-up of the Gibbs sampler, in which the chains pool what they learn."""

import logging
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from spatialzoo.inference.approximations import PseudoData
from spatialzoo.inference.gibbs.chain import Tuning
from spatialzoo.inference.gibbs.latent import new_chain
from spatialzoo.inference.gibbs.response_surface import Trial, trials_needed, with_surface
from spatialzoo.inference.modes import Mode, approximation_at
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.target import Approximation, Target
from spatialzoo.runtime.parallel import Runner

STAGES = (0.12, 0.3, 0.6, 1.0)  # the shares of the warm-up after which the proposal is refitted
THINNED_TO = 4.0  # the autocorrelation time of the draws that are kept
MOST_SWEEPS = 16  # for a draw; past this, the user should decide
# More warm-up would cost more than it saves, with this autocorrelation time and acceptance rate.
QUICK, GOOD_ACCEPTANCE = 3.0, 0.62
LEAST_SHARE = 0.15  # of the draws; so much warm-up is never worth saving
SETTLED = 10  # autocorrelation times, after which the starts are forgotten
TOO_SLOW = 100  # sweeps to an independent draw, beyond which NUTS is worth compiling

_log = logging.getLogger("spatialzoo")


class Position(NamedTuple):
    theta: np.ndarray
    u: np.ndarray


class Warm(NamedTuple):
    tuning: Tuning
    positions: list[Position]
    correlation_time: float  # the longest autocorrelation time, in sweeps
    length: int  # sweeps for each chain


class _Stage(NamedTuple):
    position: Position
    path: np.ndarray  # θ and the coefficients at every sweep
    tried: list[Trial]
    acceptances: np.ndarray
    step_sizes: tuple[float, float]


def dispersed_start(
    target: Target, mode: Mode, approximation: Approximation, rng: np.random.Generator
) -> Position:
    """Further out than a posterior draw, so that R-hat can tell if the chains fail to meet."""
    step = np.linalg.cholesky(mode.covariance) @ rng.standard_normal(target.dimension)
    noise = rng.standard_normal(target.rank)
    step = np.clip(1.5 * step, -2, 2)
    for shrink in (1.0, 0.5, 0.2):
        with np.errstate(all="ignore"):
            whitening = target.whitening(mode.theta + shrink * step, approximation)
            u = whitening.latent(shrink * noise)
            log_density = whitening.log_density(u, whitening.conditional.eta(u))
        if log_density > mode.log_mass - 3 * (target.size + target.dimension) - 30:
            return Position(whitening.conditional.theta, u)
    return Position(mode.theta, mode.u)


def warm_up(
    target: Target,
    modes: Sequence[Mode],
    chains: int,
    tune: int | None,
    rng: np.random.Generator,
    runner: Runner,
    draws: int = 1000,
) -> Warm:
    """With no `tune`, it is short for a large model or one that mixes well, and else is longer.

    `draws` is about how many each chain will then take, since more of them repay a better tuning.
    """
    starts = [(mode, approximation_at(target, mode)) for mode in modes[:chains]]
    approximation, proposal = starts[0][1], Proposal.around(modes)
    if isinstance(approximation, PseudoData):
        spread = np.linalg.cholesky(modes[0].covariance)
        noise = rng.standard_normal((100 + 5 * target.dimension, target.dimension))
        approximation = approximation.refitted(modes[0].theta + (noise @ spread.T).clip(-2, 2))
    tuning = Tuning(approximation, proposal, walk_scale=2 / np.sqrt(max(target.dimension, 1)))
    positions = [dispersed_start(target, *starts[k % len(starts)], rng) for k in range(chains)]
    planned = int(np.clip(1 / target.cost, 120, 400) * max(1, 3 / chains)) if tune is None else tune
    lengths = [int(x) for x in np.diff(np.round(np.multiply(STAGES, planned)), prepend=0) if x]
    history: list[list[_Stage]] = []
    correlation_times, correlation_time, total = [], 1.0, 0
    while lengths:
        length = lengths.pop(0)
        jobs = [
            partial(_run_stage, target, tuning, position, length, stream)
            for position, stream in zip(positions, rng.spawn(chains), strict=True)
        ]
        stages = runner.run(jobs, "Warming up", length)
        history.append(stages)
        positions, total = [stage.position for stage in stages], total + length
        # The estimate is noisy, and each refit of the proposal should bring it down.
        paths = np.array([stage.path for stage in stages])
        correlation_times.append(autocorrelation_time(paths))
        correlation_time = min(correlation_times[-2:])
        is_good = (
            tune is None
            and total >= max(LEAST_SHARE * draws, 1.5 * trials_needed(target.dimension) / chains)
            and correlation_times[-1] < 2 * QUICK
            and autocorrelation_time(paths, np.mean) < min(QUICK, total / SETTLED)
            and (_rates(stages)[0] > GOOD_ACCEPTANCE or not target.dimension)
        )
        tuning = _retuned(target, tuning, history, is_good)
        _log.debug(
            "%d sweeps: autocorrelation time %.1f, acceptance %s",
            total,
            correlation_time,
            _rates(stages),
        )
        if is_good:
            break
        # A better proposal pays for itself when each draw would otherwise take several sweeps.
        if (
            tune is None
            and not lengths
            and correlation_time > 12
            and total < min(30 * correlation_time, 3 * planned)
        ):
            lengths.append(total)
    sweeps = int(np.clip(np.ceil(correlation_time / THINNED_TO - 0.5), 1, MOST_SWEEPS))
    return Warm(replace(tuning, sweeps=sweeps), positions, correlation_time, total)


def _run_stage(
    target: Target, tuning: Tuning, position: Position, length: int, rng: np.random.Generator
) -> Generator[None, None, _Stage]:
    chain, path, acceptances, tried = new_chain(target, tuning, rng, *position), [], [], []
    for sweep in range(length):
        acceptances.append(chain.sweep())
        chain.adapt(*acceptances[-1][1:], rate=1.5 / (sweep + 10) ** 0.6)
        path.append(np.concatenate([chain.theta, chain.u[: target.shared]]))
        tried.append(chain.tried)
        yield
    end, sizes = Position(chain.theta, chain.u), (chain.tuning.walk_scale, chain.tuning.step_size)
    return _Stage(end, np.array(path), tried, np.array(acceptances), sizes)


def _rates(stages: list[_Stage]) -> np.ndarray:
    """The mean acceptance probabilities of a fresh θ, a local step and z."""
    acceptances = np.concatenate([stage.acceptances for stage in stages])
    return np.nansum(acceptances, axis=0) / np.maximum(np.isfinite(acceptances).sum(axis=0), 1)


def _retuned(target: Target, tuning: Tuning, history: list[list[_Stage]], is_last: bool) -> Tuning:
    stages, dimension = history[-1], target.dimension
    walk_scale, step_size = np.exp(np.log([stage.step_sizes for stage in stages]).mean(axis=0))
    tuning = replace(tuning, walk_scale=walk_scale, step_size=step_size)
    if not dimension:
        return tuning
    paths = np.concatenate([[stage.path[:, :dimension] for stage in past] for past in history], 1)
    settled = paths[:, len(history[0][0].path) // 2 :]  # before that, the starts are still felt
    points = settled.reshape(-1, dimension)
    effective_size = len(points) / autocorrelation_time(settled, np.mean)
    proposal = Proposal.around(tuning.proposal.modes)
    # In many dimensions, the moments of a few draws are worse than a Hessian that serves well.
    if effective_size > dimension * (dimension + 3) or _rates(history[0])[0] < GOOD_ACCEPTANCE:
        proposal = proposal.refitted(points, np.ones(len(points)), effective_size)
    tried = [each for past in history for stage in past for each in stage.tried]
    proposal = with_surface(proposal, tried).with_tails(points)
    if isinstance(tuning.approximation, PseudoData) and len(history) % 2 == 0 and not is_last:
        refitted = tuning.approximation.refitted(points, proposal.bends)
        tuning = replace(tuning, approximation=refitted)
    walk_share = np.interp(_rates(stages)[0], [0.03, 0.15, 0.5], [0.7, 0.3, 0.05])
    # Where the proposal or the approximation is poor, a jump out of a tail is seldom accepted.
    lately = min(map(autocorrelation_time, (settled, paths[:, -len(stages[0].path) :])))
    walk_share = max(walk_share, np.interp(lately, [2.5, 6], [0, 0.25]))
    return replace(tuning, proposal=proposal, walk_share=float(walk_share))


def autocorrelation_time(paths: np.ndarray, across: Callable = np.max) -> float:
    """Over the coordinates of (chain, sweep, coordinate), counting any gap between the chains."""
    length = paths.shape[1]
    if not paths.size or length < 4:
        return 1.0
    paths = scipy.stats.rankdata(paths.reshape(-1, paths.shape[2]), axis=0).reshape(paths.shape)
    spectrum = np.abs(scipy.fft.rfft(paths - paths.mean(axis=(0, 1)), 2 * length, axis=1)) ** 2
    covariances = scipy.fft.irfft(spectrum.mean(axis=0), axis=0)[: length - length % 2] + 1e-300
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    # Geyer's (1992) initial monotone sequence.
    return float(across(np.maximum(2 * np.minimum.accumulate(pairs.clip(0)).sum(axis=0) - 1, 1)))
