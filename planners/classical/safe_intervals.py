"""The safe-interval table of the path LNS: each agent's moves, and each vertex's reservations.

The table uses nominal time, in which every move has a fixed duration. It also estimates the plan's cost in
real time. A move's release time is the nominal time at which the reservation before it ends. An agent moves
at its mean speed, but never before a release time. So its cost is about the maximum, over its moves, of the
release time plus the mean time from there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.headings import NO_HEADING, turns
from planners.classical.instance import NOBODY, MoveTables, cost_after, cost_at, is_gone
from planners.classical.move_tables import NOWHERE
from planners.classical.plan import Plan

START = -1
"""The move of the reservation on an agent's start."""

_SPARE_RESERVATIONS = 1 << 13
_SPARE_MOVES = 64
_MOVE_COLUMNS = ("origin", "action", "begin")  # as in a plan

RESERVATION = np.dtype(
    [
        ("begin", "f8"),
        ("end", "f8"),
        ("agent", "i4"),
        ("path_move", "i4"),
        ("origin", "i4"),  # of that move
        ("remaining", "f4"),  # the agent's mean time to its goal, from the beginning of that move
    ]
)
BUCKET = np.dtype([("first", "i4"), ("last", "i4"), ("limit", "i4")])
PATH_MOVE = np.dtype(
    [("begin", "f8"), ("release_time", "f8"), ("origin", "i4"), ("action", "i4"), ("remaining", "f8")]
)
AGENT = np.dtype(
    [
        ("cost", "f8"),  # as estimated; while it is not entered, its cost when alone
        ("detour", "f8"),  # the expected time that its moves lose by wrong turns
        ("ready", "f8"),  # the time from which it can move
        ("start", "i4"),
        ("heading", "i4"),  # at its start
        ("path_moves", "i4"),
        ("entered", "?"),
        ("fixed", "?"),  # it must keep its path
        ("stale", "?"),  # a release time has changed since its cost was estimated
    ],
    align=True,
)
TOTALS = np.dtype([("cost", "f8"), ("slack", "f8"), ("gap", "f8"), ("allocated", "i8"), ("stale", "i8")])


class Starts(NamedTuple):
    """Where a plan begins, which may be in the middle of an episode. Each array is (agent,)."""

    vertices: IntArray
    ready: FloatArray  # the time from which the agent can move
    fixed: BoolArray  # whether it must keep its path, because it has begun the first move
    headings: IntArray

    @classmethod
    def at_rest(cls, vertices: IntArray, headings: IntArray) -> "Starts":
        return cls(vertices, np.zeros(len(vertices)), np.zeros(len(vertices), bool), headings)

    def lead(self, plan: Plan) -> FloatArray:
        """Return the time before each move in which its agent is not ready, or turns."""
        return plan.turns(self.headings) + self.ready[plan.agent] * plan.opens


class SafeIntervalTable(NamedTuple):
    """Vertex v has the reservations `first : last` of its bucket, in order of time.

    The reservation at `last` begins at infinity.

    The *safe interval* i is the time between the reservations i - 1 and i.
    """

    durations: FloatArray  # (vertex, action), nominal
    buckets: Records  # (vertex,) of BUCKET
    reservations: Records  # of RESERVATION
    agents: Records  # (agent,) of AGENT
    path_moves: Records  # (agent, move) of PATH_MOVE
    stale: IntArray  # the agents that are so
    totals: Records  # (1,) of TOTALS


@subkernel
def first_reservation_from(table: SafeIntervalTable, vertex: int, time: float) -> int:
    """Return the vertex's first reservation that begins at `time` or later."""
    low, high = table.buckets[vertex].first, table.buckets[vertex].last
    while low < high:
        middle = (low + high) >> 1
        if table.reservations[middle].begin < time:
            low = middle + 1
        else:
            high = middle
    return low


@subkernel
def free_since(table: SafeIntervalTable, vertex: int, interval: int) -> float:
    """Return when a safe interval begins."""
    return table.reservations[interval - 1].end if interval > table.buckets[vertex].first else -np.inf


@subkernel
def _update_release_time(tables: MoveTables, table: SafeIntervalTable, agent: int, number: int) -> None:
    path_move = table.path_moves[agent, number]
    move = tables.moves[path_move.origin, path_move.action]
    path_move.release_time = -np.inf
    for at in range(move.first, move.last):
        vertex = tables.landings[at].vertex
        if vertex != path_move.origin:
            path_move.release_time = max(
                path_move.release_time,
                free_since(table, vertex, first_reservation_from(table, vertex, path_move.begin)),
            )
    if not table.agents[agent].stale:
        table.agents[agent].stale = True
        table.stale[table.totals[0].stale] = agent
        table.totals[0].stale += 1


