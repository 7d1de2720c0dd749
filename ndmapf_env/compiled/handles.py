"""Arrays by their addresses, so that one call of a kernel can serve episodes on many different graphs.

Whoever makes a handle must keep its array alive, and must not resize it, for as long as the handle is in use.
"""

from collections.abc import Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.compiled.internals import value_of
from ndmapf_env.compiled.pointers import element_address, load_from

_WORD = ir.IntType(64)
HANDLE_SIZE = 3  # the address, and the first and the last entry of the shape


def handles_of(arrays: Iterable[tuple[Array, Any]]) -> IntArray:
    """Return the handles as (array, HANDLE_SIZE).

    Each array comes with the dtype that the kernel reads it as.
    """
    rows = []
    for array, dtype in arrays:
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"A contiguous array of {np.dtype(dtype)} is needed here, not {array!r}.")
        rows.append((array.ctypes.data, array.shape[0], array.shape[-1]))
    return np.array(rows, np.int64)


def _array_maker(dimensions: int) -> Any:
    def typed(_: Any, handle: Any, dtype: Any) -> Any:
        kind = numba.types.Array(dtype.dtype, dimensions, "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entries = (
                element_address(context, builder, handle, arguments[0], _WORD(at))
                for at in range(1 + dimensions)
            )
            address, *shape = (load_from(builder, entry, _WORD, align=8) for entry in entries)
            size = _WORD(kind.dtype.bitwidth // 8)
            array = context.make_array(kind)(context, builder)
            strides = [size] if dimensions == 1 else [builder.mul(shape[1], size), size]
            contents = builder.inttoptr(address, array.data.type)
            context.populate_array(
                array, data=contents, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            return value_of(array)

        return kind(handle, dtype), generate

    return intrinsic(typed)


vector_at: Any = _array_maker(1)
"""In a kernel, `vector_at(handle, np.int32)` is the array itself."""
matrix_at: Any = _array_maker(2)
