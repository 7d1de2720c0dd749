"""Finding deadlocks: groups of agents in which nobody has a move that is sure to avoid the others.

They arise with wrong turns, where a move needs room on both sides, and they are permanent. The search removes
the agents that have a safe move, one after another, and those that remain are stuck. An agent may occupy
several vertices if it is not yet known where it will land. A deadlock in which all agents are at their goals
is harmless.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import Outcomes, outcome_range
from planners.classical.instance import NOBODY

# A deadlock matters only if one of its agents is not at its goal.
_FREE, _STUCK, _DEADLOCKED = range(3)


class Occupancy(NamedTuple):
    """Where agents may be. The first `count` of `occupied` are in use, and the caller keeps that count."""

    occupied: IntArray  # vertices
    occupant: IntArray  # (vertex,)
    is_at_goal: BoolArray  # (vertex,): whether it is its holder's goal
    status: IntArray  # (vertex,)

    @classmethod
    def empty(cls, vertices: int) -> "Occupancy":
        return cls(
            np.zeros(vertices, np.int32),
            np.full(vertices, NOBODY, np.int32),
            np.zeros(vertices, bool),
            np.zeros(vertices, np.int8),
        )


@subkernel
def occupy(occupancy: Occupancy, count: int, vertex: int, occupant: int, is_at_goal: bool) -> int:
    """Return the new count. A vertex that is held already stays with its holder."""
    if occupancy.occupant[vertex] != NOBODY:
        return count
    occupancy.occupied[count] = vertex
    occupancy.occupant[vertex] = occupant
    occupancy.is_at_goal[vertex] = is_at_goal
    return count + 1


@subkernel
def vacate(occupancy: Occupancy, keep: int, count: int) -> None:
    """Free all vertices but the first `keep`."""
    for vertex in occupancy.occupied[keep:count]:
        occupancy.occupant[vertex] = NOBODY
        occupancy.status[vertex] = _FREE


@subkernel
def _may_hit(outcomes: Outcomes, occupancy: Occupancy, vertex: int, action: int, status: int) -> bool:
    """Return whether the move can end on a vertex that another agent holds, with this verdict."""
    begin, end = outcome_range(outcomes, vertex, action)
    for target in outcomes.target[begin:end]:
        if occupancy.status[target] == status and occupancy.occupant[target] != occupancy.occupant[vertex]:
            return True
    return False


@subkernel
def _can_leave(outcomes: Outcomes, occupancy: Occupancy, vertex: int) -> bool:
    for action in range(1, outcomes.intended.shape[1]):
        exists = outcomes.intended[vertex, action] >= 0
        if exists and not _may_hit(outcomes, occupancy, vertex, action, _STUCK):
            return True
    return False


@subkernel
def _joins_deadlock(outcomes: Outcomes, occupancy: Occupancy, vertex: int) -> bool:
    found = not occupancy.is_at_goal[vertex]
    for action in range(1, outcomes.intended.shape[1]):
        found |= _may_hit(outcomes, occupancy, vertex, action, _DEADLOCKED)
    return found


@subkernel
def find_deadlocks(outcomes: Outcomes, occupancy: Occupancy, count: int) -> None:
    """Find the deadlocks, so that `is_deadlocked` answers for every occupied vertex."""
    occupied = occupancy.occupied[:count]
    for vertex in occupied:
        occupancy.status[vertex] = _STUCK
    has_changed = True
    while has_changed:
        has_changed = False
        for vertex in occupied:
            if occupancy.status[vertex] == _STUCK and _can_leave(outcomes, occupancy, vertex):
                occupancy.status[vertex] = _FREE
                has_changed = True
    has_changed = True
    while has_changed:
        has_changed = False
        for vertex in occupied:
            if occupancy.status[vertex] == _STUCK and _joins_deadlock(outcomes, occupancy, vertex):
                occupancy.status[vertex] = _DEADLOCKED
                has_changed = True


@subkernel
def is_deadlocked(occupancy: Occupancy, vertex: int) -> bool:
    return occupancy.status[vertex] == _DEADLOCKED
