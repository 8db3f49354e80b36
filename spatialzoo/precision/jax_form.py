"""The sparse ops in JAX, for numpyro and blackjax. Each calls back to its kernel, on the CPU."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from spatialzoo.precision.ops import SparseOp


@jax_funcify.register(SparseOp)
def _in_jax(op: SparseOp, node: Apply, **_: Any) -> Callable:
    indices = [each for each in node.inputs if each.dtype != "float64"]
    if not all(isinstance(each, Constant) for each in indices):
        raise NotImplementedError(f"In JAX, the pattern of {op} must be a constant.")

    def on_host(*floats: Any) -> np.ndarray:
        return op.apply(*(each.data for each in indices), *map(np.asarray, floats))

    def value(*floats: Any) -> Any:
        result = on_host(*(np.ones(each.shape) for each in floats))  # to learn its length
        shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
        return jax.pure_callback(on_host, shape, *floats, vmap_method="sequential")

    def forward(*floats: Any) -> tuple[Any, Any]:
        result = differentiable(*floats)
        return result, (result, *floats)

    def backward(kept: Any, seed: Any) -> tuple[Any, ...]:
        if not op.is_differentiable:  # JAX asks even for a seed of zero; any other gives NaN
            return tuple(jnp.where(seed.any(), jnp.nan, jnp.zeros_like(x)) for x in kept[1:])
        given, result, *floats = inputs = [pt.dvector() for _ in range(1 + len(kept))]
        gradients = op.pullback([*indices, *floats], [result], [given])[len(indices) :]
        gradients = [
            pt.zeros_like(x) if isinstance(gradient.type, DisconnectedType) else gradient
            for x, gradient in zip(floats, gradients, strict=True)
        ]
        return jax_funcify(FunctionGraph(inputs, gradients))(seed, *kept)

    differentiable = jax.custom_vjp(value)
    differentiable.defvjp(forward, backward)
    return lambda *inputs: differentiable(*inputs[len(indices) :])
