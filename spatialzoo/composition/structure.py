"""A composed model as a latent Gaussian structure. Nothing is compiled to fill it in."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
import xarray as xr
from scipy import sparse

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.composition.response import refuse_huge_counts
from spatialzoo.labelling import element_labels, plain_labels
from spatialzoo.likelihood import Likelihood
from spatialzoo.priors.hyperpriors.parameters import shape_of
from spatialzoo.priors.hyperpriors.prior import Prior
from spatialzoo.structure import (
    Cautions,
    GaussianVector,
    Given,
    Observations,
    Reported,
    Structure,
    Values,
)

if TYPE_CHECKING:
    from spatialzoo.composition.model import ComposedModel

LITTLE_NOISE = 0.01  # as a share of the response's sd; with less, rounding begins to tell
FURTHEST = 10.0  # on the logit scale, for a value that is fixed at the end of its range


class ComposedStructure(Structure):
    """The first vectors hold the coefficients, as deviations from their mean in their basis."""

    def __init__(self, composed: "ComposedModel") -> None:
        self._composed, self._parameters = composed, composed.parameters
        self.title, free = composed.recipe.title, composed.parameters.free
        self.theta_labels = [x for each in free for x in _labels(each).values()]
        self.improper = [each.name for each in free if each.prior.distribution == "LogFlat"]
        self.has_proper_priors = all(each.prior.is_proper for each in free)
        self._betas = betas = {each.beta: each.coefficients for each in composed.predictors}
        self.vectors = [GaussianVector(k, x.size, shared=True) for k, x in betas.items() if x.size]
        self.vectors += [GaussianVector(x.name, x.size, x.constraints) for x in composed.fields]
        sizes = [x.size for x in betas.values()] + [x.size for x in composed.fields]
        self._ends = np.cumsum(sizes)[:-1]
        self.reported = {
            name: Reported(axes, name in composed.field_names)
            for name, axes in composed.reported.items()
        }

    @cached_property
    def design(self) -> sparse.csr_array:
        covariates, fields = [], []
        for blocks, (name, beta) in zip(self._composed.weights, self._betas.items(), strict=True):
            covariates.append(blocks[name] @ sparse.csr_array(beta.basis))
            own = [block for other, block in blocks.items() if other != name]
            fields.append(sparse.hstack([blocks[name][:, :0], *own], "csr"))
        if len(fields) > 1:
            covariates, fields = [sparse.block_diag(covariates)], [sparse.block_diag(fields)]
        return sparse.csr_array(sparse.hstack([*covariates, *fields], "csr"))

    @cached_property
    def observations(self) -> Observations:  # type: ignore[override]
        composed, seen = self._composed, self._composed.observations
        y = seen.y.astype(np.int64 if composed.family.counts else float)
        data = xr.Dataset({composed.response_name: ("obs", y)}, {"obs": plain_labels(seen.labels)})
        table = composed.recipe.data.iloc[seen.cells // composed.y.shape[1]]
        return Observations(data, seen.labels, composed.design.responses, seen.response, table)

    @cached_property
    def coordinates(self) -> dict[str, Any]:  # type: ignore[override]
        coordinates = {}
        for field in self._composed.fields:
            renamed = dict(zip(field.axes, self.reported[field.name].axes, strict=True))
            for name, (dim, labels) in field.coordinates().items():
                coordinates[name.replace(dim, renamed[dim], 1)] = renamed[dim], plain_labels(labels)
        return coordinates

    @cached_property
    def has_little_noise(self) -> bool:  # type: ignore[override]
        parameters = self._parameters
        largest = {
            each.name: each.prior.quantile(np.full(each.shape, 0.9999))
            if each.prior.is_proper
            else np.full(each.shape, np.inf)
            for each in parameters.free
        }
        largest |= {name: largest[target] for name, target in parameters.tied.items()}
        sd = self._composed.likelihood(parameters.fixed | largest).noise_sd()
        spread = np.atleast_1d(parameters.spread)[self._composed.observations.response]
        return sd is not None and bool(np.any(sd < LITTLE_NOISE * spread))

    @cached_property
    def _constants(self) -> tuple[np.ndarray, Likelihood | None]:
        composed, betas = self._composed, self._betas
        offset = composed.linear_predictor({k: x.mean for k, x in betas.items()}, fields=False)
        likelihood = None if composed.responses.has_parameters else composed.likelihood({})
        return offset, likelihood

    def given(self, theta: Array) -> Given:
        return self._given(*self._parameters.from_free(theta))

    def _given(self, values: Values, log_prior: Array) -> Given:
        offset, likelihood = self._constants
        precisions = [beta.precision_at(values) for beta in self._betas.values() if beta.size]
        precisions += [field.precision(values) for field in self._composed.fields]
        if likelihood is None:
            likelihood = self._composed.likelihood(values)
        return Given(values, log_prior, precisions, offset, None, likelihood)

    def report(self, given: Given, x: np.ndarray) -> Values:
        composed, parts, values = self._composed, np.split(x, self._ends), {}
        for (name, beta), deviation in zip(self._betas.items(), parts, strict=False):
            values[name] = (beta.mean + beta.basis @ deviation).reshape(shape_of(beta.axes))
        for field, own in zip(composed.fields, parts[len(self._betas) :], strict=True):
            values[field.name] = own.reshape(shape_of(field.axes))
        return composed.with_derived(given.values | values)

    def theta_of(self, values: Values) -> np.ndarray:
        return self._parameters.to_free(values)

    def latent_of(self, values: Values) -> np.ndarray:
        deviations = [
            np.linalg.solve(beta.basis, np.ravel(values.get(name, [])) - beta.mean)
            for name, beta in self._betas.items()
        ]
        return am.concatenate([*deviations, *(values[x.name] for x in self._composed.fields)])

    def starts(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        start = self._parameters.start
        return [self._centre, *(start(rng, from_prior=k % 2 == 0) for k in range(1, count))]

    @cached_property
    def _centre(self) -> np.ndarray:
        return self._parameters.start()

    def prior_modes(self) -> np.ndarray:
        """The likelihood levels off as an sd nears zero, so a prior's peak there is a mode."""
        return am.concatenate(
            [
                each.prior_mode() if each.scale == "log" else np.full(each.shape, np.nan)
                for each in self._parameters.free
            ]
        )

    def require_fittable(self) -> None:
        composed = self._composed
        composed.require_residuals()
        counted = np.flatnonzero([each.counts for each in composed.families])
        names = [composed.design.responses[k] for k in counted]
        refuse_huge_counts(composed.recipe.data, composed.y[:, counted], names)

    def marginal_priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {}
        for name, beta in ((name, beta) for name, beta in self._betas.items() if beta.size):
            root = scipy.linalg.solve_triangular(beta.whitener, np.eye(beta.size))
            moments = np.reshape(
                [beta.mean, np.linalg.norm(root, axis=1)], (2, *shape_of(beta.axes))
            )
            normal = Prior("Normal", tuple(moments)).by_element(name, beta.axes)
            priors |= beta.mixture.marginals(normal) if beta.mixture else normal
        scales = {name for x in self._betas.values() if x.mixture for name in x.mixture.names}
        for each in (each for each in self._parameters.free if each.name not in scales):
            priors |= each.prior.by_element(each.name, each.axes)
        return priors

    def fixed(self) -> dict[str, float]:
        parameters = self._parameters
        return {
            label: np.asarray(parameters.fixed[each.name])[at]
            for each in parameters.declared
            if each.name in parameters.fixed
            for at, label in _labels(each).items()
        }

    def moved(self, values: Values, label: str, step: float) -> Given:
        parameters = self._parameters
        held = parameters.fixed | {each.name: values[each.name] for each in parameters.free}
        for each in parameters.declared:
            for at in (at for at, own in _labels(each).items() if own == label and step):
                free = np.nan_to_num(
                    each.to_free(held[each.name]), posinf=FURTHEST, neginf=-FURTHEST
                )
                value = np.array(held[each.name], float)
                value[at] = np.asarray(each.from_free(free + step)[0])[at]
                held[each.name] = value[()]
        return self._given(parameters.complete(held), 0.0)

    def cautions(self, values: Values) -> Cautions:
        found: Cautions = {}
        values = self._parameters.complete({x.name: values[x.name] for x in self._parameters.free})
        for field in self._composed.fields:
            for name, messages in field.cautions(values).items():
                found.setdefault(name, []).extend(messages)
        return found

    def neighbours(self) -> tuple[sparse.csr_array, np.ndarray] | None:
        """Those of the first field that has any."""
        table = self.observations.table
        found = (field.neighbours(table) for field in self._composed.fields)
        return next((each for each in found if each is not None), None)

    def fitted(self, values: Values) -> dict[str, xr.DataArray]:
        composed, data = self._composed, self._composed.recipe.data
        cells = composed.cells(data)
        eta = cells.offsets + [
            sum(block @ values[name].ravel() for name, block in blocks.items())
            for blocks in composed.weights_by_cell(data)
        ]
        mean = cells.likelihood(values).mean(eta.ravel())
        return {"mu": composed.by_row(data, mean.reshape(composed.y.shape))}


def _labels(parameter: Any) -> dict[tuple[int, ...], str]:
    return element_labels(parameter.name, list(parameter.axes.values()))
