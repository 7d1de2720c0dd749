"""The destroy-and-repair step of the path LNS: replan a few agents, and keep the result if it helps."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.draws import next_uniform
from planners.classical.instance import NOBODY, MoveTables
from planners.classical.neighbourhoods import delayed_agent, fill_group
from planners.classical.safe_intervals import PATH_MOVE, SafeIntervalTable, has_room, set_entered
from planners.classical.sipp import SIPPSearch, find_path

_ABSENT = -1
_ROUNDING = 1e-3  # An equally good plan is kept, because it may open the way to a better one.
_LABELS_FOR_A_MOVE = 2  # what entering or removing a move costs, in the time of a label


class Neighbourhood(NamedTuple):
    """The agents that are replanned, and their old paths."""

    members: IntArray
    counts: IntArray  # (member,): _ABSENT if it was not entered
    path_moves: Records  # (member, move)

    @classmethod
    def empty(cls, size: int, table: SafeIntervalTable) -> "Neighbourhood":
        return cls(
            np.zeros(size, np.int64),
            np.zeros(size, np.int64),
            np.empty((size, table.path_moves.shape[1]), PATH_MOVE),
        )


class LNSBatch(NamedTuple):
    """A number of LNS iterations of one kind."""

    rule: int  # of the neighbourhood
    size: int
    first: int  # the agent that each group starts from; NOBODY stands for a delayed one
    temperature: float  # the mean of the loss that is accepted
    most_tries: int
    most_work: int  # in labels; no further try begins after that


@subkernel
def _take_out(tables: MoveTables, table: SafeIntervalTable, group: Neighbourhood, size: int) -> int:
    """Return how many moves they had."""
    total = 0
    for member in range(size):
        agent = group.members[member]
        own = table.agents[agent]
        group.counts[member] = own.path_moves if own.entered else _ABSENT
        if own.entered:
            for number in range(own.path_moves):
                group.path_moves[member, number] = table.path_moves[agent, number]
            set_entered(tables, table, agent, False)
            total += own.path_moves
    return total


@subkernel
def _put_back(tables: MoveTables, table: SafeIntervalTable, group: Neighbourhood, size: int) -> None:
    for agent in group.members[:size]:
        if table.agents[agent].entered:
            set_entered(tables, table, agent, False)
    for member in range(size):
        agent = group.members[member]
        table.agents[agent].path_moves = max(group.counts[member], 0)
        if group.counts[member] != _ABSENT:
            for number in range(group.counts[member]):
                table.path_moves[agent, number] = group.path_moves[member, number]
            set_entered(tables, table, agent, True)


@subkernel
def _plan_in_turn(
    tables: MoveTables, table: SafeIntervalTable, search: SIPPSearch, members: IntArray, ceiling: float
) -> bool:
    """Return whether all found a path, and the team's cost is at most the ceiling."""
    totals = table.totals[0]
    for agent in members:
        cutoff = ceiling - totals.cost + table.agents[agent].cost
        if not (find_path(tables, table, search, agent, cutoff) and has_room(tables, table, agent)):
            return False
        set_entered(tables, table, agent, True)
    return totals.cost <= ceiling


@kernel
def replan(
    tables: MoveTables, table: SafeIntervalTable, search: SIPPSearch, group: Neighbourhood, batch: LNSBatch
) -> int:
    """Return the number of tries."""
    query = search.query[0]
    tries = 0
    query.work = 0
    while tries < batch.most_tries and query.work < batch.most_work:
        tries += 1
        group.members[0] = (
            delayed_agent(tables, table, search.rng_state) if batch.first == NOBODY else batch.first
        )
        size = fill_group(tables, table, batch.rule, group.members[: batch.size], search.rng_state)
        ceiling = (
            table.totals[0].cost + _ROUNDING - batch.temperature * np.log(next_uniform(search.rng_state))
        )
        query.work += _LABELS_FOR_A_MOVE * (size + _take_out(tables, table, group, size))
        if not _plan_in_turn(tables, table, search, group.members[:size], ceiling):
            _put_back(tables, table, group, size)
    return tries
