"""Numba's cache of compiled kernels, made to survive a full disk and damaged files."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class _CheckedFiles:
    """Each entry carries its key and a checksum, for damaged machine code would crash the process."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def save(self, key: Any, data: Any) -> None:
        packed = dumps((key, data))
        self._files.save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        checksum, packed = entry
        if hashlib.sha256(packed).digest() != checksum:
            return None
        saved_key, data = pickle.loads(packed)
        return data if saved_key == key else None


class ForgivingCache(FunctionCache):
    """Whatever goes wrong here only means compiling again."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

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
