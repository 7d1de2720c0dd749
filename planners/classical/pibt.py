"""One step of priority inheritance with backtracking (Okumura et al., 2019), for moves that can go astray.

An agent takes its best action whose landings nobody has claimed, and pushes whoever stands on them. If one
of those cannot leave, it takes the action back and tries the next. So no outcome leads to a collision.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import roll
from ndmapf_env.model.graph import WAIT
from planners.classical.roadmap import NOWHERE
from planners.classical.swap import swap_partner
from planners.classical.team import NOBODY, Team, cost_after

UNDECIDED = _UNRANKED = -1

# Together these stay under the 1 that a wait costs, so they only settle near ties.
_COURTESY = 0.15  # for each of up to three agents that a move pushes, or stays in the way of
_NOISE = 0.5  # If it could not outweigh courtesy, agents could push each other off their goals for ever.

# A move that can go astray needs room, so a push often fails where stepping apart first would do. Then both
# agents wander for a few steps.
RESTLESS_STEPS = 2
_RESTLESS_NOISE = 4.0

_AGENT = np.dtype(
    [
        ("vertex", "i4"),
        ("action", "i4"),
        ("count", "i4"),  # of its choices, or _UNRANKED
        ("tried", "i4"),
        ("pusher", "i4"),
        ("partner", "i4"),  # whom it pulls along, in a swap
        ("restless", "i4"),  # for this many more steps
        ("mark", "i4"),  # the length of the trail when its turn came
        ("keeps_order", "i4"),  # if not 0, the swap rule does not turn its choices round
    ]
)
_CHOICE = np.dtype([("cost", "f4"), ("action", "i4")])


class Step(NamedTuple):
    """The decisions of one timestep."""

    agents: Records  # (agent,) of _AGENT
    choices: Records  # (agent, rank) of _CHOICE, best first
    standing: IntArray  # (vertex,): who is there, not counting those in transit
    claimant: IntArray  # (vertex,): who may land there
    trail: IntArray  # those who have given way so far, so that it can be undone
    dice: IntArray

    @classmethod
    def empty(cls, team: Team, dice: IntArray) -> "Step":
        agents = len(team.goals)
        vertices, actions = team.moves.shape
        standing, claimant = (np.full(vertices, NOBODY, np.int32) for _ in range(2))
        choices = np.zeros((agents, actions), _CHOICE)
        return cls(np.zeros(agents, _AGENT), choices, standing, claimant, np.zeros(agents, np.int32), dice)


@subkernel
def stand(step: Step, agent: int, vertex: int) -> None:
    own = step.agents[agent]
    own.vertex = vertex
    own.action = UNDECIDED
    own.count = _UNRANKED
    step.standing[vertex] = agent


@subkernel
def offer(step: Step, agent: int, action: int, cost: float) -> None:
    """Put an action among an agent's choices."""
    rank = step.agents[agent].count
    step.agents[agent].count += 1
    while rank > 0 and step.choices[agent, rank - 1].cost > cost:
        step.choices[agent, rank] = step.choices[agent, rank - 1]
        rank -= 1
    step.choices[agent, rank].cost = cost
    step.choices[agent, rank].action = action


@subkernel
def _hindered(team: Team, step: Step, vertex: int, aim: int) -> int:
    """How many neighbours would get nearer to their goals by following from `vertex` to `aim`."""
    count = 0
    for action in range(1, team.moves.shape[1]):
        beside = team.moves[vertex, action].aim
        if beside != NOWHERE and beside != aim and step.standing[beside] != NOBODY:
            neighbour = step.standing[beside]
            if team.cost_to_go[neighbour, aim] < team.cost_to_go[neighbour, vertex]:
                count += 1
    return count


@subkernel
def rank_by_cost(team: Team, step: Step, agent: int) -> None:
    """Give an agent its choices in the order of their expected costs. All agents must be in place."""
    own = step.agents[agent]
    vertex = own.vertex
    noise = _RESTLESS_NOISE if own.restless else _NOISE
    own.count = 0
    own.restless = max(own.restless - 1, 0)
    for action in range(team.moves.shape[1]):
        move = team.moves[vertex, action]
        if move.aim != NOWHERE:
            cost = move.mean + cost_after(team, agent, move)
            if cost < np.inf:
                pushes = move.aim != vertex and step.standing[move.aim] != NOBODY
                disturbed = pushes + min(_hindered(team, step, vertex, move.aim), 2)
                offer(step, agent, action, cost + _COURTESY * disturbed + noise * roll(step.dice))


@subkernel
def claim(team: Team, step: Step, agent: int, action: int) -> bool:
    """Give the agent this action, unless that could collide with one that is decided."""
    vertex = step.agents[agent].vertex
    move = team.moves[vertex, action]
    for at in range(move.first, move.last):
        landing = team.landings[at].vertex
        head_on = step.standing[landing] != NOBODY and step.standing[landing] == step.claimant[vertex]
        if step.claimant[landing] != NOBODY or head_on:
            return False
    for at in range(move.first, move.last):
        step.claimant[team.landings[at].vertex] = agent
    step.agents[agent].action = action
    return True


