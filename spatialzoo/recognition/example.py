"""A graph's variables at one point, which tell their shapes, and which of them are constant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable, rewrite_graph
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i

from spatialzoo.precision.interpreter import operation
from spatialzoo.recognition.refusal import NotLatentGaussian

RANDOM = "random"  # stands among a variable's sources for any draw that it depends on


class Example:
    """`point` gives a value to each of the graph's inputs. Data count as constants."""

    def __init__(self, point: Mapping[Variable, Any]) -> None:
        self._values: dict[Variable, Any] = {}
        self._sources: dict[Variable, frozenset] = {}
        self._folded: dict[Variable, Variable] = {}
        self._inlined: dict[Apply, Sequence[Variable]] = {}
        for variable, value in point.items():
            self.add(variable, value)

    def add(self, variable: Variable, value: Any) -> Variable:
        self._values[variable], self._sources[variable] = np.asarray(value), frozenset([variable])
        self._folded[variable] = variable
        return variable

    def value(self, variable: Variable) -> Any:
        if variable not in self._values:
            node = variable.owner
            if node is None:
                shared = isinstance(variable, SharedVariable)
                return variable.get_value() if shared else variable.data
            if isinstance(node.op, OpFromGraph):
                return self.value(self.inlined(variable))
            if isinstance(node.op, Shape):
                return np.array(self.shape(node.inputs[0]), np.int64)
            with np.errstate(all="ignore"):
                result = operation(node)(*map(self.value, node.inputs))
            results = [result] if len(node.outputs) == 1 else result
            self._values.update(zip(node.outputs, results, strict=True))
        return self._values[variable]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        static = variable.type.shape
        return np.shape(self.value(variable)) if None in static else static

    def size(self, variable: Variable) -> int:
        return int(np.prod(self.shape(variable)))

    def sources(self, variable: Variable) -> frozenset:
        """The inputs on whose values, and not just shapes, the variable depends."""
        if variable not in self._sources:
            found = frozenset().union(*map(self.sources, operands(variable)))
            drawn = variable.owner and isinstance(variable.owner.op, RNGConsumerOp)
            self._sources[variable] = found | {RANDOM} if drawn else found
        return self._sources[variable]

    def inlined(self, variable: Variable) -> Variable:
        """The output of an operation that is itself a graph, written out."""
        node = variable.owner
        if node not in self._inlined:
            self._inlined[node] = node.op.fgraph.bind(node.inputs)
        return self._inlined[node][variable.index]

    def folded(self, variable: Variable) -> Variable:
        """The same variable, with constants worked out and nested graphs written out."""
        if variable not in self._folded:
            self._folded[variable] = self._fold(variable)
        return self._folded[variable]

    def _fold(self, variable: Variable) -> Variable:
        node = variable.owner
        if isinstance(variable, Constant):
            return variable
        if not self.sources(variable):
            value = self.value(variable)
            if isinstance(variable.type, pt.TensorType) and not hasattr(value, "tocsr"):
                return pt.constant(np.asarray(value, variable.dtype), dtype=variable.dtype)
            return variable.type.make_constant(value)
        if isinstance(node.op, RNGConsumerOp):
            raise NotLatentGaussian(f"its density depends on a random draw of {node.op}")
        if isinstance(node.op, OpFromGraph):
            return self.folded(self.inlined(variable))
        if is_fill(node):
            return pt.broadcast_to(self.folded(node.inputs[1]), self.shape(variable))
        outputs = node.op.make_node(*map(self.folded, node.inputs)).outputs
        self._folded.update(zip(node.outputs, outputs, strict=True))
        return outputs[variable.index]

    def standing_for(self, variable: Variable, name: str | None = None) -> Variable:
        """A new input with this variable's shape and value."""
        new = pt.tensor(name, dtype=variable.dtype, shape=self.shape(variable))
        return self.add(new, self.value(variable))


def is_fill(node: Apply) -> bool:
    """Whether it only broadcasts its second input to the shape of its first."""
    return isinstance(getattr(node.op, "scalar_op", None), scalar.Second)


def operands(variable: Variable) -> Sequence[Variable]:
    """The inputs whose values its operation reads."""
    node = variable.owner
    if node is None or isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if is_fill(node) else node.inputs


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """With PyTensor's algebra applied, so that log(sigmoid(x)) is a softplus, for instance."""
    return rewrite_graph(list(outputs), include=("canonicalize", "stabilize"), clone=True)
