"""SIPP: A* over safe intervals for one agent (Phillips and Likhachev, 2011).

Unlike SIPP as published, it minimises the estimated cost of the whole team. That is the agent's own cost,
plus the delay that it causes to the agents that it passes before.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import next_uniform
from ndmapf_env.model.headings import HEADINGS, NO_HEADING, turns
from planners.classical.instance import NOBODY, MoveTables, cost_after, cost_at, is_gone
from planners.classical.move_tables import NOWHERE
from planners.classical.safe_intervals import SafeIntervalTable, first_reservation_from, free_since

_NONE = -1

_LABEL = np.dtype(
    [
        ("time", "f8"),  # of the arrival, nominal
        ("expected", "f8"),  # the estimate of the real one
        ("extra_cost", "f8"),
        ("begin", "f8"),  # of the move that led here
        ("follower_delay", "f4"),  # the most that has been charged for `follower`
        ("follower", "i4"),
        ("vertex", "i4"),
        ("interval", "i4"),
        ("parent", "i4"),
        ("action", "i2"),
        ("heading", "i2"),
    ]
)
# What one search knows of a safe interval: its cheapest label, and its earliest expanded one.
_MARK = np.dtype([("cost", "f8"), ("time", "f8"), ("expanded", "f8"), ("search", "i8")])
_QUERY = np.dtype(
    [
        ("cutoff", "f8"),  # a path that adds more to the team's cost is not wanted
        ("settle", "f8"),  # no path ends sooner, as others pass the goal until then
        ("inflation", "f8"),  # the weight of the cost-to-go
        ("search", "i8"),  # counts the searches
        ("work", "i8"),  # counts the labels of all searches
        ("agent", "i4"),
        ("labels", "i4"),
        ("most_labels", "i4"),
        ("open", "i4"),
    ],
    align=True,
)


class SIPPSearch(NamedTuple):
    labels: Records  # of _LABEL
    heap: Heap
    marks: Records  # (safe interval, heading) of _MARK
    query: Records  # (1,) of _QUERY
    rng_state: IntArray

    @classmethod
    def empty(cls, labels: int, rng_state: IntArray) -> "SIPPSearch":
        return cls(
            np.empty(labels, _LABEL),
            Heap.empty(labels),
            np.zeros((0, 1), _MARK),
            np.zeros(1, _QUERY),
            rng_state,
        )

    def fitting(self, table: SafeIntervalTable) -> "SIPPSearch":
        """Return a search with a mark for each of the table's safe intervals."""
        fits = len(self.marks) >= len(table.reservations)
        headings = 1 + len(HEADINGS) * table.agents["heading"].any()
        return self if fits else self._replace(marks=np.zeros((len(table.reservations), headings), _MARK))


@subkernel
def _keep(tables: MoveTables, search: SIPPSearch) -> None:
    """Queue the label in the first unused row, unless it is too expensive or another is as good."""
    query = search.query[0]
    label = search.labels[query.labels]
    to_go = cost_at(tables, query.agent, label.vertex, label.heading)
    if max(label.expected + to_go, query.settle) + label.extra_cost > query.cutoff:
        return
    mark = search.marks[label.interval, label.heading]
    cost = label.expected + label.extra_cost
    if mark.search != query.search:
        mark.search = query.search
        mark.cost = np.inf
        mark.expanded = np.inf
    if label.time >= mark.expanded or (cost >= mark.cost and label.time >= mark.time):
        return
    if cost < mark.cost:
        mark.cost = cost
        mark.time = label.time
    key = max(label.expected + to_go, query.settle) + label.extra_cost + query.inflation * to_go
    push(search.heap, query.open, key + 1e-3 * next_uniform(search.rng_state), query.labels)
    query.open += 1
    query.labels += 1


@subkernel
def _clear_sides(
    tables: MoveTables, table: SafeIntervalTable, label: Records, action: int, begin: float
) -> tuple[float, float]:
    """Return the first time from `begin` on at which the move's other landings are free, and their release
    time.
    """
    move, duration = tables.moves[label.vertex, action], table.durations[label.vertex, action]
    release_time = -np.inf
    at = move.first
    while at < move.last and begin < np.inf:
        vertex = tables.landings[at].vertex
        at += 1
        if vertex != move.aim and vertex != label.vertex:
            since = free_since(table, vertex, first_reservation_from(table, vertex, begin + duration))
            release_time = max(release_time, since)
            if since > begin:
                begin = since
                at = move.first
    return begin, release_time


@subkernel
def _trades_places(tables: MoveTables, move: Records, begin: float, behind: Records) -> bool:
    """Return whether the agent that takes the vertex over at once comes from where this move may land."""
    trades = False
    if behind.begin == begin:
        for at in range(move.first, move.last):
            trades |= tables.landings[at].vertex == behind.origin
    return trades


