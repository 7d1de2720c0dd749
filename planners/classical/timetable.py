"""A plan that can be changed one agent at a time: each agent's legs, and each vertex's claims.

The timetable runs on *paper time*, in which every move has a fixed duration. It also estimates what the plan
costs in real time. A leg's *gate* is the paper time at which the claim before it ends. An agent goes at
its mean pace, but passes no gate early, so its cost is about the most, over its legs, of the gate plus the
mean time from there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from planners.classical.plan import Plan
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team, cost_after

START = -1
"""The leg of the claim on an agent's start."""

_SPARE_CLAIMS = 1 << 13
_SPARE_LEGS = 64
_LEG_COLUMNS = ("origin", "action", "begin")  # as in a plan

CLAIM = np.dtype(
    [
        ("begin", "f8"),
        ("end", "f8"),
        ("agent", "i4"),
        ("leg", "i4"),
        ("origin", "i4"),  # of that leg
        ("remaining", "f4"),  # the agent's mean time to its goal, from the beginning of that leg
    ]
)
SHELF = np.dtype([("first", "i4"), ("last", "i4"), ("limit", "i4")])
LEG = np.dtype([("begin", "f8"), ("gate", "f8"), ("origin", "i4"), ("action", "i4"), ("remaining", "f8")])
AGENT = np.dtype(
    [
        ("cost", "f8"),  # as estimated; while it is not entered, its cost when alone
        ("detour", "f8"),  # the expected time that its legs lose by wrong turns
        ("start", "i4"),
        ("legs", "i4"),
        ("entered", "?"),
        ("stale", "?"),  # a gate has changed since its cost was estimated
    ],
    align=True,
)
TOTALS = np.dtype([("cost", "f8"), ("slack", "f8"), ("shelved", "i8"), ("stale", "i8")])


class Timetable(NamedTuple):
    """Vertex v has the claims `first : last` of its shelf, by time. At `last` is one that begins at infinity.

    The *safe interval* i is the time between the claims i - 1 and i.
    """

    durations: FloatArray  # (vertex, action), on paper
    shelves: Records  # (vertex,) of SHELF
    claims: Records  # of CLAIM
    agents: Records  # (agent,) of AGENT
    legs: Records  # (agent, leg) of LEG
    stale: IntArray  # the agents that are so
    totals: Records  # (1,) of TOTALS


@subkernel
def first_claim_from(table: Timetable, vertex: int, time: float) -> int:
    """The vertex's first claim that begins at `time` or later."""
    low, high = table.shelves[vertex].first, table.shelves[vertex].last
    while low < high:
        middle = (low + high) >> 1
        if table.claims[middle].begin < time:
            low = middle + 1
        else:
            high = middle
    return low


@subkernel
def free_since(table: Timetable, vertex: int, interval: int) -> float:
    """When a safe interval begins."""
    return table.claims[interval - 1].end if interval > table.shelves[vertex].first else -np.inf


@subkernel
def _update_gate(team: Team, table: Timetable, agent: int, number: int) -> None:
    leg = table.legs[agent, number]
    move = team.moves[leg.origin, leg.action]
    leg.gate = -np.inf
    for at in range(move.first, move.last):
        vertex = team.landings[at].vertex
        if vertex != leg.origin:
            leg.gate = max(leg.gate, free_since(table, vertex, first_claim_from(table, vertex, leg.begin)))
    if not table.agents[agent].stale:
        table.agents[agent].stale = True
        table.stale[table.totals[0].stale] = agent
        table.totals[0].stale += 1


@subkernel
def _estimate_costs(table: Timetable) -> None:
    totals = table.totals[0]
    for agent in table.stale[: totals.stale]:
        own = table.agents[agent]
        own.stale = False
        if own.entered:
            cost = table.legs[agent, 0].remaining
            for number in range(own.legs):
                leg = table.legs[agent, number]
                cost = max(cost, leg.gate + totals.slack + leg.remaining)
            totals.cost += cost + own.detour - own.cost
            own.cost = cost + own.detour
    totals.stale = 0


@subkernel
def _open_slot(table: Timetable, vertex: int, time: float) -> int:
    """Make room for a claim that begins at `time`. A full shelf moves to the end, at twice the size."""
    shelf = table.shelves[vertex]
    totals = table.totals[0]
    if shelf.last == shelf.limit:
        size = shelf.last - shelf.first + 1
        for at in range(size):
            table.claims[totals.shelved + at] = table.claims[shelf.first + at]
        shelf.first = totals.shelved
        shelf.last = totals.shelved + size - 1
        totals.shelved += 2 * size
        shelf.limit = totals.shelved - 1
    slot = shelf.last
    table.claims[slot + 1] = table.claims[slot]
    while slot > shelf.first and table.claims[slot - 1].begin > time:
        table.claims[slot] = table.claims[slot - 1]
        slot -= 1
    shelf.last += 1
    return slot


@subkernel
def _close_slot(table: Timetable, vertex: int, time: float) -> int:
    """Take out the claim that begins at `time`, and return where the next one now is."""
    slot = first_claim_from(table, vertex, time)
    for at in range(slot, table.shelves[vertex].last):
        table.claims[at] = table.claims[at + 1]
    table.shelves[vertex].last -= 1
    return slot


