"""Finding the random generators that a method draws from, so that their draws can be repeated."""

import gc
import pickle
import random
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from ndmapf_env import Instance

_MOST_OBJECTS = 20_000


def _reachable(*roots: Any) -> Iterator[Any]:
    """Yield the objects that these hold, or that their functions name, the nearest first."""
    found = list(roots)
    known = set(map(id, found))
    for thing in found:  # The list grows.
        yield thing
        if isinstance(thing, ModuleType | Instance) or len(found) > _MOST_OBJECTS:
            continue
        held = gc.get_referents(thing)
        if isinstance(thing, FunctionType):
            held = [thing.__closure__, thing.__defaults__]
            held += map(thing.__globals__.get, thing.__code__.co_names)
        new = {
            id(one): one for one in held if id(one) not in known and not isinstance(one, int | float | str)
        }
        found += new.values()
        known.update(new)


def _draws(thing: Any) -> bool:
    kinds = random.Random, np.random.BitGenerator, getattr(sys.modules.get("torch"), "Generator", ())
    return issubclass(type(thing), kinds) and type(thing) is not random.SystemRandom


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state().numpy()


class Generators:
    """The global generators of Python, NumPy and Torch, and those that an agent holds."""

    def __init__(self, agent: Any) -> None:
        shared = random.random, np.random.random, getattr(sys.modules.get("torch"), "default_generator", None)
        self._first = [(one, _state(one)) for one in _reachable(*shared, agent) if _draws(one)]

    def states(self) -> bytes:
        return pickle.dumps([_state(generator) for generator, _ in self._first])

    def rewind(self) -> None:
        """Set each generator back to the state in which it was found."""
        for generator, state in self._first:
            if isinstance(generator, np.random.BitGenerator):
                generator.state = state
            elif isinstance(generator, random.Random):
                generator.setstate(state)
            else:
                generator.set_state(sys.modules["torch"].from_numpy(state))
