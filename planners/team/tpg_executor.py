"""Executing a plan by its temporal plan graph (Hönig et al., 2016), whatever the delays.

It never collides, and always makes progress.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from planners.classical.instance import MoveTables
from planners.classical.move_tables import NOWHERE
from planners.classical.plan import Plan, TemporalPlanGraph
from planners.classical.safe_intervals import Starts


class TPGPlan(NamedTuple):
    """A plan with its TPG. It is the same for all episodes."""

    plan: Plan
    order: TemporalPlanGraph
    owner: IntArray  # (move,): its agent
    starts: IntArray  # (agent,)

    @classmethod
    def of(cls, tables: MoveTables, plan: Plan, starts: IntArray) -> "TPGPlan":
        return cls(plan, TemporalPlanGraph.of(tables, plan), plan.agent, starts.astype(np.int32))


class _ExecutionState(NamedTuple):
    next_move: IntArray  # (agent,)
    due: IntArray  # (agent,): where the plan has it stand, or land
    begun: IntArray  # (agent,): its latest action
    goes: BoolArray  # (agent,): whether it begins its next move in this step
    taken: BoolArray  # (vertex,): whether an agent in transit may land there; false between uses


class _Positions(NamedTuple):
    vertices: IntArray
    in_transit: BoolArray
    landings: IntArray  # where each move in transit is known to end, or NOWHERE
    headings: IntArray


@kernel
def _all_on_path(tables: MoveTables, tpg_plan: TPGPlan, progress: _ExecutionState, now: _Positions) -> bool:
    """Return whether all agents are on their paths.

    A move that ended where it began keeps its reservations, so it is simply due again.
    """
    on_path = True
    for agent in range(len(now.vertices)):
        vertex = now.vertices[agent]
        move = progress.next_move[agent] - 1
        if not now.in_transit[agent] and vertex != progress.due[agent]:
            fell_back = move >= tpg_plan.plan.first[agent] and vertex == tpg_plan.plan.origin[move]
            if fell_back and tables.moves[vertex, tpg_plan.plan.action[move]].may_stay:
                progress.next_move[agent] = move
                progress.due[agent] = vertex
            else:
                on_path = False
    return on_path


@subkernel
def _mark_landings(tables: MoveTables, progress: _ExecutionState, now: _Positions, taken: bool) -> None:
    """Mark where the agents in transit may land.

    A plan that was made during those moves knows only their targets.
    """
    for agent in range(len(now.vertices)):
        if now.landings[agent] != NOWHERE:
            progress.taken[now.landings[agent]] = taken
        elif now.in_transit[agent]:
            move = tables.moves[now.vertices[agent], progress.begun[agent]]
            for at in range(move.first, move.last):
                progress.taken[tables.landings[at].vertex] = taken


@subkernel
def _may_go(
    tables: MoveTables, tpg_plan: TPGPlan, progress: _ExecutionState, now: _Positions, agent: int
) -> bool:
    """Return whether all that its next move awaits has happened, or happens in this step."""
    number = progress.next_move[agent]
    clear = True
    for at in range(tpg_plan.order.first[number], tpg_plan.order.first[number + 1]):
        event = tpg_plan.order.awaited[at]
        other = tpg_plan.owner[event // 2]
        events_past = 2 * progress.next_move[other] - now.in_transit[other] + progress.goes[other]
        clear &= event < events_past
    move = tables.moves[tpg_plan.plan.origin[number], tpg_plan.plan.action[number]]
    for at in range(move.first, move.last):
        clear &= not progress.taken[tables.landings[at].vertex]
    return clear


@kernel
def _follow(
    tables: MoveTables, tpg_plan: TPGPlan, progress: _ExecutionState, now: _Positions, actions: IntArray
) -> bool:
    """Choose the actions, unless some agent is off its path, or the plan has ended with some agent away."""
    if not _all_on_path(tables, tpg_plan, progress, now):
        return False
    agents = len(actions)
    is_over = True
    all_at_goals = True
    for agent in range(agents):
        has_a_move = progress.next_move[agent] < tpg_plan.plan.first[agent + 1]
        progress.goes[agent] = has_a_move and not now.in_transit[agent]
        if progress.goes[agent] and turns(
            now.headings[agent], tpg_plan.plan.action[progress.next_move[agent]]
        ):
            progress.goes[agent] = False
            actions[agent] = tpg_plan.plan.action[progress.next_move[agent]]
        is_over &= not (has_a_move or now.in_transit[agent])
        all_at_goals &= now.vertices[agent] == tables.goals[agent]
    if is_over and not all_at_goals:
        return False
    # All agents move unless they are blocked, so that agents on a cycle move together.
    _mark_landings(tables, progress, now, True)
    changed = True
    while changed:
        changed = False
        for agent in range(agents):
            if progress.goes[agent] and not _may_go(tables, tpg_plan, progress, now, agent):
                progress.goes[agent] = False
                changed = True
    _mark_landings(tables, progress, now, False)
    for agent in range(agents):
        if progress.goes[agent]:
            actions[agent] = tpg_plan.plan.action[progress.next_move[agent]]
            progress.due[agent] = tables.moves[now.vertices[agent], actions[agent]].aim
            progress.next_move[agent] += 1
        if not now.in_transit[agent]:
            progress.begun[agent] = actions[agent]
    return True


_pinned_follow = Pinned(_follow)


class TPGExecutor:
    """Executes a TPG in one episode. It keeps `begun`, each agent's latest action, up to date.

    The caller may keep `landings` up to date, with where each move in transit is known to end, or NOWHERE.
    It must do so with `headings`. An agent turns as soon as it has landed.
    """

    def __init__(
        self, tables: MoveTables, tpg_plan: TPGPlan, begun: IntArray, landings: IntArray, headings: IntArray
    ) -> None:
        self._tables = tables
        self._landings = landings
        self._headings = headings
        self._tpg_plan = tpg_plan
        goes = np.zeros(len(begun), bool)
        taken = np.zeros(len(tables.moves), bool)
        self._progress = _ExecutionState(
            tpg_plan.plan.first[:-1].copy(), tpg_plan.starts.copy(), begun, goes, taken
        )

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray | None:
        """Return the actions, or None if a new plan is needed."""
        actions = np.full(len(vertices), WAIT)
        now = _Positions(vertices, in_transit, self._landings, self._headings)
        holds = _pinned_follow(self._tables, self._tpg_plan, self._progress, now, actions)
        return actions if holds else None

    def rest(self, positions: IntArray) -> tuple[Plan, IntArray]:
        """Return the rest of the plan for the agents on their paths, and the numbers of the others."""
        owner = self._tpg_plan.owner
        off_path = positions != self._progress.due
        to_come = np.arange(len(owner)) >= self._progress.next_move[owner]
        return self._tpg_plan.plan.only(to_come & ~off_path[owner]), np.flatnonzero(off_path)

    def remainder(
        self, vertices: IntArray, in_transit: BoolArray, remaining: FloatArray
    ) -> tuple[Plan, Starts] | None:
        """Return the rest of the plan and where it begins, or None if an agent is off its path.

        An agent in transit starts where it will land, after its `remaining` steps. If the landing is not
        known, its move stays in the plan and it keeps its path. There is then no plan until it has landed if
        another agent has taken its origin.
        """
        plan, _, owner, _ = self._tpg_plan
        progress = self._progress
        if not _all_on_path(
            self._tables,
            self._tpg_plan,
            progress,
            _Positions(vertices, in_transit, self._landings, self._headings),
        ):
            return None
        may_miss = in_transit & (progress.next_move > plan.first[:-1]) & (self._landings != progress.due)
        fixed = may_miss & (self._landings != vertices)
        to_come = np.arange(len(owner)) >= (progress.next_move - may_miss)[owner]
        starts = Starts(
            np.where(may_miss, vertices, progress.due), np.rint(remaining) * ~fixed, fixed, self._headings
        )
        return (plan.only(to_come), starts) if self._tables.are_apart(starts.vertices) else None

    def continued(self, plan: Plan, starts: Starts) -> "TPGExecutor":
        """Return the executor of a plan that was made from the `remainder`."""
        tpg_plan = TPGPlan.of(self._tables, plan, starts.vertices)
        executor = TPGExecutor(self._tables, tpg_plan, self._progress.begun, self._landings, self._headings)
        executor._progress.next_move[starts.fixed] += 1
        executor._progress.due[starts.fixed] = self._progress.due[starts.fixed]
        return executor
