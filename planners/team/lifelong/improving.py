"""Neighbourhood search on the window: plan a delayed agent again, with those in its way."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.draws import roll
from planners.classical.neighbourhoods import below, join, shuffle
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team
from planners.team.lifelong.search import WindowSearch, find_way
from planners.team.lifelong.window import (
    STAGE,
    Window,
    appraise,
    blocker,
    horizon_of,
    loss_of,
    mark,
    price_of,
)

_ROUNDING = 1e-3  # An equally good plan is kept, for it may open the way to a better one.
_LARGEST_GROUP = 6
_WALKS = 6  # for each group
_LEADING_CHANCE = 0.7  # that the agent which a group began with is planned first
_LABELS_FOR_A_MEMBER = 10  # what gathering and moving one costs, in the time of a label


class WindowGroup(NamedTuple):
    members: IntArray
    ways: Records  # (member, time): those that they had

    @classmethod
    def empty(cls, window: Window) -> "WindowGroup":
        return cls(
            np.zeros(_LARGEST_GROUP, np.int64), np.zeros((_LARGEST_GROUP, window.ways.shape[1]), STAGE)
        )


@subkernel
def _delayed_agent(window: Window, dice: IntArray) -> int:
    """The more delayed of two random agents; or NOBODY, if neither loses any time."""
    one, other = below(dice, len(window.agents)), below(dice, len(window.agents))
    chosen = one if loss_of(window, one) > loss_of(window, other) else other
    return chosen if loss_of(window, chosen) > _ROUNDING else NOBODY


@subkernel
def _best_action(team: Team, agent: int, vertex: int, dice: IntArray) -> int:
    chosen = 0
    least = np.inf
    for action in range(team.moves.shape[1]):
        aim = team.moves[vertex, action].aim
        if aim != NOWHERE:
            cost = price_of(team, vertex, action) + team.cost_to_go[agent, aim] + roll(dice)
            if cost < least:
                chosen = action
                least = cost
    return chosen


@subkernel
def _add_blockers(team: Team, window: Window, members: IntArray, size: int, dice: IntArray) -> int:
    """Walk towards a member's goal from some point of its way, and add those whom it would meet."""
    agent = members[below(dice, size)]
    first = window.agents[agent].first
    begin = first + int(roll(dice) ** 2 * (horizon_of(window) - first))  # more often early
    vertex = window.ways[agent, begin].vertex
    for time in range(begin, horizon_of(window)):
        if size == len(members):
            break
        move = team.moves[vertex, _best_action(team, agent, vertex, dice)]
        other = blocker(team, window, time, vertex, move)
        vertex = move.aim
        size = join(members, size, other)
    return size


@subkernel
def _gather(team: Team, window: Window, members: IntArray, dice: IntArray) -> int:
    """Add to `members[0]`, and put them in the order to plan them. Returns their number."""
    size = 1
    for _ in range(_WALKS):
        if size < len(members):
            size = _add_blockers(team, window, members, size, dice)
    shuffle(members[int(roll(dice) < _LEADING_CHANCE) : size], dice)
    return size


@subkernel
def _take_out(team: Team, window: Window, group: WindowGroup, size: int) -> float:
    """Returns what they lost against going alone."""
    loss = 0.0
    for member, agent in enumerate(group.members[:size]):
        loss += loss_of(window, agent)
        for time in range(horizon_of(window) + 1):
            group.ways[member, time] = window.ways[agent, time]
        mark(team, window, agent, window.agents[agent].first, NOBODY)
    return loss


@subkernel
def _plan_in_turn(
    team: Team, window: Window, search: WindowSearch, members: IntArray, allowance: float
) -> int:
    """Returns how many found a way before their losses passed the allowance."""
    for member, agent in enumerate(members):
        own = window.agents[agent]
        if not find_way(team, window, search, agent, own.least + allowance):
            return member
        mark(team, window, agent, own.first, agent)
        appraise(team, window, agent)
        allowance -= loss_of(window, agent)
    return len(members)


@subkernel
def _put_back(team: Team, window: Window, group: WindowGroup, size: int, planned: int) -> None:
    for agent in group.members[:planned]:
        mark(team, window, agent, window.agents[agent].first, NOBODY)
    for member, agent in enumerate(group.members[:size]):
        for time in range(horizon_of(window) + 1):
            window.ways[agent, time] = group.ways[member, time]
        mark(team, window, agent, window.agents[agent].first, agent)
        if member < planned:
            appraise(team, window, agent)


@kernel
def improve(team: Team, window: Window, search: WindowSearch, group: WindowGroup, labels: int) -> None:
    """Try groups until the searches have made this many labels."""
    query = search.query[0]
    dice = search.dice
    query.work = 0
    while query.work < labels:
        group.members[0] = _delayed_agent(window, dice)
        size = 1
        if group.members[0] != NOBODY:
            size = _gather(team, window, group.members[: 1 + below(dice, _LARGEST_GROUP)], dice)
            allowance = _take_out(team, window, group, size) + _ROUNDING
            planned = _plan_in_turn(team, window, search, group.members[:size], allowance)
            if planned < size:
                _put_back(team, window, group, size, planned)
        query.work += _LABELS_FOR_A_MEMBER * size