@subkernel
def release(team: Team, step: Step, agent: int) -> None:
    own = step.agents[agent]
    if own.action != UNDECIDED:
        move = team.moves[own.vertex, own.action]
        for at in range(move.first, move.last):
            if step.claimant[team.landings[at].vertex] == agent:
                step.claimant[team.landings[at].vertex] = NOBODY
        own.action = UNDECIDED


@subkernel
def _in_the_way(team: Team, step: Step, agent: int) -> int:
    """An undecided agent that stands where this one may land."""
    move = team.moves[step.agents[agent].vertex, step.agents[agent].action]
    for at in range(move.first, move.last):
        other = step.standing[team.landings[at].vertex]
        if other != NOBODY and step.agents[other].action == UNDECIDED:
            return other
    return NOBODY


@subkernel
def _claim_next_choice(team: Team, step: Step, agent: int) -> bool:
    own = step.agents[agent]
    while own.tried < own.count:
        # In a swap it backs away from its goal, and so takes its choices from the worst.
        rank = own.tried if own.partner == NOBODY else own.count - 1 - own.tried
        own.tried += 1
        if claim(team, step, agent, step.choices[agent, rank].action):
            return True
    return False


@subkernel
def _pull(team: Team, step: Step, agent: int) -> bool:
    """Bring the agent's partner onto the vertex that it leaves, if nothing is in the way."""
    own = step.agents[agent]
    if own.partner == NOBODY or own.tried > 1 or step.agents[own.partner].action != UNDECIDED:
        return False
    for action in range(1, team.moves.shape[1]):
        move = team.moves[step.agents[own.partner].vertex, action]
        follows = move.aim == own.vertex and cost_after(team, own.partner, move) < np.inf
        if follows and claim(team, step, own.partner, action):
            if _in_the_way(team, step, own.partner) == NOBODY:
                return True
            release(team, step, own.partner)
    return False


@subkernel
def _can_stray(team: Team, vertex: int) -> bool:
    found = False
    for action in range(1, team.moves.shape[1]):
        found |= team.moves[vertex, action].last - team.moves[vertex, action].first > 1
    return found


@subkernel
def _take_turn(team: Team, step: Step, agent: int, pusher: int, mark: int) -> None:
    own = step.agents[agent]
    own.tried = 0
    own.pusher = pusher
    own.mark = mark
    own.partner = NOBODY
    if own.count == _UNRANKED:
        rank_by_cost(team, step, agent)
    if own.count > 1 and not own.keeps_order:
        wanted = team.moves[own.vertex, step.choices[agent, 0].action].aim
        ahead = step.standing[wanted]
        can_be_pulled = ahead != NOBODY and step.agents[ahead].action == UNDECIDED
        own.partner = swap_partner(team, step.standing, own.vertex, wanted, can_be_pulled)


@subkernel
def decide(team: Team, step: Step, first: int) -> bool:
    """Decide for an agent and for all whom it pushes. Those who have no choices yet rank them by cost.

    It fails only if the agent cannot leave a vertex that was claimed beforehand.
    """
    own = step.agents[first]
    is_content = own.vertex == team.goals[first] and own.count == _UNRANKED and not own.restless
    if is_content and claim(team, step, first, WAIT):
        return True
    agent = NOBODY
    newcomer = first
    trail = 0
    while agent != NOBODY or newcomer != NOBODY:
        if newcomer != NOBODY:
            _take_turn(team, step, newcomer, agent, trail)
            agent = newcomer
            newcomer = NOBODY
        own = step.agents[agent]
        if own.action != UNDECIDED or _claim_next_choice(team, step, agent):
            newcomer = _in_the_way(team, step, agent)
            if newcomer == NOBODY:
                step.trail[trail] = agent
                trail += 1
                if _pull(team, step, agent):
                    step.trail[trail] = own.partner
                    trail += 1
                agent = own.pusher
        elif own.pusher == NOBODY and step.claimant[own.vertex] != NOBODY:
            return False
        else:
            # It stays, so its pusher must think again, and those who gave way to that one need not.
            own.action = WAIT
            step.claimant[own.vertex] = agent
            agent = own.pusher
            if agent != NOBODY:
                if _can_stray(team, own.vertex) or _can_stray(team, step.agents[agent].vertex):
                    own.restless = step.agents[agent].restless = RESTLESS_STEPS
                release(team, step, agent)
                while trail > step.agents[agent].mark:
                    trail -= 1
                    release(team, step, step.trail[trail])
    return True


@subkernel
def reorder(goals: IntArray, vertices: IntArray, before: IntArray, after: IntArray) -> None:
    """PIBT's priorities: whoever is home goes to the back, so the longest away comes first."""
    count = 0
    for home in (False, True):
        for agent in before:
            if (vertices[agent] == goals[agent]) == home:
                after[count] = agent
                count += 1
