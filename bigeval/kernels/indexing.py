"""Helpers for loops over sparse arrays."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bigeval.kernels.jit import inline


@inline
def span(start: int, end: int) -> range:
    """Unsigned indices spare the test for negative ones."""
    return range(np.uint64(start), np.uint64(end))


@intrinsic
def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # read, keep in cache, data
        return context.get_dummy_value()

    return types.void(array, index), generate


fetch_early: Any = _prefetch  # asks for an element's cache line. Any index will do
