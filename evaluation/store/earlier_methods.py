"""Whether a method is the one that an earlier release's folder describes.

Only our own planners and model files were described in ways that can still be checked.
"""

import hashlib
from typing import Any

from evaluation.running.files import content_hash
from evaluation.running.libraries import is_ours
from evaluation.running.methods import Method
from evaluation.store.identity import settings_of
from ndmapf_env.moved import MOVED

_PLAIN = int | float | str | None


def _with_floats_as_text(values: dict[str, Any]) -> dict[str, Any]:
    return {key: repr(value) if isinstance(value, float) else value for key, value in values.items()}


def fits_first_format(described: dict[str, Any], method: Any) -> bool:
    if isinstance(method, Method):
        maker, files = method.maker()
        hashes = [content_hash(str(file)) for file in files]
        now = {
            "use": method.target,
            "options": _with_floats_as_text(method.options),
            "code": "",
            "files": hashes,
        }
        return is_ours(maker) and described == now
    if not is_ours(type(method)) or not all(isinstance(one, _PLAIN) for one in settings_of(method).values()):
        return False
    settings = _with_floats_as_text(settings_of(method))
    return described == {"agent": {"class": type(method).__name__, **settings}, "code": ""}


def _joined(*parts: str) -> str:
    return hashlib.sha256(" ".join(parts).encode(errors="backslashreplace")).hexdigest()[:24]


def _module_then(name: str) -> str:
    for old in (
        "planners.online",
        "planners.lns",
        "planners.dpcbs",
        "planners.krobust",
        "planners.independent",
    ):
        name = name.replace(MOVED[old], old)
    return name


def _second_format_digest(value: Any) -> str:
    """Hash one of our methods and its options, as the second release did."""
    if isinstance(value, _PLAIN):
        return hex(value) if type(value) is int else repr(value)
    if isinstance(value, dict):
        return _joined("dict", *(_second_format_digest(part) for pair in value.items() for part in pair))
    if isinstance(value, list | tuple):
        return _joined(type(value).__name__, *map(_second_format_digest, value))
    if hasattr(value, "tobytes"):
        return _joined(str(value.dtype), str(value.shape), hashlib.sha256(value.tobytes()).hexdigest())
    if hasattr(value, "__func__"):
        return _joined(_second_format_digest(value.__func__), _second_format_digest(value.__self__))
    if is_ours(value) and hasattr(value, "__qualname__"):
        return _joined(_module_then(value.__module__), value.__qualname__, "")
    if is_ours(type(value)):
        return _joined(_second_format_digest(type(value)), _second_format_digest(settings_of(value)))
    return "another's"


def fits_second_format(digest: str, method: Any) -> bool:
    if not isinstance(method, Method):
        return digest == _second_format_digest(method)
    maker, files = method.maker()
    parts = map(_second_format_digest, (method.target, method.options, maker))
    return digest == _joined(*parts, *(content_hash(str(file)) for file in files))
