"""Moving the window on by a step. PIBT plays it out, and agents keep to their old ways where they can."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.classical.pibt import UNDECIDED, Step, claim, decide, rank_by_cost, release, stand
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team
from planners.team.lifelong.window import STAGE, Window, appraise, horizon_of, is_standing, mark

ADRIFT = -1


class Past(NamedTuple):
    """The last step's window."""

    ways: Records  # (agent, time) of STAGE
    progress: IntArray  # (agent,): the time on its old way that it has got to, or ADRIFT

    @classmethod
    def empty(cls, window: Window) -> "Past":
        return cls(np.zeros(window.ways.shape, STAGE), np.full(len(window.agents), ADRIFT))


class Now(NamedTuple):
    vertices: IntArray
    in_transit: BoolArray
    order: IntArray  # the agents by priority


@subkernel
def _begin(team: Team, window: Window, past: Past, now: Now) -> None:
    """Empty the window. An agent in transit keeps the action of its first stage."""
    for agent in range(len(now.vertices)):
        mark(team, window, agent, 0, NOBODY)
        for time in range(horizon_of(window) + 1):
            past.ways[agent, time] = window.ways[agent, time]
        window.ways[agent, 0].vertex = now.vertices[agent]
        window.agents[agent].first = now.in_transit[agent]


@subkernel
def _old_action(past: Past, agent: int, time: int, vertex: int) -> int:
    """What its old way has it do next, or UNDECIDED. An agent that is late skips its waits."""
    at, way = past.progress[agent], past.ways[agent]
    while ADRIFT < at <= time and way[at].action == WAIT:
        at += 1
    if at == ADRIFT or at >= len(way) - 1 or way[at].vertex != vertex:
        past.progress[agent] = ADRIFT
        return UNDECIDED
    past.progress[agent] = at
    return way[at].action


@subkernel
def _prefer(team: Team, step: Step, agent: int, action: int) -> None:
    rank_by_cost(team, step, agent)
    choices = step.choices[agent]
    for rank in range(step.agents[agent].count - 1, 0, -1):
        if choices[rank].action == action:
            choices[rank].action, choices[rank - 1].action = choices[rank - 1].action, action


@subkernel
def _place(team: Team, window: Window, step: Step, time: int) -> None:
    for agent, own in enumerate(step.agents):
        stage = window.ways[agent, time]
        if not is_standing(window, agent, time):
            own.vertex = stage.vertex
            own.action = UNDECIDED
            claim(team, step, agent, stage.action)
    for agent in range(len(step.agents)):
        if is_standing(window, agent, time):
            stand(step, agent, window.ways[agent, time].vertex)


@subkernel
def _play_step(team: Team, window: Window, step: Step, past: Past, now: Now, time: int) -> None:
    """Those who still have a way go first, so that the others fit in around them."""
    _place(team, window, step, time)
    for agent, own in enumerate(step.agents):
        own.keeps_order = False
        if is_standing(window, agent, time):
            action = _old_action(past, agent, time, own.vertex)
            if action != UNDECIDED:
                _prefer(team, step, agent, action)
                own.keeps_order = True
    for has_a_way in (True, False):
        for agent in now.order:
            own = step.agents[agent]
            is_open = is_standing(window, agent, time) and own.action == UNDECIDED
            if is_open and own.keeps_order == has_a_way:
                decide(team, step, agent)


@subkernel
def _write_step(team: Team, window: Window, step: Step, past: Past, time: int) -> None:
    for agent, own in enumerate(step.agents):
        stage = window.ways[agent, time]
        if is_standing(window, agent, time):
            # Only an agent that has collided, by the actions of someone else, can be left undecided.
            stage.action = WAIT if own.action == UNDECIDED else own.action
            if own.keeps_order and stage.action == past.ways[agent, past.progress[agent]].action:
                past.progress[agent] += 1
        aim = team.moves[stage.vertex, stage.action].aim
        window.ways[agent, time + 1].vertex = stage.vertex if aim == NOWHERE else aim
        release(team, step, agent)
        step.standing[stage.vertex] = NOBODY


@kernel
def roll_on(team: Team, window: Window, step: Step, past: Past, now: Now) -> None:
    _begin(team, window, past, now)
    for time in range(horizon_of(window)):
        _play_step(team, window, step, past, now, time)
        _write_step(team, window, step, past, time)
    for agent in range(len(now.vertices)):
        mark(team, window, agent, 0, agent)
        appraise(team, window, agent)
        past.progress[agent] = 1
