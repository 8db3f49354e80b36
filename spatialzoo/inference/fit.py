"""Runs an engine on a structure, with no checks of arguments and no warnings."""

import logging
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from math import ceil

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from spatialzoo.errors import InputError, listing, warn
from spatialzoo.inference import nuts
from spatialzoo.inference.gibbs import engine as gibbs
from spatialzoo.inference.gibbs.warm_up import TOO_SLOW, warm_up
from spatialzoo.inference.laplace import engine as laplace
from spatialzoo.inference.loo.terms import IntegratedTerms
from spatialzoo.inference.modes import Mode, Profile, find_modes
from spatialzoo.inference.results.log_likelihood import Terms
from spatialzoo.inference.results.multimodality import label_modes
from spatialzoo.inference.results.pairing import SIGNATURE, signature
from spatialzoo.inference.results.pieces import bytes_for_each_draw
from spatialzoo.inference.results.record import Record
from spatialzoo.inference.results.store import Store
from spatialzoo.inference.target import Target
from spatialzoo.runtime.memory import require_room_to_fit
from spatialzoo.runtime.parallel import Runner, WorkerKilled
from spatialzoo.structure import Structure

DRAWS_IN_FLIGHT = 16  # of each chain, in memory on their way to a store
DRAWS_FOR_EACH_ESS = 2.5  # in a typical fit
WARM_UP_IN_DRAWS = 300  # for a guess at how long a fit will take


@dataclass(frozen=True)
class Settings:
    """As the arguments of `sz.sample`."""

    method: str = "auto"
    draws: int = 1000
    tune: int | None = None
    chains: int = 4
    target_accept: float = 0.85
    hold_at_mode: bool = False
    persist: bool = False  # whether Gibbs goes on until its chains converge
    log_likelihood: Terms = "integrated"
    ess: int | None = None  # at which Gibbs stops, so that `draws` is only a ceiling

    @property
    def expected_draws(self) -> int:
        """In each chain, as far as can be told before the warm-up."""
        likely = ceil(DRAWS_FOR_EACH_ESS * self.ess / self.chains) if self.ess else self.draws
        return min(self.draws, likely)


@cache
def _libraries() -> tuple[ThreadpoolController, dict[str, str]]:
    ours = {"inference_library": "spatialzoo", "inference_library_version": version("spatialzoo")}
    return ThreadpoolController(), ours


def fit(
    structure: Structure,
    settings: Settings,
    rng: np.random.Generator,
    runner: Runner,
    store: Store | None = None,
) -> xr.DataTree:
    approximate, (threads, attrs) = settings.method == "laplace", _libraries()
    if not approximate:
        refuse_improper(structure)
    chains, draws, each = settings.chains, settings.draws, bytes_for_each_draw(structure)
    require_room = partial(require_room_to_fit, each, chains, DRAWS_IN_FLIGHT if store else draws)
    require_room()
    if store and not settings.ess:
        store.require_room(each * chains * draws)
    with threads.limit(limits=1):  # the chains use the cores; BLAS's threads would only compete
        target = Target(structure)
        require_room(target.factor_bytes, runner.cores)
        seconds = target.cost * chains * (settings.expected_draws + WARM_UP_IN_DRAWS)
        with runner.sharing(target, partial(_rehearse, target), seconds, chains) as runner:
            modes = find_modes(target, rng, runner, tolerance=1e-6 if approximate else 0.3)
            # A store has room for longer chains, where a record in memory must be thinned.
            room = draws * 2**gibbs.MOST_DOUBLINGS if store and settings.persist else draws
            terms, count, integrals = (
                settings.log_likelihood,
                chains * settings.expected_draws,
                None,
            )
            if terms == "integrated":
                integrals = IntegratedTerms(target, modes[0], count, from_sweeps=not approximate)
            record = Record(target, chains, draws, terms, store, room=room, integrals=integrals)
            record.attrs = attrs | {"model": structure.title, "approximate": int(approximate)}
            record.attrs[SIGNATURE] = signature(structure)
            if settings.ess:
                record.attrs["target_ess"] = settings.ess
            stop = _run_engine(modes, record, settings, rng, runner)
    idata = record.to_tree(is_finished=stop is None)
    label_modes(idata, structure, modes)
    if approximate:
        idata["mode"] = laplace.mode_group(target, modes[0])
    if stop:
        sizes, idata.attrs["interrupted"] = idata["posterior"].sizes, 1
        kept = f"Interrupted: returning {sizes['draw']} draws from each of {sizes['chain']} chains."
        if isinstance(stop, WorkerKilled):
            idata.attrs["worker_killed"], kept = 1, f"{kept} {stop}"
        warn(kept + " Repeat the call to finish the fit in its store." * bool(store))
    return idata


def _rehearse(target: Target) -> None:
    """Makes a new worker load its kernels before any job waits on it."""
    Profile(target).fit(target.structure.start)


def _run_engine(
    modes: list[Mode], record: Record, settings: Settings, rng: np.random.Generator, runner: Runner
) -> BaseException | None:
    """What stopped it early, if anything did. That is raised if there are no draws to keep."""
    target = record.target
    try:
        if settings.method == "laplace":
            hold = settings.hold_at_mode or bool(target.structure.improper)
            laplace.fit(target, modes, record, hold, rng, runner)
        else:
            _fit_exactly(target, modes, record, settings, rng, runner)
        if (record.written < record.draws).any():  # nutpie takes the interrupt itself
            raise KeyboardInterrupt
    except (KeyboardInterrupt, WorkerKilled) as stop:
        if not record.written.any():
            raise
        return stop.with_traceback(None)
    return None


def _fit_exactly(
    target: Target,
    modes: list[Mode],
    record: Record,
    settings: Settings,
    rng: np.random.Generator,
    runner: Runner,
) -> None:
    # With a Gaussian response and every hyperparameter fixed, the draws are exact and independent.
    if settings.method != "nuts" or (target.is_gaussian and not target.dimension):
        warm = warm_up(
            target, modes, record.chains, settings.tune, rng, runner, settings.expected_draws
        )
        if settings.method != "auto" or target.is_gaussian or warm.correlation_time < TOO_SLOW:
            gibbs.draw(target, warm, record, settings.persist, rng, runner, settings.ess)
            return
        logging.getLogger("spatialzoo").info("The Gibbs sampler mixes slowly here; using NUTS.")
    if runner.client is not None:
        warn('NUTS cannot use `client`, so its chains run on this machine. method="gibbs" can.')
    nuts.draw(target, modes, record, settings.tune, settings.target_accept, rng, runner)


def refuse_improper(structure: Structure) -> None:
    if improper := structure.improper:
        raise InputError(
            f"The flat prior on the log of {listing(improper)} gives an improper posterior, which "
            'cannot be sampled. Use method="laplace", which holds the hyperparameters at their '
            "mode, or use proper priors."
        )
