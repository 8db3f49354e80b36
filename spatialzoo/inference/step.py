"""The block Gibbs update as a step method for `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from spatialzoo import arraymath as am
from spatialzoo.errors import InputError, listing
from spatialzoo.inference import gibbs
from spatialzoo.inference.chain import Chain
from spatialzoo.inference.fit import refuse_improper
from spatialzoo.inference.modes import find_modes, stand_in_at
from spatialzoo.inference.parallel import Runner
from spatialzoo.inference.target import Target
from spatialzoo.models.pymc_model import latent_of, unseen_additions


class GibbsStep(BlockedStep):
    """Updates all of a factory's variables at once: `pm.sample(step=sz.GibbsStep())`.

    It tunes itself when it is made, from a fixed seed, so `pm.sample` needs only a short `tune`.
    Each chain that has one begins from a point of its own near the posterior, not from `initvals`.
    """

    name = "spatialzoo_gibbs"
    stats_dtypes_shapes: ClassVar[dict] = {"acceptance_rate": (float, [])}

    def __init__(self, *, model: pm.Model | None = None, blocked: bool = True) -> None:
        model = pm.modelcontext(model)
        latent, added = latent_of(model), unseen_additions(model)
        if added:
            raise InputError(
                f"The Gibbs update cannot see {listing(added)}, which was added to the model. "
                "Leave out `step`, so that NUTS samples the whole model."
            )
        refuse_improper(latent)
        self.vars, self.tune, self._target = model.value_vars, True, Target(latent)
        self._free = FreeValues(model, self._target)
        self.rng = np.random.default_rng(0)
        self._modes = find_modes(self._target, self.rng, Runner())
        self._tuning = gibbs.warm_up(self._target, self._modes, 4, None, self.rng, Runner()).tuning
        self.setup_chain(self.rng, 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._chain: Chain | None = None
        self._last: dict[str, np.ndarray] = {}
        self._start_afresh = tune > 0

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        target, rng = self._target, self.rng
        with np.errstate(all="ignore"):
            if self._chain is None or any((point[k] != x).any() for k, x in self._last.items()):
                if self._start_afresh:
                    mode = self._modes[rng.integers(len(self._modes))]
                    start = gibbs.dispersed_start(target, mode, stand_in_at(target, mode), rng)
                else:
                    start = self._free.read(point)
                self._chain, self._start_afresh = Chain(target, self._tuning, rng, *start), False
            rate = self._chain.advance()[0]
            self._last = self._free.write(self._chain.theta, self._chain.latent_draw())
        return point | self._last, [{"acceptance_rate": rate}]


class FreeValues:
    """Translates between PyMC's value variables and the target's θ and u."""

    def __init__(self, model: pm.Model, target: Target) -> None:
        self._target = target
        self._keys = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}

    def write(self, theta: np.ndarray, u: np.ndarray) -> dict[str, np.ndarray]:
        latent, named = self._target.latent, self._target.named(u)
        free = {
            each.name: np.reshape(theta[each.place], each.shape) for each in latent.parameters.free
        }
        free["beta"] = u[: latent.coefficients.size].reshape(named["beta"].shape)
        for field in latent.fields:
            x = named[field.name]
            free[field.name] = field.constraints.reduce(x.ravel()) if field.constraints else x
        return {key: np.array(free[name]) for name, key in self._keys.items()}

    def read(self, point: dict[str, np.ndarray]) -> gibbs.Position:
        latent = self._target.latent
        free = {name: point[key].ravel() for name, key in self._keys.items()}
        theta = [free[each.name] for each in latent.parameters.free]
        prior, values = latent.coefficients, {}
        values["beta"] = prior.mean + prior.basis @ free.get("beta", np.empty(0))
        for field in latent.fields:
            x = free[field.name]
            values[field.name] = field.constraints.expand(x) if field.constraints else x
        return gibbs.Position(am.concatenate(theta), self._target.coordinates(values))
