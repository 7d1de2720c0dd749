"""One agent's policy, stored compactly."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray

TIME_SHIFT = 32
PLACE_MASK = (1 << TIME_SHIFT) - 1
"""A *key* is `time << TIME_SHIFT | place`, so that keys sort by time."""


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
