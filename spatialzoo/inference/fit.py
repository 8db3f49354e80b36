"""Runs an engine on a structure, with no checks of arguments and no warnings."""

import logging
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from spatialzoo.errors import InputError, listing, warn
from spatialzoo.inference import nuts
from spatialzoo.inference.gibbs import engine as gibbs
from spatialzoo.inference.gibbs.warm_up import TOO_SLOW, warm_up
from spatialzoo.inference.laplace import engine as laplace
from spatialzoo.inference.modes import Mode, find_modes
from spatialzoo.inference.results.log_likelihood import Terms
from spatialzoo.inference.results.multimodality import label_modes
from spatialzoo.inference.results.pairing import SIGNATURE, signature
from spatialzoo.inference.results.record import Record, bytes_for_each_draw
from spatialzoo.inference.target import Target
from spatialzoo.runtime.memory import require_room_to_fit
from spatialzoo.runtime.parallel import Runner, WorkerKilled
from spatialzoo.structure import Structure

LARGE_FACTOR = 2e8  # bytes; chains with larger factors run one after another, to save memory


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


@cache
def _libraries() -> tuple[ThreadpoolController, dict[str, str]]:
    ours = {"inference_library": "spatialzoo", "inference_library_version": version("spatialzoo")}
    return ThreadpoolController(), ours


def fit(
    structure: Structure, settings: Settings, rng: np.random.Generator, runner: Runner
) -> xr.DataTree:
    approximate, (threads, attrs) = settings.method == "laplace", _libraries()
    if not approximate:
        refuse_improper(structure)
    require_room_to_fit(bytes_for_each_draw(structure), settings.chains, settings.draws)
    with threads.limit(limits=1):  # the chains use the cores; BLAS's threads would only compete
        target = Target(structure)
        require_room_to_fit(
            bytes_for_each_draw(structure),
            settings.chains,
            settings.draws,
            target.factor_bytes,
            runner.cores,
        )
        runner = replace(runner, in_turns=target.factor_bytes < LARGE_FACTOR)
        modes = find_modes(target, rng, runner, tolerance=1e-6 if approximate else 0.3)
        record = Record(target, modes[0], settings.chains, settings.draws, settings.log_likelihood)
        record.attrs = attrs | {"model": structure.title, "approximate": int(approximate)}
        record.attrs[SIGNATURE] = signature(structure)
        killed = None
        try:
            if approximate:
                hold = settings.hold_at_mode or bool(structure.improper)
                laplace.fit(target, modes, record, hold, rng, runner)
            else:
                _fit_exactly(target, modes, record, settings, rng, runner)
        except (KeyboardInterrupt, WorkerKilled) as stop:
            if not record.written.any():
                raise
            killed = stop if isinstance(stop, WorkerKilled) else None
    if not record.written.any():  # nutpie takes the interrupt itself
        raise KeyboardInterrupt
    idata = record.to_tree()
    label_modes(idata, structure, modes)
    if approximate:
        idata["mode"] = laplace.mode_group(target, modes[0])
    if killed or (record.written < settings.draws).any():
        sizes, idata.attrs["interrupted"] = idata["posterior"].sizes, 1
        kept = f"Interrupted: returning {sizes['draw']} draws from each of {sizes['chain']} chains."
        if killed:
            idata.attrs["worker_killed"] = 1
        warn(f"{kept} {killed}" if killed else kept)
    return idata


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
        warm = warm_up(target, modes, record.chains, settings.tune, rng, runner)
        if settings.method != "auto" or target.is_gaussian or warm.correlation_time < TOO_SLOW:
            gibbs.draw(target, warm, record, settings.persist, rng, runner)
            return
        logging.getLogger("spatialzoo").info("The Gibbs sampler mixes slowly here; using NUTS.")
    nuts.draw(target, modes, record, settings.tune, settings.target_accept, rng, runner)


def refuse_improper(structure: Structure) -> None:
    if improper := structure.improper:
        raise InputError(
            f"The flat prior on the log of {listing(improper)} gives an improper posterior, which "
            'cannot be sampled. Use method="laplace", which holds the hyperparameters at their '
            "mode, or use proper priors."
        )
