"""The names of vertices, in memory and in files."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ndmapf_env.checks import InputError

MAX_NESTING = 32
_MAX_BITS = 4096


def plain(name: Any, depth: int = 0) -> Any:
    """Return a vertex name as it comes back from a file: lists as tuples, NumPy scalars as Python's."""
    if isinstance(name, list | tuple):
        if depth == MAX_NESTING:
            raise InputError(f"A vertex's name is nested past the limit of {MAX_NESTING} levels.")
        return tuple(plain(part, depth + 1) for part in name)
    if isinstance(name, int) and name.bit_length() > _MAX_BITS:
        raise InputError(f"A number that names a vertex is past the limit of {_MAX_BITS} bits.")
    if not isinstance(name, Hashable) or name != name:  # NaN could never be looked up.
        raise InputError(f"{name!r} cannot name a vertex; use a string, a number or a tuple.")
    return name.item() if isinstance(name, np.generic) else name


def stored(name: Any) -> Any:
    """Return a name as a file holds it: an enum of strings or numbers by its value, any other object by its
    repr.
    """
    if name is None or type(name) in (bool, int, float, str):
        return name
    if isinstance(name, tuple):
        return tuple(map(stored, name))
    if isinstance(name, str):
        return str.__str__(name)
    if isinstance(name, int | float):
        return int(name) if isinstance(name, int) else float(name)
    if isinstance(name, frozenset):  # Its own repr would change its order from one process to the next.
        return f"frozenset({sorted(map(repr, name))})"
    return repr(name)
