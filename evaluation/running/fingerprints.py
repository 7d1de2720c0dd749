"""Telling whether a method is the same as in an earlier run.

Ours are known by their settings and model files. What a user's code depends on cannot be found out, so it is
known only by the `fingerprint` that it states.
"""

import hashlib
import inspect
import os
import pickle
from functools import lru_cache
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, SimpleNamespace
from typing import Any

from evaluation.running.libraries import is_ours
from evaluation.running.methods import Method
from ndmapf_env import Instance

OURS = "pickled-"
"""How the name of one of our methods begins in a run's manifest."""

_PLAIN_DATA = ("builtins", "copyreg", "numpy")
_REHASHED_BYTES = 1 << 20  # A larger file is hashed again only if its times have changed.


@lru_cache(maxsize=1024)
def _hash_as_of(path: Path, *stamp: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _content_hash(path: Path) -> str:
    if not path.is_file():
        return "missing"
    if (status := path.stat()).st_size <= _REHASHED_BYTES:
        return _hash_as_of.__wrapped__(path)
    return _hash_as_of(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


def file_hashes(method: Any) -> dict[Path, str]:
    """Return the hash of each file that every job of the method reads anew."""
    return {path: _content_hash(path) for path in method.files()} if isinstance(method, Method) else {}


def _stated(value: Any) -> Any:
    """Return the fingerprint that the user has given an object, or None.

    One that it inherits from our classes, or forwards from what it wraps, says nothing about its own code.
    """
    found = inspect.getattr_static(value, "fingerprint", None)
    if found is None or isinstance(value, type) or is_ours(getattr(found, "fget", found)):
        return None
    return value.fingerprint() if callable(value.fingerprint) else value.fingerprint


def _settings_of(agent: Any) -> dict[str, Any]:
    """Return the settings of one of our agents. Its other attributes describe only its last instance."""
    return {name: value for name, value in vars(agent).items() if name[0] != "_" and name != "solution"}


class _Hasher(pickle.Pickler):
    """Pickles to a hash. It raises `PicklingError` at a user's code that states no fingerprint."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.is_ours = True
        super().__init__(SimpleNamespace(write=self.hash.update), protocol=4)

    def persistent_id(self, value: Any) -> int | None:
        """Pickle writes a number the same whether or not it has met it before, which is not so for text."""
        if type(value) is not str and not isinstance(value, os.PathLike):
            return None
        return int.from_bytes(hashlib.sha256(os.fsdecode(value).encode(errors="backslashreplace")).digest())

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, Instance):
            return tuple, (), (kind.__qualname__, value.fingerprint)
        settings = _settings_of(value) if is_ours(kind) and hasattr(kind, "act") else None
        if (stated := _stated(value)) is not None:
            self.is_ours = False
            plain = {name: one for name, one in (settings or {}).items() if isinstance(one, int | str)}
            return tuple, (), (kind.__qualname__, pickle.dumps(stated, protocol=4), plain)
        if settings is not None:
            return tuple, (), (kind.__qualname__, settings)
        code = value if isinstance(value, type | FunctionType | BuiltinFunctionType) else kind
        if str(code.__module__).partition(".")[0] not in _PLAIN_DATA and not is_ours(code):
            raise pickle.PicklingError
        return NotImplemented


def _digest(thing: Any) -> tuple[str, bool]:
    """Return a hash, which is empty if there can be none, and whether all code in the thing is ours."""
    hasher = _Hasher()
    try:
        hasher.dump(thing)
    except (pickle.PicklingError, TypeError, AttributeError):
        return "", False
    return hasher.hash.hexdigest()[:24], hasher.is_ours


def fingerprint_of(agent: Any, observation_fn: Any) -> str:
    """Return a hash of an agent and what it is shown, or nothing if a user's part states no fingerprint."""
    return _digest((agent, observation_fn))[0]


def name_in_manifest(method: Any) -> str:
    """Return what identifies one of our methods wholly, and a user's as far as its text does."""
    if not isinstance(method, Method):
        digest, is_all_ours = _digest(method)
        return OURS + digest if is_all_ours else "own"
    if is_ours(method.maker()[0]):
        return OURS + _digest((method.target, method.options, list(file_hashes(method).values())))[0]
    return "own-" + _digest((method.target, method.options))[0]
