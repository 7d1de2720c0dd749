"""A plan for the next few steps, on which every move takes one. No outcome of its first step collides."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import WAIT
from planners.classical.team import NOBODY, Team

STAGE = np.dtype([("vertex", "i4"), ("action", "i4")])
_AGENT = np.dtype(
    [
        ("cost", "f8"),  # of its way up to its goal; if that lies beyond the window, with the cost-to-go
        ("least", "f8"),  # what it would cost alone
        ("first", "i8"),  # the first step that is open to choice: 1 if it is in transit, else 0
    ]
)


class Window(NamedTuple):
    """Times run from now to the horizon. An agent in transit is taken to land on its aim at time 1."""

    ways: Records  # (agent, time) of STAGE
    agents: Records  # (agent,) of _AGENT
    standing: IntArray  # (time, vertex): who is there
    claimant: IntArray  # (time, vertex): who may land there with the move that it begins at that time

    @classmethod
    def empty(cls, team: Team, horizon: int) -> "Window":
        agents = len(team.goals)
        tables = np.full((2, horizon + 1, len(team.moves)), NOBODY, np.int32)
        return cls(np.zeros((agents, horizon + 1), STAGE), np.zeros(agents, _AGENT), tables[0], tables[1])


@subkernel
def horizon_of(window: Window) -> int:
    return window.ways.shape[1] - 1


@subkernel
def is_standing(window: Window, agent: int, time: int) -> bool:
    return time >= window.agents[agent].first


@subkernel
def mark(team: Team, window: Window, agent: int, first: int, name: int) -> None:
    """Write `name` wherever the agent's way goes from time `first` on. NOBODY takes it out."""
    for time in range(first, horizon_of(window)):
        stage = window.ways[agent, time]
        if is_standing(window, agent, time):
            window.standing[time, stage.vertex] = name
        move = team.moves[stage.vertex, stage.action]
        for at in range(move.first, move.last):
            window.claimant[time, team.landings[at].vertex] = name


@subkernel
def blocker(team: Team, window: Window, time: int, vertex: int, move: Records) -> int:
    """Someone with whom this move could collide, or NOBODY."""
    for at in range(move.first, move.last):
        landing = team.landings[at].vertex
        if window.claimant[time, landing] != NOBODY:
            return window.claimant[time, landing]
        ahead = window.standing[time, landing]
        if ahead != NOBODY and ahead == window.claimant[time, vertex]:
            return ahead
    return NOBODY


@subkernel
def price_of(team: Team, vertex: int, action: int) -> float:
    return 1.0 if action == WAIT else team.moves[vertex, action].mean


@subkernel
def loss_of(window: Window, agent: int) -> float:
    return window.agents[agent].cost - window.agents[agent].least


@subkernel
def appraise(team: Team, window: Window, agent: int) -> None:
    """Work out the agent's cost. What it does after its goal is free, for its next one is not known yet."""
    own, way = window.agents[agent], window.ways[agent]
    time = own.first
    own.cost = 0.0
    own.least = team.cost_to_go[agent, way[time].vertex]
    while time < horizon_of(window) and way[time].vertex != team.goals[agent]:
        own.cost += price_of(team, way[time].vertex, way[time].action)
        time += 1
    own.cost += team.cost_to_go[agent, way[time].vertex]
