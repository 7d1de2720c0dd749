"""The reactive baseline, which runs one step of PIBT (Okumura et al., 2019) at a time.

The step itself is in classical/pibt.py.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.draws import new_rng_state
from ndmapf_env.model.graph import WAIT
from planners.budget import Budget
from planners.classical.instance import NOBODY, ClassicalInstance, MoveTables, is_gone
from planners.classical.pibt import (
    NOISY_STEPS,
    UNDECIDED,
    PIBTStep,
    decide,
    offer,
    rank_by_cost,
    release,
    reorder,
    reserve,
    stand,
)
from planners.classical.swap import swap_partner
from planners.team.base import OnlineAgent
from planners.team.deadlock_avoidance import DeadlockCheck, retry_waiting_agents, rule_out_a_deadlock
from planners.team.lifelong.priorities import GoalPriorities
from planners.team.lifelong.tables import LifelongTables
from planners.team.move_requests import MoveRequests


class _ControllerState(NamedTuple):
    order: IntArray  # the agents by priority
    new_order: IntArray  # room to sort them
    begun: IntArray  # (agent,): the latest action that it began
    swaps_by_cost: bool  # whether an agent that has to let another pass ignores its scores
    deadlock_check: DeadlockCheck


@subkernel
def _place(
    tables: MoveTables, step: PIBTStep, memory: _ControllerState, vertices: IntArray, in_transit: BoolArray
) -> None:
    """Put the agents into the step. An agent in transit keeps its reservations until it lands."""
    for agent in range(len(vertices)):
        if in_transit[agent]:
            step.agents[agent].vertex = vertices[agent]
            step.agents[agent].action = UNDECIDED
            if not is_gone(tables, agent, vertices[agent]):
                reserve(tables, step, agent, memory.begun[agent])
    for agent in range(len(vertices)):
        if not in_transit[agent]:
            stand(step, agent, vertices[agent])


@subkernel
def _has_to_let_pass(tables: MoveTables, step: PIBTStep, agent: int) -> bool:
    """Return whether the swap rule applies to the agent's first choice."""
    own = step.agents[agent]
    if own.keeps_order or own.count <= 1:
        return False
    wanted = tables.moves[own.vertex, step.choices[agent, 0].action].aim
    return swap_partner(tables, step.standing, own.vertex, wanted, step.standing[wanted] != NOBODY) != NOBODY


@subkernel
def _rank_by_scores(step: PIBTStep, agent: int, scores: FloatArray) -> None:
    """Sort an agent's choices by score. Actions with equal scores keep their order."""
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
def _pibt_step(
    tables: MoveTables,
    step: PIBTStep,
    memory: _ControllerState,
    vertices: IntArray,
    in_transit: BoolArray,
    scores: FloatArray,
    actions: IntArray,
) -> None:
    _place(tables, step, memory, vertices, in_transit)
    for agent in range(len(scores)):
        if not in_transit[agent]:
            rank_by_cost(tables, step, agent)
            # A swap begins with the last choice, which leads backwards only in the order of costs.
            if not (memory.swaps_by_cost and _has_to_let_pass(tables, step, agent)):
                _rank_by_scores(step, agent, scores[agent])
    reorder(tables.goals, vertices, memory.order, memory.new_order)
    for rank, agent in enumerate(memory.new_order):
        memory.order[rank] = agent
    for agent in memory.order:  # After moves that someone else chose, some may have to make way at once.
        pusher = step.reserved_by[vertices[agent]]
        is_in_the_way = not in_transit[agent] and pusher != NOBODY and in_transit[pusher]
        if is_in_the_way and step.agents[agent].action == UNDECIDED:
            decide(tables, step, agent)
    is_settled = False
    while not is_settled:
        for agent in memory.order:
            if not in_transit[agent] and step.agents[agent].action == UNDECIDED:
                decide(tables, step, agent)
        if memory.deadlock_check.is_on:
            retry_waiting_agents(tables, step, memory.order, in_transit)
        is_settled = not rule_out_a_deadlock(tables, step, memory.deadlock_check, memory.order, in_transit)
    for agent in range(len(vertices)):
        if not in_transit[agent]:
            # Only an agent that has collided, by the actions of someone else, can be left undecided.
            action = step.agents[agent].action
            actions[agent] = memory.begun[agent] = WAIT if action == UNDECIDED else action
            if len(scores) and action != step.choices[agent, 0].action:
                step.agents[agent].keeps_order = False
        release(tables, step, agent)
        step.standing[vertices[agent]] = NOBODY


