"""The reactive baseline: one step of PIBT at a time."""

from typing import NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.draws import new_dice
from ndmapf_env.model.graph import WAIT
from planners.budget import Budget
from planners.classical.pibt import (
    RESTLESS_STEPS,
    UNDECIDED,
    Step,
    claim,
    decide,
    offer,
    rank_by_cost,
    release,
    reorder,
    stand,
)
from planners.classical.swap import swap_partner
from planners.classical.team import NOBODY, Problem, Team
from planners.team.base import OnlineAgent
from planners.team.clump_watch import ClumpWatch, let_the_held_go, rule_out_a_clump
from planners.team.lifelong.goal_order import GoalOrder
from planners.team.lifelong.known_graph import KnownGraph


class _Memory(NamedTuple):
    order: IntArray  # the agents by priority
    new_order: IntArray  # room to sort them
    begun: IntArray  # (agent,): the latest action that it began
    swaps_by_cost: bool  # whether an agent that has to let another pass ignores its scores
    watch: ClumpWatch


@subkernel
def _place(team: Team, step: Step, memory: _Memory, vertices: IntArray, in_transit: BoolArray) -> None:
    """An agent in transit keeps its claims until it lands."""
    for agent in range(len(vertices)):
        if in_transit[agent]:
            step.agents[agent].vertex = vertices[agent]
            step.agents[agent].action = UNDECIDED
            claim(team, step, agent, memory.begun[agent])
    for agent in range(len(vertices)):
        if not in_transit[agent]:
            stand(step, agent, vertices[agent])


@subkernel
def _has_to_let_pass(team: Team, step: Step, agent: int) -> bool:
    """Whether the swap rule applies to the agent's first choice."""
    own = step.agents[agent]
    if own.keeps_order or own.count <= 1:
        return False
    wanted = team.moves[own.vertex, step.choices[agent, 0].action].aim
    return swap_partner(team, step.standing, own.vertex, wanted, step.standing[wanted] != NOBODY) != NOBODY


@subkernel
def _rank_by_scores(step: Step, agent: int, scores: FloatArray) -> None:
    """Actions with equal scores stay in the order that they have."""
    own = step.agents[agent]
    count = own.count
    own.count = 0
    for rank in range(count):
        action = step.choices[agent, rank].action
        better = 0
        for score in scores:
            if score > scores[action]:
                better += 1
        offer(step, agent, action, better)


@kernel
def _react(
    team: Team,
    step: Step,
    memory: _Memory,
    vertices: IntArray,
    in_transit: BoolArray,
    scores: FloatArray,
    actions: IntArray,
) -> None:
    _place(team, step, memory, vertices, in_transit)
    for agent in range(len(scores)):
        if not in_transit[agent]:
            rank_by_cost(team, step, agent)
            # A swap begins with the last choice, which leads backwards only in the order of costs.
            if not (memory.swaps_by_cost and _has_to_let_pass(team, step, agent)):
                _rank_by_scores(step, agent, scores[agent])
    reorder(team.goals, vertices, memory.order, memory.new_order)
    for rank, agent in enumerate(memory.new_order):
        memory.order[rank] = agent
    is_settled = False
    while not is_settled:
        for agent in memory.order:
            if not in_transit[agent] and step.agents[agent].action == UNDECIDED:
                decide(team, step, agent)
        if memory.watch.is_on:
            let_the_held_go(team, step, memory.order, in_transit)
        is_settled = not rule_out_a_clump(team, step, memory.watch, memory.order, in_transit)
    for agent in range(len(vertices)):
        if not in_transit[agent]:
            # Only an agent that has collided, by the actions of someone else, can be left undecided.
            action = step.agents[agent].action
            actions[agent] = memory.begun[agent] = WAIT if action == UNDECIDED else action
            if len(scores) and action != step.choices[agent, 0].action:
                step.agents[agent].keeps_order = False
        release(team, step, agent)
        step.standing[vertices[agent]] = NOBODY


_pinned_react = Pinned(_react)
_NO_SCORES = np.zeros((0, 0))


def farthest_first(problem: Problem) -> IntArray:
    return np.argsort(-problem.alone, kind="stable")


class Reaction:
    """A controller. `order` has the agents by their priority at the start.

    `begun` holds each agent's latest action, which says what it may hold in transit.
    """

    def __init__(
        self, team: Team, order: IntArray, seed: int, watch: ClumpWatch, swaps_by_cost: bool = True
    ) -> None:
        self._team = team
        self._step = Step.empty(team, new_dice(seed))
        self.begun = np.zeros(len(order), np.int64)
        self._memory = _Memory(order.copy(), order.copy(), self.begun, swaps_by_cost, watch)

    def step(self, vertices: IntArray, in_transit: BoolArray, scores: FloatArray = _NO_SCORES) -> IntArray:
        """`scores` is (agent, action). If they are given, they take the place of the costs."""
        actions = np.zeros(len(vertices), np.int64)
        scores = np.ascontiguousarray(scores, float)
        _pinned_react(self._team, self._step, self._memory, vertices, in_transit, scores, actions)
        return actions


class LifelongReaction(Reaction):
    """Nobody stays on a goal, so a push can only fail in a dead end. Only there does the swap rule apply."""

    def __init__(self, known: KnownGraph, seed: int, watch: ClumpWatch) -> None:
        self._goals = GoalOrder(known)
        self._dead_ends = known.dead_ends
        super().__init__(self._goals.team, self._goals.order, seed, watch)

    def head_for(self, goals: IntArray) -> None:
        self._goals.head_for(goals)

    def step(self, vertices: IntArray, in_transit: BoolArray, scores: FloatArray = _NO_SCORES) -> IntArray:
        agents = self._step.agents
        agents["restless"][self._goals.demote_stalled(vertices)] = RESTLESS_STEPS
        agents["keeps_order"] = ~self._dead_ends[vertices]
        self._memory.order[:] = self._goals.order
        return super().step(vertices, in_transit, scores)


class PIBT(OnlineAgent):
    """A reactive baseline: at each step it reads all agents' states and chooses their next moves.

    An agent claims every vertex on which its move could end, until it lands, so nothing ever collides. It
    pushes whoever stands there. There is no promise that all agents get home. With lifelong goals its
    costs favour one-way lanes.

    Args:
        seed: Of its random choices.
    """

    _lane_toll = 8.0

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)

    def _prepare(self, instance: Instance) -> None:
        self._problem = Problem(instance, Budget.unlimited())

    def _controller(self, seed: int) -> Reaction:
        return Reaction(
            self._problem.team, farthest_first(self._problem), seed, ClumpWatch.off(self._problem.graph)
        )

    def _lifelong_controller(self, known: KnownGraph, seed: int) -> LifelongReaction:
        return LifelongReaction(known, seed, ClumpWatch.off(known.graph))