@subkernel
def _leaves_at(team: Team, table: Timetable, agent: int, number: int) -> float:
    """When the agent frees the origin of this leg. After its last leg it stays for ever."""
    if number == table.agents[agent].legs:
        return np.inf
    leg = table.legs[agent, number]
    may_stay = team.moves[leg.origin, leg.action].may_stay
    return leg.begin + table.durations[leg.origin, leg.action] if may_stay else leg.begin


@subkernel
def _book(team: Team, table: Timetable, agent: int, number: int, vertex: int) -> None:
    """Enter or remove, as the agent's `entered` says, the claim of one leg on one vertex."""
    leg = table.legs[agent, max(number, 0)]
    begin = -1.0 if number == START else leg.begin
    if table.agents[agent].entered:
        slot = _open_slot(table, vertex, begin)
        claim = table.claims[slot]
        behind = table.claims[slot + 1]
        claim.begin = begin
        claim.agent = agent
        claim.leg = number
        claim.origin = leg.origin
        claim.remaining = leg.remaining
        if number == START or vertex == team.moves[leg.origin, leg.action].aim:
            claim.end = _leaves_at(team, table, agent, number + 1)
        else:
            claim.end = begin + table.durations[leg.origin, leg.action]
    else:
        behind = table.claims[_close_slot(table, vertex, begin)]
    if behind.agent != NOBODY:
        _update_gate(team, table, behind.agent, behind.leg)


@subkernel
def has_room(team: Team, table: Timetable, agent: int) -> bool:
    """Whether the agent's claims can be entered, even if each of their shelves has to move."""
    needed = 0
    for leg in table.legs[agent, : table.agents[agent].legs]:
        move = team.moves[leg.origin, leg.action]
        for at in range(move.first, move.last):
            shelf = table.shelves[team.landings[at].vertex]
            needed += 4 * (shelf.last - shelf.first + 2)
    start = table.shelves[table.agents[agent].start]
    return table.totals[0].shelved + needed + 4 * (start.last - start.first + 2) <= len(table.claims)


@subkernel
def set_entered(team: Team, table: Timetable, agent: int, entered: bool) -> None:
    """Enter an agent's claims, for the legs that it has, or remove them. All costs are brought up to date."""
    own = table.agents[agent]
    own.entered = entered
    own.detour = 0.0
    remaining = 0.0
    for number in range(own.legs - 1, -1, -1):
        leg = table.legs[agent, number]
        move = team.moves[leg.origin, leg.action]
        remaining += move.mean
        leg.remaining = remaining
        own.detour += cost_after(team, agent, move) - team.cost_to_go[agent, move.aim]
    _book(team, table, agent, START, own.start)
    for number in range(own.legs):
        leg = table.legs[agent, number]
        move = team.moves[leg.origin, leg.action]
        for at in range(move.first, move.last):
            if team.landings[at].vertex != leg.origin:
                _book(team, table, agent, number, team.landings[at].vertex)
        if entered:
            _update_gate(team, table, agent, number)
    if not entered:
        table.totals[0].cost += team.cost_to_go[agent, own.start] - own.cost
        own.cost = team.cost_to_go[agent, own.start]
    _estimate_costs(table)


@kernel
def _enter(team: Team, table: Timetable, agents: IntArray) -> None:
    for agent in agents:
        set_entered(team, table, agent, True)


def timetable_of(
    team: Team, plan: Plan, starts: IntArray, absent: Sequence[int], durations: FloatArray, slack: float
) -> Timetable:
    """The plan must be timed for these durations. `slack` is added to every gate in the estimate."""
    room = np.bincount(np.append(plan.claims(team)[1], starts), minlength=len(team.moves)) * 3 // 2 + 2
    shelves = np.empty(len(room), SHELF)
    shelves["limit"] = (room + 1).cumsum() - 1
    shelves["first"] = shelves["last"] = shelves["limit"] - room
    shelved = int(shelves["limit"][-1]) + 1
    claims = np.empty(2 * shelved + _SPARE_CLAIMS, CLAIM)
    claims[shelves["last"]] = np.array((np.inf, np.inf, NOBODY, START, NOWHERE, 0.0), CLAIM)

    agents = np.zeros(len(starts), AGENT)
    agents["start"] = starts
    agents["legs"] = np.diff(plan.first)
    # No move takes less than a step, so this bounds the moves of a direct way.
    direct = min(team.cost_to_go[np.arange(len(starts)), starts].max(), len(team.moves))
    legs = np.empty((len(starts), 2 * int(max(agents["legs"].max(), direct)) + _SPARE_LEGS), LEG)
    in_use = np.arange(legs.shape[1]) < agents["legs"][:, None]
    for column in _LEG_COLUMNS:
        legs[column][in_use] = getattr(plan, column)

    totals = np.array([(0.0, slack, shelved, 0)], TOTALS)
    table = Timetable(durations, shelves, claims, agents, legs, np.zeros(len(starts), np.int32), totals)
    _enter(team, table, np.delete(np.arange(len(starts)), list(absent)))
    return table


def plan_of(table: Timetable) -> Plan:
    counts = table.agents["legs"]
    in_use = np.arange(table.legs.shape[1]) < counts[:, None]
    return Plan(np.append(0, counts.cumsum()), *(table.legs[column][in_use] for column in _LEG_COLUMNS))
