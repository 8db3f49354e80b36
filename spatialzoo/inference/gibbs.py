"""The block Gibbs engine: a warm-up in which the chains pool what they learn, then the draws."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft

from spatialzoo.inference.chain import Chain, Tuning
from spatialzoo.inference.modes import Mode, stand_in_at
from spatialzoo.inference.parallel import Runner
from spatialzoo.inference.proposal import Proposal
from spatialzoo.inference.record import Record, Writer
from spatialzoo.inference.stand_ins import PseudoData
from spatialzoo.inference.target import Target

STAGES = (0.2, 0.3, 0.5)  # shares of the warm-up, after each of which the proposal is refitted
SWEEPS_TO_INDEPENDENCE = 3.0  # in kept draws; slower chains are thinned to this
MOST_SWEEPS = 20
TOO_SLOW = 100  # sweeps to an independent draw, beyond which NUTS is worth compiling


class Position(NamedTuple):
    theta: np.ndarray
    u: np.ndarray | None


class Warm(NamedTuple):
    tuning: Tuning
    positions: list[Position]
    memory: float  # the longest autocorrelation time, in sweeps
    length: int  # sweeps for each chain


class _Stage(NamedTuple):
    position: Position
    path: np.ndarray  # θ and the coefficients at every sweep
    kept: list[Position]
    chances: np.ndarray
    step_sizes: tuple[float, float]


def dispersed_start(target: Target, mode: Mode, rng: np.random.Generator) -> Position:
    """Further out than a posterior draw, so that R-hat can tell if the chains fail to meet."""
    step = np.linalg.cholesky(mode.covariance) @ rng.standard_normal(target.dimension)
    stand_in, noise = stand_in_at(target, mode), rng.standard_normal(target.size)
    step = np.clip(1.5 * step, -2, 2)
    for shrink in (1.0, 0.5, 0.2):
        with np.errstate(all="ignore"):
            whitening = target.whitening(mode.theta + shrink * step, stand_in)
            u = whitening.latent(shrink * noise)
            height = target.log_density(whitening, u, target.eta(u))
        if height > mode.log_mass - 3 * (target.size + target.dimension) - 30:
            return Position(whitening.hyper.theta, u)
    return Position(mode.theta, mode.u)


def warm_up(
    target: Target,
    modes: Sequence[Mode],
    chains: int,
    tune: int | None,
    rng: np.random.Generator,
    runner: Runner,
) -> Warm:
    """With no `tune`, it is short for a large model, and goes on for longer if mixing is slow."""
    tuning = Tuning(stand_in_at(target, modes[0]), Proposal.around(modes))
    tuning = replace(tuning, walk_scale=2 / np.sqrt(max(target.dimension, 1)))
    positions = [dispersed_start(target, modes[k % len(modes)], rng) for k in range(chains)]
    planned = int(np.clip(2 / target.cost, 100, 500) * max(1, 3 / chains)) if tune is None else tune
    lengths, memory, total = [int(share * planned) for share in STAGES], 1.0, 0
    history = np.empty((chains, 0, target.dimension))
    while lengths:
        length = lengths.pop(0)
        if length == 0:
            continue
        total += length
        jobs = [
            partial(_run_stage, target, tuning, position, length, stream)
            for position, stream in zip(positions, rng.spawn(chains), strict=True)
        ]
        stages = runner.run(jobs, "Warming up", length)
        positions = [stage.position for stage in stages]
        paths = np.array([stage.path for stage in stages])
        # The first third of the warm-up still remembers where the chains began.
        history = np.concatenate([history, paths[..., : target.dimension]], axis=1)
        settled = history[:, min(total // 3, planned // 4) :]
        memory = autocorrelation_time(paths)
        tuning = _retuned(target, tuning, stages, settled)
        wanted = 30 * (target.dimension + 2) * memory / chains
        if tune is None and not lengths and memory > 8 and total < min(wanted, 6 * planned):
            lengths.append(total)
    sweeps = int(np.clip(np.ceil(memory / SWEEPS_TO_INDEPENDENCE - 0.2), 1, MOST_SWEEPS))
    return Warm(replace(tuning, sweeps=sweeps), positions, memory, total)


def _run_stage(
    target: Target, tuning: Tuning, position: Position, length: int, rng: np.random.Generator
) -> Generator[None, None, _Stage]:
    chain, path, kept, chances = Chain(target, tuning, rng, *position), [], [], []
    coefficients = 0 if target.is_gaussian else target.latent.coefficients.size
    every = 1 + int(length / np.clip(4e6 / target.size, 10, 150))
    for sweep in range(length):
        chances.append(chain.sweep())
        chain.adapt(*chances[-1][1:], rate=1.5 / (sweep + 10) ** 0.6)
        path.append(np.concatenate([chain.theta, chain.u[:coefficients]]))
        if not target.is_gaussian and (length - 1 - sweep) % every == 0 and sweep >= length // 10:
            kept.append(Position(chain.theta, chain.u))
        yield
    step_sizes = chain.tuning.walk_scale, chain.tuning.step_size
    return _Stage(
        Position(chain.theta, chain.u), np.array(path), kept, np.array(chances), step_sizes
    )


def _retuned(target: Target, tuning: Tuning, stages: list[_Stage], settled: np.ndarray) -> Tuning:
    walk_scale, step_size = np.exp(np.log([stage.step_sizes for stage in stages]).mean(axis=0))
    tuning = replace(tuning, walk_scale=walk_scale, step_size=step_size)
    kept = [position for stage in stages for position in stage.kept]
    if len(kept) >= 20:
        thetas, latents = map(np.array, zip(*kept, strict=True))
        tuning = replace(tuning, stand_in=PseudoData.fitted(target, thetas, latents))
    if target.dimension:
        points = settled.reshape(-1, target.dimension)
        worth = len(points) / autocorrelation_time(settled, np.mean)
        fresh = np.concatenate([stage.chances[:, 0] for stage in stages])
        accepted = np.nansum(fresh) / max(np.isfinite(fresh).sum(), 1)
        tuning = replace(
            tuning,
            proposal=tuning.proposal.refitted(points, np.ones(len(points)), worth),
            walk_share=float(np.interp(accepted, [0.03, 0.15, 0.5], [0.7, 0.3, 0.05])),
        )
    return tuning


def autocorrelation_time(paths: np.ndarray, across: Callable = np.max) -> float:
    """Over the coordinates of (chain, sweep, coordinate), counting any gap between the chains."""
    length = paths.shape[1]
    if not paths.size or length < 4:
        return 1.0
    spectrum = np.abs(scipy.fft.rfft(paths - paths.mean(axis=(0, 1)), 2 * length, axis=1)) ** 2
    covariances = scipy.fft.irfft(spectrum.mean(axis=0), axis=0)[: length - length % 2] + 1e-300
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    # Geyer's (1992) initial monotone sequence.
    return float(across(np.maximum(2 * np.minimum.accumulate(pairs.clip(0)).sum(axis=0) - 1, 1)))


def draw(
    target: Target, warm: Warm, record: Record, rng: np.random.Generator, runner: Runner
) -> None:
    def run(index: int, stream: np.random.Generator) -> Generator[None]:
        chain, writer = (
            Chain(target, warm.tuning, stream, *warm.positions[index]),
            Writer(record, index),
        )
        for _ in range(record.draws):
            for_theta, for_z = chain.advance()
            u = chain.latent_draw()
            writer.add(chain.whitening, u, acceptance_rate=for_theta, field_acceptance_rate=for_z)
            yield

    record.attrs |= {
        "method": "gibbs",
        "tuning_steps": warm.length,
        "sweeps_per_draw": warm.tuning.sweeps,
    }
    if target.dimension:
        record.add_statistic("acceptance_rate")
    if not target.is_gaussian:
        record.add_statistic("field_acceptance_rate")
    streams = enumerate(rng.spawn(record.chains))
    runner.run([partial(run, *each) for each in streams], "Sampling", record.draws)
