"""A row of a view's costs-to-go as bytes, in vector registers.

Vertices are numbered in reading order, so the costs of a row's free cells lie side by side. They are loaded
and rounded together, and then spread out over the cells. That is several times faster than cell by cell.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from ndmapf_env.compiled.internals import has_cpu_feature
from ndmapf_env.compiled.pointers import element_address, load_from, store_to
from ndmapf_env.compiled.vectors import BLOCK, spread

BYTE_ONE = 127
"""What stands for 1 in the form "bytes"."""

_FLOATS = ir.VectorType(ir.FloatType(), BLOCK)
_WORDS = ir.VectorType(ir.IntType(32), BLOCK)
_BYTES = ir.VectorType(ir.IntType(8), BLOCK)
_SHUFFLE = "llvm.x86.ssse3.pshuf.b.128"
_ROUNDER = 1.5 * 2**23  # In a float32 sum with this, the last bits are the nearest whole number.


def _all(vector: Any, number: float) -> Any:
    return vector([number] * BLOCK)


def _as_bytes(builder: Any, values: Any) -> Any:
    for is_inside, bound in (("<", _all(_FLOATS, 1.0)), (">", _all(_FLOATS, -1.0))):
        values = builder.select(builder.fcmp_ordered(is_inside, values, bound), values, bound)
    rounded = builder.fadd(builder.fmul(values, _all(_FLOATS, BYTE_ONE)), _all(_FLOATS, _ROUNDER))
    return builder.trunc(builder.bitcast(rounded, _WORDS), _BYTES)


def _permuted(context: Any, builder: Any, values: Any, lanes: Any) -> Any:
    """Return `values[lanes]`.

    Most processors have an instruction for it, which the compiler does not find.
    """
    if has_cpu_feature(context, "ssse3"):
        kind = ir.FunctionType(_BYTES, [_BYTES, _BYTES])
        shuffle = builder.module.globals.get(_SHUFFLE) or ir.Function(builder.module, kind, _SHUFFLE)
        return builder.call(shuffle, [values, lanes])
    found = _BYTES(None)
    for lane in map(ir.IntType(32), range(BLOCK)):
        value = builder.extract_element(values, builder.extract_element(lanes, lane))
        found = builder.insert_element(found, value, lane)
    return found


def _write_cost_row(
    _: Any, costs: Any, vertices_before: Any, walls: Any, view: Any, cell: Any, to: Any, here: Any, scale: Any
) -> Any:
    """Write `view[to : to + BLOCK]` for the cells from `cell` on. It may read past the last vertex's cost."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(array: int, at: Any) -> Any:
            return element_address(context, builder, signature.args[array], arguments[array], at)

        cell, to, here, scale = arguments[4:]
        vertices = load_from(builder, address(1, cell), _WORDS, align=1)
        first = builder.extract_element(vertices, ir.IntType(32)(0))
        lanes = builder.trunc(builder.sub(vertices, spread(builder, first, _WORDS)), _BYTES)
        values = load_from(builder, address(0, first), _FLOATS, align=1)
        values = builder.fsub(values, spread(builder, here, _FLOATS))
        values = builder.fmul(values, spread(builder, scale, _FLOATS))
        row = _permuted(context, builder, _as_bytes(builder, values), lanes)
        is_wall = builder.icmp_signed(
            ">", load_from(builder, address(2, cell), _BYTES, align=1), _all(_BYTES, 0)
        )
        store_to(builder, address(3, to), builder.select(is_wall, _all(_BYTES, BYTE_ONE), row), align=1)

    numbers = numba.intp, numba.intp, numba.float32, numba.float32
    return numba.void(costs, vertices_before, walls, view, *numbers), generate


write_cost_row: Any = intrinsic(_write_cost_row)
