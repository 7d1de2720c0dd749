"""Finding *clumps*: groups of agents in which nobody has a move that is sure to miss the others.

They arise with wrong turns, where a move needs room on both sides, and they last for good. Agents that have a
safe move are taken away, one after another, and those that remain are stuck. An agent may *hold* several
vertices, if it is not yet known where it will land. A clump in which everyone is home does no harm.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import Outcomes, outcome_range
from planners.classical.team import NOBODY

_FREE, _STUCK, _DOOMED = range(3)  # A stuck agent is doomed if it, or another in its clump, is not home.


class Holdings(NamedTuple):
    """Where agents may be. The first `count` of `held` are in use, and the caller keeps that count."""

    held: IntArray  # vertices
    holder: IntArray  # (vertex,)
    is_home: BoolArray  # (vertex,): whether it is its holder's goal
    verdict: IntArray  # (vertex,)

    @classmethod
    def empty(cls, vertices: int) -> "Holdings":
        return cls(
            np.zeros(vertices, np.int32),
            np.full(vertices, NOBODY, np.int32),
            np.zeros(vertices, bool),
            np.zeros(vertices, np.int8),
        )


@subkernel
def hold(holdings: Holdings, count: int, vertex: int, holder: int, is_home: bool) -> int:
    """Returns the new count. A vertex that is held already stays with its holder."""
    if holdings.holder[vertex] != NOBODY:
        return count
    holdings.held[count] = vertex
    holdings.holder[vertex] = holder
    holdings.is_home[vertex] = is_home
    return count + 1


@subkernel
def let_go(holdings: Holdings, keep: int, count: int) -> None:
    """Free all vertices but the first `keep`."""
    for vertex in holdings.held[keep:count]:
        holdings.holder[vertex] = NOBODY
        holdings.verdict[vertex] = _FREE


@subkernel
def _may_hit(outcomes: Outcomes, holdings: Holdings, vertex: int, action: int, verdict: int) -> bool:
    """Whether the move can end on a vertex that another agent holds, with this verdict."""
    begin, end = outcome_range(outcomes, vertex, action)
    for target in outcomes.target[begin:end]:
        if holdings.verdict[target] == verdict and holdings.holder[target] != holdings.holder[vertex]:
            return True
    return False


@subkernel
def _can_leave(outcomes: Outcomes, holdings: Holdings, vertex: int) -> bool:
    for action in range(1, outcomes.intended.shape[1]):
        exists = outcomes.intended[vertex, action] >= 0
        if exists and not _may_hit(outcomes, holdings, vertex, action, _STUCK):
            return True
    return False


@subkernel
def _shares_doom(outcomes: Outcomes, holdings: Holdings, vertex: int) -> bool:
    found = not holdings.is_home[vertex]
    for action in range(1, outcomes.intended.shape[1]):
        found |= _may_hit(outcomes, holdings, vertex, action, _DOOMED)
    return found


@subkernel
def find_clumps(outcomes: Outcomes, holdings: Holdings, count: int) -> None:
    """After this, `is_doomed` answers for every vertex that is held."""
    held = holdings.held[:count]
    for vertex in held:
        holdings.verdict[vertex] = _STUCK
    has_changed = True
    while has_changed:
        has_changed = False
        for vertex in held:
            if holdings.verdict[vertex] == _STUCK and _can_leave(outcomes, holdings, vertex):
                holdings.verdict[vertex] = _FREE
                has_changed = True
    has_changed = True
    while has_changed:
        has_changed = False
        for vertex in held:
            if holdings.verdict[vertex] == _STUCK and _shares_doom(outcomes, holdings, vertex):
                holdings.verdict[vertex] = _DOOMED
                has_changed = True


@subkernel
def is_doomed(holdings: Holdings, vertex: int) -> bool:
    return holdings.verdict[vertex] == _DOOMED
