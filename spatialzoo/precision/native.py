"""The glue between Numba kernels, BLAS and compiled PyTensor graphs.

Kernels and BLAS routines are called through named symbols, not addresses, so that their callers
can be cached on disk. A kernel is therefore compiled once, not once for each graph that uses it.
"""

import hashlib
import mmap
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

FLOATS = types.Array(types.float64, 1, "C", readonly=True)
INDICES = types.Array(types.int32, 1, "C", readonly=True)
PLAN = types.Array(types.int64, 1, "C", readonly=True)
type Pointer = Any
LARGE = 500_000  # values, which fill two huge pages

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

subroutine = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
inlined = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)


@cache
def _digest() -> str:
    """Of this folder, whose files the kernels take subroutines and constants from."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]


def compiled(function: Callable, *signature: Any, **options: Any) -> Callable:
    """The function under Numba, cached on disk if Numba finds a folder that it may write to."""
    # Numba watches only the function's own file, and would keep stale code after an upgrade.
    function.__qualname__ = f"{function.__name__}_{_digest()}"
    try:
        return numba.njit(*signature, cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
    return numba.njit(*signature, **options)(function)


class Kernel:
    """A function from vectors to a new vector of floats, compiled when it is first needed."""

    def __init__(self, function: Callable, *arguments: types.Type) -> None:
        self.function = function
        self.name = function.__name__
        self.signature = types.float64[::1](*arguments)
        self.__module__ = function.__module__

    def __reduce__(self) -> str:
        return self.name  # pickled by reference, as a function is

    @cached_property
    def run(self) -> Callable:
        """The kernel, to be called from Python with contiguous arrays."""
        return compiled(
            self.function, self.signature, nogil=True, no_cfunc_wrapper=True, **_OPTIONS
        )

    @cached_property
    def linked(self) -> Callable:
        """The kernel, to be called from Numba code with one tuple of contiguous arrays."""
        (overload,) = self.run.overloads.values()  # type: ignore[attr-defined]
        symbol = f"spatialzoo_{self.name}"
        address = overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(symbol, address)
        result, expected = self.signature.return_type, self.signature.args

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
            arguments = [
                context.cast(builder, value, kind, wanted)
                for (value, kind), wanted in zip(given, expected, strict=True)
            ]
            convention = context.call_conv
            function_type = convention.get_function_type(result, expected)
            function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
            status, value = convention.call_function(builder, function, result, expected, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return intrinsic(lambda typing, arrays: (result(arrays), generate))


def kernel(*arguments: types.Type) -> Callable[[Callable], Kernel]:
    return lambda function: Kernel(function, *arguments)


@intrinsic
def at(typing: Any, base: Any, offset: Any) -> Any:
    """A pointer to `base[offset]`, for a vector or another pointer.

    Indexing a pointer has no test for negative indices, which would stop loops from vectorising.
    It does not keep its vector alive: the vector must be an argument, or be used again later.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, step = arguments
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [step])

    return types.CPointer(base.dtype)(base, types.intp), generate


@intrinsic
def _ask_for_huge_pages(typing: Any, vector: Any) -> Any:
    """As NumPy does for its own arrays. It does nothing on a system that has none."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if hasattr(mmap, "MADV_HUGEPAGE"):
            array = context.make_array(vector)(context, builder, arguments[0])
            size, integer = cgutils.intp_t, cgutils.int32_t
            page = builder.and_(builder.ptrtoint(array.data, size), size(-mmap.PAGESIZE))
            kind = ir.FunctionType(integer, [size, size, integer])
            advise = cgutils.get_or_insert_function(builder.module, kind, "madvise")
            length = builder.mul(array.nitems, array.itemsize)
            builder.call(advise, [page, length, integer(mmap.MADV_HUGEPAGE)])
        return context.get_dummy_value()

    return types.void(vector), generate


@subroutine
def large_empty(count: int) -> np.ndarray:
    """With small pages, first touching a large factor's memory is a third of all its cost."""
    vector = np.empty(count)
    if count > LARGE:
        _ask_for_huge_pages(vector)
    return vector


@subroutine
def large_zeros(count: int) -> np.ndarray:
    vector = large_empty(count)
    for k in range(count):
        vector[k] = 0
    return vector


def _blas(name: str) -> Callable:
    """One of SciPy's BLAS routines, taking its arguments by value in one tuple."""
    symbol = f"spatialzoo_{name}"
    llvmlite.binding.add_symbol(
        symbol, get_cython_function_address("scipy.linalg.cython_blas", name)
    )

    def by_reference(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if isinstance(kind, types.Integer) and kind.bitwidth > 8:  # eight bits hold a letter
            value = context.cast(builder, value, kind, types.int32)
        if not isinstance(kind, types.CPointer):
            value = cgutils.alloca_once_value(builder, value)
        return builder.bitcast(value, cgutils.voidptr_t)

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
        pointers = [by_reference(context, builder, value, kind) for value, kind in given]
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, symbol), pointers
        )
        return context.get_dummy_value()

    return intrinsic(lambda typing, arguments: (types.void(arguments), generate))


dgemm, dsymm, dsyrk = map(_blas, ("dgemm", "dsymm", "dsyrk"))
