"""The rules of one timestep. Every env, and so every evaluation, runs this kernel."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.draws import LEVELS, TIES, uniform
from ndmapf_env.model.cost_cache import NO_ROW
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from ndmapf_env.sim.goals import GoalSource, next_goal

COLLISION_MODES = ("count", "terminate", "block")
COUNT, TERMINATE, BLOCK = range(3)
RUNNING, TERMINATED, TRUNCATED = range(3)
NOWHERE = -1

AGENT = np.dtype(
    [
        ("state", "i4"),  # the last vertex of the graph that it has reached
        ("vertex", "i4"),  # the place of that
        ("goal", "i4"),
        ("costs", "i4"),  # its row in the table of costs-to-go, or NO_ROW
        ("action", "i4"),  # the latest one begun
        ("outcome", "i4"),  # of that action; hidden from observations
        ("elapsed", "i4"),  # steps spent in transit; 0 when standing
        ("draws", "i4"),  # uncertain moves begun
        ("cost", "i4"),  # the time of its last arrival if it is at the goal, else the time
        ("edge", "i4"),  # held during this step
        ("spot", "i4"),  # the vertex held after this step
        ("reached", "i4"),  # with lifelong goals: how many
        ("set_off_from", "i4"),  # its state when it got the goal that it has
        ("covered", "f4"),  # the sum of the costs-to-go of the trips that it has completed
        ("forbidden", "u1"),  # a bit for each action that the mask refuses; the handshake sets the wait's too
        ("held", "?"),  # blocked in this step
        ("collided", "?"),  # in this step
        ("ever_collided", "?"),
        ("gone", "?"),  # it has vanished at its goal
    ],
    align=True,
)
EPISODE = np.dtype(
    [
        ("seed", "u8"),
        ("collisions", "i8"),
        ("time", "i4"),
        ("status", "i4"),
        ("agents", "i4"),
        ("max_cycles", "i4"),
        ("moves", "i8"),  # begun by all agents, without their waits
    ],
    align=True,
)


class State(NamedTuple):
    agents: Records  # (episode, agent) of AGENT
    episodes: Records  # (episode,) of EPISODE


class Rules(NamedTuple):
    on_collision: int
    max_cycles: int  # The kernel reads each episode's own, which can depend on its instance.
    stop_at_goals: bool
    collision_penalty: float
    charge_leaving: bool
    shaping: float
    lifelong: bool
    vanishes: bool
    ties_by_index: bool


class StepArguments(NamedTuple):
    rules: Rules
    plays: bool  # if not, the episodes are only observed
    actions: IntArray  # (episode, agent)
    rewards: FloatArray  # (episode, agent), to be filled


class WorldTables(NamedTuple):
    outcomes: Outcomes  # of the actual dynamics
    spread: FloatArray  # (outcome,), as in `ActualDynamics`; empty unless p is a range
    cost_to_go: FloatArray  # (row, vertex + 1); read only for shaping and lifelong goals
    costs_in_view: FloatArray  # (row, place + 1): the same without turns
    row_of: IntArray  # (vertex,): its row there as a goal, or NO_ROW
    claims: IntArray  # (place,): scratch, zero between uses
    goals: GoalSource


@subkernel
def _draw_with_own_rate(world: WorldTables, begin: int, end: int, left: float, level: float) -> int:
    """Return the outcome on which the draw `left` falls, for an agent at this level of the range of p."""
    for outcome in range(begin, end - 1):
        left -= world.outcomes.probability[outcome] + (level - 0.5) * world.spread[outcome]
        if left < 0:
            return outcome
    return end - 1


@subkernel
def _begin(world: WorldTables, agent: Records, action: int, seed: int, index: int) -> None:
    outcomes = world.outcomes
    begin, end = outcome_range(outcomes, agent.state, action)
    if begin == end or (agent.forbidden and agent.forbidden >> action & 1):
        action = WAIT
        begin, end = outcome_range(outcomes, agent.state, action)
    if end - begin > 1:
        left = uniform(seed, index, agent.draws)
        agent.draws += 1
        if len(world.spread):
            begin = _draw_with_own_rate(world, begin, end, left, uniform(seed, LEVELS, index))
        else:
            while begin < end - 1 and left >= outcomes.probability[begin]:
                left -= outcomes.probability[begin]
                begin += 1
    agent.action = action
    agent.outcome = begin


@subkernel
def _claim(outcomes: Outcomes, agent: Records) -> None:
    target = outcomes.place_of[unsigned(outcomes.target[agent.outcome])]
    stays = target == agent.vertex
    lands = agent.elapsed + 1 >= outcomes.duration[agent.outcome]
    agent.edge = NOWHERE if stays else outcomes.place[agent.outcome]
    agent.spot = target if stays or lands else NOWHERE
    agent.held = False


@subkernel
def _hold(agents: Records, index: int, owners: IntArray) -> None:
    """Keep an agent where it is, and then whoever was about to take its vertex, and so on."""
    while index >= 0:
        agent = agents[index]
        agent.held = True
        if agent.elapsed > 0:
            agent.spot = NOWHERE
            return
        agent.edge = NOWHERE
        agent.spot = agent.vertex
        evicted = owners[agent.vertex] - 1
        owners[agent.vertex] = index + 1
        index = evicted


@subkernel
def _rank(world: WorldTables, rules: Rules, agent: Records, episode: Records) -> float:
    """Return an agent's rank for a contested vertex.

    The draw is keyed by edge, so that agents' numbers play no part, and is the same with headings. Among
    equals, the lower number wins.
    """
    if agent.edge == NOWHERE:
        return 2.0
    if rules.ties_by_index:
        return 0.0
    edge = agent.edge - len(world.outcomes.place_of) + world.costs_in_view.shape[1] - 1
    return uniform(episode.seed, TIES, (np.int64(episode.time) << 32) + edge)


@subkernel
def _block(world: WorldTables, rules: Rules, agents: Records, episode: Records) -> None:
    claims = world.claims
    for agent in agents:
        if agent.edge != NOWHERE:
            claims[agent.edge] += 1
    for agent in agents:
        agent.held = agent.edge != NOWHERE and agent.elapsed == 0 and claims[agent.edge] > 1
    for index, agent in enumerate(agents):
        if agent.edge != NOWHERE:
            claims[agent.edge] = 0
        if agent.spot != NOWHERE and not agent.held:
            rival = claims[agent.spot] - 1
            if rival >= 0 and _rank(world, rules, agents[rival], episode) >= _rank(
                world, rules, agent, episode
            ):
                agent.held = True
            else:
                claims[agent.spot] = index + 1
                if rival >= 0:
                    agents[rival].held = True
    for index, agent in enumerate(agents):
        if agent.held and agent.spot != agent.vertex:
            _hold(agents, index, claims)
    for agent in agents:
        if agent.spot != NOWHERE:
            claims[agent.spot] = 0


@subkernel
def _collide(agents: Records, claims: IntArray) -> int:
    """Mark the agents that share a place, and count the pairs on each place."""
    pairs = 0
    for agent in agents:
        for place in (agent.edge, agent.spot):
            if place != NOWHERE:
                pairs += claims[place]
                claims[place] += 1
    for agent in agents:
        agent.collided = False
        for place in (agent.edge, agent.spot):
            agent.collided |= place != NOWHERE and claims[place] > 1
        agent.ever_collided |= agent.collided
    for agent in agents:
        for place in (agent.edge, agent.spot):
            if place != NOWHERE:
                claims[place] = 0
    return pairs


@subkernel
def _is_at_goal(agent: Records) -> bool:
    return agent.vertex == agent.goal and agent.elapsed == 0


@subkernel
def _move(world: WorldTables, rules: Rules, agent: Records, time: int) -> float:
    """Carry out an agent's step, and return its reward."""
    state, origin, paid = agent.state, agent.vertex, agent.cost
    if agent.elapsed > 0 or not agent.held:
        agent.elapsed += 1
        if not agent.held and agent.elapsed >= world.outcomes.duration[agent.outcome]:
            agent.state = world.outcomes.target[agent.outcome]
            agent.vertex = agent.spot
            agent.elapsed = 0
    # A move off the goal is charged when it lands: until then it may yet turn out to stay.
    if origin != agent.goal or agent.vertex != agent.goal:
        agent.cost = time
    if rules.lifelong:
        reward = 1.0 if _is_at_goal(agent) else 0.0
    else:
        reward = float(paid - agent.cost if rules.charge_leaving else max(paid - agent.cost, -1))
    if rules.shaping:
        costs = world.cost_to_go[agent.costs]
        reward += rules.shaping * (costs[state] - costs[agent.state])
    return reward - rules.collision_penalty if agent.collided else reward


