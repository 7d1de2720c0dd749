"""The step of the neighbourhood search: plan a few agents again, and keep that if it helps."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.draws import roll
from planners.classical.neighbourhoods import delayed_agent, fill_group
from planners.classical.sipp import Search, find_way
from planners.classical.team import NOBODY, Team
from planners.classical.timetable import LEG, Timetable, has_room, set_entered

_ABSENT = -1
_ROUNDING = 1e-3  # An equally good plan is kept, for it may open the way to a better one.
_LABELS_FOR_A_LEG = 2  # what entering or removing a leg costs, in the time of a label


class Group(NamedTuple):
    """The agents that are planned again, and the legs that they had."""

    members: IntArray
    counts: IntArray  # (member,): _ABSENT if it was not entered
    legs: Records  # (member, leg)

    @classmethod
    def empty(cls, size: int, table: Timetable) -> "Group":
        return cls(
            np.zeros(size, np.int64), np.zeros(size, np.int64), np.empty((size, table.legs.shape[1]), LEG)
        )


class Round(NamedTuple):
    """Some tries of one kind."""

    rule: int  # of the neighbourhood
    size: int
    first: int  # the agent that each group starts from; NOBODY stands for a delayed one
    temperature: float  # the mean of the loss that is accepted
    most_tries: int
    most_work: int  # in labels; no further try begins after that


@subkernel
def _take_out(team: Team, table: Timetable, group: Group, size: int) -> int:
    """Returns how many legs they had."""
    total = 0
    for member in range(size):
        agent = group.members[member]
        own = table.agents[agent]
        group.counts[member] = own.legs if own.entered else _ABSENT
        if own.entered:
            for number in range(own.legs):
                group.legs[member, number] = table.legs[agent, number]
            set_entered(team, table, agent, False)
            total += own.legs
    return total


@subkernel
def _put_back(team: Team, table: Timetable, group: Group, size: int) -> None:
    for agent in group.members[:size]:
        if table.agents[agent].entered:
            set_entered(team, table, agent, False)
    for member in range(size):
        agent = group.members[member]
        table.agents[agent].legs = max(group.counts[member], 0)
        if group.counts[member] != _ABSENT:
            for number in range(group.counts[member]):
                table.legs[agent, number] = group.legs[member, number]
            set_entered(team, table, agent, True)


@subkernel
def _plan_in_turn(team: Team, table: Timetable, search: Search, members: IntArray, ceiling: float) -> bool:
    """Returns whether all found a way, and the team's cost is at most the ceiling."""
    totals = table.totals[0]
    for agent in members:
        cutoff = ceiling - totals.cost + table.agents[agent].cost
        if not (find_way(team, table, search, agent, cutoff) and has_room(team, table, agent)):
            return False
        set_entered(team, table, agent, True)
    return totals.cost <= ceiling


@kernel
def replan(team: Team, table: Timetable, search: Search, group: Group, round_: Round) -> int:
    """Returns the number of tries."""
    query = search.query[0]
    tries = 0
    query.work = 0
    while tries < round_.most_tries and query.work < round_.most_work:
        tries += 1
        group.members[0] = delayed_agent(team, table, search.dice) if round_.first == NOBODY else round_.first
        size = fill_group(team, table, round_.rule, group.members[: round_.size], search.dice)
        ceiling = table.totals[0].cost + _ROUNDING - round_.temperature * np.log(roll(search.dice))
        query.work += _LABELS_FOR_A_LEG * (size + _take_out(team, table, group, size))
        if not _plan_in_turn(team, table, search, group.members[:size], ceiling):
            _put_back(team, table, group, size)
    return tries
