"""From the latent structure to an ordinary PyMC model, and back."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.composition.coefficients import Coefficients
from spatialzoo.composition.model import ComposedModel
from spatialzoo.composition.shown import ShownModel
from spatialzoo.errors import InputError
from spatialzoo.precision import GMRF
from spatialzoo.precision.gmrf import GaussianPrior, declare_gaussian
from spatialzoo.precision.pattern import LinearMap
from spatialzoo.priors.hyperpriors.parameters import Parameter, shape_of
from spatialzoo.structure import Values


def build(composed: ComposedModel) -> pm.Model:
    reported, observations = composed.reported, composed.observations
    coords = {dim: labels for axes in reported.values() for dim, labels in axes.items()}

    def sizes(name: str) -> dict[str, Any]:
        return (
            {"dims": tuple(reported[name]), "shape": shape_of(reported[name])}
            if reported[name]
            else {}
        )

    # With no parent, it is a model of its own inside another's `with` block too.
    with ShownModel(coords=coords | {"obs": observations.labels}, model=None) as model:
        values = composed.parameters.complete(
            {
                each.name: _hyperparameter(each, sizes(each.name))
                for each in composed.parameters.free
            }
        )
        for each in (each for each in composed.predictors if each.beta in reported):
            values[each.beta] = _beta(each.beta, each.coefficients, values, sizes(each.beta))
        for field in composed.fields:
            matrix, log_det, _ = field.precision(values)
            values[field.name] = GMRF(
                field.name,
                matrix,
                constraints=field.constraints,
                log_det=log_det,
                **sizes(field.name),
            )
        for name, value in composed.with_derived(values).items():
            if name in reported and name not in model.named_vars:
                pm.Deterministic(name, value, dims=tuple(reported[name]) or None)
        _response(
            composed.response_name,
            composed.likelihood(values),
            composed.linear_predictors(values),
            observed=observations.y.astype(np.int64 if composed.family.counts else float),
            dims="obs",
        )
    model._spatialzoo = composed, _own_parts(model)
    return model


def _response(name: str, likelihood: Any, etas: list[Array], **options: Any) -> Any:
    """One variable for all the observations, whatever their families."""
    parts, count = getattr(likelihood, "parts", None), len(etas)
    if parts is None:
        eta = etas if count > 1 else etas[0]
        return likelihood.distribution.variable(name, eta, likelihood.parameters, **options)

    rows = [np.flatnonzero(likelihood.block == k) for k in range(len(parts))]
    back = np.argsort(np.concatenate(rows))
    inputs = {
        (k, key): value
        for k, part in enumerate(parts)
        for key, value in part.parameters.items()
        if am.is_symbolic(value)
    }

    def each_part(given: tuple[Array, ...]) -> Iterator[tuple[Any, np.ndarray, Array, Values]]:
        values = dict(zip(inputs, given[count:], strict=True))
        for k, (part, at) in enumerate(zip(parts, rows, strict=True)):
            eta = [each[at] for each in given[:count]]
            own = {key: values.get((k, key), x) for key, x in part.parameters.items()}
            yield part.distribution, at, eta if count > 1 else eta[0], own

    def log_density(y: Array, *given: Array) -> Array:
        terms = [family.log_density(y[at], eta, **own) for family, at, eta, own in each_part(given)]
        return am.concatenate(terms)[back]

    def draw(*given: Array, rng: np.random.Generator, size: Any) -> Array:
        drawn = [family.draw(rng, eta, **own) for family, _, eta, own in each_part(given)]
        return np.concatenate(drawn)[back]

    dtype = options["observed"].dtype.name
    return pm.CustomDist(
        name,
        *etas,
        *inputs.values(),
        logp=log_density,
        random=draw,
        dtype=dtype,
        class_name="SeveralFamilies",
        **options,
    )


def _own_parts(model: pm.Model) -> list[Any]:
    return [*model.basic_RVs, *model.potentials, *model.deterministics]


def is_composed(model: Any) -> bool:
    return hasattr(model, "_spatialzoo")


def composed_of(model: Any) -> ComposedModel:
    """The structure that a factory or `compose` left on its model."""
    if not is_composed(model):
        raise InputError(
            "This needs a model as a factory in spatialzoo.models returns it, not a copy or a "
            f"{type(model).__name__} made another way. For those, use PyMC's own functions."
        )
    return model._spatialzoo[0]


def revise(model: pm.Model, composed: ComposedModel) -> None:
    """Change, in place, what plays no part in a model's density: its title, map or names."""
    model._spatialzoo = composed, model._spatialzoo[1]


