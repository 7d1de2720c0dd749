"""One step of PIBT, priority inheritance with backtracking (Okumura et al., 2019).

An agent takes its best action whose possible end vertices are not reserved, and pushes whoever stands on
them. If one of those agents cannot leave, it takes the action back and tries the next.

Unlike in the paper, a move may have several end vertices and may last several steps. It reserves all of them
until it lands, so no outcome leads to a collision. Where moves can fail, no agents rotate around a cycle.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import next_uniform
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from planners.classical.instance import NOBODY, MoveTables, cost_after, cost_at, may_land_on
from planners.classical.move_tables import NOWHERE
from planners.classical.swap import swap_partner

UNDECIDED = _UNRANKED = -1

# Together these stay under the 1 that a wait costs, so they only settle near ties.
_HINDRANCE_COST = 0.15  # for each of up to three agents that a move pushes, or stays in the way of
_NOISE = 0.5  # It must outweigh that, or agents could push each other off their goals for ever.

# A move that can turn the wrong way needs room, so a push often fails where stepping apart first would do.
# Then both agents wander for a few steps.
NOISY_STEPS = 2
_HIGH_NOISE = 4.0

_AGENT = np.dtype(
    [
        ("vertex", "i4"),
        ("heading", "i4"),  # It affects the costs alone.
        ("action", "i4"),
        ("count", "i4"),  # of its choices, or _UNRANKED
        ("tried", "i4"),
        ("pusher", "i4"),
        ("partner", "i4"),  # whom it pulls along, in a swap
        ("noisy_steps", "i4"),  # for this many more steps
        ("mark", "i4"),  # the length of the trail when its turn came
        ("keeps_order", "i4"),  # if not 0, the swap rule does not reverse its order of preference
    ]
)
_CHOICE = np.dtype([("cost", "f4"), ("action", "i4")])


class PIBTStep(NamedTuple):
    """The decisions of one timestep."""

    agents: Records  # (agent,) of _AGENT
    choices: Records  # (agent, rank) of _CHOICE, best first
    standing: IntArray  # (vertex,): who is there, not counting those in transit
    reserved_by: IntArray  # (vertex,): who may land there
    undo_log: IntArray  # those who have given way so far, so that it can be undone
    rng_state: IntArray

    @classmethod
    def empty(cls, tables: MoveTables, rng_state: IntArray) -> "PIBTStep":
        agents = len(tables.goals)
        vertices, actions = tables.moves.shape
        standing, reserved_by = (np.full(vertices, NOBODY, np.int32) for _ in range(2))
        choices = np.zeros((agents, actions), _CHOICE)
        return cls(
            np.zeros(agents, _AGENT), choices, standing, reserved_by, np.zeros(agents, np.int32), rng_state
        )


@subkernel
def stand(step: PIBTStep, agent: int, vertex: int) -> None:
    own = step.agents[agent]
    own.vertex = vertex
    own.action = UNDECIDED
    own.count = _UNRANKED
    step.standing[vertex] = agent


@subkernel
def offer(step: PIBTStep, agent: int, action: int, cost: float) -> None:
    """Put an action among an agent's choices."""
    rank = step.agents[agent].count
    step.agents[agent].count += 1
    while rank > 0 and step.choices[agent, rank - 1].cost > cost:
        step.choices[agent, rank] = step.choices[agent, rank - 1]
        rank -= 1
    step.choices[agent, rank].cost = cost
    step.choices[agent, rank].action = action


@subkernel
def _hindered(tables: MoveTables, step: PIBTStep, vertex: int, aim: int) -> int:
    """Return how many neighbours would get nearer to their goals by following from `vertex` to `aim`."""
    count = 0
    for action in range(1, tables.moves.shape[1]):
        beside = tables.moves[vertex, action].aim
        if beside != NOWHERE and beside != aim and step.standing[beside] != NOBODY:
            neighbour = step.standing[beside]
            if tables.cost_to_go[neighbour, aim] < tables.cost_to_go[neighbour, vertex]:
                count += 1
    return count


