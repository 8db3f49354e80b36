"""Which variables are affine in the latent vectors, and the sparse matrices of those that are.

The pattern of a matrix is fixed. Each entry is a number, times any factors that depend on θ.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor import scalar
from pytensor import sparse as symbolic_sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.op import RNGConsumerOp
from scipy import sparse

from spatialzoo.precision.analysis import ranges
from spatialzoo.precision.gmrf import GaussianPrior
from spatialzoo.recognition import indexing
from spatialzoo.recognition.example import Example, operands
from spatialzoo.recognition.refusal import NotLatentGaussian

MOST_ENTRIES = 30_000_000


class Factor(NamedTuple):
    variable: Variable
    elements: np.ndarray | None  # which one each entry takes; None if there is only one


class Entries(NamedTuple):
    """Part of the matrix from one latent vector's deviation from its mean, to a variable."""

    latent: Variable
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    factors: tuple[Factor, ...] = ()

    def through(self, step: "Step") -> "Entries":
        matrix = sparse.csc_array(step.matrix)
        counts = np.diff(matrix.indptr)[self.rows]
        if counts.sum() > MOST_ENTRIES:
            raise NotLatentGaussian(
                f"too many observations read each value of {self.latent.name!r}"
            )
        own = np.repeat(np.arange(len(counts)), counts)
        theirs = ranges(matrix.indptr[self.rows], counts)
        factors = [Factor(x, None if at is None else at[own]) for x, at in self.factors]
        weights = self.weights[own]
        if step.factor is None:
            weights = weights * matrix.data[theirs]
        else:
            alone = matrix.data.max(initial=1) == 1
            elements = None if alone else matrix.data[theirs].astype(np.int64) - 1
            factors.append(Factor(step.factor, elements))
        return Entries(self.latent, matrix.indices[theirs], self.columns[own], weights, (*factors,))


class Step(NamedTuple):
    """One operation's linear dependence on one input.

    With a `factor`, each entry of the matrix holds one more than the number of an element of it.
    """

    matrix: Any
    factor: Variable | None = None


type Steps = list[tuple[Variable, Callable[[], Step]]]


