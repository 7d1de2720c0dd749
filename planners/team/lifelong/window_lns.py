"""LNS on the window: it replans a delayed agent together with the agents that block it."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.draws import next_uniform
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import TURNED, turns
from planners.classical.instance import NOBODY, MoveTables, cost_at
from planners.classical.move_tables import NOWHERE
from planners.classical.neighbourhoods import join, random_below, shuffle
from planners.team.lifelong.window import (
    WAYPOINT,
    Window,
    blocker,
    edge_cost_of,
    horizon_of,
    loss_of,
    mark,
    update_cost,
)
from planners.team.lifelong.window_astar import WindowSearch, find_path

_ROUNDING = 1e-3  # An equally good plan is kept, because it may open the way to a better one.
_LARGEST_GROUP = 6
_WALKS = 6  # for each group
_LEADING_CHANCE = 0.7  # that the agent which a group began with is planned first
_LABELS_FOR_A_MEMBER = 10  # what gathering and moving one costs, in the time of a label


class WindowGroup(NamedTuple):
    members: IntArray
    paths: Records  # (member, time): those that they had

    @classmethod
    def empty(cls, window: Window) -> "WindowGroup":
        return cls(
            np.zeros(_LARGEST_GROUP, np.int64), np.zeros((_LARGEST_GROUP, window.paths.shape[1]), WAYPOINT)
        )


@subkernel
def _delayed_agent(window: Window, rng_state: IntArray) -> int:
    """Return the more delayed of two random agents; or NOBODY, if neither loses any time."""
    one, other = random_below(rng_state, len(window.agents)), random_below(rng_state, len(window.agents))
    chosen = one if loss_of(window, one) > loss_of(window, other) else other
    return chosen if loss_of(window, chosen) > _ROUNDING else NOBODY


@subkernel
def _best_action(tables: MoveTables, agent: int, vertex: int, heading: int, rng_state: IntArray) -> int:
    chosen = 0
    least = np.inf
    for action in range(tables.moves.shape[1]):
        aim = tables.moves[vertex, action].aim
        if aim != NOWHERE:
            onward = cost_at(tables, agent, aim, (action or heading) if heading else heading)
            cost = (
                edge_cost_of(tables, vertex, action)
                + onward
                + next_uniform(rng_state)
                + turns(heading, action)
            )
            if cost < least:
                chosen = action
                least = cost
    return chosen


@subkernel
def _add_blockers(
    tables: MoveTables, window: Window, members: IntArray, size: int, rng_state: IntArray
) -> int:
    """Walk towards a member's goal from some point of its path, and add those whom it would meet."""
    agent = members[random_below(rng_state, size)]
    first = window.agents[agent].first
    begin = first + int(next_uniform(rng_state) ** 2 * (horizon_of(window) - first))  # more often early
    vertex, heading = window.paths[agent, begin].vertex, window.paths[agent, begin].heading
    for time in range(begin, horizon_of(window)):
        if size == len(members):
            break
        action = _best_action(tables, agent, vertex, heading, rng_state)
        if turns(heading, action):
            heading, action = TURNED[heading, action], WAIT
        move = tables.moves[vertex, action]
        other = blocker(tables, window, time, vertex, move)
        vertex = move.aim
        size = join(members, size, other)
    return size


@subkernel
def _gather(tables: MoveTables, window: Window, members: IntArray, rng_state: IntArray) -> int:
    """Add to `members[0]`, and put them in the order to plan them. Return their number."""
    size = 1
    for _ in range(_WALKS):
        if size < len(members):
            size = _add_blockers(tables, window, members, size, rng_state)
    shuffle(members[int(next_uniform(rng_state) < _LEADING_CHANCE) : size], rng_state)
    return size


@subkernel
def _take_out(tables: MoveTables, window: Window, group: WindowGroup, size: int) -> float:
    """Return what they lost against going alone."""
    loss = 0.0
    for member, agent in enumerate(group.members[:size]):
        loss += loss_of(window, agent)
        for time in range(horizon_of(window) + 1):
            group.paths[member, time] = window.paths[agent, time]
        mark(tables, window, agent, window.agents[agent].first, NOBODY)
    return loss


@subkernel
def _plan_in_turn(
    tables: MoveTables, window: Window, search: WindowSearch, members: IntArray, allowance: float
) -> int:
    """Return how many found a path before their losses passed the allowance."""
    for member, agent in enumerate(members):
        own = window.agents[agent]
        if not find_path(tables, window, search, agent, own.least + allowance):
            return member
        mark(tables, window, agent, own.first, agent)
        update_cost(tables, window, agent)
        allowance -= loss_of(window, agent)
    return len(members)


@subkernel
def _put_back(tables: MoveTables, window: Window, group: WindowGroup, size: int, planned: int) -> None:
    for agent in group.members[:planned]:
        mark(tables, window, agent, window.agents[agent].first, NOBODY)
    for member, agent in enumerate(group.members[:size]):
        for time in range(horizon_of(window) + 1):
            window.paths[agent, time] = group.paths[member, time]
        mark(tables, window, agent, window.agents[agent].first, agent)
        if member < planned:
            update_cost(tables, window, agent)


@kernel
def improve(
    tables: MoveTables, window: Window, search: WindowSearch, group: WindowGroup, labels: int
) -> None:
    """Try groups until the searches have made this many labels."""
    query = search.query[0]
    rng_state = search.rng_state
    query.work = 0
    while query.work < labels:
        group.members[0] = _delayed_agent(window, rng_state)
        size = 1
        if group.members[0] != NOBODY:
            size = _gather(
                tables, window, group.members[: 1 + random_below(rng_state, _LARGEST_GROUP)], rng_state
            )
            allowance = _take_out(tables, window, group, size) + _ROUNDING
            planned = _plan_in_turn(tables, window, search, group.members[:size], allowance)
            if planned < size:
                _put_back(tables, window, group, size, planned)
        query.work += _LABELS_FOR_A_MEMBER * size
