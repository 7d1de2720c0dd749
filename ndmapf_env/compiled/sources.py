"""A hash of all the source that a kernel can depend on.

Numba's cache looks at a kernel's own file alone. But the constants and the functions that it imports are
compiled into it too.
"""

import hashlib
import re
import sys
from functools import cache
from typing import Any

_IMPORT = re.compile(r"^from ((?:ndmapf_env|planners|evaluation)\.[\w.]+) import (\w+)", re.MULTILINE)


@cache
def _source(module: str) -> str:
    """Through the module's loader, which also reads from a zip file."""
    loader: Any = getattr(sys.modules.get(module), "__loader__", None)
    return (loader.get_source(module) or "") if hasattr(loader, "get_source") else ""


def _imported_by(module: str) -> list[str]:
    found = []
    for parent, name in _IMPORT.findall(_source(module)):
        found.append(f"{parent}.{name}" if f"{parent}.{name}" in sys.modules else parent)
    return found


@cache
def digest(module: str) -> str:
    """For a module whose imports are done. Ours never import each other in a circle."""
    inherited = "".join(map(digest, _imported_by(module)))
    return hashlib.sha256((_source(module) + inherited).encode()).hexdigest()[:8]
