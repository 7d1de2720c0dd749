"""One agent's policy, stored compactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import subkernel

TIME_SHIFT = 32
PLACE_MASK = (1 << TIME_SHIFT) - 1
"""A *key* is `time << TIME_SHIFT | place`, so that keys sort by time."""


@subkernel
def first_at_least(value: int, ascending: IntArray, low: int, high: int) -> int:
    """Return the first index in `ascending[low:high]` whose entry is at least `value`."""
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@subkernel
def is_among(value: int, ascending: IntArray) -> bool:
    at = first_at_least(value, ascending, 0, len(ascending))
    return at < len(ascending) and ascending[at] == value


class Policy(NamedTuple):
    """A stationary policy, and the timed exceptions to it."""

    stationary: IntArray  # (vertex,), int16
    keys: IntArray  # (exception,), int64, ascending
    actions: IntArray  # (exception,), int16

    @classmethod
    def always(cls, stationary: IntArray) -> "Policy":
        return cls(stationary, np.empty(0, np.int64), np.empty(0, np.int16))

    @property
    def horizon(self) -> int:
        """The time from which there are no exceptions."""
        return (int(self.keys[-1]) >> TIME_SHIFT) + 1 if len(self.keys) else 0

    def action(self, vertex: int, time: int) -> int:
        key = time << TIME_SHIFT | vertex
        at = self.keys.searchsorted(key)
        return int(
            self.actions[at] if at < len(self.keys) and self.keys[at] == key else self.stationary[vertex]
        )


class TeamPolicy:
    """All agents' policies, for looking up many actions at once."""

    def __init__(self, policies: Sequence[Policy]) -> None:
        self._stationary = np.stack([policy.stationary for policy in policies])
        keys = np.concatenate([policy.keys for policy in policies])
        agents = np.repeat(np.arange(len(policies)), [len(policy.keys) for policy in policies])
        order = (keys >> TIME_SHIFT).argsort(kind="stable")
        self._times = keys[order] >> TIME_SHIFT
        self._states = (agents * self._stationary.shape[1] + (keys & PLACE_MASK))[order]
        self._actions = np.concatenate([policy.actions for policy in policies])[order]

    def actions(self, vertices: IntArray, time: int) -> IntArray:
        """Return the actions for `vertices`. Both are (episode, agent)."""
        states = vertices + np.arange(vertices.shape[1]) * self._stationary.shape[1]
        usual = self._stationary.ravel()[states]
        now = slice(*self._times.searchsorted([time, time + 1]))
        exceptions = self._states[now]
        if len(exceptions) == 0:
            return usual
        nearest = np.minimum(exceptions.searchsorted(states), len(exceptions) - 1)
        return np.where(exceptions[nearest] == states, self._actions[now][nearest], usual)