def additions(model: pm.Model) -> list[Any]:
    """The variables, potentials and deterministics that a user has added since."""
    return [part for part in _own_parts(model) if part not in model._spatialzoo[1]]


def unseen_additions(model: pm.Model) -> list[str]:
    """The names of the additions that change the posterior, which the fast engines would miss."""
    return [part.name for part in additions(model) if part not in model.deterministics]


def _hyperparameter(parameter: Parameter, sizes: dict[str, Any]) -> Any:
    """PyMC's free values for it are the same as ours in θ."""
    lower, upper = parameter.prior.support
    if parameter.scale == "linear":
        transform: Any = _Linear(
            np.diag(np.broadcast_to(parameter.unit, parameter.shape).ravel()), 0.0, parameter.shape
        )
    elif parameter.scale == "log" and not np.any(lower):
        transform = transforms.log
    else:
        bounds = lower, upper if parameter.scale == "logit" else None
        transform = transforms.Interval(bounds_fn=lambda *_: bounds)
    typical = parameter.from_free(parameter.start(0.5))[0]
    return parameter.prior.variable(parameter.name, typical, transform, **sizes)


def _beta(name: str, coefficients: Coefficients, values: Values, sizes: dict[str, Any]) -> Any:
    """Its second parameter scales each row of the whitener, and is 1 under a normal prior."""
    shape, mean, mixture = sizes["shape"], coefficients.mean, coefficients.mixture
    whitener = mixture.rows if mixture else coefficients.whitener
    root = (
        mixture.inverse if mixture else scipy.linalg.solve_triangular(whitener, np.eye(len(mean)))
    )
    constant = np.linalg.slogdet(whitener)[1] - len(mean) / 2 * np.log(2 * np.pi)

    def log_density(beta: Array, mu: Array, scales: Array) -> Array:
        white = (LinearMap(whitener) @ (beta - mu).ravel()) / scales
        return constant - pt.log(scales).sum() - (white**2).sum() / 2

    def prior(mu: Array, scales: Array) -> GaussianPrior:
        precision = mixture.precision(scales) if mixture else coefficients.precision
        return GaussianPrior(mu, precision, basis=coefficients.basis)

    axes = ",".join(f"n{axis}" for axis in range(len(shape)))
    beta = pm.CustomDist(
        name,
        mean.reshape(shape),
        mixture.scales(values) if mixture else np.ones(len(mean)),
        dist=lambda mu, scales, size: (
            mu + (LinearMap(root) @ (scales * pm.Normal.dist(size=len(mean)))).reshape(shape)
        ),
        logp=log_density,
        support_point=lambda rv, size, mu, scales: mu,
        signature=f"({axes}),(scales)->({axes})",
        class_name="MvNormal",
        default_transform=_Linear(coefficients.basis, mean, shape),
        dims=sizes["dims"],
    )
    return declare_gaussian(beta, prior)


class _Linear(Transform):
    """value = shift + matrix @ free, which puts a sampler's steps on the scale of the data."""

    name = "scaled"

    def __init__(self, matrix: np.ndarray, shift: Any, shape: tuple[int, ...]) -> None:
        self.matrix, self.shift, self.shape, self.ndim_supp = matrix, shift, shape, len(shape)

    def forward(self, value: Array, *_: Array) -> Array:
        inverse = LinearMap(np.linalg.inv(self.matrix))
        return (inverse @ (value.ravel() - self.shift)).reshape(self.shape)

    def backward(self, value: Array, *_: Array) -> Array:
        return (self.shift + LinearMap(self.matrix) @ value.ravel()).reshape(self.shape)

    def log_jac_det(self, value: Array, *_: Array) -> Array:
        return pt.as_tensor(np.linalg.slogdet(self.matrix)[1])