@subkernel
def _estimate_costs(table: SafeIntervalTable) -> None:
    totals = table.totals[0]
    for agent in table.stale[: totals.stale]:
        own = table.agents[agent]
        own.stale = False
        if own.entered:
            first = table.path_moves[agent, 0]
            cost = own.ready + turns(own.heading, first.action) + first.remaining
            for number in range(own.path_moves):
                path_move = table.path_moves[agent, number]
                cost = max(cost, path_move.release_time + totals.slack + path_move.remaining)
            totals.cost += cost + own.detour - own.cost
            own.cost = cost + own.detour
    totals.stale = 0


@subkernel
def _open_slot(table: SafeIntervalTable, vertex: int, time: float) -> int:
    """Make room for a reservation that begins at `time`.

    A full bucket moves to the end, at twice the size.
    """
    bucket = table.buckets[vertex]
    totals = table.totals[0]
    if bucket.last == bucket.limit:
        size = bucket.last - bucket.first + 1
        for at in range(size):
            table.reservations[totals.allocated + at] = table.reservations[bucket.first + at]
        bucket.first = totals.allocated
        bucket.last = totals.allocated + size - 1
        totals.allocated += 2 * size
        bucket.limit = totals.allocated - 1
    slot = bucket.last
    table.reservations[slot + 1] = table.reservations[slot]
    while slot > bucket.first and table.reservations[slot - 1].begin > time:
        table.reservations[slot] = table.reservations[slot - 1]
        slot -= 1
    bucket.last += 1
    return slot


@subkernel
def _close_slot(table: SafeIntervalTable, vertex: int, time: float) -> int:
    """Take out the reservation that begins at `time`, and return where the next one now is."""
    slot = first_reservation_from(table, vertex, time)
    for at in range(slot, table.buckets[vertex].last):
        table.reservations[at] = table.reservations[at + 1]
    table.buckets[vertex].last -= 1
    return slot


@subkernel
def _leaves_at(tables: MoveTables, table: SafeIntervalTable, agent: int, number: int) -> float:
    """Return when the agent frees the origin of this move. After its last move it stays, or vanishes."""
    if number == table.agents[agent].path_moves:
        if not tables.vanishes or number == 0:
            return np.inf
        last = table.path_moves[agent, number - 1]
        return last.begin + table.durations[last.origin, last.action]
    path_move = table.path_moves[agent, number]
    if not tables.moves[path_move.origin, path_move.action].may_stay:
        return path_move.begin
    return path_move.begin + table.durations[path_move.origin, path_move.action] + table.totals[0].gap


@subkernel
def _update_reservation(
    tables: MoveTables, table: SafeIntervalTable, agent: int, number: int, vertex: int
) -> None:
    """Enter or remove, as the agent's `entered` says, the reservation of one move on one vertex."""
    path_move = table.path_moves[agent, max(number, 0)]
    begin = -1.0 if number == START else path_move.begin
    if table.agents[agent].entered:
        slot = _open_slot(table, vertex, begin)
        reservation = table.reservations[slot]
        behind = table.reservations[slot + 1]
        reservation.begin = begin
        reservation.agent = agent
        reservation.path_move = number
        reservation.origin = path_move.origin
        reservation.remaining = path_move.remaining
        if number == START or vertex == tables.moves[path_move.origin, path_move.action].aim:
            reservation.end = _leaves_at(tables, table, agent, number + 1)
        else:
            reservation.end = begin + table.durations[path_move.origin, path_move.action]
    else:
        behind = table.reservations[_close_slot(table, vertex, begin)]
    if behind.agent != NOBODY:
        _update_release_time(tables, table, behind.agent, behind.path_move)


@subkernel
def has_room(tables: MoveTables, table: SafeIntervalTable, agent: int) -> bool:
    """Return whether the agent's reservations can be entered, even if each of their buckets has to move."""
    needed = 0
    for path_move in table.path_moves[agent, : table.agents[agent].path_moves]:
        move = tables.moves[path_move.origin, path_move.action]
        for at in range(move.first, move.last):
            bucket = table.buckets[tables.landings[at].vertex]
            needed += 4 * (bucket.last - bucket.first + 2)
    start = table.buckets[table.agents[agent].start]
    return table.totals[0].allocated + needed + 4 * (start.last - start.first + 2) <= len(table.reservations)


