"""Telling whether a method is the same as in an earlier run."""

import hashlib
import inspect
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from evaluation.running.methods import Method

_DEPTH = 4


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).split(".")[0] in ("ndmapf_env", "planners", "evaluation")


def _code(thing: Any) -> str:
    """A hash of the file that defines a user's class or function. Ours go by the package's version."""
    thing = thing if inspect.isclass(thing) or inspect.isroutine(thing) else type(thing)
    if not _is_ours(thing):
        with suppress(OSError, TypeError):
            return _hash(Path(inspect.getfile(thing)).read_bytes())
    return ""


def _contents(value: Any, depth: int = _DEPTH) -> Any:
    """Plain data that changes when an object's settings or weights do."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float | Path | np.generic):
        return repr(value)
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray):
        return _hash(value.tobytes()) if value.dtype != object else list(value.shape)
    if depth == 0 or inspect.isroutine(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, list | tuple):
        return [_contents(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return {str(key): _contents(item, depth - 1) for key, item in value.items()}
    if callable(getattr(value, "state_dict", None)):
        return _hash(repr(_contents(value.state_dict())).encode())
    fields = getattr(value, "__dict__", {})
    if _is_ours(type(value)):  # The rest is what it remembers of its last instance.
        fields = {key: item for key, item in fields.items() if key[0] != "_" and key != "solution"}
    return {"class": type(value).__name__, **_contents(dict(fields), depth)}


def describe(method: Any) -> Any:
    """What the manifest records of a method."""
    if not isinstance(method, Method):
        return {"agent": _contents(method), "code": _code(method)}
    maker, files = method.maker()
    weights = [_hash(file.read_bytes()) for file in files]
    return {
        "use": method.target,
        "options": _contents(method.options),
        "code": _code(maker),
        "files": weights,
    }
