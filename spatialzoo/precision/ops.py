"""The kernels as PyTensor ops, each with its reverse rule.

The ops have no state. Patterns and plans are inputs, so one compiled graph serves any data.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from spatialzoo.arraymath import Array, is_symbolic
from spatialzoo.precision import factorisation, products
from spatialzoo.precision.native import FLOATS, Kernel

_KERNELS = {
    kernel.name: kernel
    for module in (factorisation, products)
    for kernel in vars(module).values()
    if isinstance(kernel, Kernel)
}


class SparseOp(Op):
    """One kernel. `apply` runs it at once on numbers, and makes a node of it on variables."""

    __props__ = ("kernel_name",)

    def __init__(self, kernel_name: str) -> None:
        self.kernel_name = kernel_name

    def __str__(self) -> str:
        return f"Sparse{{{self.kernel_name}}}"

    def apply(self, *inputs: Array) -> Array:
        if is_symbolic(*inputs):
            return self(*inputs)
        return _KERNELS[self.kernel_name].run(*map(np.ascontiguousarray, inputs))

    def make_node(self, *inputs: Array) -> Apply:
        kinds = _KERNELS[self.kernel_name].signature.args
        vectors = [
            pt.as_tensor(vector).astype(str(kind.dtype))
            for vector, kind in zip(inputs, kinds, strict=True)
        ]
        if any(vector.ndim != 1 for vector in vectors):
            raise TypeError(f"{self} takes vectors only.")
        return Apply(self, vectors, [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.apply(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[kind == FLOATS] for kind in _KERNELS[self.kernel_name].signature.args]

    def pullback(
        self, inputs: list[Array], outputs: list[Array], seeds: list[Array]
    ) -> list[Array]:
        rule = _PULLBACKS.get(self.kernel_name)
        if rule is None:
            reason = "The sparse ops have first derivatives only."
            return [grad_not_implemented(self, k, x, reason) for k, x in enumerate(inputs)]
        gradients = rule(seeds[0], outputs[0], *inputs)
        return [disconnected_type() for _ in inputs[len(gradients) :]] + gradients


@register_funcify_default_op_cache_key(SparseOp)
def _compile(op: SparseOp, node: Apply, **_: Any) -> Callable:
    linked, flat = _KERNELS[op.kernel_name].linked, np.ascontiguousarray
    by_arity: dict[int, Callable] = {
        2: lambda a, b: linked((flat(a), flat(b))),
        3: lambda a, b, c: linked((flat(a), flat(b), flat(c))),
        4: lambda a, b, c, d: linked((flat(a), flat(b), flat(c), flat(d))),
        5: lambda a, b, c, d, e: linked((flat(a), flat(b), flat(c), flat(d), flat(e))),
    }
    call = by_arity[len(node.inputs)]
    call.__name__ = op.kernel_name
    return numba_njit(call)


cholesky = SparseOp("cholesky").apply
cholesky_pullback = SparseOp("cholesky_pullback").apply
log_det_gradient = SparseOp("log_det_gradient").apply
log_det_hessian = SparseOp("log_det_hessian").apply
solve_lower = SparseOp("solve_lower").apply
solve_upper = SparseOp("solve_upper").apply
solve_pullback = SparseOp("solve_pullback").apply
pivots = SparseOp("pivots").apply
pivots_pullback = SparseOp("pivots_pullback").apply
contract = SparseOp("contract").apply


def _cholesky_rule(seed: Array, panels: Array, plan: Array, values: Array) -> list[Array]:
    return [cholesky_pullback(plan, panels, seed)]


def _gradient_rule(seed: Array, _: Array, plan: Array, values: Array, known: Array) -> list[Array]:
    return [log_det_hessian(plan, values, seed), pt.zeros_like(known)]


def _lower_rule(seed: Array, result: Array, plan: Array, panels: Array, _: Array) -> list[Array]:
    back = solve_upper(plan, panels, seed)
    return [solve_pullback(plan, panels, back, result), back]


def _upper_rule(seed: Array, result: Array, plan: Array, panels: Array, _: Array) -> list[Array]:
    back = solve_lower(plan, panels, seed)
    return [solve_pullback(plan, panels, result, back), back]


def _pivots_rule(seed: Array, _: Array, plan: Array, panels: Array) -> list[Array]:
    return [pivots_pullback(plan, panels, seed)]


def _contract_rule(
    seed: Array, _: Array, into: Array, of_a: Array, of_b: Array, a: Array, b: Array
) -> list[Array]:
    return [contract(of_a, into, of_b, seed, b), contract(of_b, of_a, into, a, seed)]


_PULLBACKS: dict[str, Callable[..., list[Array]]] = {
    "cholesky": _cholesky_rule,
    "log_det_gradient": _gradient_rule,
    "solve_lower": _lower_rule,
    "solve_upper": _upper_rule,
    "pivots": _pivots_rule,
    "contract": _contract_rule,
}
