"""Each agent's nearest other agents in its view, for methods that pass messages."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import kernel, subkernel

MOST_NEIGHBOURS = 1024
NO_NEIGHBOUR = -1
_BUCKETS = 256  # Agents are listed by their row modulo this, which is more than any view's side.
_BITS = 16  # for each part of a key


class Neighbours(NamedTuple):
    indices: IntArray  # (episode, agent, k), padded with NO_NEIGHBOUR
    offsets: IntArray  # (episode, agent, k, 2), as (rows, columns), padded with 0

    @classmethod
    def blank(cls, episodes: int, agents: int, k: int) -> "Neighbours":
        shape = episodes, agents, k
        return cls(np.full(shape, NO_NEIGHBOUR, np.int32), np.zeros((*shape, 2), np.int32))


def scratch_for(agents: int, k: int) -> IntArray:
    return np.full(_BUCKETS + agents + k + 1, NO_NEIGHBOUR, np.int64)


@subkernel
def write_neighbours(
    cells: IntArray, vertices: IntArray, radius: int, scratch: IntArray, indices: IntArray, offsets: IntArray
) -> None:
    """Fill one episode's blank arrays. The order is by Manhattan distance, then by offset, then by index."""
    k = indices.shape[1]
    first, following, keys = scratch[:_BUCKETS], scratch[_BUCKETS:], scratch[len(scratch) - k - 1 :]
    for agent, vertex in enumerate(vertices):
        following[agent] = first[cells[vertex, 0] % _BUCKETS]
        first[cells[vertex, 0] % _BUCKETS] = agent
    for agent, vertex in enumerate(vertices):
        row, column = cells[vertex, 0], cells[vertex, 1]
        count = 0
        for down in range(-radius, radius + 1):
            other = first[(row + down) & (_BUCKETS - 1)]
            while other != NO_NEIGHBOUR:
                right = cells[vertices[other], 1] - column
                if abs(right) <= radius and other != agent and cells[vertices[other], 0] == row + down:
                    key = (
                        ((abs(down) + abs(right) << _BITS) + down + radius << _BITS) + right + radius << _BITS
                    ) + other
                    at = count
                    while at > 0 and keys[at - 1] > key:
                        keys[at] = keys[at - 1]
                        at -= 1
                    keys[at] = key
                    count = min(count + 1, k)
                other = following[other]
        for at in range(count):
            indices[agent, at] = keys[at] & (1 << _BITS) - 1
            offsets[agent, at, 0] = (keys[at] >> 2 * _BITS & (1 << _BITS) - 1) - radius
            offsets[agent, at, 1] = (keys[at] >> _BITS & (1 << _BITS) - 1) - radius
    for vertex in vertices:
        first[cells[vertex, 0] % _BUCKETS] = NO_NEIGHBOUR


@kernel
def _write_one(cells: IntArray, vertices: IntArray, radius: int, scratch: IntArray, out: Neighbours) -> None:
    write_neighbours(cells, vertices, radius, scratch, out.indices[0], out.offsets[0])


def neighbours_of(cells: IntArray, vertices: IntArray, radius: int, k: int) -> tuple[IntArray, IntArray]:
    """Return the indices and the offsets for one team, on a grid whose vertices have these `cells`."""
    out = Neighbours.blank(1, len(vertices), k)
    _write_one(cells, np.array(vertices, np.int32), radius, scratch_for(len(vertices), k), out)
    return out.indices[0], out.offsets[0]
