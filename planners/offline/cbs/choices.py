"""Ways to split on an encounter. Each gives two agents bans such that no safe solution breaks both."""

from typing import NamedTuple

from planners.lowlevel.bans import SETTLING, Ban, Bans
from planners.lowlevel.traffic import FOREVER
from planners.offline.cbs.node import Encounter
from planners.policy import PLACE_MASK, TIME_SHIFT

ONE_PLACE, FIRST_OWNS_THE_GOAL, SECOND_OWNS_THE_GOAL, PAIRWISE = range(4)
"""The kinds. In all but the last, one branch can bind the whole team."""

_LIKELIEST = 3


class Choice(NamedTuple):
    kind: int
    first: Bans  # for the encounter's first agent
    second: Bans


def keep_off(key: int, reach: int) -> Bans:
    time = key >> TIME_SHIFT
    return (Ban(key & PLACE_MASK, max(time - reach, 0), time),)


def likeliest_places(encounter: Encounter, reach: int) -> list[Choice]:
    """The paper's split: one agent or the other keeps off a place at a time."""
    keys, probabilities = encounter.keys, encounter.probabilities
    order = sorted(range(len(keys)), key=probabilities.__getitem__, reverse=True)
    return [Choice(ONE_PLACE, bans := keep_off(keys[at], reach), bans) for at in order[:_LIKELIEST]]


def targets(encounter: Encounter, goals: list[int], reach: int) -> list[Choice]:
    """Either nobody else is ever on an agent's goal from time t on, or somebody may be at such a time.

    Then the owner is surely away at that time, so on every run its last arrival is after t.
    """
    choices = []
    for kind, owner in zip((FIRST_OWNS_THE_GOAL, SECOND_OWNS_THE_GOAL), encounter.agents):
        goal = goals[owner]
        times = [
            key >> TIME_SHIFT
            for key in encounter.keys
            if key & PLACE_MASK == goal and key >> TIME_SHIFT >= reach
        ]
        for time in dict.fromkeys(times[:1] + times[-1:]):
            late = (Ban(SETTLING, 0, time),)
            away = (Ban(goal, time - reach, FOREVER),)
            choices.append(
                Choice(kind, late, away) if kind == FIRST_OWNS_THE_GOAL else Choice(kind, away, late)
            )
    return choices