@subkernel
def rank_by_cost(tables: MoveTables, step: PIBTStep, agent: int) -> None:
    """Give an agent its choices in the order of their expected costs. All agents must be in place."""
    own = step.agents[agent]
    vertex = own.vertex
    noise = _HIGH_NOISE if own.noisy_steps else _NOISE
    own.count = 0
    own.noisy_steps = max(own.noisy_steps - 1, 0)
    for action in range(tables.moves.shape[1]):
        move = tables.moves[vertex, action]
        if move.aim != NOWHERE:
            cost = move.mean + cost_after(tables, agent, move)
            if own.heading and cost < np.inf:
                facing = cost_at(tables, agent, move.aim, action or own.heading)
                cost += turns(own.heading, action) + facing - tables.cost_to_go[agent, move.aim]
            if cost < np.inf:
                pushes = move.aim != vertex and step.standing[move.aim] != NOBODY
                disturbed = pushes + min(_hindered(tables, step, vertex, move.aim), 2)
                offer(
                    step,
                    agent,
                    action,
                    cost + _HINDRANCE_COST * disturbed + noise * next_uniform(step.rng_state),
                )


@subkernel
def _closes_a_cycle(tables: MoveTables, step: PIBTStep, vertex: int, move: Records) -> bool:
    """Return whether the move completes a rotation in which some move can fail.

    The agent behind such a move must wait until it has landed, so the rotation could never begin.
    """
    can_fail = move.may_stay
    for _ in range(len(step.agents)):
        behind = step.reserved_by[vertex]
        if behind == NOBODY or step.standing[step.agents[behind].vertex] != behind:
            return False
        vertex = step.agents[behind].vertex
        can_fail |= tables.moves[vertex, step.agents[behind].action].may_stay
        if may_land_on(tables, move, vertex):
            return can_fail
    return False


@subkernel
def reserve(tables: MoveTables, step: PIBTStep, agent: int, action: int) -> bool:
    """Give the agent this action, unless that could collide with one that is decided."""
    vertex = step.agents[agent].vertex
    move = tables.moves[vertex, action]
    pusher = step.reserved_by[vertex]
    for at in range(move.first, move.last):
        landing = tables.landings[at].vertex
        head_on = pusher != NOBODY and step.agents[pusher].vertex == landing
        if step.reserved_by[landing] != NOBODY or head_on:
            return False
    if tables.has_retries and action != WAIT and _closes_a_cycle(tables, step, vertex, move):
        return False
    for at in range(move.first, move.last):
        step.reserved_by[tables.landings[at].vertex] = agent
    step.agents[agent].action = action
    return True


@subkernel
def release(tables: MoveTables, step: PIBTStep, agent: int) -> None:
    own = step.agents[agent]
    if own.action != UNDECIDED:
        move = tables.moves[own.vertex, own.action]
        for at in range(move.first, move.last):
            if step.reserved_by[tables.landings[at].vertex] == agent:
                step.reserved_by[tables.landings[at].vertex] = NOBODY
        own.action = UNDECIDED


@subkernel
def _blocker(tables: MoveTables, step: PIBTStep, agent: int) -> int:
    """Return an undecided agent that stands where this one may land."""
    move = tables.moves[step.agents[agent].vertex, step.agents[agent].action]
    for at in range(move.first, move.last):
        other = step.standing[tables.landings[at].vertex]
        if other != NOBODY and step.agents[other].action == UNDECIDED:
            return other
    return NOBODY


@subkernel
def _reserve_next_choice(tables: MoveTables, step: PIBTStep, agent: int) -> bool:
    own = step.agents[agent]
    while own.tried < own.count:
        # In a swap it backs away from its goal, and so takes its choices from the worst.
        rank = own.tried if own.partner == NOBODY else own.count - 1 - own.tried
        own.tried += 1
        if reserve(tables, step, agent, step.choices[agent, rank].action):
            return True
    return False