class Affine:
    def __init__(self, example: Example, latents: Mapping[Variable, GaussianPrior]) -> None:
        self._example, self._latents = example, latents
        self._is_affine: dict[Variable, bool] = {}
        self._entries: dict[Variable, list[Entries]] = {}

    def latents_in(self, variable: Variable) -> frozenset:
        return self._example.sources(variable).intersection(self._latents)

    def holds(self, variable: Variable) -> bool:
        """Whether the variable is affine in the latent vectors, or free of them."""
        if variable in self._latents or not self.latents_in(variable):
            return True
        if variable not in self._is_affine:
            steps = self._steps(variable)
            self._is_affine[variable] = bool(steps) and all(self.holds(x) for x, _ in steps)
        return self._is_affine[variable]

    def frontier(self, variable: Variable) -> Iterator[tuple[Variable, Variable]]:
        """The last affine variables on the way to this one, each with the result that reads it."""
        waiting, seen = [variable], set()
        while waiting:
            reader = waiting.pop()
            for each in operands(reader):
                if each not in seen and self.latents_in(each):
                    seen.add(each)
                    if self.holds(each):
                        yield each, reader
                    else:
                        waiting.append(each)

    def entries(self, variable: Variable) -> list[Entries]:
        if variable not in self._entries:
            found = []
            if prior := self._latents.get(variable):
                size = self._example.size(variable)
                basis = sparse.coo_array(
                    sparse.eye_array(size) if prior.basis is None else prior.basis
                )
                found = [
                    Entries(variable, basis.row, basis.col, basis.data),
                    *self.entries(prior.mean),
                ]
            elif self.latents_in(variable):
                for operand, make in self._steps(variable):
                    step = make()
                    found += [part.through(step) for part in self.entries(operand)]
            self._entries[variable] = found
        return self._entries[variable]

    def _steps(self, variable: Variable) -> Steps:
        """The step for each input with latent values in it. Empty for a nonlinear operation."""
        example, node = self._example, variable.owner
        op, inputs = node.op, node.inputs
        latent = [bool(self.latents_in(each)) for each in inputs]
        if variable.dtype != "float64" or isinstance(op, RNGConsumerOp):
            return []
        if isinstance(op, OpFromGraph):
            size = example.size(variable)
            return [(example.inlined(variable), lambda: Step(sparse.eye_array(size)))]
        if indexing.moved_inputs(variable, example):
            return [
                (each, partial(Step, _gather(at, example.size(each))))
                for each, at in indexing.origins(variable, example)
                if self.latents_in(each)
            ]
        if hasattr(op, "scalar_op") and not hasattr(op, "axis"):
            return self._elementwise(variable, latent)
        if sum(latent) != 1:
            return []
        operand = inputs[latent.index(True)]
        if isinstance(op, Sum):
            return [(operand, lambda: Step(_summing(example.shape(operand), op.axis)))]
        if isinstance(op, CumOp) and op.mode == "add":
            return [(operand, lambda: Step(_cumulating(example.shape(operand), op.axis)))]
        if getattr(op, "kernel_name", None) == "multiply" and latent[3]:  # by a `LinearMap`
            if any(map(example.sources, inputs[:3])):
                return []
            into, of, weights = map(example.value, inputs[:3])
            return [
                (
                    operand,
                    lambda: Step(sparse.coo_array((weights, (into[1:], of[1:])), (into[0], of[0]))),
                )
            ]
        products = Dot | symbolic_sparse.Dot | symbolic_sparse.StructuredDot
        if isinstance(getattr(op, "core_op", op), products) and variable.ndim <= 2:
            return [(operand, lambda: self._product(*inputs, on_left=latent[1]))]
        return []

    def _elementwise(self, variable: Variable, latent: list[bool]) -> Steps:
        example, op, inputs = self._example, variable.owner.op.scalar_op, variable.owner.inputs
        others = [each for each, is_latent in zip(inputs, latent, strict=True) if not is_latent]
        scales: list[Any]
        if isinstance(op, scalar.Add | scalar.Identity | scalar.Cast):
            scales = [1.0] * len(inputs)
        elif isinstance(op, scalar.Sub | scalar.Neg):
            scales = [1.0, -1.0][-len(inputs) :]
        elif isinstance(op, scalar.Mul) and sum(latent) == 1:
            scales = [variable.owner.op(*others) if len(others) > 1 else others[0]] * len(inputs)
        elif isinstance(op, scalar.TrueDiv) and not latent[1]:
            scales = [1 / inputs[1].astype("float64"), None]
        elif isinstance(op, scalar.Switch) and not example.sources(inputs[0]):
            chosen = np.asarray(example.value(inputs[0]), bool)
            scales = [None, 1.0 * chosen, 1.0 * ~chosen]
        else:
            return []

        def step(operand: Variable, scale: Any) -> Step:
            shape = example.shape(variable)
            values, factor = self._numbered(scale)
            matrix = _gather(
                indexing.broadcast(example.shape(operand), shape), example.size(operand)
            )
            matrix.data = np.broadcast_to(values, shape).ravel().astype(float)
            matrix.eliminate_zeros()
            return Step(matrix, factor)

        return [
            (each, partial(step, each, scale))
            for each, scale, is_latent in zip(inputs, scales, latent, strict=True)
            if is_latent
        ]

    def _numbered(self, scale: Any) -> tuple[Any, Variable | None]:
        """A constant's values; or else its elements' numbers, from 1, and the variable."""
        if not isinstance(scale, Variable):
            return scale, None
        if not self._example.sources(scale):
            return self._example.value(scale), None
        shape = self._example.shape(scale)
        return 1.0 + np.arange(self._example.size(scale)).reshape(shape), scale

    def _product(self, left: Variable, right: Variable, *, on_left: bool) -> Step:
        values, factor = self._numbered(left if on_left else right)
        rows, columns = self._example.shape(left)[:-1], self._example.shape(right)[1:]
        matrix = sparse.csr_array(values, dtype=float)  # a dense constant's zeros are dropped here
        if on_left:
            return Step(sparse.kron(matrix, sparse.eye_array(int(np.prod(columns))), "csr"), factor)
        return Step(sparse.kron(sparse.eye_array(int(np.prod(rows))), matrix.T, "csr"), factor)


def _gather(elements: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.flatnonzero(elements >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, elements[rows])), (len(elements), size))


def _summing(shape: tuple[int, ...], axes: tuple[int, ...] | None) -> sparse.csr_array:
    elements = indexing.reduced(shape, axes)
    starts = elements.shape[1] * np.arange(len(elements) + 1)
    return sparse.csr_array((np.ones(elements.size), elements.ravel(), starts))


def _cumulating(shape: tuple[int, ...], axis: int | None) -> sparse.csr_array:
    shape, axis = ((int(np.prod(shape)),), 0) if axis is None else (shape, axis)
    if shape[axis] * np.prod(shape) > MOST_ENTRIES:
        raise NotLatentGaussian("a long cumulative sum makes it dense; write it as a random walk")
    before, after = (sparse.eye_array(int(np.prod(x))) for x in (shape[:axis], shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, np.tri(shape[axis]), "csr"), after, "csr")


def gathered(parts: list[Entries], elements: np.ndarray, size: int) -> list[Entries]:
    """The entries of these elements of a variable of that size; none where an element is −1."""
    step = Step(_gather(elements, size))
    return [part.through(step) for part in parts]
