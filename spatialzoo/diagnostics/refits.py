"""What studies and cross-validation share: how to fit, and how to know a model again."""

import hashlib
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialzoo.diagnostics.replicates import Task, run_replicates
from spatialzoo.errors import (
    InputError,
    listing,
    require_choice,
    require_count,
    require_probability,
)
from spatialzoo.inference.fit import Settings, fit, refuse_improper
from spatialzoo.inference.parallel import Runner
from spatialzoo.inference.sample import METHODS
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import latent_of, unseen_additions
from spatialzoo.randomness import generator

DEFAULTS = {"method": "auto", "draws": 500, "tune": None, "chains": 2, "target_accept": 0.85}
DEFAULTS |= {"random_seed": 0, "folder": None, "cores": None, "client": None, "progressbar": True}


def refittable(model: Any) -> LatentModel:
    latent = latent_of(model)
    if added := unseen_additions(model):
        raise InputError(
            f"Refits would not see {listing(added)}, which was added to this model. Pass the "
            "model as its factory returned it."
        )
    return latent


@dataclass(frozen=True)
class Fitter:
    """All that a worker needs beside the model."""

    settings: Settings
    seed: int

    def stream(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def __call__(self, latent: LatentModel, rng: np.random.Generator) -> xr.DataTree:
        idata = fit(latent, self.settings, rng, Runner())
        if idata.attrs.get("interrupted"):
            raise KeyboardInterrupt
        return idata


class Refits:
    """The options that every study takes, checked."""

    def __init__(self, options: dict[str, Any], *latents: LatentModel) -> None:
        if unknown := [name for name in options if name not in DEFAULTS]:
            raise InputError(f"{listing(unknown)} is not an option. Use {listing(DEFAULTS, 12)}.")
        given: dict[str, Any] = DEFAULTS | options
        seed = int(generator(given.pop("random_seed")).integers(2**63))
        self.where = {
            name: given.pop(name) for name in ("folder", "cores", "client", "progressbar")
        }
        settings = Settings(**given, log_likelihood=False)
        require_choice("method", settings.method, METHODS)
        require_count(1, chains=settings.chains)
        require_count(10, draws=settings.draws)
        require_count(0, tune=settings.tune or 0)
        require_probability(target_accept=settings.target_accept)
        for latent in latents if settings.method != "laplace" else ():
            refuse_improper(latent)
        self.fitter = Fitter(settings, seed)
        models = [_fingerprint(latent) for latent in latents]
        self._identity = asdict(settings) | {"random_seed": seed, "model": models}
        del self._identity["log_likelihood"]  # always the same, and older folders lack it

    def run(self, task: Task, count: int, **identity: Any) -> tuple[pd.DataFrame, dict[int, str]]:
        return run_replicates(task, count, identity | self._identity, **self.where)


def blanked(latent: LatentModel, cells: np.ndarray) -> LatentModel:
    y = latent.y.copy()
    y.flat[cells] = np.nan
    return replace(latent, y=y)


def digest(*parts: Any) -> str:
    """Numbers count in single precision, so that another machine's rounding does not matter."""
    total = hashlib.sha256()
    for part in parts:
        with np.errstate(over="ignore"):
            text = part.encode() if isinstance(part, str) else np.asarray(part, "f4").tobytes()
        total.update(hashlib.sha256(text).digest())
    return total.hexdigest()[:20]


def _fingerprint(latent: LatentModel) -> str:
    """From what the model computes, which covers every kind of term."""
    parameters, prior, seen = latent.parameters, latent.coefficients, latent.observations
    parts: list[Any] = [latent.recipe.family, latent.recipe.formula, *latent.reported, prior.mean]
    parts += [prior.whitener, seen.cells, seen.y - seen.y.mean(), seen.y, seen.offset, seen.trials]
    for each in parameters.free:
        parts += [each.name, each.prior.distribution, each.prior.power, *each.prior.arguments]
    with np.errstate(all="ignore"):
        values = parameters.from_free(parameters.start() + 0.1)[0]
        for matrix in (field.precision(values).matrix for field in latent.fields):
            parts += [matrix.pattern.rows, matrix.values]
    for projector in latent.projectors:
        parts.append(projector @ np.cos(np.arange(projector.shape[1])))
    return digest(*parts, *parameters.fixed.values())
