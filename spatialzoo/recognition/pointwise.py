"""Rewrites an array of log densities as one scalar formula, which proves that it is pointwise.

The formula's arguments are an observation's own linear predictors, and parameters that are free of
the latent values. It is found by following each observation's element back through the graph.
"""

from collections.abc import Collection, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All

from spatialzoo.recognition import indexing
from spatialzoo.recognition.example import Example
from spatialzoo.recognition.refusal import NotLatentGaussian

MOST_PREDICTORS = 3  # for one observation; averages over more would need too many nodes
MOST_OPERANDS = 20  # of a sum within one observation, such as that over a mixture's components


class Pointwise:
    """`elements` always has one number for each observation, with −1 where any value will do."""

    def __init__(self, example: Example, arguments: Collection[Variable], name: str) -> None:
        self._example, self._arguments, self._name = example, frozenset(arguments), name
        self.predictors: dict[Variable, tuple[Variable, np.ndarray]] = {}  # which elements of what
        self.parameters: dict[Variable, Any] = {}  # an array, or a variable that depends on θ
        self.conditions: list[Variable] = []  # outside which the density is zero
        self._known: dict[tuple[Variable, bytes], Variable] = {}

    def at(self, variable: Variable, elements: np.ndarray) -> Variable:
        key = variable, elements.tobytes()
        if key not in self._known:
            self._known[key] = self._follow(variable, elements)
        return self._known[key]

    def _follow(self, variable: Variable, elements: np.ndarray) -> Variable:
        example = self._example
        if variable in self._arguments:
            return self._predictor(variable, elements)
        if not example.sources(variable) & self._arguments:
            return self._parameter(variable, elements)
        node, shape = variable.owner, example.shape(variable)
        op, first = node.op, node.inputs[0]
        if isinstance(op, OpFromGraph):
            return self.at(example.inlined(variable), elements)
        if isinstance(op, CheckAndRaise):
            for condition in node.inputs[1:]:
                self.conditions += self._row_conditions(condition, shape, elements)
            return self.at(first, elements)
        if indexing.moved_inputs(variable, example):
            parts = [
                (each, _chain(at, elements)) for each, at in indexing.origins(variable, example)
            ]
            (each, at), *others = [part for part in parts if (part[1] >= 0).any()]
            result = self.at(each, at)
            for each, at in others:
                result = pt.switch(self._data(at >= 0), self.at(each, at), result)
            return result.astype(variable.dtype)
        if isinstance(op, Elemwise):
            inputs = [
                self.at(each, _chain(indexing.broadcast(example.shape(each), shape), elements))
                for each in node.inputs
            ]
            return op.make_node(*inputs).outputs[variable.index]
        if isinstance(op, CAReduce):
            members = indexing.reduced(example.shape(first), op.axis).T
            if len(members) <= MOST_OPERANDS:
                terms = [self.at(first, _chain(each, elements)) for each in members]
                if variable.dtype != "bool":
                    terms = [term.astype(variable.dtype) for term in terms]
                return reduce(Elemwise(op.scalar_op), terms).astype(variable.dtype)
        name = "cumulative sum" if isinstance(op, CumOp) else f"operation {op}"
        raise NotLatentGaussian(
            f"the {name} ties the observations of {self._name!r} together after the link"
        )

    def _row_conditions(
        self, condition: Variable, shape: tuple[int, ...], elements: np.ndarray
    ) -> Iterator[Variable]:
        """PyMC checks all of a parameter at once. Each observation checks its own part of it."""
        example, op = self._example, condition.owner and condition.owner.op
        if not example.sources(condition) & self._arguments:
            everywhere = pt.all(pt.as_tensor(condition))
            yield self._parameter(everywhere, 0 * elements)
        elif isinstance(op, ScalarFromTensor | MakeVector) or (
            isinstance(op, All) and not condition.ndim
        ):
            for each in condition.owner.inputs:
                yield from self._row_conditions(each, shape, elements)
        else:
            own = example.shape(condition)
            leading = own[: len(shape)]
            members = indexing.reduced(own, tuple(range(len(leading), len(own)))).T
            rows = _chain(indexing.broadcast(leading, shape), elements)
            for each in members:
                yield self.at(condition, _chain(each, rows)).astype("bool") | self._data(rows < 0)

    def _predictor(self, variable: Variable, elements: np.ndarray) -> Variable:
        for symbol, (known, theirs) in self.predictors.items():
            if known is variable and ((theirs == elements) | (theirs < 0) | (elements < 0)).all():
                self.predictors[symbol] = variable, np.maximum(theirs, elements)
                return symbol
        if (
            len(self.predictors) > MOST_PREDICTORS
        ):  # one more may be the value at which a CDF is read
            raise too_many_predictors(self._name)
        symbol = pt.scalar(f"predictor_{len(self.predictors)}", dtype=variable.dtype)
        self.predictors[symbol] = variable, elements
        return symbol

    def _parameter(self, variable: Variable, elements: np.ndarray) -> Variable:
        elements = np.where(elements < 0, elements.max(), elements)
        if not self._example.sources(variable):
            return self._data(np.ravel(self._example.value(variable))[elements])
        flat, symbol = variable.ravel(), pt.scalar(dtype=variable.dtype)
        if not np.ptp(elements):
            flat = flat[int(elements[0])]
        elif not np.array_equal(elements, np.arange(self._example.size(variable))):
            flat = flat[elements]
        self.parameters[symbol] = flat
        return symbol

    def _data(self, values: np.ndarray) -> Variable:
        if (values == values[0]).all():
            return pt.constant(values[0], dtype=str(values.dtype))
        symbol = pt.scalar(dtype=str(values.dtype))
        self.parameters[symbol] = values
        return symbol


def too_many_predictors(name: str) -> NotLatentGaussian:
    return NotLatentGaussian(
        f"an observation of {name!r} depends on over {MOST_PREDICTORS} linear predictors"
    )


def _chain(mapping: np.ndarray, elements: np.ndarray) -> np.ndarray:
    return np.where(elements < 0, -1, mapping[elements])
