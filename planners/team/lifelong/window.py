"""A plan for the next few steps, on which every move takes one. No outcome of its first step collides."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import WAIT
from planners.classical.instance import NOBODY, MoveTables, cost_at, may_land_on

# In a step in which an agent turns, its `action` is WAIT, and `turn` has the action for the env.
WAYPOINT = np.dtype([("vertex", "i4"), ("action", "i2"), ("heading", "i1"), ("turn", "i1")])
_AGENT = np.dtype(
    [
        ("cost", "f8"),  # of its path up to its goal; if that lies beyond the window, with the cost-to-go
        ("least", "f8"),  # what it would cost alone
        ("first", "i8"),  # the first step that is open to choice: 1 if it is in transit, else 0
    ]
)


class Window(NamedTuple):
    """The paths of all agents over the next few steps.

    Times run from now to the horizon. An agent in transit is taken to land on its aim at time 1.
    """

    paths: Records  # (agent, time) of WAYPOINT
    agents: Records  # (agent,) of _AGENT
    standing: IntArray  # (time, vertex): who is there
    reserved_by: IntArray  # (time, vertex): who may land there with the move that it begins at that time

    @classmethod
    def empty(cls, tables: MoveTables, horizon: int) -> "Window":
        agents = len(tables.goals)
        empty = np.full((2, horizon + 1, len(tables.moves)), NOBODY, np.int32)
        return cls(np.zeros((agents, horizon + 1), WAYPOINT), np.zeros(agents, _AGENT), empty[0], empty[1])


@subkernel
def horizon_of(window: Window) -> int:
    return window.paths.shape[1] - 1


@subkernel
def is_standing(window: Window, agent: int, time: int) -> bool:
    return time >= window.agents[agent].first


@subkernel
def mark(tables: MoveTables, window: Window, agent: int, first: int, name: int) -> None:
    """Write `name` wherever the agent's path goes from time `first` on. NOBODY takes it out."""
    for time in range(first, horizon_of(window)):
        waypoint = window.paths[agent, time]
        if is_standing(window, agent, time):
            window.standing[time, waypoint.vertex] = name
        move = tables.moves[waypoint.vertex, waypoint.action]
        for at in range(move.first, move.last):
            window.reserved_by[time, tables.landings[at].vertex] = name


@subkernel
def _ahead_in_a_cycle(tables: MoveTables, window: Window, time: int, vertex: int, move: Records) -> int:
    """Return whom the move follows if it completes a rotation in which some move can fail, or NOBODY."""
    can_fail = move.may_stay
    for _ in range(len(window.agents)):
        behind = window.reserved_by[time, vertex]
        if behind == NOBODY or not is_standing(window, behind, time):
            return NOBODY
        vertex = window.paths[behind, time].vertex
        can_fail |= tables.moves[vertex, window.paths[behind, time].action].may_stay
        if may_land_on(tables, move, vertex):
            return behind if can_fail else NOBODY
    return NOBODY


@subkernel
def blocker(tables: MoveTables, window: Window, time: int, vertex: int, move: Records) -> int:
    """Return someone with whom this move could collide, or NOBODY."""
    for at in range(move.first, move.last):
        landing = tables.landings[at].vertex
        if window.reserved_by[time, landing] != NOBODY:
            return window.reserved_by[time, landing]
        ahead = window.standing[time, landing]
        if ahead != NOBODY and ahead == window.reserved_by[time, vertex]:
            return ahead
    return _ahead_in_a_cycle(tables, window, time, vertex, move) if tables.has_retries else NOBODY


@subkernel
def edge_cost_of(tables: MoveTables, vertex: int, action: int) -> float:
    return 1.0 if action == WAIT else tables.moves[vertex, action].mean


@subkernel
def loss_of(window: Window, agent: int) -> float:
    return window.agents[agent].cost - window.agents[agent].least


@subkernel
def update_cost(tables: MoveTables, window: Window, agent: int) -> None:
    """Work out the agent's cost.

    What it does after its goal is free, because its next one is not known yet.
    """
    own, path = window.agents[agent], window.paths[agent]
    time = own.first
    own.cost = 0.0
    own.least = cost_at(tables, agent, path[time].vertex, path[time].heading)
    while time < horizon_of(window) and path[time].vertex != tables.goals[agent]:
        own.cost += edge_cost_of(tables, path[time].vertex, path[time].action)
        time += 1
    own.cost += cost_at(tables, agent, path[time].vertex, path[time].heading)
