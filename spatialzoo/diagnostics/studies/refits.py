"""What studies and cross-validation share: how to fit, and how to know a model again."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.pymc_model import composed_of, unseen_additions
from spatialzoo.errors import (
    InputError,
    listing,
    require_choice,
    require_count,
    require_probability,
)
from spatialzoo.inference.fit import Settings, fit, refuse_improper
from spatialzoo.inference.results.pairing import signature
from spatialzoo.inference.sample import METHODS
from spatialzoo.labelling import end_to_end
from spatialzoo.randomness import generator
from spatialzoo.runtime.parallel import Runner
from spatialzoo.runtime.replicates import Task, run_replicates
from spatialzoo.structure import Structure

DEFAULTS = {"method": "auto", "draws": 500, "tune": None, "chains": 2, "target_accept": 0.85}
DEFAULTS |= {"random_seed": 0, "folder": None, "cores": None, "client": None, "progressbar": True}
DEFAULTS |= {"ess": None}


def refittable(model: Any) -> ComposedModel:
    composed = composed_of(model)
    if added := unseen_additions(model):
        raise InputError(
            f"Refits would not see {listing(added)}, which was added to this model. Pass the "
            "model as its factory returned it."
        )
    return composed


@dataclass(frozen=True)
class Fitter:
    """All that a worker needs beside the model."""

    settings: Settings
    seed: int

    def stream(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def __call__(self, structure: Structure, rng: np.random.Generator) -> xr.DataTree:
        idata = fit(structure, self.settings, rng, Runner())
        if idata.attrs.get("interrupted"):
            raise KeyboardInterrupt
        return idata


class Refits:
    """The options that every study takes, checked."""

    def __init__(self, options: dict[str, Any], *structures: Structure) -> None:
        if unknown := [name for name in options if name not in DEFAULTS]:
            raise InputError(f"{listing(unknown)} is not an option. Use {listing(DEFAULTS, 14)}.")
        given: dict[str, Any] = DEFAULTS | options
        seed = int(generator(given.pop("random_seed")).integers(2**63))
        self.where = {
            name: given.pop(name) for name in ("folder", "cores", "client", "progressbar")
        }
        if persist := given["ess"] is not None and "draws" not in options:
            given["draws"] = Settings.draws
        settings = Settings(**given, persist=persist, log_likelihood=False)
        require_choice("method", settings.method, METHODS)
        require_count(1, chains=settings.chains, ess=1 if settings.ess is None else settings.ess)
        require_count(10, draws=settings.draws)
        require_count(0, tune=settings.tune or 0)
        require_probability(target_accept=settings.target_accept)
        for structure in structures if settings.method != "laplace" else ():
            refuse_improper(structure)
        self.fitter = Fitter(settings, seed)
        models = [_fingerprint(structure) for structure in structures]
        self._identity = asdict(settings) | {"random_seed": seed, "model": models}

    def run(self, task: Task, count: int, **identity: Any) -> tuple[pd.DataFrame, dict[int, str]]:
        return run_replicates(task, count, identity | self._identity, **self.where)


def digest(*parts: Any) -> str:
    """Numbers count in single precision, so that another machine's rounding does not matter."""
    total = hashlib.sha256()
    for part in parts:
        with np.errstate(over="ignore"):
            text = part.encode() if isinstance(part, str) else np.asarray(part, "f4").tobytes()
        total.update(hashlib.sha256(text).digest())
    return total.hexdigest()[:20]


def _fingerprint(structure: Structure) -> str:
    """From what the model computes, which covers every kind of term."""
    y, measures = end_to_end(structure.observations.data), json.loads(signature(structure))
    return digest(*structure.reported, y - y.mean(), y, *measures.values())
