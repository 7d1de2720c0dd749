"""Splits on the conflicts of a pair.

Each gives two agents constraints such that no safe solution violates both.
"""

from typing import NamedTuple

from planners.lowlevel.constraints import SETTLING, Constraint, Constraints
from planners.lowlevel.reservations import FOREVER
from planners.offline.cbs.node import PairConflicts
from planners.policy import PLACE_MASK, TIME_SHIFT

ONE_PLACE, FIRST_OWNS_THE_GOAL, SECOND_OWNS_THE_GOAL, PAIRWISE = range(4)
"""The kinds. In all but the last, one branch can bind the whole team."""

_LIKELIEST = 3


class Split(NamedTuple):
    kind: int
    first: Constraints  # for the pair's first agent
    second: Constraints


def keep_off(key: int, k: int) -> Constraints:
    time = key >> TIME_SHIFT
    return (Constraint(key & PLACE_MASK, max(time - k, 0), time),)


def likeliest_places(pair: PairConflicts, k: int) -> list[Split]:
    """Return the paper's splits for the likeliest conflicts: either agent avoids a place at a time."""
    keys, probabilities = pair.keys, pair.probabilities
    order = sorted(range(len(keys)), key=probabilities.__getitem__, reverse=True)
    return [Split(ONE_PLACE, constraints := keep_off(keys[at], k), constraints) for at in order[:_LIKELIEST]]


def targets(pair: PairConflicts, goals: list[int], k: int) -> list[Split]:
    """Return target splits.

    Either no other agent is on an agent's goal from time t on, or one may be at such a time.

    Then the owner is surely away at that time, so on every run its last arrival is after t.
    """
    splits = []
    for kind, owner in zip((FIRST_OWNS_THE_GOAL, SECOND_OWNS_THE_GOAL), pair.agents):
        goal = goals[owner]
        times = [
            key >> TIME_SHIFT for key in pair.keys if key & PLACE_MASK == goal and key >> TIME_SHIFT >= k
        ]
        for time in dict.fromkeys(times[:1] + times[-1:]):
            late = (Constraint(SETTLING, 0, time),)
            away = (Constraint(goal, time - k, FOREVER),)
            splits.append(Split(kind, late, away) if kind == FIRST_OWNS_THE_GOAL else Split(kind, away, late))
    return splits