@subkernel
def _pull(tables: MoveTables, step: PIBTStep, agent: int) -> bool:
    """Bring the agent's partner onto the vertex that it leaves, if nothing is in the way."""
    own = step.agents[agent]
    if own.partner == NOBODY or own.tried > 1 or step.agents[own.partner].action != UNDECIDED:
        return False
    for action in range(1, tables.moves.shape[1]):
        move = tables.moves[step.agents[own.partner].vertex, action]
        follows = move.aim == own.vertex and cost_after(tables, own.partner, move) < np.inf
        if follows and reserve(tables, step, own.partner, action):
            if _blocker(tables, step, own.partner) == NOBODY:
                return True
            release(tables, step, own.partner)
    return False


@subkernel
def _can_turn_wrong(tables: MoveTables, vertex: int) -> bool:
    found = False
    for action in range(1, tables.moves.shape[1]):
        found |= tables.moves[vertex, action].last - tables.moves[vertex, action].first > 1
    return found


@subkernel
def _take_turn(tables: MoveTables, step: PIBTStep, agent: int, pusher: int, mark: int) -> None:
    own = step.agents[agent]
    own.tried = 0
    own.pusher = pusher
    own.mark = mark
    own.partner = NOBODY
    if own.count == _UNRANKED:
        rank_by_cost(tables, step, agent)
    if own.count > 1 and not own.keeps_order:
        wanted = tables.moves[own.vertex, step.choices[agent, 0].action].aim
        ahead = step.standing[wanted]
        can_be_pulled = ahead != NOBODY and step.agents[ahead].action == UNDECIDED
        own.partner = swap_partner(tables, step.standing, own.vertex, wanted, can_be_pulled)


@subkernel
def decide(tables: MoveTables, step: PIBTStep, first: int) -> bool:
    """Decide for an agent and for all whom it pushes. Those who have no choices yet rank them by cost.

    It fails only if the agent cannot leave a vertex that was reserved beforehand.
    """
    own = step.agents[first]
    is_content = own.vertex == tables.goals[first] and own.count == _UNRANKED and not own.noisy_steps
    if is_content and reserve(tables, step, first, WAIT):
        return True
    agent = NOBODY
    newcomer = first
    undo_log = 0
    while agent != NOBODY or newcomer != NOBODY:
        if newcomer != NOBODY:
            _take_turn(tables, step, newcomer, agent, undo_log)
            agent = newcomer
            newcomer = NOBODY
        own = step.agents[agent]
        if own.action != UNDECIDED or _reserve_next_choice(tables, step, agent):
            newcomer = _blocker(tables, step, agent)
            if newcomer == NOBODY:
                step.undo_log[undo_log] = agent
                undo_log += 1
                if _pull(tables, step, agent):
                    step.undo_log[undo_log] = own.partner
                    undo_log += 1
                agent = own.pusher
        elif own.pusher == NOBODY and step.reserved_by[own.vertex] != NOBODY:
            return False
        else:
            # It stays, so its pusher backtracks, and the moves of those who gave way to it are undone.
            own.action = WAIT
            step.reserved_by[own.vertex] = agent
            agent = own.pusher
            if agent != NOBODY:
                if _can_turn_wrong(tables, own.vertex) or _can_turn_wrong(tables, step.agents[agent].vertex):
                    own.noisy_steps = step.agents[agent].noisy_steps = NOISY_STEPS
                release(tables, step, agent)
                while undo_log > step.agents[agent].mark:
                    undo_log -= 1
                    release(tables, step, step.undo_log[undo_log])
    return True


@subkernel
def reorder(goals: IntArray, vertices: IntArray, before: IntArray, after: IntArray) -> None:
    """Update PIBT's priorities.

    An agent at its goal goes to the back, so the one that has been away longest comes first.
    """
    count = 0
    for at_goal in (False, True):
        for agent in before:
            if (vertices[agent] == goals[agent]) == at_goal:
                after[count] = agent
                count += 1
