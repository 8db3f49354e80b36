"""The latent Gaussian structure of a model that a user has written in PyMC."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable, graph_replace
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.errors import InputError
from spatialzoo.labelling import element_labels, observation_labels, plain_labels
from spatialzoo.likelihood import Likelihood, join
from spatialzoo.precision import Precision, Symmetric
from spatialzoo.precision.interpreter import Interpreted
from spatialzoo.priors.hyperpriors.prior import Prior, as_prior
from spatialzoo.recognition.design import Design
from spatialzoo.recognition.example import stabilised
from spatialzoo.recognition.latents import ModelGraph, partition
from spatialzoo.recognition.observed import read_observed
from spatialzoo.recognition.transforms import FreeValues
from spatialzoo.structure import (
    Axes,
    Cautions,
    GaussianVector,
    Given,
    Observations,
    Reported,
    Structure,
    Values,
)

LONGEST_PARAMETER = 25  # values; a longer latent variable is a field, which summaries leave out
FAR = 3.0  # on the free scale; a prior centred further from zero may have its own mode there
SPREAD = 1.0  # of the random starts, on the free scale


class GraphStructure(Structure):
    """Each Gaussian vector is a latent variable's deviation from its mean."""

    def __init__(self, model: pm.Model, origin: Structure | None, *, with_cdf: bool) -> None:
        """`origin` is that of the factory's model to which a user has added, if it is one."""
        self.graph = graph = ModelGraph(model)
        self._latents, self.hyperparameters, affine = partition(graph)
        example, self._origin = graph.example, origin
        self.title, self.coordinates = (
            (origin.title, origin.coordinates) if origin else ("PyMC model", {})
        )
        self.improper = origin.improper if origin else ()
        self.free = FreeValues(graph, self.hyperparameters)
        self._blocks = [
            read_observed(rv, graph, affine, with_cdf=with_cdf) for rv in model.observed_RVs
        ]
        self._block = np.repeat(np.arange(len(self._blocks)), [len(x.y) for x in self._blocks])
        design = Design(self._blocks, self._latents, affine, example)
        self.design, self._order = design.matrix, design.order
        self.vectors = [
            GaussianVector(
                x.name, self._latents[x].size, self._latents[x].constraints, x in design.shared
            )
            for x in self._order
        ]
        self._x = example.add(
            pt.tensor("x", shape=self.design.shape[1:]), np.zeros(self.design.shape[1])
        )

        priors = [self._latents[x].precision for x in self._order]
        self._priors = [(prior.matrix.pattern, prior.nullity) for prior in priors]
        parts = [*self.hyperparameters, *model.potentials]
        (log_prior,) = self.free.in_terms_of_flat([model.logp(parts) if parts else pt.zeros(())])
        outputs = [log_prior, design.offset, design.values]
        outputs += [each for prior in priors for each in (prior.matrix.values, prior.log_det)]
        outputs += [each for block in self._blocks for each in block.parameters.values()]
        self._outputs = self._resolved(outputs, pt.zeros(self._x.type.shape))
        self._varies = not isinstance(self._outputs[2], Constant)
        self._given = Interpreted([self.free.flat], self._outputs)

        named = {rv.name: value for rv, value in graph.value.items()}
        named |= {each.name: graph.expression[each] for each in model.deterministics}
        self.reported = {
            name: Reported(
                self._axes(name, example.shape(x)),
                bool(affine.latents_in(x)) and self._is_field(x),
            )
            for name, x in named.items()
        }
        self._report = Interpreted(
            [self.free.flat, self._x], self._resolved([*named.values()], self._x)
        )
        deviations = [example.folded(x - self._latents[x].mean) for x in self._order]
        self._deviations = Interpreted(list(graph.value.values()), deviations)
        self.theta_labels = [
            label
            for rv, shape in zip(self.hyperparameters, self.free.shapes, strict=True)
            for label in element_labels(rv.name, [*self._axes(rv.name, shape).values()]).values()
        ]
        self.observations = (
            origin.observations if origin and len(self._blocks) == 1 else self._observations()
        )
        self.reported |= origin.reported if origin else {}
        kinds = {type(rv.owner.op).__name__.removesuffix("RV") for rv in self.hyperparameters}
        self.has_proper_priors = kinds.isdisjoint(("Flat", "HalfFlat", "LogFlat")) and all(
            prior.is_normalised for prior in self._latents.values()
        )
        given = self.given(self.free.start)
        if (sd := given.likelihood.noise_sd()) is not None:
            self.has_little_noise = bool(np.max(sd) < 1e-4 * given.likelihood.y.std())

    @cached_property
    def log_volume(self) -> float:
        """Of the map from x to the latent variables."""
        return sum(prior.log_volume for prior in self._latents.values())

    def _is_field(self, variable: Variable) -> bool:
        shared = variable in self._order and self.vectors[self._order.index(variable)].shared
        size = self.graph.example.size(variable)
        prior = self._latents.get(variable)
        is_correlated = prior and len(prior.precision.matrix.pattern) > size and not shared
        return bool(is_correlated) or size > LONGEST_PARAMETER

    def _resolved(self, outputs: Sequence[Any], x: Variable) -> list[Variable]:
        """In terms of θ and these deviations, with all else worked out."""
        example = self.graph.example
        ends = np.cumsum([0, *(vector.size for vector in self.vectors)]).tolist()
        swaps = dict(self.free.natural)
        for value, prior in self._latents.items():  # a mean reads only earlier variables
            k = self._order.index(value)
            part = prior.deviation(x[ends[k] : ends[k + 1]]).reshape(example.shape(value))
            swaps[value] = graph_replace(prior.mean, _typed(swaps), strict=False) + part
        outputs = graph_replace(
            [pt.as_tensor(each) for each in outputs], _typed(swaps), strict=False
        )
        return stabilised([example.folded(each) for each in outputs])

    def given(self, theta: Array) -> Given:
        if am.is_symbolic(theta):
            swap = {self.free.flat: pt.specify_shape(theta, self.free.start.shape)}
            outputs = iter(graph_replace(self._outputs, swap, strict=False))
        else:
            outputs = iter(self._given(theta))
        log_prior, offset, design = next(outputs), next(outputs), next(outputs)
        precisions = [
            Precision(Symmetric(pattern, next(outputs)), next(outputs), nullity)
            for pattern, nullity in self._priors
        ]
        parts = [
            Likelihood(
                block.distribution, block.y, {name: next(outputs) for name in block.parameters}
            )
            for block in self._blocks
        ]
        design = design if self._varies else None
        return Given(
            {"theta": theta}, log_prior, precisions, offset, design, join(parts, self._block)
        )

    def report(self, given: Given, x: np.ndarray) -> Values:
        return dict(zip(self.reported, self._report(given.values["theta"], x), strict=True))

    def theta_of(self, values: Values) -> np.ndarray:
        return self.free.of(values)

    def latent_of(self, values: Values) -> np.ndarray:
        deviations = self._deviations(
            *(np.asarray(values[x.name]) for x in self.graph.value.values())
        )
        pairs = zip(self._order, deviations, strict=True)
        return np.concatenate([self._latents[x].coordinates(np.ravel(each)) for x, each in pairs])

    def starts(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        centre = self.free.start
        near_one = np.where(np.abs(centre) > FAR, 0.0, centre)
        starts = [centre] if np.array_equal(near_one, centre) else [centre, near_one]
        return starts + [
            centre + rng.normal(0, SPREAD, len(centre)) for _ in range(len(starts), count)
        ]

    def marginal_priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {}
        for rv in self.graph.value:
            axes, is_field = self.reported[rv.name]
            transform = self.graph.model.rvs_to_transforms[rv]
            if is_field or self._read_by_potentials(rv) or getattr(transform, "ndim_supp", None):
                continue
            try:
                priors |= as_prior(rv, rv.name).by_element(rv.name, axes)
            except InputError:  # its arguments are not constants
                continue
        return priors

    def cautions(self, values: Values) -> Cautions:
        return self._origin.cautions(values) if self._origin else {}

    def neighbours(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        return self._origin.neighbours() if self._origin and len(self._blocks) == 1 else None

    def _read_by_potentials(self, rv: Variable) -> bool:
        graph = self.graph
        read = (graph.example.sources(graph.expression[each]) for each in graph.model.potentials)
        return any(graph.value[rv] in each for each in read)

    def _axes(self, name: str, shape: tuple[int, ...]) -> Axes:
        """PyMC's dims and coords, and ArviZ's names for any that are missing."""
        model, axes = self.graph.model, {}
        dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
        for k, (dim, size) in enumerate(zip(dims, shape, strict=False)):
            labels = model.coords.get(dim)
            known = labels is not None and len(labels) == size
            index = pd.Index(list(labels), tupleize_cols=False) if known else pd.RangeIndex(size)
            axes[dim or f"{name}_dim_{k}"] = index
        return axes

    def _observations(self) -> Observations:
        model, variables = self.graph.model, {}
        for rv in model.observed_RVs:
            data = self.graph.example.value(model.rvs_to_values[rv])
            axes = self._axes(rv.name, np.shape(data))
            coords = {dim: plain_labels(index) for dim, index in axes.items()}
            variables[rv.name] = xr.DataArray(data, coords, tuple(axes))
        data = xr.Dataset(variables)
        return Observations(data, observation_labels(data), list(variables), self._block)


def _typed(swaps: dict[Variable, Variable]) -> dict[Variable, Variable]:
    return {old: old.type.filter_variable(new) for old, new in swaps.items()}
