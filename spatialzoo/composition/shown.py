"""The PyMC model that a factory returns, which differs from any other only in how it is shown."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from spatialzoo.composition.description import (
    ModelDescription,
    describe_composed,
    describe_variables,
)


class ShownModel(pm.Model):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        del self._repr_latex_  # PyMC sets its own on each instance

    def _description(self) -> ModelDescription:
        """Made anew each time, so that it has whatever the user has added."""
        composed, own = self._spatialzoo
        parts = [*self.basic_RVs, *self.potentials, *self.deterministics]
        added = [part for part in parts if part not in own]
        words = "The author has added these, which the formulas and priors here leave out."
        return describe_composed(composed, describe_variables(self, added, words))

    def __str__(self) -> str:
        return str(self._description())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_markdown_(self) -> str:
        return self._description()._repr_markdown_()

    def _repr_latex_(self) -> str:
        return self._description()._repr_latex_()

    def to_graphviz(self, **options: Any) -> Any:
        """PyMC's graph, with the response's mean as `mu`.

        It is drawn from a copy, since every sampler would store a deterministic of the model.
        """
        drawn, composed = self.copy(), self._spatialzoo[0]
        latent = {drawn[vector.name] for vector in composed.structure.vectors}
        if "mu" not in drawn.named_vars:
            response = drawn[self.observed_RVs[0].name]
            mean = _mean_of(response, latent, drawn.free_RVs)
            mean.name = "mu"
            drawn.deterministics.append(mean)
            drawn.add_named_variable(mean, drawn.named_vars_to_dims.get(response.name))
        return drawn.to_graphviz(**options)


def _mean_of(response: Any, latent: set[Any], free: list[Any]) -> Any:
    """The response's input that the latent vectors reach, short of where hyperparameters join."""

    def sources(variable: Any) -> set[Any]:
        return set(ancestors([variable], blockers=free)) & set(free)

    mean = next(x for x in response.owner.inputs if sources(x) & latent)
    while sources(mean) - latent:
        reached = [x for x in mean.owner.inputs if sources(x) & latent]
        if not reached or sources(reached[0]) & latent != sources(mean) & latent:
            break
        mean = reached[0]
    return mean
