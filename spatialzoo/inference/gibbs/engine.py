"""The draws of the Gibbs sampler, which follow its warm-up."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spatialzoo.inference.gibbs.chain import Tuning
from spatialzoo.inference.gibbs.latent import new_chain
from spatialzoo.inference.gibbs.warm_up import MOST_SWEEPS, Warm
from spatialzoo.inference.results.convergence import SMALLEST_ESS, Failure, first_failures
from spatialzoo.inference.results.pieces import ALIGNMENT, Writer
from spatialzoo.inference.results.record import Record
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner
from spatialzoo.runtime.workers import Steps

MOST_DOUBLINGS = 3  # of a run; past this, the user should decide
PATIENCE = 80.0  # seconds, as `Target.cost` reckons them, for which `ess` may go on past that
# A run that is checked early and often tends to stop on a lucky estimate. So the first check is
# planned before any draw is seen, and each later one follows a good share more.
FEWEST_DRAWS, MARGIN, LEAST_GROWTH = 128, 1.2, 1.25

_log = logging.getLogger("spatialzoo")


def draw(
    target: Target,
    warm: Warm,
    record: Record,
    persist: bool,
    rng: np.random.Generator,
    runner: Runner,
    ess: int | None = None,
) -> None:
    """With `ess` or `persist`, chains go on until they converge or the record is full.

    If `persist`, a record in memory that is full is thinned, to make room for more.
    """
    if target.dimension:
        record.add_statistic("acceptance_rate")
    if not target.is_gaussian:
        record.add_statistic("field_acceptance_rate")
    record.start_from(warm.positions)
    tuning, label = warm.tuning, "Sampling"
    affordable = PATIENCE / (target.cost * record.chains * record.room) if ess else 0
    most = max(min(tuning.sweeps * 2**MOST_DOUBLINGS, 2 * MOST_SWEEPS), affordable)
    wanted = planned_length(ess, warm, record.chains) if ess else record.draws
    while True:
        record.draws = min(ALIGNMENT * int(np.ceil(wanted / ALIGNMENT)), record.room)
        record.attrs |= {"method": "gibbs", "tuning_steps": warm.length, "sweeps": tuning.sweeps}
        record.fill(partial(_advance, target, tuning), rng, runner, label)
        if not (persist or ess):
            return
        missed = first_failures(record.labelled(), ess or SMALLEST_ESS)
        if not missed:
            record.attrs["converged"] = 1
            return
        _log.debug("Not converged in %d draws of %d sweeps", record.draws, tuning.sweeps)
        wanted, label = record.draws * (growth(missed) if ess else 2), "Sampling for longer"
        if record.draws == record.room:
            if not persist or record.store or 2 * tuning.sweeps > most:
                return
            record.halve()
            tuning, wanted = replace(tuning, sweeps=2 * tuning.sweeps), wanted / 2


def planned_length(ess: int, warm: Warm, chains: int) -> float:
    """The draws in each chain that the warm-up's autocorrelation time calls for."""
    # That is the longest of several noisy estimates, and from before the last refit.
    time = max(warm.correlation_time / warm.tuning.sweeps / 2, 1)
    return max(MARGIN * ess * time / chains, FEWEST_DRAWS)


def growth(missed: Sequence[Failure]) -> float:
    """The factor by which to lengthen chains. R-hat is the noisier guide, so it counts for less."""
    shortfalls = [
        np.sqrt((value - 1) / (limit - 1)) if statistic == "r_hat" else limit / value
        for statistic, _, value, limit in missed
    ]
    return float(np.clip(1.1 * max(shortfalls), LEAST_GROWTH, 2))


def _advance(
    target: Target, tuning: Tuning, writer: Writer, state: tuple, rng: np.random.Generator
) -> Steps[tuple]:
    chain = new_chain(target, tuning, rng, *state)
    for _ in writer.numbers:
        for_theta, for_z = chain.advance()
        u = chain.latent_draw()
        writer.add(chain.whitening, u, acceptance_rate=for_theta, field_acceptance_rate=for_z)
        yield
    return chain.state