@subkernel
def set_entered(tables: MoveTables, table: SafeIntervalTable, agent: int, entered: bool) -> None:
    """Enter an agent's reservations, for the moves that it has, or remove them.

    All costs are brought up to date.
    """
    own = table.agents[agent]
    own.entered = entered
    own.detour = 0.0
    remaining = 0.0
    for number in range(own.path_moves - 1, -1, -1):
        path_move = table.path_moves[agent, number]
        move = tables.moves[path_move.origin, path_move.action]
        remaining += move.mean
        path_move.remaining = remaining
        if number and own.heading != NO_HEADING:
            remaining += turns(table.path_moves[agent, number - 1].action, path_move.action)
        own.detour += cost_after(tables, agent, move) - tables.cost_to_go[agent, move.aim]
    if not is_gone(tables, agent, own.start):
        _update_reservation(tables, table, agent, START, own.start)
    for number in range(own.path_moves):
        path_move = table.path_moves[agent, number]
        move = tables.moves[path_move.origin, path_move.action]
        for at in range(move.first, move.last):
            if tables.landings[at].vertex != path_move.origin:
                _update_reservation(tables, table, agent, number, tables.landings[at].vertex)
        if entered:
            _update_release_time(tables, table, agent, number)
    if not entered:
        alone = own.ready + cost_at(tables, agent, own.start, own.heading)
        table.totals[0].cost += alone - own.cost
        own.cost = alone
    _estimate_costs(table)


@kernel
def _enter(tables: MoveTables, table: SafeIntervalTable, agents: IntArray) -> None:
    for agent in agents:
        set_entered(tables, table, agent, True)


def safe_interval_table(
    tables: MoveTables,
    plan: Plan,
    starts: Starts,
    absent: Sequence[int],
    durations: FloatArray,
    slack: float,
    gap: float,
) -> SafeIntervalTable:
    """Build the table of a plan, which must be timed for these durations and this `gap`.

    The estimate adds `slack` to every release time.
    """
    vertices = starts.vertices
    room = (
        np.bincount(np.append(plan.reservations(tables)[1], vertices), minlength=len(tables.moves)) * 3 // 2
        + 2
    )
    buckets = np.empty(len(room), BUCKET)
    buckets["limit"] = (room + 1).cumsum() - 1
    buckets["first"] = buckets["last"] = buckets["limit"] - room
    allocated = int(buckets["limit"][-1]) + 1
    reservations = np.empty(2 * allocated + _SPARE_RESERVATIONS, RESERVATION)
    reservations[buckets["last"]] = np.array((np.inf, np.inf, NOBODY, START, NOWHERE, 0.0), RESERVATION)

    agents = np.zeros(len(vertices), AGENT)
    agents["start"] = vertices
    agents["heading"] = starts.headings
    agents["ready"] = agents["cost"] = starts.ready
    agents["fixed"] = starts.fixed
    agents["path_moves"] = np.diff(plan.first)
    # No move takes less than a step, so this bounds the moves of a direct path.
    direct = min(tables.cost_to_go[np.arange(len(vertices)), vertices].max(), len(tables.moves))
    path_moves = np.empty(
        (len(vertices), 2 * int(max(agents["path_moves"].max(), direct)) + _SPARE_MOVES), PATH_MOVE
    )
    in_use = np.arange(path_moves.shape[1]) < agents["path_moves"][:, None]
    for column in _MOVE_COLUMNS:
        path_moves[column][in_use] = getattr(plan, column)

    totals = np.array([(starts.ready.sum(), slack, gap, allocated, 0)], TOTALS)
    table = SafeIntervalTable(
        durations, buckets, reservations, agents, path_moves, np.zeros(len(vertices), np.int32), totals
    )
    _enter(tables, table, np.delete(np.arange(len(vertices)), list(absent)))
    return table


def plan_of(table: SafeIntervalTable) -> Plan:
    counts = table.agents["path_moves"]
    in_use = np.arange(table.path_moves.shape[1]) < counts[:, None]
    return Plan(
        np.append(0, counts.cumsum()), *(table.path_moves[column][in_use] for column in _MOVE_COLUMNS)
    )
