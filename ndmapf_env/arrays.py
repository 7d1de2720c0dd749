"""Names for the array types that the kernels exchange."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# These tell the reader. NumPy's stubs cannot follow dtypes through arithmetic, so they do not tell mypy.
IntArray = Array
FloatArray = Array
BoolArray = Array
Records = Any
"""A structured array. Inside kernels its fields read as attributes."""
