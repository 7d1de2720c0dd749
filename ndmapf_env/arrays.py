"""Names for the array types that the kernels exchange, and two small tools for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# These aliases are for the reader. NumPy's stubs cannot follow dtypes through arithmetic, so mypy ignores
# them.
IntArray = Array
FloatArray = Array
BoolArray = Array
Records = Any
"""A structured array. Inside kernels its fields read as attributes."""

unsigned: Any = np.uint64
"""In a kernel, an index of this type is not checked for being negative."""


def spans(first: IntArray, stop: IntArray) -> tuple[IntArray, IntArray]:
    """Return all pairs (index, value) with `first[index] <= value < stop[index]`, as two columns."""
    lengths = np.maximum(stop - first, 0)
    index = np.repeat(np.arange(len(lengths)), lengths)
    return index, first[index] + np.arange(len(index)) - (lengths.cumsum() - lengths)[index]


def doubled(array: Array) -> Array:
    """Return a copy with as many rows again, which are not initialised."""
    larger = np.empty((2 * len(array), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def matmul(left: Any, right: Any) -> Any:
    """Return `left @ right`, without the false warnings that Apple's Accelerate gives on some processors."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        return np.matmul(left, right)
