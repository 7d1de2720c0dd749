"""How kernels are compiled and cached."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from ndmapf_env.compiled.cache import ForgivingCache
from ndmapf_env.compiled.clock import clock as clock  # It must be running before any kernel is compiled.
from ndmapf_env.compiled.sources import digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Passing a bundle would otherwise cost more than a small kernel's work, in reference counts and copies.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}

_COMPILING = "ndmapf: compiling kernels. Each is compiled once, and then cached."
_CANNOT_CACHE = (
    "ndmapf: compiling kernels. Neither the install nor your cache folder can be written, so every start "
    "compiles them again. To keep them, set NUMBA_CACHE_DIR to a folder that can."
)

_modules_with_kernels: set[str] = set()
_uncached: list[str] = []


def kernel(function: Function) -> Function:
    """Compile `function` on first use. A kernel allocates nothing: its caller passes the buffers."""
    _modules_with_kernels.add(function.__module__)
    function.__qualname__ += "_" + digest(function.__module__)  # The cache goes by the name.
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled._cache = ForgivingCache(function)  # This is what `cache=True` does, with Numba's own class.
    except (RuntimeError, OSError):
        _uncached.append(function.__name__)
    return cast(Function, compiled)


def _widened(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if kind in numba.types.signed_domain else kind


def subkernel(function: Function) -> Function:
    """A part of other kernels. It compiles faster than one, and if Python calls it, it runs uncompiled."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    # Numba would compile it again for each width of integer, and each constant, that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(tuple(map(_widened, kinds)), named)
    function._numba_type_ = numba.typeof(compiled)  # type: ignore[attr-defined]
    function._compiled = compiled  # type: ignore[attr-defined]  # The type holds it only weakly.
    return function


class Pinned:
    """A kernel for a caller whose arguments always have the same types, which it must make sure of.

    Numba works out the types at every call, and with bundles that takes longer than a small kernel's work.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel: Any = function
        self._entry: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._entry is None:
            self._entry = self._resolve(arguments)
        return self._entry(*arguments)

    def _resolve(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if not hasattr(self._kernel, "compile"):  # NUMBA_DISABLE_JIT is set.
            return self._kernel
        return self._kernel.compile(tuple(map(numba.typeof, arguments)))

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
