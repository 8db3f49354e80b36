"""Eight floats at a time, for Numba kernels.

A panel's columns are short, and a loop that the compiler vectorises spends most of its time on
their ends. Here a short end is one masked instruction. LLVM turns all this into whatever the
processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# Without masked instructions, as on ARM, a short end is done value by value, so lanes gain less.
HAS_MASKS = "+avx" in _FEATURES.split(",")
IN_ONE_REGISTER = "+avx512f" in _FEATURES.split(",")
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, arguments, **options)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(cgutils.int32_t, LANES)(None))


def _mask(builder: Any, count: Any) -> Any:
    places = ir.VectorType(count.type, LANES)(list(range(LANES)))
    return builder.icmp_signed("<", places, _repeat(builder, count))


def _is_full(builder: Any, count: Any) -> Any:
    return builder.icmp_signed(">=", count, count.type(LANES))


@intrinsic
def zeros(typing: Any) -> Any:
    return _Lanes()(), lambda *_: _VECTOR(None)


@intrinsic
def load(typing: Any, pointer: Any, count: Any) -> Any:
    """The first `count` values there, or eight if that is fewer. Any other lanes are zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, count = builder.bitcast(arguments[0], _VECTOR.as_pointer()), arguments[1]
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(_is_full(builder, count)) as (full, short):
            with full:
                builder.store(builder.load(place, align=8), result)
            with short:
                rest = cgutils.int32_t(8), _mask(builder, count), _VECTOR(None)
                builder.store(_call(builder, "masked.load.v8f64.p0", _VECTOR, place, *rest), result)
        return builder.load(result)

    return _Lanes()(pointer, types.intp), generate


@intrinsic
def store(typing: Any, pointer: Any, count: Any, lanes: Any) -> Any:
    """Write the first `count` lanes there, or all eight."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place, (count, lanes) = builder.bitcast(arguments[0], _VECTOR.as_pointer()), arguments[1:]
        with builder.if_else(_is_full(builder, count)) as (full, short):
            with full:
                builder.store(lanes, place, align=8)
            with short:
                rest = cgutils.int32_t(8), _mask(builder, count)
                _call(builder, "masked.store.v8f64.p0", ir.VoidType(), lanes, place, *rest)
        return context.get_dummy_value()

    return types.void(pointer, types.intp, lanes), generate


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = _VECTOR.element(-0.0)
        name = "vector.reduce.fadd.v8f64"
        return _call(builder, name, zero.type, zero, *arguments, fastmath=("reassoc",))

    return types.float64(lanes), generate


@intrinsic
def flushed(typing: Any, lanes: Any, least: Any) -> Any:
    """With zero for each value whose size is under `least`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        size = _call(builder, "fabs.v8f64", _VECTOR, arguments[0])
        is_tiny = builder.fcmp_ordered("<", size, _repeat(builder, arguments[1]))
        return builder.select(is_tiny, _VECTOR(None), arguments[0])

    return lanes(lanes, types.float64), generate


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Begin to bring this place into the cache. Any address will do, since nothing is read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = builder.bitcast(arguments[0], cgutils.voidptr_t)
        _call(builder, "prefetch.p0", ir.VoidType(), place, *map(cgutils.int32_t, (0, 2, 1)))
        return context.get_dummy_value()

    return types.void(pointer), generate


def _define(instruction: str, *operators: Callable) -> None:
    """Arithmetic with lanes on the left, and lanes or a float on the right."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a, b = arguments
            b = b if right == left else _repeat(builder, b)
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return left(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
