"""The neighbourhoods of the path LNS. Each rule starts from one agent, which is first in the group."""

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import next_uniform
from planners.classical.instance import NOBODY, MoveTables, cost_at
from planners.classical.move_tables import NOWHERE
from planners.classical.safe_intervals import SafeIntervalTable, first_reservation_from, free_since

BLOCKING, NEARBY, RANDOM = range(3)
_WALKS = 6  # for each group


@subkernel
def random_below(rng_state: IntArray, count: int) -> int:
    return int(next_uniform(rng_state) * count)


@subkernel
def shuffle(agents: IntArray, rng_state: IntArray) -> None:
    for at in range(len(agents) - 1, 0, -1):
        other = random_below(rng_state, at + 1)
        agents[at], agents[other] = agents[other], agents[at]


@subkernel
def delayed_agent(tables: MoveTables, table: SafeIntervalTable, rng_state: IntArray) -> int:
    """Return the most delayed of a few random agents."""
    chosen = 0
    most = -np.inf
    for _ in range(3):
        agent = random_below(rng_state, len(table.agents))
        own = table.agents[agent]
        delay = own.cost - own.ready - cost_at(tables, agent, own.start, own.heading)
        if delay > most:
            chosen = agent
            most = delay
    return chosen


@subkernel
def join(group: IntArray, size: int, agent: int) -> int:
    """Add an agent to the first `size` of a group, if it is new and there is room. Return the new size."""
    is_new = agent != NOBODY and size < len(group)
    for member in group[:size]:
        is_new &= member != agent
    if not is_new:
        return size
    group[size] = agent
    return size + 1


@subkernel
def _step_ahead(tables: MoveTables, agent: int, vertex: int, noise: float, rng_state: IntArray) -> int:
    """Return an action towards the agent's goal; with much noise, any action. 0 if there is none."""
    chosen = 0
    least = np.inf
    for action in range(1, tables.moves.shape[1]):
        move = tables.moves[vertex, action]
        if move.aim != NOWHERE:
            cost = tables.cost_to_go[agent, move.aim] + move.mean * (1 + noise * next_uniform(rng_state))
            if cost < least:
                chosen = action
                least = cost
    return chosen


@subkernel
def _add_blocking(
    tables: MoveTables, table: SafeIntervalTable, group: IntArray, size: int, rng_state: IntArray
) -> int:
    """Walk straight on from some point of a member's path, and add those who would hold it up."""
    agent = group[0] if next_uniform(rng_state) < 0.5 else group[random_below(rng_state, size)]
    own = table.agents[agent]
    goal = tables.goals[agent]
    vertex = own.start
    time = own.ready
    expected = own.ready
    if own.path_moves and next_uniform(rng_state) < 0.7:
        path_move = table.path_moves[agent, random_below(rng_state, own.path_moves)]
        vertex = path_move.origin
        time = path_move.begin
        expected = own.ready + table.path_moves[agent, 0].remaining - path_move.remaining
    for _ in range(table.path_moves.shape[1]):
        if vertex == goal or size == len(group):
            break
        action = _step_ahead(tables, agent, vertex, 0.5, rng_state)
        move = tables.moves[vertex, action]
        time += table.durations[vertex, action]
        interval = first_reservation_from(table, move.aim, time)
        if free_since(table, move.aim, interval) > expected and next_uniform(rng_state) < 0.5:
            size = join(group, size, table.reservations[interval - 1].agent)
        vertex = move.aim
        expected += move.mean
    return size


@subkernel
def _add_goal_visitors(tables: MoveTables, table: SafeIntervalTable, group: IntArray, size: int) -> int:
    """Add the last agents to pass the first member's goal, if it could be there before them."""
    agent = group[0]
    bucket = table.buckets[tables.goals[agent]]
    alone = tables.cost_to_go[agent, table.agents[agent].start]
    for at in range(bucket.last - 1, bucket.first - 1, -1):
        if table.reservations[at].end > alone and 2 * size <= len(group):
            size = join(group, size, table.reservations[at].agent)
    return size


@subkernel
def _add_nearby(
    tables: MoveTables, table: SafeIntervalTable, group: IntArray, size: int, rng_state: IntArray
) -> int:
    """Wander from some point of the first member's path, and add those who pass at about that time."""
    agent = group[0]
    own = table.agents[agent]
    vertex = own.start
    time = 0.0
    if own.path_moves:
        path_move = table.path_moves[agent, random_below(rng_state, own.path_moves)]
        vertex, time = path_move.origin, path_move.begin
    for _ in range(4 * len(group)):
        at = first_reservation_from(table, vertex, time) - random_below(rng_state, 2)
        size = join(group, size, table.reservations[max(at, table.buckets[vertex].first)].agent)
        vertex = tables.moves[vertex, _step_ahead(tables, agent, vertex, 100.0, rng_state)].aim
    return size


@subkernel
def fill_group(
    tables: MoveTables, table: SafeIntervalTable, rule: int, group: IntArray, rng_state: IntArray
) -> int:
    """Add to `group[0]` as far as the rule finds agents, in the order to plan them. Return their number."""
    size = 1
    if rule == BLOCKING and next_uniform(rng_state) < 0.5:
        size = _add_goal_visitors(tables, table, group, size)
    for _ in range(_WALKS):
        if size < len(group) and rule == BLOCKING:
            size = _add_blocking(tables, table, group, size, rng_state)
        elif size < len(group) and rule == NEARBY:
            size = _add_nearby(tables, table, group, size, rng_state)
    if rule == RANDOM:
        for _ in range(2 * len(group)):
            size = join(group, size, random_below(rng_state, len(table.agents)))
    leads = rule == BLOCKING and next_uniform(rng_state) < 0.7
    shuffle(group[1:size] if leads else group[:size], rng_state)
    kept = 0
    for agent in group[:size]:
        group[kept] = agent
        kept += not table.agents[agent].fixed
    return kept
