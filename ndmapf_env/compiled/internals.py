"""Every use of a private part of Numba. If a part is missing, the code falls back on Numba's public API.

The fallbacks give the same results, but compile or run more slowly.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import cloudpickle
import numba

_PUBLIC_OPTIONS = {"error_model": "numpy", "forceinline": True}


@cache
def _has_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


def _options(**private: bool) -> dict[str, Any]:
    """Without reference counts and a C wrapper, passing a bundle costs less than a small kernel's work."""
    wanted = {"_nrt": False, "no_cfunc_wrapper": True, **private}
    return _PUBLIC_OPTIONS | {name: value for name, value in wanted.items() if _has_option(name)}


class _CheckedFiles:
    """Each entry carries its key and a checksum, because damaged machine code would crash the process."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, data: Any) -> None:
        packed = cloudpickle.dumps((key, data))
        self._files.save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        checksum, packed = entry
        if hashlib.sha256(packed).digest() != checksum:
            return None
        saved_key, data = pickle.loads(packed)
        return data if saved_key == key else None


@cache
def _forgiving_cache() -> Any:
    """Return Numba's cache class, changed to compile again after a full disk or a damaged file."""
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    class ForgivingCache(FunctionCache):
        def __init__(self, function: Any) -> None:
            super().__init__(function)
            # The name holds a hash of the code, so neither the file's time nor the line number need count.
            name = re.sub(r"-\d+(?=\.py)", "", self._impl.filename_base)
            self._cache_file: Any = _CheckedFiles(IndexDataCacheFile(self.cache_path, name, 0))

        def load_overload(self, sig: Any, target_context: Any) -> Any:
            try:
                return super().load_overload(sig, target_context)
            except Exception:  # Damage surfaces as any kind of error in unpickling.
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):
                super().save_overload(sig, data)

    return ForgivingCache


def compile_kernel(function: Callable[..., Any], cached: bool) -> Any:
    """Return a dispatcher. If it is `cached` and no cache can be written, raise RuntimeError or OSError."""
    compiled: Any = numba.njit(nogil=True, **_options())(function)
    if not cached:
        return compiled
    with suppress(ImportError, AttributeError, TypeError):
        if hasattr(compiled, "_cache"):
            compiled._cache = _forgiving_cache()(function)  # `cache=True` does this with Numba's own class.
            return compiled
    return numba.njit(nogil=True, cache=True, **_options())(function)


def _widened(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if kind in numba.types.signed_domain else kind


@cache
def _takes_type_from_attribute() -> bool:
    def probe() -> None:
        pass

    vars(probe)["_numba_type_"] = numba.int64
    with suppress(Exception):  # Without the hook, a function has no type.
        return bool(numba.typeof(probe) == numba.int64)
    return False


def compile_subkernel(function: Any) -> Any:
    """Return something that kernels can call.

    Where possible it is `function` itself, which Python can call.
    """
    if not _takes_type_from_attribute():
        return numba.njit(**_options())(function)
    compiled: Any = numba.njit(**_options(no_cpython_wrapper=True))(function)
    # Numba would compile it again for each width of integer, and each constant, that it is called with.
    if template := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda kinds, named: template(tuple(map(_widened, kinds)), named)
    function._numba_type_ = numba.typeof(compiled)
    function._compiled = compiled  # The type holds only a weak reference to it.
    return function


def entry_point(compiled: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Return the machine code for one signature, which does not check the types of its arguments."""
    found = compiled.compile(signature)
    return found if callable(found) else compiled


def has_cpu_feature(context: Any, name: str) -> bool:
    """Return whether the processor that Numba compiles for has a feature, such as "ssse3"."""
    try:
        return f"+{name}" in context.codegen().magic_tuple()[-1].split(",")
    except (AttributeError, LookupError, TypeError):
        return False


def value_of(structure: Any) -> Any:
    """Return the LLVM value of an array that an intrinsic has built."""
    return structure._getvalue()
