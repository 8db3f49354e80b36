"""Runs a PyTensor graph with NumPy, so that nothing is compiled, whatever the model or its data."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor, unflatten_index_variables
from scipy import special

from spatialzoo import arraymath as am
from spatialzoo.precision.ops import SparseOp

_WITHOUT_UFUNC: dict[type, Callable] = {
    scalar.Softplus: am.softplus,
    scalar.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    scalar.Identity: lambda x: x,
    scalar.Second: lambda a, b: np.broadcast_arrays(a, b)[1],
    scalar.Clip: np.clip,
    scalar.TriGamma: partial(special.zeta, 2),
}


class Interpreted:
    """A function from the values of `inputs` to the list of those of `outputs`.

    A graph of scalars and elementwise operations may be given arrays, which then broadcast.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: k for k, variable in enumerate(inputs)}
        self._count, self._cells = len(inputs), list[Any]([None] * len(inputs))

        def slot(variable: Variable) -> int:
            if variable not in slots:
                if not (variable.owner or isinstance(variable, Constant)):
                    raise TypeError(f"{variable} has no value.")
                slots[variable] = len(self._cells)
                self._cells.append(None if variable.owner else _plain(variable.data))
            return slots[variable]

        self._steps = [
            (operation(node), [*map(slot, node.inputs)], [*map(slot, node.outputs)])
            for node in toposort(outputs, blockers=inputs)
        ]
        self._outputs = [*map(slot, outputs)]

    def __call__(self, *inputs: Any) -> list[Any]:
        cells = [*inputs, *self._cells[self._count :]]
        for run, reads, writes in self._steps:
            result = run(*[cells[k] for k in reads])
            if len(writes) == 1:
                cells[writes[0]] = result
            else:
                for k, each in zip(writes, result, strict=True):
                    cells[k] = each
        return [cells[k] for k in self._outputs]


def _plain(data: Any) -> Any:
    return data[()] if isinstance(data, np.ndarray) and not data.ndim else data


def operation(node: Apply) -> Callable:
    """The node as a function of arrays. The common operations skip PyTensor's own checks."""
    op = node.op
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise(node)
    if isinstance(op, SparseOp):
        return op.apply
    if isinstance(op, ViewOp | SpecifyShape):
        return lambda x, *_: x
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if isinstance(op, DimShuffle):
        order = (*op.shuffle, *op.drop)
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return (lambda x: x.transpose(order)[index]) if order else (lambda x: x[index])
    if isinstance(op, Reshape):
        return lambda x, shape: x.reshape(shape)
    if isinstance(op, Subtensor | AdvancedSubtensor) and _are_constants(node.inputs[1:]):
        at = tuple(
            unflatten_index_variables([_plain(x.data) for x in node.inputs[1:]], op.idx_list)
        )
        return lambda x, *_: x[at]
    if isinstance(op, Alloc):
        return lambda x, *shape: np.full(shape, x)
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        return operation(op.core_op.make_node(*node.inputs))
    if isinstance(op, CheckAndRaise) and node.outputs[0].dtype == "float64":
        failed = -np.inf if isinstance(op, CheckParameterValue) else np.nan
        return lambda x, *conditions: x if all(conditions) else np.full_like(x, failed)
    if isinstance(op, HasInnerGraph):
        inputs = [each.type() for each in node.inputs]
        if isinstance(op, OpFromGraph):
            inner = Interpreted(inputs, op.fgraph.bind(inputs))
            return inner if len(node.outputs) > 1 else lambda *given: inner(*given)[0]
        return pytensor.function(inputs, op(*inputs), "FAST_COMPILE", on_unused_input="ignore")
    return partial(_perform, node)


def _are_constants(variables: Sequence[Variable]) -> bool:
    return all(isinstance(each, Constant) for each in variables)


def _perform(node: Apply, *inputs: Any) -> Any:
    storage = [[None] for _ in node.outputs]
    arrays = [
        np.asarray(x) if hasattr(variable, "broadcastable") and np.isscalar(x) else x
        for variable, x in zip(node.inputs, inputs, strict=True)
    ]
    node.op.perform(node, arrays, storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def _elementwise(node: Apply) -> Callable:
    op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(op, scalar.Cast):
        return lambda x: x.astype(dtype)
    if type(op) in _WITHOUT_UFUNC:
        function = _WITHOUT_UFUNC[type(op)]
    elif spec := getattr(op, "nfunc_spec", None):
        module, _, name = spec[0].rpartition(".")
        function = getattr(special if module.startswith("scipy") else np, name)
        if len(node.inputs) != spec[1]:  # a sum or a product of many
            function = partial(_fold, function)
    else:
        function = np.vectorize(op.impl, [dtype])
    operands = node.inputs[isinstance(op, scalar.Switch | scalar.Second) :]
    if dtype == "bool" or all(each.dtype == dtype for each in operands):
        return function
    # NumPy would take the log of a small integer in half precision.
    return lambda *inputs: function(*[x.astype(dtype, copy=False) for x in inputs])


def _fold(function: Callable, *inputs: Any) -> Any:
    return reduce(function, inputs)
