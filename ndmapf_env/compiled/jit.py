"""How kernels are compiled and cached, and a clock that stands still meanwhile."""

import hashlib
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from ndmapf_env.compiled.cache import ForgivingCache

Function = TypeVar("Function", bound=Callable[..., Any])

BLOCK = 16

# Passing a bundle would otherwise cost more than a small kernel's work, in reference counts and copies.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}

_digests: dict[str, str] = {}


def _digest(module: str) -> str:
    """A hash of a module's source and of the kernel modules that it imports from."""
    if module not in _digests:
        loaded = sys.modules[module]
        imported = {getattr(value, "__module__", "") for value in vars(loaded).values()}
        inherited = "".join(_digests[name] for name in sorted(imported & _digests.keys()))
        source = Path(str(loaded.__file__)).read_bytes()
        _digests[module] = hashlib.sha256(source + inherited.encode()).hexdigest()[:8]
    return _digests[module]


def kernel(function: Function) -> Function:
    """Compile `function` on first use. A kernel allocates nothing: its caller passes the buffers."""
    # Numba's cache misses changes to a callee in another file, so the cached name carries them.
    function.__qualname__ += "_" + _digest(function.__module__)
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Neither the install nor the user's cache folder can be written.
        compiled._cache = ForgivingCache(function)  # This is what `cache=True` does, with Numba's own class.
    return cast(Function, compiled)


def _widened(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if kind in numba.types.signed_domain else kind


def subkernel(function: Function) -> Function:
    """A part of other kernels. It compiles faster than one, and if Python calls it, it runs uncompiled."""
    _digest(function.__module__)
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


def _copy_block(_: Any, source: Any, start: Any, destination: Any, to: Any) -> Any:
    """`destination.flat[to : to + BLOCK] = source.flat[start : start + BLOCK]` for contiguous float32 arrays.

    It is one vector move. The compiler will not use one by itself, as the arrays might overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def address(at: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            vector = ir.VectorType(ir.FloatType(), BLOCK).as_pointer()
            return builder.bitcast(builder.gep(data, [arguments[at + 1]]), vector)

        builder.store(builder.load(address(0), align=4), address(2), align=4)

    return numba.void(source, numba.intp, destination, numba.intp), generate


copy_block: Any = intrinsic(_copy_block)


class _Notice(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__ in _digests:
            self.said = True
            print("ndmapf: compiling kernels. Each is compiled once, and then cached.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


class _Stopwatch(event.Listener):
    """Numba holds its compiler lock while it compiles or loads, and takes it again for each part."""

    def __init__(self) -> None:
        self.depth, self.began, self.seconds = 0, 0.0, 0.0

    def on_start(self, event: Any) -> None:
        if self.depth == 0:
            self.began = time.perf_counter()
        self.depth += 1

    def on_end(self, event: Any) -> None:
        if self.depth == 1:
            self.seconds += time.perf_counter() - self.began
        self.depth = max(self.depth - 1, 0)


_compiler = _Stopwatch()
event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _compiler)


def clock() -> float:
    """Seconds, leaving out those spent on compiling kernels or loading them from the cache."""
    return (_compiler.began if _compiler.depth else time.perf_counter()) - _compiler.seconds
