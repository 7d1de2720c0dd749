"""Giving a method the caller's own instance, and undoing any change that the method makes to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ndmapf_env import Instance


def _mutable_parts(values: Any) -> Iterator[Any]:
    for value in values:
        if isinstance(value, np.ndarray | list | dict):
            yield value
        if isinstance(value, list | tuple) and len(value) and isinstance(value[0], np.ndarray):
            yield from _mutable_parts(value)


@contextmanager
def restoring(instance: Instance) -> Iterator[Instance]:
    """Yield the instance, and restore it afterwards.

    A copy would be simpler, but a method may look its instances up by identity.
    """
    owners = vars(instance), vars(instance.graph)
    parts: list[Any] = [*owners, *_mutable_parts(value for owner in owners for value in owner.values())]
    saved = [part.copy() for part in parts]
    try:
        yield instance
    finally:
        for part, before in zip(parts, saved):
            if isinstance(part, dict):
                part.clear()
                part.update(before)
            elif isinstance(part, list):
                part[:] = before
            elif not np.array_equal(part, before):
                part.shape = before.shape
                part[...] = before
