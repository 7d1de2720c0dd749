"""One agent's best way through the timetable: A* over safe intervals (Phillips and Likhachev, 2011).

It minimises the estimated cost of the whole team: the agent's own, and a toll for what it adds to the
cost of those whose gates it moves by passing before them.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import roll
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team, cost_after
from planners.classical.timetable import Timetable, first_claim_from, free_since

_NONE = -1

_LABEL = np.dtype(
    [
        ("time", "f8"),  # of the arrival, on paper
        ("expected", "f8"),  # the estimate of the real one
        ("toll", "f8"),
        ("begin", "f8"),  # of the leg that led here
        ("harm", "f4"),  # the most that has been charged for `victim`
        ("victim", "i4"),
        ("vertex", "i4"),
        ("interval", "i4"),
        ("parent", "i4"),
        ("action", "i4"),
    ]
)
# What one search knows of a safe interval: its cheapest label, and its earliest expanded one.
_MARK = np.dtype([("cost", "f8"), ("time", "f8"), ("expanded", "f8"), ("search", "i8")])
_QUERY = np.dtype(
    [
        ("cutoff", "f8"),  # a way that adds more to the team's cost is not wanted
        ("settle", "f8"),  # no way ends sooner, as others pass the goal until then
        ("greed", "f8"),  # the weight of the cost-to-go
        ("search", "i8"),  # counts the searches
        ("work", "i8"),  # counts the labels of all searches
        ("agent", "i4"),
        ("labels", "i4"),
        ("most_labels", "i4"),
        ("open", "i4"),
    ],
    align=True,
)


class Search(NamedTuple):
    labels: Records  # of _LABEL
    heap: Heap
    marks: Records  # (safe interval,) of _MARK
    query: Records  # (1,) of _QUERY
    dice: IntArray

    @classmethod
    def empty(cls, labels: int, dice: IntArray) -> "Search":
        return cls(
            np.empty(labels, _LABEL), Heap.empty(labels), np.zeros(0, _MARK), np.zeros(1, _QUERY), dice
        )

    def fitting(self, table: Timetable) -> "Search":
        """With a mark for each of the table's safe intervals."""
        fits = len(self.marks) >= len(table.claims)
        return self if fits else self._replace(marks=np.zeros(len(table.claims), _MARK))


@subkernel
def _keep(team: Team, search: Search) -> None:
    """Queue the label in the first unused row, unless it is too dear or another is as good."""
    query = search.query[0]
    label = search.labels[query.labels]
    to_go = team.cost_to_go[query.agent, label.vertex]
    if max(label.expected + to_go, query.settle) + label.toll > query.cutoff:
        return
    mark = search.marks[label.interval]
    cost = label.expected + label.toll
    if mark.search != query.search:
        mark.search = query.search
        mark.cost = np.inf
        mark.expanded = np.inf
    if label.time >= mark.expanded or (cost >= mark.cost and label.time >= mark.time):
        return
    if cost < mark.cost:
        mark.cost = cost
        mark.time = label.time
    key = max(label.expected + to_go, query.settle) + label.toll + query.greed * to_go
    push(search.heap, query.open, key + 1e-3 * roll(search.dice), query.labels)
    query.open += 1
    query.labels += 1


@subkernel
def _clear_sides(
    team: Team, table: Timetable, label: Records, action: int, begin: float
) -> tuple[float, float]:
    """The first time from `begin` on at which the move's other landings are free, and their gate."""
    move, duration = team.moves[label.vertex, action], table.durations[label.vertex, action]
    gate = -np.inf
    at = move.first
    while at < move.last and begin < np.inf:
        vertex = team.landings[at].vertex
        at += 1
        if vertex != move.aim and vertex != label.vertex:
            since = free_since(table, vertex, first_claim_from(table, vertex, begin + duration))
            gate = max(gate, since)
            if since > begin:
                begin = since
                at = move.first
    return begin, gate


@subkernel
def _trades_places(team: Team, move: Records, begin: float, behind: Records) -> bool:
    """Whether the agent that takes the vertex over at once comes from where this move may land."""
    trades = False
    if behind.begin == begin:
        for at in range(move.first, move.last):
            trades |= team.landings[at].vertex == behind.origin
    return trades


