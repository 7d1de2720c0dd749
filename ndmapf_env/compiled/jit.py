"""How kernels are compiled and cached."""

import os
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ndmapf_env.compiled import internals
from ndmapf_env.compiled.clock import clock as clock  # It must be running before any kernel is compiled.
from ndmapf_env.compiled.interpreted import interpreted
from ndmapf_env.compiled.sources import digest

Function = TypeVar("Function", bound=Callable[..., Any])

_IS_INTERPRETED = bool(vars(numba.config).get("DISABLE_JIT"))
_CHECKS_SIGNATURES = bool(os.environ.get("NDMAPF_CHECK_SIGNATURES"))

_COMPILING = "ndmapf: compiling kernels. Each is compiled once, and then cached."
_CANNOT_CACHE = (
    "ndmapf: compiling kernels. Neither the install nor your cache folder can be written, so every start "
    "compiles them again. To keep them, set NUMBA_CACHE_DIR to a folder that can."
)

_modules_with_kernels: set[str] = set()
_uncached: list[str] = []


def kernel(function: Function) -> Function:
    """Compile `function` on first use. A kernel allocates nothing: its caller passes the buffers."""
    if _IS_INTERPRETED:
        return cast(Function, interpreted(function))
    _modules_with_kernels.add(function.__module__)
    function.__qualname__ += "_" + digest(function.__module__)  # The name is the key of the cache.
    try:
        return cast(Function, internals.compile_kernel(function, cached=True))
    except (RuntimeError, OSError):
        _uncached.append(function.__name__)
        return cast(Function, internals.compile_kernel(function, cached=False))


def subkernel(function: Function) -> Function:
    """Mark a function that only kernels call. It compiles faster, and runs uncompiled if Python calls it."""
    return function if _IS_INTERPRETED else cast(Function, internals.compile_subkernel(function))


def _layout(value: Any) -> Any:
    """Return a key that is equal only for values of the same Numba type. It is faster than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return (type(value), *map(_layout, value)) if isinstance(value, tuple) else type(value)


class Pinned:
    """Calls a kernel with the signature of its first call, and so skips Numba's dispatch on types.

    With bundles, that dispatch takes longer than a small kernel's work. The caller must always pass the same
    types, because a strided or differently typed array would be misread. With the environment variable
    NDMAPF_CHECK_SIGNATURES, as in the tests, such a call raises a TypeError.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel: Any = function
        self._entry: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._resolve(arguments)
        return self._entry(*arguments)

    def _resolve(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if _IS_INTERPRETED:
            return self._kernel
        signature = tuple(map(numba.typeof, arguments))
        entry = internals.entry_point(self._kernel, signature)
        return self._checking(entry, signature) if _CHECKS_SIGNATURES else entry

    def _checking(self, entry: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
        accepted = set()

        def checked(*arguments: Any) -> Any:
            if (layout := _layout(arguments)) not in accepted:
                for at, (pinned, given) in enumerate(
                    zip(signature, map(numba.typeof, arguments), strict=True)
                ):
                    if pinned != given:
                        raise TypeError(f"Argument {at} of {self._kernel.__name__} is {given}, not {pinned}.")
                accepted.add(layout)
            return entry(*arguments)

        return checked

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, (self._kernel,)


class _Notice(event.Listener):
    """Says once why the start is slow."""

    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__ in _modules_with_kernels:
            self.said = True
            print(_CANNOT_CACHE if _uncached else _COMPILING, file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
