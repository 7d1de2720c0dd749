"""Each agent's nearest other agents in its view, for methods that pass messages."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import MAX_SIDE
from ndmapf_env.compiled.jit import kernel, subkernel

MOST_NEIGHBOURS = 1024
NO_NEIGHBOUR = -1
_BITS = 16  # for each part of a key: the distance, the row, the column and the index
_PART = (1 << _BITS) - 1


class Neighbours(NamedTuple):
    indices: IntArray  # (episode, agent, k), padded with NO_NEIGHBOUR
    offsets: IntArray  # (episode, agent, k, 2), as (rows, columns), padded with 0

    @classmethod
    def blank(cls, episodes: int, agents: int, k: int) -> "Neighbours":
        shape = episodes, agents, k
        return cls(np.full(shape, NO_NEIGHBOUR, np.int32), np.zeros((*shape, 2), np.int32))


def scratch_for(agents: int) -> IntArray:
    return np.zeros(2 * agents + MAX_SIDE + 2, np.int64)


@subkernel
def _sort_by_row(
    cells: IntArray, vertices: IntArray, gone: BoolArray, ordered: IntArray, first: IntArray
) -> int:
    """List the agents' (row, column, index), with those of row r from `first[r]`. Return the last row."""
    last = 0
    for vertex in vertices:
        last = max(last, cells[vertex, 0])
    for row in range(last + 2):
        first[row] = 0
    for agent, vertex in enumerate(vertices):
        first[cells[vertex, 0]] += not gone[agent]
    for row in range(last + 1):
        first[row + 1] += first[row]
    for agent, vertex in enumerate(vertices):
        if gone[agent]:
            continue
        row, column = cells[vertex, 0], cells[vertex, 1]
        first[row] -= 1
        ordered[first[row]] = ((row << _BITS) + column << _BITS) + agent
    return last


@subkernel
def write_neighbours(
    cells: IntArray,
    vertices: IntArray,
    gone: BoolArray,
    radius: int,
    scratch: IntArray,
    indices: IntArray,
    offsets: IntArray,
) -> None:
    """Fill one episode's blank arrays. The order is by Manhattan distance, then by offset, then by index."""
    agents, k = len(vertices), indices.shape[1]
    ordered, keys, first = scratch[:agents], scratch[agents:], scratch[2 * agents :]
    last = _sort_by_row(cells, vertices, gone, ordered, first)
    for own in ordered[: first[last + 1]]:
        row, column, agent = own >> 2 * _BITS, own >> _BITS & _PART, own & _PART
        found = 0
        for other in ordered[first[max(row - radius, 0)] : first[min(row + radius, last) + 1]]:
            # It has no branch, because none could be predicted.
            down, right = abs((other >> 2 * _BITS) - row), abs((other >> _BITS & _PART) - column)
            keys[np.uint64(found)] = (down + right << 3 * _BITS) + other
            found += (right <= radius) & (other != own)
        for count in range(1, found):
            key, at = keys[count], min(count, k)
            while at > 0 and keys[at - 1] > key:
                keys[at] = keys[at - 1]
                at -= 1
            keys[at] = key
        for at in range(min(found, k)):
            indices[agent, at] = keys[at] & _PART
            offsets[agent, at, 0] = (keys[at] >> 2 * _BITS & _PART) - row
            offsets[agent, at, 1] = (keys[at] >> _BITS & _PART) - column


@kernel
def _write_one(
    cells: IntArray, vertices: IntArray, gone: BoolArray, radius: int, scratch: IntArray, out: Neighbours
) -> None:
    write_neighbours(cells, vertices, gone, radius, scratch, out.indices[0], out.offsets[0])


def neighbours_of(
    cells: IntArray, vertices: IntArray, gone: BoolArray, radius: int, k: int
) -> tuple[IntArray, IntArray]:
    """Return the indices and the offsets for one team, on a grid whose vertices have these `cells`."""
    out = Neighbours.blank(1, len(vertices), k)
    _write_one(cells, np.array(vertices, np.int32), gone, radius, scratch_for(len(vertices)), out)
    return out.indices[0], out.offsets[0]
