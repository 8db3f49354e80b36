"""Where each element of an operation's result comes from. Elements are numbered in C order."""

from collections.abc import Iterator

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape

from spatialzoo.precision.interpreter import operation
from spatialzoo.recognition.example import Example, is_fill

_MOVE_THEIR_FIRST = (
    DimShuffle,
    ViewOp,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Split,
    extra_ops.Repeat,
    JoinDims,
    SplitDims,
    Reshape,
    SpecifyShape,
    subtensor.AdvancedSubtensor,
    subtensor.Subtensor,
)


def moved_inputs(variable: Variable, example: Example) -> list[int]:
    """The numbers of the inputs whose elements the operation only moves, by constant indices."""
    node, moved = variable.owner, []
    if is_fill(node):
        return [1]
    if isinstance(node.op, _MOVE_THEIR_FIRST):
        moved = [0]
    elif isinstance(node.op, basic.Join | basic.MakeVector):
        moved = list(range(len(node.inputs)))
    elif getattr(node.op, "set_instead_of_inc", False):
        moved = [0, 1]
    indices = (each for k, each in enumerate(node.inputs) if k not in moved)
    return [] if any(map(example.sources, indices)) else moved


def origins(variable: Variable, example: Example) -> Iterator[tuple[Variable, np.ndarray]]:
    """Each moved input, and which of its elements each of the result's is, or else −1."""
    node, moved = variable.owner, moved_inputs(variable, example)
    inputs = [example.value(each) for each in node.inputs]
    starts = np.cumsum([0, *(np.size(inputs[k]) for k in moved)])
    for k, start in zip(moved, starts, strict=False):
        inputs[k] = start + np.arange(np.size(inputs[k]), dtype=float).reshape(np.shape(inputs[k]))
    if isinstance(node.op, basic.MakeVector):
        numbers = np.ravel(inputs)
    elif is_fill(node):
        numbers = np.broadcast_to(inputs[1], example.shape(variable))
    else:
        result = operation(node)(*inputs)
        numbers = result if len(node.outputs) == 1 else result[variable.index]
    numbers = np.ravel(numbers).astype(np.int64)
    for k, start, end in zip(moved, starts, starts[1:], strict=False):
        yield node.inputs[k], np.where((start <= numbers) & (numbers < end), numbers - start, -1)


def broadcast(own: tuple[int, ...], wider: tuple[int, ...]) -> np.ndarray:
    """For each element of the wider shape, the element that broadcasts to it."""
    return np.broadcast_to(np.arange(int(np.prod(own))).reshape(own), wider).ravel()


def reduced(own: tuple[int, ...], axes: tuple[int, ...] | None) -> np.ndarray:
    """A row for each element of a reduction's result, with the elements that go into it."""
    axes = tuple(range(len(own))) if axes is None else tuple(axes)
    numbers = np.arange(int(np.prod(own))).reshape(own)
    numbers = np.moveaxis(numbers, axes, range(-len(axes), 0))
    return numbers.reshape(-1, int(np.prod([own[axis] for axis in axes])))
