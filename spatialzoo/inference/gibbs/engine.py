"""The draws of the Gibbs sampler, which follow its warm-up."""

import logging
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from spatialzoo.inference.gibbs.chain import Chain
from spatialzoo.inference.gibbs.warm_up import MOST_SWEEPS, Position, Warm
from spatialzoo.inference.results.convergence import has_converged
from spatialzoo.inference.results.record import Record, Writer
from spatialzoo.inference.target import Target
from spatialzoo.runtime.parallel import Runner

MOST_DOUBLINGS = 3  # of a run; past this, the user should decide

_log = logging.getLogger("spatialzoo")


def draw(
    target: Target,
    warm: Warm,
    record: Record,
    persist: bool,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    """If `persist`, chains that have not converged are run for twice as long, and thinned."""

    def run(index: int, stream: np.random.Generator) -> Generator[None, None, Position]:
        chain, writer = Chain(target, tuning, stream, *positions[index]), Writer(record, index)
        for _ in range(record.written[index], record.draws):
            for_theta, for_z = chain.advance()
            u = chain.latent_draw()
            writer.add(chain.whitening, u, acceptance_rate=for_theta, field_acceptance_rate=for_z)
            yield
        return Position(chain.theta, chain.u)

    if target.dimension:
        record.add_statistic("acceptance_rate")
    if not target.is_gaussian:
        record.add_statistic("field_acceptance_rate")
    tuning, positions, label = warm.tuning, warm.positions, "Sampling"
    most = min(tuning.sweeps * 2**MOST_DOUBLINGS, 2 * MOST_SWEEPS)
    while True:
        record.attrs |= {"method": "gibbs", "tuning_steps": warm.length, "sweeps": tuning.sweeps}
        jobs = [partial(run, *each) for each in enumerate(rng.spawn(record.chains))]
        positions = runner.run(jobs, label, int(record.draws - record.written[0]))
        if not persist or 2 * tuning.sweeps > most or has_converged(record.labelled()):
            return
        _log.debug("Not converged with %d sweeps to a draw", tuning.sweeps)
        record.halve()
        tuning, label = replace(tuning, sweeps=2 * tuning.sweeps), "Sampling for longer"
