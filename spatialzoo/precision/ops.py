"""The kernels as PyTensor ops, each with its reverse rule.

The ops have no state. Patterns and plans are inputs, so one compiled graph serves any data.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from spatialzoo.arraymath import Array, is_symbolic
from spatialzoo.precision import factorisation, products
from spatialzoo.precision.native import FLOATS, Kernel

NO_SEED = np.empty(0)


class SparseOp(Op):
    """One kernel. `apply` runs it at once on numbers, and makes a node of it on variables.

    `pullback(seed, result, *inputs)` gives the gradients of the float inputs, which come last.
    """

    __props__ = ("kernel_name",)

    def __init__(self, kernel: Kernel, pullback: Callable[..., list[Array]] | None = None) -> None:
        self.kernel, self.kernel_name, self._rule = kernel, kernel.name, pullback
        self.is_differentiable = pullback is not None

    def __str__(self) -> str:
        return f"Sparse{{{self.kernel_name}}}"

    def apply(self, *inputs: Array) -> Array:
        if is_symbolic(*inputs):
            return self(*inputs)
        try:
            return self.kernel.run(*inputs)
        except TypeError:  # converting only when needed saves time in a sampler's inner loop
            kinds = [str(kind.dtype) for kind in self.kernel.signature.args]
            return self.kernel.run(*map(np.ascontiguousarray, inputs, kinds))

    def make_node(self, *inputs: Array) -> Apply:
        vectors = [
            pt.as_tensor(vector).astype(str(kind.dtype))
            for vector, kind in zip(inputs, self.kernel.signature.args, strict=True)
        ]
        if any(vector.ndim != 1 for vector in vectors):
            raise TypeError(f"{self} takes vectors only.")
        return Apply(self, vectors, [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.apply(*inputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        connected = [[kind == FLOATS] for kind in self.kernel.signature.args]
        if self._rule is _gradient_rule:
            # Its last input is its known result. PyMC's rewrites would remove a disconnected_grad.
            connected[-1] = [False]
        return connected

    def pullback(self, inputs: list[Array], outputs: list[Array], seeds: list[Array]) -> Any:
        if self._rule is None:
            reason = "The sparse ops have first derivatives only."
            floats = [(k, x) for k, x in enumerate(inputs) if x.dtype == "float64"]
            gradients = [grad_not_implemented(self, k, x, reason) for k, x in floats]
        else:
            gradients = self._rule(seeds[0], outputs[0], *inputs)
        return [disconnected_type() for _ in inputs[len(gradients) :]] + gradients


@register_funcify_default_op_cache_key(SparseOp)
def _compile(op: SparseOp, node: Apply, **_: Any) -> Callable:
    linked, flat = op.kernel.linked, np.ascontiguousarray
    by_arity: dict[int, Callable] = {
        2: lambda a, b: linked((flat(a), flat(b))),
        3: lambda a, b, c: linked((flat(a), flat(b), flat(c))),
        4: lambda a, b, c, d: linked((flat(a), flat(b), flat(c), flat(d))),
        5: lambda a, b, c, d, e: linked((flat(a), flat(b), flat(c), flat(d), flat(e))),
    }
    call = by_arity[len(node.inputs)]
    call.__name__ = op.kernel_name
    return numba_njit(call)


@graph_rewriter
def _load_jax_form(graph: FunctionGraph) -> None:
    """JAX is optional and slow to import, so this waits until a graph is prepared for it."""
    import_module("spatialzoo.precision.jax_form")


optdb.register("spatialzoo_jax_form", _load_jax_form, "jax", position=100, overwrite_existing=True)


def _cholesky_rule(seed: Array, panels: Array, plan: Array, values: Array) -> list[Array]:
    if getattr(seed.owner and seed.owner.op, "kernel_name", None) == "log_det_pullback":
        # The determinant is the factor's only use, so no seed of the factor's size is needed.
        return [seed.owner.inputs[-1][0] * cholesky_pullback(plan, panels, NO_SEED)]
    return [cholesky_pullback(plan, panels, seed)]


def _log_det_rule(seed: Array, _: Array, plan: Array, panels: Array) -> list[Array]:
    return [log_det_pullback(plan, panels, seed)]


def _gradient_rule(seed: Array, _: Array, plan: Array, values: Array, known: Array) -> list[Array]:
    return [log_det_hessian(plan, values, seed), disconnected_type()]


def _lower_rule(seed: Array, result: Array, plan: Array, panels: Array, _: Array) -> list[Array]:
    back = solve_upper(plan, panels, seed)
    return [solve_pullback(plan, panels, back, result), back]


def _upper_rule(seed: Array, result: Array, plan: Array, panels: Array, _: Array) -> list[Array]:
    back = solve_lower(plan, panels, seed)
    return [solve_pullback(plan, panels, result, back), back]


def _multiply_rule(
    seed: Array, _: Array, into: Array, of: Array, weights: Array, x: Array
) -> list[Array]:
    return [pt.zeros_like(weights), multiply(of, into, weights, seed)]  # the weights are constant


def _contract_rule(
    seed: Array, _: Array, into: Array, of_a: Array, of_b: Array, a: Array, b: Array
) -> list[Array]:
    return [contract(of_a, into, of_b, seed, b), contract(of_b, of_a, into, a, seed)]


cholesky = SparseOp(factorisation.cholesky, _cholesky_rule).apply
cholesky_and_solve = SparseOp(factorisation.cholesky_and_solve).apply
cholesky_pullback = SparseOp(factorisation.cholesky_pullback).apply
log_det = SparseOp(products.log_det, _log_det_rule).apply
log_det_pullback = SparseOp(products.log_det_pullback).apply
log_det_gradient = SparseOp(factorisation.log_det_gradient, _gradient_rule).apply
log_det_hessian = SparseOp(factorisation.log_det_hessian).apply
solve_lower = SparseOp(products.solve_lower, _lower_rule).apply
solve_upper = SparseOp(products.solve_upper, _upper_rule).apply
solve_pullback = SparseOp(products.solve_pullback).apply
multiply = SparseOp(products.multiply, _multiply_rule).apply
contract = SparseOp(products.contract, _contract_rule).apply
quadratic = SparseOp(products.quadratic).apply
