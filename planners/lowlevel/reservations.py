"""The reservation table: weights on (place, time), for an agent's constraints or the others' presence."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from planners.policy import PLACE_MASK, TIME_SHIFT

FOREVER = 2**31 - 1
_WINDOW = np.dtype([("begin", "i4"), ("end", "i4"), ("offset", "i4"), ("parked", "i4")])


class WeightTable(NamedTuple):
    """Each place has weights for a window of time, so memory follows the places and times in use.

    From its time `parked` on, a place weighs 1 more.
    """

    windows: Records  # (place,)
    weights: FloatArray  # the windows' contents; entry 0 counts how much of it is taken


@subkernel
def weight_at(table: WeightTable, place: int, time: int) -> float:
    window = table.windows[place]
    weight = 1.0 if time >= window.parked else 0.0
    if window.begin <= time < window.end:
        weight += max(table.weights[window.offset + time - window.begin], 0.0)
    return weight


@subkernel
def weight_along(table: WeightTable, place: int, target: int, time: int, duration: int) -> float:
    """Return the weight of all that an outcome holds when it is begun at `time`. `target` is a place."""
    weight = weight_at(table, target, time + duration) if target != place else 0.0
    window = table.windows[place]
    for now in range(max(time + 1, window.begin), min(time + duration + 1, window.end)):
        weight += max(table.weights[window.offset + now - window.begin], 0.0)
    steps_parked = time + duration + 1 - max(time + 1, window.parked)
    return weight + max(steps_parked, 0)


@kernel
def _add(table: WeightTable, keys: IntArray, amounts: FloatArray, scale: float, first: int) -> int:
    """Return how far it got before running out of room. Without `amounts`, each is 1."""
    for at in range(first, len(keys)):
        time = keys[at] >> TIME_SHIFT
        window = table.windows[keys[at] & PLACE_MASK]
        if not window.begin <= time < window.end:
            size = window.end - window.begin
            begin = max(time - 4 - size // 2, 0) if size == 0 or time < window.begin else window.begin
            end = time + 4 + size // 2 if time >= window.end else window.end
            offset = int(table.weights[0]) + 1
            if offset + end - begin > len(table.weights):
                return at
            table.weights[0] += end - begin
            for old in range(size):
                table.weights[offset + window.begin - begin + old] = table.weights[window.offset + old]
            window.begin = begin
            window.end = end
            window.offset = offset
        amount = amounts[at] if len(amounts) else 1.0
        table.weights[window.offset + time - window.begin] += scale * amount
    return len(keys)


_pinned_add = Pinned(_add)
_ONES = np.empty(0)


class ReservationTable:
    def __init__(self, places: int) -> None:
        self.table = WeightTable(np.zeros(places, _WINDOW), np.zeros(1024))
        self._parked_from = self.table.windows["parked"]
        self._parked_from[:] = FOREVER
        self.parked: dict[int, int] = {}
        self.horizon = 0
        """Nothing changes from this time on. Whoever fills the table keeps it up to date."""

    def add(self, keys: IntArray, scale: float, amounts: FloatArray = _ONES) -> None:
        keys = np.ascontiguousarray(keys, np.int64)
        amounts = np.ascontiguousarray(amounts, float)
        done = 0
        while (done := _pinned_add(self.table, keys, amounts, float(scale), done)) < len(keys):
            self.table = self.table._replace(weights=np.pad(self.table.weights, (0, len(self.table.weights))))

    def park(self, place: int, time: int) -> None:
        self._parked_from[place] = self.parked[place] = time

    def unpark(self, place: int) -> None:
        self._parked_from[place] = FOREVER
        del self.parked[place]
