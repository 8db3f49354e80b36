"""An observed PyMC variable as a pointwise distribution of its linear predictors."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable, graph_replace, vectorize_graph
from pytensor.tensor.random import basic

from spatialzoo import arraymath as am
from spatialzoo.arraymath import Array
from spatialzoo.families import FAMILIES
from spatialzoo.likelihood import Distribution
from spatialzoo.precision.interpreter import Interpreted
from spatialzoo.recognition import indexing
from spatialzoo.recognition.affine import Affine
from spatialzoo.recognition.example import Example, stabilised
from spatialzoo.recognition.latents import ModelGraph, predictors
from spatialzoo.recognition.pointwise import MOST_PREDICTORS, Pointwise, too_many_predictors
from spatialzoo.recognition.refusal import NotLatentGaussian

SMALLEST_JUMP = 1e-7  # in a CDF between two adjacent floats; less may be rounding


class Block(NamedTuple):
    distribution: Distribution
    y: np.ndarray
    predictors: list[
        tuple[Variable, np.ndarray]
    ]  # affine variables, and each observation's element
    parameters: dict[str, Any]  # arrays, or variables that depend on θ


def read_observed(rv: Variable, graph: ModelGraph, affine: Affine, *, with_cdf: bool) -> Block:
    example, distribution = graph.example, graph.distribution[rv]
    data = example.value(graph.model.rvs_to_values[rv])
    if not np.size(data):
        raise NotLatentGaussian(f"{rv.name!r} has no observations")
    if block := _as_family(distribution, np.asarray(data), example, affine):
        return block
    read = predictors(distribution, data.size, example, affine)
    inputs = {example.standing_for(each): each for each in read}
    swaps = {old: old.type.filter_variable(new) for new, old in inputs.items()}
    distribution = graph_replace(distribution, swaps)
    terms = pm.logp(distribution, pt.constant(data), warn_rvs=False)
    if example.shape(terms) != data.shape:
        raise NotLatentGaussian(f"{rv.name!r} has no log density for each observation by itself")
    at, everyone = example.standing_for(pt.constant(data)), np.arange(data.size)
    formula = Pointwise(example, [*inputs, at], rv.name)
    density = formula.at(terms, everyone).astype("float64")
    possible = reduce(and_, formula.conditions, pt.constant(np.True_))
    if len(formula.predictors) > MOST_PREDICTORS:
        raise too_many_predictors(rv.name)
    own, log_cdf, value = dict(formula.predictors), None, None
    if with_cdf:
        try:
            log_cdf = formula.at(pm.logcdf(distribution, at, warn_rvs=False), everyone)
            (value,) = formula.predictors.keys() - own.keys()
        except (NotImplementedError, NotLatentGaussian, TypeError, ValueError):
            log_cdf = None
    names = {f"p{k}": symbol for k, symbol in enumerate(formula.parameters)}
    is_count = data.dtype.kind in "biu" and data.min() >= 0
    return Block(
        GraphDistribution(
            [*own] or [pt.dscalar()], names, density, possible, log_cdf, value, is_count
        ),
        np.ravel(data).astype(float),
        [(inputs[formula.predictors[symbol][0]], formula.predictors[symbol][1]) for symbol in own],
        {name: formula.parameters[symbol] for name, symbol in names.items()},
    )


# Our own families are faster, and the Gaussian one lets the latent values be integrated out.
_FAMILIES = {
    basic.NormalRV: ("gaussian", None),
    basic.PoissonRV: ("poisson", scalar.Exp),
    basic.BernoulliRV: ("bernoulli", scalar.Sigmoid),
    basic.BinomialRV: ("binomial", scalar.Sigmoid),
}


def _as_family(
    variable: Variable, data: np.ndarray, example: Example, affine: Affine
) -> Block | None:
    op = variable.owner.op
    if type(op) not in _FAMILIES:
        return None
    (name, inverse_link), arguments = _FAMILIES[type(op)], op.dist_params(variable.owner)
    mean, *others = arguments[::-1] if name == "binomial" else arguments
    eta = mean if inverse_link is None else _linked(mean, inverse_link, example, affine)
    if eta is None or not affine.holds(eta) or any(map(affine.latents_in, others)):
        return None

    def flat(each: Variable) -> Any:
        each = each.astype("float64")
        each = each.sum() if example.size(each) == 1 else pt.broadcast_to(each, data.shape).ravel()
        return each if example.sources(each) else example.value(each)

    family = FAMILIES[name]
    names = ["trials"] if family.exposure == "trials" else family.parameters
    parameters = dict(zip(names, map(flat, others), strict=True))
    elements = indexing.broadcast(example.shape(eta), data.shape)
    return Block(family, data.ravel().astype(float), [(eta, elements)], parameters)


def _linked(
    mean: Variable, inverse_link: type, example: Example, affine: Affine
) -> Variable | None:
    """η, if the mean is the inverse link of it. An exposure may multiply an exponential."""
    while mean.owner and type(mean.owner.op).__name__ in ("ViewOp", "SpecifyShape"):
        mean = mean.owner.inputs[0]
    op = getattr(mean.owner and mean.owner.op, "scalar_op", None)
    if isinstance(op, inverse_link):
        return mean.owner.inputs[0]
    if inverse_link is scalar.Exp and isinstance(op, scalar.Mul) and len(mean.owner.inputs) == 2:
        exposure, rate = sorted(mean.owner.inputs, key=lambda each: len(example.sources(each)))
        if not example.sources(exposure) and np.all(example.value(exposure) > 0):
            eta = _linked(rate, inverse_link, example, affine)
            return None if eta is None else eta + np.log(example.value(exposure), dtype=float)
    return None


class GraphDistribution(Distribution):
    """Given by scalar formulas. The observed values are among the parameters."""

    def __init__(
        self,
        eta: Sequence[Variable],
        parameters: dict[str, Variable],
        density: Variable,
        possible: Variable,
        log_cdf: Variable | None,
        value: Variable | None,
        counts: bool,
    ) -> None:
        self.predictors, self.counts = len(eta), bool(counts)
        self._eta, self._names, self._inputs = eta, [*parameters], [*eta, *parameters.values()]
        self._density, self._checked = stabilised([density, pt.switch(possible, density, -np.inf)])
        self._kernel = Interpreted(self._inputs, [self._checked])
        self._log_cdf, self._value = log_cdf, value
        self._first, self._both = self._differentiated()

    def _differentiated(self) -> tuple[Interpreted | None, Interpreted | None]:
        def slopes(of: Variable) -> list[Variable]:
            return stabilised(pt.grad(of, list(self._eta), disconnected_inputs="ignore"))

        try:
            gradient = slopes(self._density)
            second = [slopes(-each)[: k + 1] for k, each in enumerate(gradient)]
        except (NullTypeGradError, NotImplementedError):
            return None, None
        both = [*gradient, *(each for row in second for each in row)]
        return Interpreted(self._inputs, gradient), Interpreted(self._inputs, both)

    def _arguments(self, eta: Array, parameters: dict[str, Array]) -> list[Array]:
        return [*(eta if self.predictors > 1 else [eta]), *[parameters[x] for x in self._names]]

    def _run(self, function: Interpreted, eta: Array, parameters: dict[str, Array]) -> list[Array]:
        arguments = self._arguments(eta, parameters)
        shape = np.shape(arguments[0])
        return [x if np.shape(x) == shape else x + np.zeros(shape) for x in function(*arguments)]

    def log_density(self, y: Array, eta: Array, **parameters: Array) -> Array:
        arguments = self._arguments(eta, parameters)
        if am.is_symbolic(*arguments):
            swaps = dict(zip(self._inputs, map(pt.as_tensor, arguments), strict=True))
            return vectorize_graph(self._checked, swaps) + 0 * y
        return self._run(self._kernel, eta, parameters)[0]

    def gradient(self, y: Array, eta: Array, **parameters: Array) -> Array:
        if self._first is None:
            return super().gradient(y, eta, **parameters)
        found = self._run(self._first, eta, parameters)
        found = found if self.predictors > 1 else found[0]
        if np.isfinite(found).all():
            return found
        # The branch that a switch does not take can leave 0 × ∞ in a symbolic derivative.
        return np.where(np.isfinite(found), found, super().gradient(y, eta, **parameters))

    def derivatives(self, y: Array, eta: Array, **parameters: Array) -> tuple[Array, Array]:
        if self._both is not None:
            found, count = self._run(self._both, eta, parameters), self.predictors
            if np.isfinite(found).all():
                return (found[:count], found[count:]) if count > 1 else (found[0], found[1])
        return super().derivatives(y, eta, **parameters)

    @cached_property
    def _cdf(self) -> Interpreted:
        if self._log_cdf is None:
            raise NotImplementedError("PyMC has no CDF for this distribution.")
        return Interpreted([self._value, *self._inputs], stabilised([pt.exp(self._log_cdf)]))

    def cdf(self, y: Array, eta: Array, **parameters: Array) -> Array:
        function, arguments = self._cdf, self._arguments(eta, parameters)
        y = np.asarray(y).astype(self._value.dtype)  # type: ignore[union-attr]
        with np.errstate(all="ignore"):
            return function(y, *arguments)[0] + np.zeros(np.shape(arguments[0]))

    def is_atom(self, y: Array, **parameters: Array) -> Array:
        """A censored or a hurdle distribution has atoms too, where its CDF jumps."""
        if self.counts:
            return np.full(np.shape(y), True)
        found = np.full(np.shape(y), False)
        for first in (0 * y, y):  # a jump may be too small to see under a predictor far from y
            eta = first if self.predictors == 1 else [first, *[0 * y] * (self.predictors - 1)]
            above, below = (self.cdf(at, eta, **parameters) for at in (y, np.nextafter(y, -np.inf)))
            found |= above - below > SMALLEST_JUMP
        return found
