"""The block Gibbs update as a step method for `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from spatialzoo.errors import InputError
from spatialzoo.inference.fit import refuse_improper
from spatialzoo.inference.gibbs import warm_up
from spatialzoo.inference.gibbs.chain import Chain
from spatialzoo.inference.gibbs.latent import new_chain
from spatialzoo.inference.modes import approximation_at, find_modes
from spatialzoo.inference.target import Target
from spatialzoo.recognition.latents import ModelGraph
from spatialzoo.recognition.recognise import recognise
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.recognition.transforms import FreeValues
from spatialzoo.runtime.parallel import Runner


class GibbsStep(BlockedStep):
    """Updates all of a latent Gaussian model's variables at once: `pm.sample(step=sz.GibbsStep())`.

    It tunes itself when it is made, from a fixed seed, so `pm.sample` needs only a short `tune`.
    Each chain that has one begins from a point of its own near the posterior, not from `initvals`.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the one in context.
    blocked : bool
        As for PyMC's own steps. This one always updates every variable together.
    """

    name = "spatialzoo_gibbs"
    stats_dtypes_shapes: ClassVar[dict] = {"acceptance_rate": (float, [])}

    def __init__(self, *, model: pm.Model | None = None, blocked: bool = True) -> None:
        model = pm.modelcontext(model)
        try:
            structure = recognise(model)
        except NotLatentGaussian as reason:
            raise InputError(
                f"The Gibbs update cannot fit this model, because {reason}. Leave out `step`."
            ) from None
        refuse_improper(structure)
        self.vars, self.tune, self._target = model.value_vars, True, Target(structure)
        self._free = FreeValues(ModelGraph(model), model.free_RVs)
        self.rng = np.random.default_rng(0)
        self._modes = find_modes(self._target, self.rng, Runner())
        self._tuning = warm_up.warm_up(
            self._target, self._modes, 4, None, self.rng, Runner()
        ).tuning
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
                    start = warm_up.dispersed_start(
                        target, mode, approximation_at(target, mode), rng
                    )
                else:
                    values = self._free.values(point)
                    start = warm_up.Position(
                        target.structure.theta_of(values), target.coordinates(values)
                    )
                self._chain = new_chain(target, self._tuning, rng, *start)
                self._start_afresh = False
            rate = self._chain.advance()[0]
            values = target.report(self._chain.whitening.conditional, self._chain.latent_draw())
            self._last = self._free.point(self._free.of(values))
        return point | self._last, [{"acceptance_rate": rate}]
