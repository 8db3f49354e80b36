"""Decides which of a model's variables are latent Gaussian vectors. The rest are θ."""

from collections.abc import Iterator
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor import scalar
from pytensor.graph import Variable, graph_replace
from pytensor.tensor.elemwise import Elemwise

from spatialzoo.precision.gmrf import GaussianPrior
from spatialzoo.recognition.affine import Affine
from spatialzoo.recognition.example import Example, operands
from spatialzoo.recognition.gaussians import gaussian_prior
from spatialzoo.recognition.indexing import moved_inputs
from spatialzoo.recognition.refusal import NotLatentGaussian

MOST_HYPERPARAMETERS = 40  # θ is proposed in one block, which fails in many more dimensions
FEW = 10  # values; a Gaussian variable that is no longer is cheap to count among the θ
OWN_TRANSFORMS = ("zerosum", "within", "scaled")  # any other, such as "ordered", changes the prior


class ModelGraph:
    """A model's graph, cut at its random variables: each free one stands as an input, its `value`.

    `distribution` gives each random variable again, in terms of those inputs and the data.
    """

    def __init__(self, model: pm.Model) -> None:
        for variable in model.free_RVs:
            if variable.dtype != "float64":
                kind = "is discrete" if "float" not in variable.dtype else "is not a float64"
                raise NotLatentGaussian(f"{variable.name!r} {kind}")
        if not model.observed_RVs:
            raise NotLatentGaussian("it has no observed variable")
        self.model, self.example = model, Example({})
        initial = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
        )
        self.value = {
            rv: self.example.standing_for(start, rv.name)
            for rv, start in zip(model.free_RVs, initial, strict=True)
        }
        self._cuts = self.value | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        parts = [*model.potentials, *model.deterministics]
        inputs = [each for rv in model.basic_RVs for each in rv.owner.inputs]
        cut = dict(zip([*parts, *inputs], self.cut([*parts, *inputs]), strict=True))
        self.expression = {part: cut[part] for part in parts}
        self.distribution = {
            rv: rv.owner.clone_with_new_inputs([cut[each] for each in rv.owner.inputs]).outputs[
                rv.index
            ]
            for rv in model.basic_RVs
        }

    def cut(self, variables: list[Variable]) -> list[Variable]:
        swaps = {old: old.type.filter_variable(new) for old, new in self._cuts.items()}
        return graph_replace(variables, swaps, strict=False)


class Partition(NamedTuple):
    latents: dict[Variable, GaussianPrior]  # by the input that stands for each
    hyperparameters: list[Variable]  # the model's own variables
    affine: Affine


def partition(graph: ModelGraph) -> Partition:
    """Every Gaussian variable is latent, until something that reads it shows that it cannot be."""
    model, example = graph.model, graph.example
    latents, reasons = {}, {}
    for rv, value in graph.value.items():
        transform = model.rvs_to_transforms[rv]
        prior = gaussian_prior(graph.distribution[rv], example, example.shape(value))
        if prior is None:
            reasons[value] = "is not of a Gaussian distribution with a sparse precision"
        elif transform is not None and transform.name not in OWN_TRANSFORMS:
            reasons[value] = f"has the transform {transform.name!r}"
        else:
            latents[value] = prior
    while True:
        affine = Affine(example, dict(latents))
        demoted, reason = next(_obstacles(graph, latents, affine), ((), ""))
        if not demoted:
            break
        for value in demoted:
            reasons[value] = reason
            del latents[value]
    if not latents or sum(map(example.size, reasons)) > MOST_HYPERPARAMETERS:
        if not reasons:
            raise NotLatentGaussian("it has no free variable")
        largest = max(reasons, key=example.size)
        raise NotLatentGaussian(
            f"{largest.name!r} {reasons[largest]}"
            + (", which leaves too many hyperparameters" if latents else ", and nothing is latent")
        )
    return Partition(latents, [rv for rv, x in graph.value.items() if x in reasons], affine)


def _obstacles(
    graph: ModelGraph, latents: dict[Variable, GaussianPrior], affine: Affine
) -> Iterator[tuple[frozenset, str]]:
    """Variables that must be θ, each time with the reason."""
    example = graph.example
    for potential in graph.model.potentials:
        if read := affine.latents_in(graph.expression[potential]):
            yield read, f"is read by the potential {potential.name!r}"
    for rv, value in graph.value.items():
        if value not in latents:
            if read := affine.latents_in(graph.distribution[rv]):
                yield read, f"is in the prior of {rv.name!r}, which is not latent"
        elif read := affine.latents_in(pt.as_tensor(latents[value].precision.matrix.values)):
            yield read, f"is in the sd or the precision of {rv.name!r}"

    def count(variable: Variable) -> int:
        return sum(map(example.size, affine.latents_in(variable)))

    means = [prior.mean for prior in latents.values() if not affine.holds(prior.mean)]
    observed = [graph.distribution[rv] for rv in graph.model.observed_RVs]
    for root in [*means, *observed]:
        frontier = list(affine.frontier(root))
        for _, reader in frontier:
            factors = [each for each in operands(reader) if affine.latents_in(each)]
            if _is_product(reader) and len(factors) > 1 and all(map(affine.holds, factors)):
                names = sorted(repr(each.name) for each in affine.latents_in(reader))
                yield (
                    affine.latents_in(min(factors, key=count)),
                    f"is in a product of {' and '.join(names)}",
                )
        least = min((each for each, _ in frontier), key=count, default=None)
        if root in means:
            yield affine.latents_in(least), "is in another variable's mean, and not linearly"
        elif len(frontier) > 1:
            for each, _ in frontier:  # such as the log of a scale
                if count(each) <= FEW and example.size(each) < min(FEW + 1, example.size(root)):
                    yield affine.latents_in(each), "is a parameter of the likelihood"


def _is_product(variable: Variable) -> bool:
    op = variable.owner.op
    is_dot = type(getattr(op, "core_op", op)).__name__ == "Dot"
    return is_dot or isinstance(getattr(op, "scalar_op", None), scalar.Mul)


def predictors(variable: Variable, count: int, example: Example, affine: Affine) -> list[Variable]:
    """The affine variables that the distribution of so many observations reads."""
    found = (
        _before_spreading(each, count, example, affine) for each, _ in affine.frontier(variable)
    )
    return list(dict.fromkeys(found))


def _before_spreading(variable: Variable, count: int, example: Example, affine: Affine) -> Variable:
    """Cutpoints less η, for instance, are several values that follow from one predictor."""
    step = variable
    while step.owner and (isinstance(step.owner.op, Elemwise) or moved_inputs(step, example)):
        inner, *others = (each for each in operands(step) if affine.latents_in(each))
        if others:
            break
        if isinstance(step.owner.op, Elemwise) and example.size(step) > count >= example.size(
            inner
        ):
            return inner
        step = inner
    return variable
