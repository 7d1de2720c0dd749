"""A set of rows of numbers, such as a team's configurations, for the searches over joint states."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, doubled
from ndmapf_env.compiled.jit import kernel, subkernel

_EMPTY = -1


class Visited(NamedTuple):
    rows: IntArray  # (capacity, width), in the order of their finding
    slots: IntArray  # a hash table of row numbers

    @classmethod
    def empty(cls, capacity: int, width: int) -> "Visited":
        """Return an empty set. `capacity` must be a power of two."""
        return cls(np.empty((capacity, width), np.int32), np.full(2 * capacity, _EMPTY, np.int32))

    def doubled(self, count: int) -> "Visited":
        """Return a set with twice the capacity and the first `count` rows."""
        larger = Visited(doubled(self.rows), np.full(2 * len(self.slots), _EMPTY, np.int32))
        enter_rows(larger, count)
        return larger


@subkernel
def _equal(rows: IntArray, one: int, other: int) -> bool:
    column = 0
    while column < rows.shape[1] and rows[one, column] == rows[other, column]:
        column += 1
    return column == rows.shape[1]


@subkernel
def look_up(visited: Visited, row: int) -> int:
    """Return the number of an earlier row that equals this one.

    If there is none, it is entered under its own.
    """
    code = 0
    mask = len(visited.slots) - 1
    for column in range(visited.rows.shape[1]):
        code = (code + visited.rows[row, column]) * 0x2545F4914F6CDD1D
        code ^= code >> 29
    slot = code & mask
    while visited.slots[slot] != _EMPTY:
        if _equal(visited.rows, visited.slots[slot], row):
            return visited.slots[slot]
        slot = (slot + 1) & mask
    visited.slots[slot] = row
    return row


@kernel
def enter_rows(visited: Visited, count: int) -> None:
    for row in range(count):
        look_up(visited, row)
