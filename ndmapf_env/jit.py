"""How kernels are compiled and cached, and a clock that stands still meanwhile."""

import hashlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

BLOCK = 16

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
    # Passing a bundle would otherwise cost more than a small kernel's work, in reference counts and copies.
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(**options)(function))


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


_compiler = event.TimingListener()
event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", _compiler)


def clock() -> float:
    """Seconds, leaving out those spent on compiling kernels or loading them from the cache."""
    return time.perf_counter() - (_compiler.duration if _compiler.done else 0.0)
