"""Which agents to plan again together. Each rule starts from one agent, which is first in the group."""

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import roll
from planners.classical.roadmap import NOWHERE
from planners.classical.team import NOBODY, Team
from planners.classical.timetable import Timetable, first_claim_from, free_since

IN_THE_WAY, NEARBY, AT_RANDOM = range(3)
_WALKS = 6  # for each group


@subkernel
def below(dice: IntArray, count: int) -> int:
    return int(roll(dice) * count)


@subkernel
def shuffle(agents: IntArray, dice: IntArray) -> None:
    for at in range(len(agents) - 1, 0, -1):
        other = below(dice, at + 1)
        agents[at], agents[other] = agents[other], agents[at]


@subkernel
def delayed_agent(team: Team, table: Timetable, dice: IntArray) -> int:
    """The most delayed of a few random agents."""
    chosen = 0
    most = -np.inf
    for _ in range(3):
        agent = below(dice, len(table.agents))
        delay = table.agents[agent].cost - team.cost_to_go[agent, table.agents[agent].start]
        if delay > most:
            chosen = agent
            most = delay
    return chosen


@subkernel
def join(group: IntArray, size: int, agent: int) -> int:
    """Add an agent to the first `size` of a group, if it is new and there is room. Returns the new size."""
    is_new = agent != NOBODY and size < len(group)
    for member in group[:size]:
        is_new &= member != agent
    if not is_new:
        return size
    group[size] = agent
    return size + 1


@subkernel
def _step_ahead(team: Team, agent: int, vertex: int, noise: float, dice: IntArray) -> int:
    """An action towards the agent's goal; with much noise, any action. 0 if there is none."""
    chosen = 0
    least = np.inf
    for action in range(1, team.moves.shape[1]):
        move = team.moves[vertex, action]
        if move.aim != NOWHERE:
            cost = team.cost_to_go[agent, move.aim] + move.mean * (1 + noise * roll(dice))
            if cost < least:
                chosen = action
                least = cost
    return chosen


@subkernel
def _in_the_way(team: Team, table: Timetable, group: IntArray, size: int, dice: IntArray) -> int:
    """Walk straight on from some point of a member's way, and add those who would hold it up."""
    agent = group[0] if roll(dice) < 0.5 else group[below(dice, size)]
    own = table.agents[agent]
    goal = team.goals[agent]
    vertex = own.start
    time = 0.0
    expected = 0.0
    if own.legs and roll(dice) < 0.7:
        leg = table.legs[agent, below(dice, own.legs)]
        vertex = leg.origin
        time = leg.begin
        expected = table.legs[agent, 0].remaining - leg.remaining
    for _ in range(table.legs.shape[1]):
        if vertex == goal or size == len(group):
            break
        action = _step_ahead(team, agent, vertex, 0.5, dice)
        move = team.moves[vertex, action]
        time += table.durations[vertex, action]
        interval = first_claim_from(table, move.aim, time)
        if free_since(table, move.aim, interval) > expected and roll(dice) < 0.5:
            size = join(group, size, table.claims[interval - 1].agent)
        vertex = move.aim
        expected += move.mean
    return size


@subkernel
def _over_the_goal(team: Team, table: Timetable, group: IntArray, size: int) -> int:
    """Add the last agents to pass the first member's goal, if it could be there before them."""
    agent = group[0]
    shelf = table.shelves[team.goals[agent]]
    alone = team.cost_to_go[agent, table.agents[agent].start]
    for at in range(shelf.last - 1, shelf.first - 1, -1):
        if table.claims[at].end > alone and 2 * size <= len(group):
            size = join(group, size, table.claims[at].agent)
    return size


@subkernel
def _nearby(team: Team, table: Timetable, group: IntArray, size: int, dice: IntArray) -> int:
    """Wander from some point of the first member's way, and add those who pass at about that time."""
    agent = group[0]
    own = table.agents[agent]
    vertex = own.start
    time = 0.0
    if own.legs:
        leg = table.legs[agent, below(dice, own.legs)]
        vertex, time = leg.origin, leg.begin
    for _ in range(4 * len(group)):
        at = first_claim_from(table, vertex, time) - below(dice, 2)
        size = join(group, size, table.claims[max(at, table.shelves[vertex].first)].agent)
        vertex = team.moves[vertex, _step_ahead(team, agent, vertex, 100.0, dice)].aim
    return size


@subkernel
def fill_group(team: Team, table: Timetable, rule: int, group: IntArray, dice: IntArray) -> int:
    """Add to `group[0]` as far as the rule finds agents, in the order to plan them. Returns their number."""
    size = 1
    if rule == IN_THE_WAY and roll(dice) < 0.5:
        size = _over_the_goal(team, table, group, size)
    for _ in range(_WALKS):
        if size < len(group) and rule == IN_THE_WAY:
            size = _in_the_way(team, table, group, size, dice)
        elif size < len(group) and rule == NEARBY:
            size = _nearby(team, table, group, size, dice)
    if rule == AT_RANDOM:
        for _ in range(2 * len(group)):
            size = join(group, size, below(dice, len(table.agents)))
    leads = rule == IN_THE_WAY and roll(dice) < 0.7
    shuffle(group[1:size] if leads else group[:size], dice)
    return size