@subkernel
def _charge_the_rest(rules: Rules, agents: Records, episode: Records, rewards: FloatArray) -> None:
    """Charge every agent as if it arrived at the step limit. Otherwise an early collision would pay."""
    for index, agent in enumerate(agents):
        if not agent.gone or agent.spot != NOWHERE:
            rewards[index] -= episode.max_cycles - (agent.cost if rules.charge_leaving else episode.time)


@subkernel
def _assign_next_goal(world: WorldTables, agent: Records, seed: int, index: int) -> None:
    agent.covered += world.cost_to_go[agent.costs, agent.set_off_from]
    agent.reached += 1
    agent.set_off_from = agent.state
    agent.goal = next_goal(world.goals, seed, index, agent.reached, agent.goal)
    agent.costs = world.row_of[agent.goal]


@subkernel
def advance(world: WorldTables, state: State, row: int, step: StepArguments) -> bool:
    """Play one timestep of an episode. Return whether all goals have their costs-to-go."""
    rules = step.rules
    episode = state.episodes[row]
    agents = state.agents[row, : episode.agents]
    moves = 0
    for index, agent in enumerate(agents):
        if agent.gone:
            agent.action = WAIT
            agent.edge = agent.spot = NOWHERE
            continue
        if agent.elapsed == 0:
            _begin(world, agent, step.actions[row, index], episode.seed, index)
            moves += 0 if agent.action == WAIT else 1
        _claim(world.outcomes, agent)
    episode.moves += moves
    if rules.on_collision == BLOCK:
        _block(world, rules, agents, episode)
    pairs = _collide(agents, world.claims)
    episode.collisions += pairs
    episode.time += 1
    all_at_goals = True
    complete = True
    for index, agent in enumerate(agents):
        if agent.gone:
            continue
        step.rewards[row, index] = _move(world, rules, agent, episode.time)
        agent.gone = rules.vanishes and _is_at_goal(agent)
        all_at_goals &= _is_at_goal(agent)
        if rules.lifelong and _is_at_goal(agent):
            _assign_next_goal(world, agent, episode.seed, index)
            complete &= agent.costs != NO_ROW
    is_done = all_at_goals and (rules.stop_at_goals or rules.vanishes) and not rules.lifelong
    has_crashed = pairs > 0 and rules.on_collision == TERMINATE
    if has_crashed and not rules.lifelong:  # With lifelong goals they forgo all later rewards.
        _charge_the_rest(rules, agents, episode, step.rewards[row])
    if is_done or has_crashed:
        episode.status = TERMINATED
    elif episode.time >= episode.max_cycles:
        episode.status = TRUNCATED
    return complete
