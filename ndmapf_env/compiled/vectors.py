"""Sixteen numbers that kernels treat as one, in the processor's vector registers.

Numba's own vectoriser takes each step of such short loops through memory, which is several times slower.
An array of lanes is float64 and contiguous, with the shape (row, LANES).
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

from ndmapf_env.compiled.pointers import data_of, element_address, load_from, offset, store_to

LANES = 16
BLOCK = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ir.VectorType(ir.IntType(1), LANES)


class _LanesType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes: Any = _LanesType()


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    return offset(builder, data_of(context, builder, kind, array), _VECTOR, row)


def spread(builder: Any, number: Any, vector: Any = _VECTOR) -> Any:
    first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _load(_: Any, array: Any, row: Any) -> Any:
    """`array[row]`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return load_from(builder, _address(context, builder, array, *arguments), _VECTOR, align=8)

    return _lanes(array, numba.intp), generate


def _store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """`array[row] = lanes`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        store_to(builder, _address(context, builder, array, *arguments[:2]), arguments[2], align=8)

    return numba.void(array, numba.intp, _lanes), generate


def _filled(_: Any, number: Any) -> Any:
    """`np.full(LANES, number)`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return spread(builder, arguments[0])

    return _lanes(numba.float64), generate


def _add_scaled(_: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """`total + factor * lanes`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(spread(builder, arguments[1]), arguments[2]))

    return _lanes(_lanes, numba.float64, _lanes), generate


def _least(_: Any, best: Any, rival: Any, barred: Any) -> Any:
    """`np.minimum(best, rival)`, but `best` in the lanes whose bits are set in `barred`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        best, rival, barred = arguments
        is_open = builder.bitcast(builder.not_(barred), _FLAGS)
        return builder.select(builder.and_(builder.fcmp_ordered("<", rival, best), is_open), rival, best)

    return _lanes(_lanes, _lanes, numba.uint16), generate


def _differ(_: Any, one: Any, other: Any) -> Any:
    """`(one != other).any()`"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("!=", *arguments), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return numba.boolean(_lanes, _lanes), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
filled: Any = intrinsic(_filled)
add_scaled: Any = intrinsic(_add_scaled)
least: Any = intrinsic(_least)
differ: Any = intrinsic(_differ)


def _copy_block(_: Any, source: Any, start: Any, destination: Any, to: Any) -> Any:
    """`destination.flat[to : to + BLOCK] = source.flat[start : start + BLOCK]` for contiguous arrays alike.

    It is one vector move. The compiler will not use one by itself, as the arrays might overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        origin = element_address(context, builder, source, *arguments[:2])
        block = load_from(builder, origin, ir.VectorType(context.get_data_type(source.dtype), BLOCK), align=1)
        store_to(builder, element_address(context, builder, destination, *arguments[2:]), block, align=1)

    return numba.void(source, numba.intp, destination, numba.intp), generate


copy_block: Any = intrinsic(_copy_block)
