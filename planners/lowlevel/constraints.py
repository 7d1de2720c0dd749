"""Constraints as rows of arrays, which is how the low level reads them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, doubled
from planners.lowlevel.reservations import FOREVER
from planners.policy import TIME_SHIFT

SETTLING = -1
NO_ROW = -1

AGENT, PLACE, FIRST, LAST = range(4)
# Further columns of a constraint:
BINDS_THE_OTHERS = 4
PREVIOUS = 5
OPENS = 4  # a further column of a lookahead's constraints: whether this is its first


class Constraint(NamedTuple):
    """The agent never holds `place` at a time from `first` to `last`, which may be FOREVER.

    The place SETTLING constraints a last arrival up to `last`. The low level relaxes that to charging for
    waits on the goal until then. This keeps values lower bounds, and a conflict-free node still costs no more
    than its value, so it is still optimal.
    """

    place: int
    first: int
    last: int


Constraints = tuple[Constraint, ...]


def as_lookaheads(lookaheads: Iterable[tuple[int, Constraints]]) -> IntArray:
    """Return lookaheads as rows. A lookahead asks what an agent would cost with some more constraints."""
    rows = [
        (agent, *constraint, at == 0)
        for agent, constraints in lookaheads
        for at, constraint in enumerate(constraints)
    ]
    return np.array(rows, np.int32)


class ConstraintTable:
    """The constraints of all nodes. Each row names the one before it, so a set is known by its last row."""

    def __init__(self) -> None:
        self.rows: IntArray = np.empty((1024, PREVIOUS + 1), np.int32)
        self._count = 0

    def extended(self, last: int, agent: int, constraints: Constraints, binds_the_others: bool) -> int:
        """Return a set with more constraints: for the agent, or else for all but the agent."""
        for constraint in constraints:
            if self._count == len(self.rows):
                self.rows = doubled(self.rows)
            self.rows[self._count] = agent, *constraint, binds_the_others, last
            last = self._count
            self._count += 1
        return last

    def constraints_of(self, agent: int, last: int) -> Iterator[Constraint]:
        while last != NO_ROW:
            named, place, first, until, binds_the_others, last = self.rows[last].tolist()
            if (named == agent) != binds_the_others:
                yield Constraint(place, first, until)


class AgentConstraints(NamedTuple):
    """One agent's constraints, in the forms that a `ReservationTable` and a `Query` take."""

    keys: frozenset[int]
    closed: dict[int, int]  # the time from which each place is forbidden permanently
    horizon: int
    settle: int

    def plus(self, constraints: Iterable[Sequence[int]], goal: int) -> "AgentConstraints":
        keys = set(self.keys)
        closed = dict(self.closed)
        horizon = self.horizon
        settle = self.settle
        for place, first, last in constraints:
            if last == FOREVER:
                last = closed[place] = min(first, closed.get(place, FOREVER))
            elif place != SETTLING:
                keys.update(range(first << TIME_SHIFT | place, (last + 1) << TIME_SHIFT, 1 << TIME_SHIFT))
            if place in (SETTLING, goal):
                settle = max(settle, last + 1)
            horizon = max(horizon, last)
        return AgentConstraints(frozenset(keys), closed, horizon, settle)


NO_CONSTRAINTS = AgentConstraints(frozenset(), {}, 0, 0)