_pinned_pibt_step = Pinned(_pibt_step)
_NO_SCORES = np.zeros((0, 0))


def farthest_first(problem: ClassicalInstance) -> IntArray:
    return np.argsort(-problem.alone, kind="stable")


class PIBTController:
    """Plays one episode with PIBT. `order` has the agents by their initial priority.

    `begun` holds each agent's latest action, which says what it may hold in transit.
    """

    def __init__(
        self,
        tables: MoveTables,
        order: IntArray,
        seed: int,
        deadlock_check: DeadlockCheck,
        swaps_by_cost: bool = True,
    ) -> None:
        self._tables = tables.without_failures()
        self.headings = np.zeros(len(order), np.int64)
        self._requests = MoveRequests(self._tables, self.headings)
        self._step = PIBTStep.empty(tables, new_rng_state(seed))
        self.begun = np.zeros(len(order), np.int64)
        self._memory = _ControllerState(order.copy(), order.copy(), self.begun, swaps_by_cost, deadlock_check)

    def step(self, vertices: IntArray, in_transit: BoolArray, scores: FloatArray = _NO_SCORES) -> IntArray:
        """Return the actions. If `scores`, (agent, action), are given, they replace the costs."""
        actions = np.zeros(len(vertices), np.int64)
        scores = np.ascontiguousarray(scores, float)
        busy = self._requests.busy(vertices, in_transit)
        if self._tables.vanishes:
            busy = busy | self._tables.gone(vertices)
        _pinned_pibt_step(self._tables, self._step, self._memory, vertices, busy, scores, actions)
        return self._requests.granted(vertices, in_transit, actions)

    def face(self, headings: IntArray) -> None:
        self._step.agents["heading"] = self.headings[:] = headings

    def finish_pushes(self, vertices: IntArray, in_transit: BoolArray) -> IntArray | None:
        """Return actions that go on with the moves of the last step, or None once those are done."""
        if self._requests.are_open:
            self._requests.busy(vertices, in_transit)
        if self._requests.are_open:
            return self._requests.granted(vertices, in_transit, np.zeros(len(vertices), np.int64))
        self._requests.clear()
        return None

    def take_over(self, begun: IntArray) -> None:
        self.begun[:] = begun
        self._requests.clear()


class LifelongPIBTController(PIBTController):
    """Plays one lifelong episode with PIBT.

    Nobody stays on a goal, so a push can only fail in a dead end, and the swap rule applies only there.
    """

    def __init__(self, known: LifelongTables, seed: int, deadlock_check: DeadlockCheck) -> None:
        self._goals = GoalPriorities(known)
        self._dead_ends = known.dead_ends
        super().__init__(self._goals.tables, self._goals.order, seed, deadlock_check)

    def head_for(self, goals: IntArray) -> None:
        self._goals.head_for(goals)

    def step(self, vertices: IntArray, in_transit: BoolArray, scores: FloatArray = _NO_SCORES) -> IntArray:
        agents = self._step.agents
        agents["noisy_steps"][self._goals.demote_stalled(vertices)] = NOISY_STEPS
        agents["keeps_order"] = ~self._dead_ends[vertices]
        self._memory.order[:] = self._goals.order
        return super().step(vertices, in_transit, scores)


class PIBT(OnlineAgent):
    """This reactive baseline reads all agents' states at each step, and chooses their next moves by PIBT.

    An agent reserves every vertex on which its move could end until it lands, so nothing ever collides. It
    pushes whoever stands there, and if moves can fail it then waits until that agent has left. It does not
    guarantee that all agents reach their goals. With lifelong goals, its costs favour one-way highways.

    Args:
        seed: The seed of its random choices.
    """

    _highway_strength = 8.0

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)

    def _prepare(self, instance: Instance) -> None:
        self._problem = ClassicalInstance(instance, Budget.unlimited())

    def _controller(self, seed: int) -> PIBTController:
        return PIBTController(
            self._problem.tables, farthest_first(self._problem), seed, DeadlockCheck.off(self._problem.graph)
        )

    def _lifelong_controller(self, known: LifelongTables, seed: int) -> LifelongPIBTController:
        return LifelongPIBTController(known, seed, DeadlockCheck.off(known.graph))
