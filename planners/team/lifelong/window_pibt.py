"""Advancing the window by one step. PIBT fills it, and agents keep their old paths where they can."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import TURNED, turns
from planners.classical.instance import NOBODY, MoveTables, counts_turns
from planners.classical.move_tables import NOWHERE
from planners.classical.pibt import UNDECIDED, PIBTStep, decide, rank_by_cost, release, reserve, stand
from planners.team.lifelong.window import WAYPOINT, Window, horizon_of, is_standing, mark, update_cost

OFF_PATH = -1


class PreviousWindow(NamedTuple):
    """The last step's window."""

    paths: Records  # (agent, time) of WAYPOINT
    progress: IntArray  # (agent,): the time on its old path that it has got to, or OFF_PATH

    @classmethod
    def empty(cls, window: Window) -> "PreviousWindow":
        return cls(np.zeros(window.paths.shape, WAYPOINT), np.full(len(window.agents), OFF_PATH))


class CurrentState(NamedTuple):
    vertices: IntArray
    in_transit: BoolArray
    order: IntArray  # the agents by priority
    headings: IntArray


@subkernel
def _begin(tables: MoveTables, window: Window, past: PreviousWindow, now: CurrentState) -> None:
    """Empty the window. An agent in transit keeps the action of its first stage."""
    for agent in range(len(now.vertices)):
        mark(tables, window, agent, 0, NOBODY)
        for time in range(horizon_of(window) + 1):
            past.paths[agent, time] = window.paths[agent, time]
        window.paths[agent, 0].vertex = now.vertices[agent]
        window.paths[agent, 0].heading = now.headings[agent]
        window.agents[agent].first = now.in_transit[agent]


@subkernel
def _old_action(past: PreviousWindow, agent: int, time: int, own: Records) -> int:
    """Return what its old path has it do next, or UNDECIDED. An agent that is late skips its waits."""
    at, path = past.progress[agent], past.paths[agent]
    while OFF_PATH < at <= time and path[at].action == path[at].turn == WAIT:
        at += 1
    if (
        at == OFF_PATH
        or at >= len(path) - 1
        or path[at].vertex != own.vertex
        or path[at].heading != own.heading
    ):
        past.progress[agent] = OFF_PATH
        return UNDECIDED
    past.progress[agent] = at
    return path[at].action


@subkernel
def _prefer(tables: MoveTables, step: PIBTStep, agent: int, action: int) -> None:
    rank_by_cost(tables, step, agent)
    choices = step.choices[agent]
    for rank in range(step.agents[agent].count - 1, 0, -1):
        if choices[rank].action == action:
            choices[rank].action, choices[rank - 1].action = choices[rank - 1].action, action


@subkernel
def _place(tables: MoveTables, window: Window, step: PIBTStep, time: int) -> None:
    for agent, own in enumerate(step.agents):
        waypoint = window.paths[agent, time]
        waypoint.turn = WAIT
        own.heading = waypoint.heading
        if not is_standing(window, agent, time):
            own.vertex = waypoint.vertex
            own.action = UNDECIDED
            reserve(tables, step, agent, waypoint.action)
    for agent in range(len(step.agents)):
        if is_standing(window, agent, time):
            stand(step, agent, window.paths[agent, time].vertex)


@subkernel
def _play_step(
    tables: MoveTables, window: Window, step: PIBTStep, past: PreviousWindow, now: CurrentState, time: int
) -> None:
    """Decide one step. Agents that still have a path go first, so that the others fit in around them."""
    _place(tables, window, step, time)
    for agent, own in enumerate(step.agents):
        own.keeps_order = False
        if is_standing(window, agent, time):
            action = _old_action(past, agent, time, own)
            if action != UNDECIDED:
                _prefer(tables, step, agent, action)
                own.keeps_order = True
    for has_a_path in (True, False):
        for agent in now.order:
            own = step.agents[agent]
            is_open = is_standing(window, agent, time) and own.action == UNDECIDED
            if is_open and own.keeps_order == has_a_path:
                decide(tables, step, agent)


@subkernel
def _turn_first(tables: MoveTables, window: Window, step: PIBTStep, past: PreviousWindow, time: int) -> None:
    """Replace a move by its turn if the agent faces another way. All who would follow it must then wait."""
    for agent, own in enumerate(step.agents):
        if is_standing(window, agent, time) and own.action != UNDECIDED:
            if turns(own.heading, own.action):
                window.paths[agent, time].turn = own.action
            elif own.action == WAIT and own.keeps_order:
                window.paths[agent, time].turn = past.paths[agent, past.progress[agent]].turn
    for first in range(len(step.agents)):
        agent = first if window.paths[first, time].turn else NOBODY
        while agent != NOBODY and is_standing(window, agent, time) and step.agents[agent].action > WAIT:
            release(tables, step, agent)
            step.agents[agent].action = WAIT
            agent = step.reserved_by[step.agents[agent].vertex]


@subkernel
def _write_step(tables: MoveTables, window: Window, step: PIBTStep, past: PreviousWindow, time: int) -> None:
    for agent, own in enumerate(step.agents):
        waypoint = window.paths[agent, time]
        if is_standing(window, agent, time):
            # Only an agent that has collided, by the actions of someone else, can be left undecided.
            waypoint.action = WAIT if own.action == UNDECIDED else own.action
            old = past.paths[agent, past.progress[agent]]
            if own.keeps_order and waypoint.action == old.action and waypoint.turn == old.turn:
                past.progress[agent] += 1
        aim = tables.moves[waypoint.vertex, waypoint.action].aim
        window.paths[agent, time + 1].vertex = waypoint.vertex if aim == NOWHERE else aim
        window.paths[agent, time + 1].heading = TURNED[waypoint.heading, waypoint.turn]
        release(tables, step, agent)
        step.standing[waypoint.vertex] = NOBODY


@kernel
def advance_window(
    tables: MoveTables, window: Window, step: PIBTStep, past: PreviousWindow, now: CurrentState
) -> None:
    _begin(tables, window, past, now)
    for time in range(horizon_of(window)):
        _play_step(tables, window, step, past, now, time)
        if counts_turns(tables):
            _turn_first(tables, window, step, past, time)
        _write_step(tables, window, step, past, time)
    for agent in range(len(now.vertices)):
        mark(tables, window, agent, 0, agent)
        update_cost(tables, window, agent)
        past.progress[agent] = 1