@subkernel
def _charge(table: Timetable, label: Records, behind: Records) -> None:
    """Add the harm to the next agent on the vertex. Of a run of gates for one agent, the worst counts."""
    if behind.agent != NOBODY:
        victim = table.agents[behind.agent]
        harm = label.begin + table.totals[0].slack + behind.remaining + victim.detour - victim.cost
        charged = label.harm if behind.agent == label.victim else 0.0
        if harm > charged:
            label.toll += harm - charged
            label.victim = behind.agent
            label.harm = harm


@subkernel
def _extend(team: Team, table: Timetable, search: Search, parent: int, action: int) -> None:
    """Take an action as early as possible into each safe interval of its aim."""
    query = search.query[0]
    label = search.labels[parent]
    move, duration = team.moves[label.vertex, action], table.durations[label.vertex, action]
    behind = table.claims[label.interval]
    latest = behind.begin - duration if move.may_stay else behind.begin
    has_sides = move.last - move.first > 1
    detour = 0.0
    if has_sides:
        detour = cost_after(team, query.agent, move) - team.cost_to_go[query.agent, move.aim]
    first = first_claim_from(table, move.aim, label.time + duration)
    for interval in range(first, table.shelves[move.aim].last + 1):
        gate = free_since(table, move.aim, interval)
        begin = max(label.time, gate)
        if has_sides:
            begin, side_gate = _clear_sides(team, table, label, action, begin)
            gate = max(gate, side_gate)
        if begin > latest or begin == np.inf or query.labels == query.most_labels:
            return
        if begin + duration <= table.claims[interval].begin and not _trades_places(team, move, begin, behind):
            child = search.labels[query.labels]
            child.vertex = move.aim
            child.interval = interval
            child.parent = parent
            child.action = action
            child.time = begin + duration
            child.begin = begin
            child.expected = max(label.expected, gate + table.totals[0].slack) + move.mean
            child.toll = label.toll + detour
            child.victim = label.victim
            child.harm = label.harm
            _charge(table, child, behind)
            _keep(team, search)


@subkernel
def _write_legs(table: Timetable, search: Search, last: int) -> bool:
    agent = search.query[0].agent
    count = 0
    at = last
    while search.labels[at].parent != _NONE:
        count += 1
        at = search.labels[at].parent
    if count > table.legs.shape[1]:
        return False
    table.agents[agent].legs = count
    label = search.labels[last]
    for number in range(count - 1, -1, -1):
        leg = table.legs[agent, number]
        leg.begin = label.begin
        leg.action = label.action
        label = search.labels[label.parent]
        leg.origin = label.vertex
    return True


@subkernel
def find_way(team: Team, table: Timetable, search: Search, agent: int, cutoff: float) -> bool:
    """Give new legs to an agent that is not entered. Returns whether it found any."""
    query = search.query[0]
    goal = team.goals[agent]
    start = table.agents[agent].start
    for_good = table.shelves[goal].last  # the goal's last safe interval
    query.agent = agent
    query.cutoff = cutoff
    query.labels = 0
    query.open = 0
    query.settle = free_since(table, goal, for_good) + table.totals[0].slack + 1
    query.search += 1
    root = search.labels[0]
    root.vertex = start
    root.interval = table.shelves[start].first
    root.parent = _NONE
    root.time = 0.0
    root.expected = 0.0
    root.toll = 0.0
    root.victim = NOBODY
    root.harm = 0.0
    _keep(team, search)
    found = _NONE
    while query.open and found == _NONE and query.labels < query.most_labels:
        number = search.heap.item[0]
        query.open -= 1
        drop_least(search.heap, query.open)
        label = search.labels[number]
        if label.interval == for_good:
            found = number
        elif label.time < search.marks[label.interval].expanded:
            search.marks[label.interval].expanded = label.time
            for action in range(1, team.moves.shape[1]):
                aim = team.moves[label.vertex, action].aim
                if aim != NOWHERE and cost_after(team, agent, team.moves[label.vertex, action]) < np.inf:
                    _extend(team, table, search, number, action)
    query.work += query.labels
    return found != _NONE and _write_legs(table, search, found)
