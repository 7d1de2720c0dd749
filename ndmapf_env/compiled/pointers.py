"""Loads and stores for intrinsics. They work with LLVM's opaque pointers, and with its older typed ones."""

from typing import Any


def _is_opaque(pointer: Any) -> bool:
    return bool(getattr(pointer.type, "is_opaque", False))


def data_of(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """Return the pointer to the first element of an array of the Numba type `kind`."""
    return context.make_array(kind)(context, builder, array).data


def _as(builder: Any, pointer: Any, element: Any) -> Any:
    return pointer if _is_opaque(pointer) else builder.bitcast(pointer, element.as_pointer())


def offset(builder: Any, pointer: Any, element: Any, index: Any) -> Any:
    """Return `pointer + index`, in units of the LLVM type `element`."""
    if _is_opaque(pointer):
        return builder.gep(pointer, [index], source_etype=element)
    return builder.gep(_as(builder, pointer, element), [index])


def load_from(builder: Any, pointer: Any, kind: Any, align: int) -> Any:
    if _is_opaque(pointer):
        return builder.load(pointer, align=align, typ=kind)
    return builder.load(_as(builder, pointer, kind), align=align)


def store_to(builder: Any, pointer: Any, value: Any, align: int) -> None:
    builder.store(value, _as(builder, pointer, value.type), align=align)


def element_address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    """Return the address of `array.flat[index]`, for a contiguous array of the Numba type `kind`."""
    return offset(builder, data_of(context, builder, kind, array), context.get_data_type(kind.dtype), index)
