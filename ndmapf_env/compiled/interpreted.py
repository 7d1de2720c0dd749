"""Running kernels as plain Python, under NUMBA_DISABLE_JIT=1."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np


class _Record(np.void):  # type: ignore[misc]
    """A row of a structured array whose fields are attributes, as they are in compiled code."""

    def __getattribute__(self, name: str) -> Any:
        is_a_field = name in (np.void.__getattribute__(self, "dtype").names or ())
        return self[name] if is_a_field else np.void.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def _with_records(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.view(np.dtype((_Record, value.dtype)))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_with_records, value))
    return value


def interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Compiled code overflows and divides by zero silently too.
            return function(*map(_with_records, arguments))

    return run
