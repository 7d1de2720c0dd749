"""Space-time A* for one agent's path through the window."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import next_uniform
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import HEADINGS, TURNED, turns
from planners.classical.instance import NOBODY, MoveTables, cost_after, cost_at, counts_turns
from planners.classical.move_tables import NOWHERE
from planners.team.lifelong.window import Window, blocker, edge_cost_of, horizon_of

_MOST_LABELS = 4096
_NO_PARENT = -1
_TIE_BREAK = 2e-3  # Of two labels that cost the same, the later goes first. Noise stays below one step of it.

_LABEL = np.dtype(
    [
        ("cost", "f4"),
        ("vertex", "i4"),
        ("time", "i2"),
        ("action", "i2"),  # that led here
        ("parent", "i2"),
        ("has_arrived", "i1"),
        ("heading", "i1"),
    ]
)
_MARK = np.dtype([("cost", "f4"), ("search", "u4")])  # of a state's cheapest label
_QUERY = np.dtype(
    [("cutoff", "f8"), *((name, "i8") for name in ("agent", "search", "labels", "open", "work"))]
)


class WindowSearch(NamedTuple):
    labels: Records  # of _LABEL
    heap: Heap
    marks: Records  # (time, vertex, heading, whether the agent has been to its goal) of _MARK
    query: Records  # (1,) of _QUERY; `work` counts the labels of all searches
    rng_state: IntArray

    @classmethod
    def empty(cls, tables: MoveTables, window: Window, rng_state: IntArray) -> "WindowSearch":
        marks = np.zeros((*window.standing.shape, 1 + len(HEADINGS) * counts_turns(tables), 2), _MARK)
        return cls(
            np.empty(_MOST_LABELS, _LABEL), Heap.empty(_MOST_LABELS), marks, np.zeros(1, _QUERY), rng_state
        )


@subkernel
def _keep(tables: MoveTables, search: WindowSearch) -> None:
    """Queue the label in the first unused row, unless it is too expensive or another is as good."""
    query = search.query[0]
    label = search.labels[query.labels]
    label.has_arrived |= label.vertex == tables.goals[query.agent]
    estimate = label.cost + (
        0.0 if label.has_arrived else cost_at(tables, query.agent, label.vertex, label.heading)
    )
    best = search.marks[label.time, label.vertex, label.heading, label.has_arrived]
    if estimate <= query.cutoff and (best.search != query.search or label.cost < best.cost - _TIE_BREAK):
        best.search = query.search
        best.cost = label.cost
        push(
            search.heap,
            query.open,
            estimate + _TIE_BREAK * (next_uniform(search.rng_state) / 2 - label.time),
            query.labels,
        )
        query.open += 1
        query.labels += 1


@subkernel
def _expand(tables: MoveTables, window: Window, search: WindowSearch, parent: int) -> None:
    query = search.query[0]
    label = search.labels[parent]
    for chosen in range(tables.moves.shape[1]):
        if tables.moves[label.vertex, chosen].aim == NOWHERE or query.labels == len(search.labels):
            continue
        action = WAIT if turns(label.heading, chosen) else chosen
        move = tables.moves[label.vertex, action]
        may_be_trapped = move.last - move.first > 1 and cost_after(tables, query.agent, move) == np.inf
        if not may_be_trapped and blocker(tables, window, label.time, label.vertex, move) == NOBODY:
            child = search.labels[query.labels]
            child.vertex = move.aim
            child.time = label.time + 1
            child.action = chosen
            child.heading = TURNED[label.heading, chosen] if label.heading else label.heading
            child.parent = parent
            child.has_arrived = label.has_arrived
            child.cost = label.cost + (
                0.0 if label.has_arrived else edge_cost_of(tables, label.vertex, action)
            )
            _keep(tables, search)


@subkernel
def _write_path(window: Window, search: WindowSearch, last: int) -> None:
    path = window.paths[search.query[0].agent]
    label = search.labels[last]
    while label.parent != _NO_PARENT:
        path[label.time].vertex = label.vertex
        path[label.time].heading = label.heading
        before, chosen = path[label.time - 1], label.action
        label = search.labels[label.parent]
        before.turn = chosen if turns(label.heading, chosen) else WAIT
        before.action = chosen - before.turn


@subkernel
def find_path(tables: MoveTables, window: Window, search: WindowSearch, agent: int, cutoff: float) -> bool:
    """Give an agent that is taken out a new path, if there is one that costs at most `cutoff`."""
    query = search.query[0]
    root = search.labels[0]
    found = False
    query.agent = agent
    query.cutoff = cutoff
    query.labels = 0
    query.open = 0
    query.search += 1
    root.time = window.agents[agent].first
    root.cost = 0.0
    root.parent = _NO_PARENT
    root.has_arrived = False
    root.vertex = window.paths[agent, root.time].vertex
    root.heading = window.paths[agent, root.time].heading
    _keep(tables, search)
    while query.open and not found:
        number = search.heap.item[0]
        query.open -= 1
        drop_least(search.heap, query.open)
        found = search.labels[number].time == horizon_of(window)
        if found:
            _write_path(window, search, number)
        else:
            _expand(tables, window, search, number)
    query.work += query.labels
    return found