@subkernel
def _charge(table: SafeIntervalTable, label: Records, behind: Records, leaves_at: float) -> None:
    """Add the harm to the next agent on the vertex.

    Of a run of release times for one agent, the worst counts.
    """
    if behind.agent != NOBODY:
        follower = table.agents[behind.agent]
        follower_delay = (
            leaves_at + table.totals[0].slack + behind.remaining + follower.detour - follower.cost
        )
        charged = label.follower_delay if behind.agent == label.follower else 0.0
        if follower_delay > charged:
            label.extra_cost += follower_delay - charged
            label.follower = behind.agent
            label.follower_delay = follower_delay


@subkernel
def _extend(
    tables: MoveTables, table: SafeIntervalTable, search: SIPPSearch, parent: int, action: int
) -> None:
    """Take an action as early as possible into each safe interval of its aim."""
    query = search.query[0]
    label = search.labels[parent]
    move, duration = tables.moves[label.vertex, action], table.durations[label.vertex, action]
    behind = table.reservations[label.interval]
    gap = table.totals[0].gap
    latest = behind.begin - duration - gap if move.may_stay else behind.begin
    has_sides = move.last - move.first > 1
    detour = 0.0
    if has_sides:
        detour = cost_after(tables, query.agent, move) - tables.cost_to_go[query.agent, move.aim]
    turning = turns(label.heading, action)
    first = first_reservation_from(table, move.aim, label.time + turning + duration)
    for interval in range(first, table.buckets[move.aim].last + 1):
        release_time = free_since(table, move.aim, interval)
        begin = max(label.time + turning, release_time)
        if has_sides:
            begin, side_release_time = _clear_sides(tables, table, label, action, begin)
            release_time = max(release_time, side_release_time)
        if begin > latest or begin == np.inf or query.labels == query.most_labels:
            return
        if begin + duration <= table.reservations[interval].begin and not _trades_places(
            tables, move, begin, behind
        ):
            child = search.labels[query.labels]
            child.vertex = move.aim
            child.interval = interval
            child.parent = parent
            child.action = action
            child.heading = action if label.heading else NO_HEADING
            child.time = begin + duration
            child.begin = begin
            child.expected = max(label.expected + turning, release_time + table.totals[0].slack) + move.mean
            child.extra_cost = label.extra_cost + detour
            child.follower = label.follower
            child.follower_delay = label.follower_delay
            _charge(table, child, behind, child.time + gap if tables.has_retries and move.may_stay else begin)
            _keep(tables, search)


@subkernel
def _write_path(table: SafeIntervalTable, search: SIPPSearch, last: int) -> bool:
    agent = search.query[0].agent
    count = 0
    at = last
    while search.labels[at].parent != _NONE:
        count += 1
        at = search.labels[at].parent
    if count > table.path_moves.shape[1]:
        return False
    table.agents[agent].path_moves = count
    label = search.labels[last]
    for number in range(count - 1, -1, -1):
        path_move = table.path_moves[agent, number]
        path_move.begin = label.begin
        path_move.action = label.action
        label = search.labels[label.parent]
        path_move.origin = label.vertex
    return True


@subkernel
def find_path(
    tables: MoveTables, table: SafeIntervalTable, search: SIPPSearch, agent: int, cutoff: float
) -> bool:
    """Give new moves to an agent that is not entered. Return whether it found any."""
    query = search.query[0]
    goal = tables.goals[agent]
    start = table.agents[agent].start
    final_interval = table.buckets[goal].last  # the goal's last safe interval
    query.agent = agent
    query.cutoff = cutoff
    query.labels = 0
    query.open = 0
    query.settle = (
        0.0 if tables.vanishes else free_since(table, goal, final_interval) + table.totals[0].slack + 1
    )
    query.search += 1
    root = search.labels[0]
    root.vertex = start
    root.interval = table.buckets[start].first
    root.parent = _NONE
    root.heading = table.agents[agent].heading
    root.time = table.agents[agent].ready
    root.expected = root.time
    root.extra_cost = 0.0
    root.follower = NOBODY
    root.follower_delay = 0.0
    _keep(tables, search)
    found = _NONE
    while query.open and found == _NONE and query.labels < query.most_labels:
        number = search.heap.item[0]
        query.open -= 1
        drop_least(search.heap, query.open)
        label = search.labels[number]
        if label.interval == final_interval or is_gone(tables, agent, label.vertex):
            found = number
        elif label.time < search.marks[label.interval, label.heading].expanded:
            search.marks[label.interval, label.heading].expanded = label.time
            for action in range(1, tables.moves.shape[1]):
                aim = tables.moves[label.vertex, action].aim
                if aim != NOWHERE and cost_after(tables, agent, tables.moves[label.vertex, action]) < np.inf:
                    _extend(tables, table, search, number, action)
    query.work += query.labels
    return found != _NONE and _write_path(table, search, found)
