"""The centralised baseline: a plan from LaCAM (Okumura, 2023), executed by its temporal plan graph.

Unlike LaCAM as published, it improves the plan by LNS for the cost under delays, and replans after wrong
turns. With `replan` it also does so around agents that are held up.
"""

import math
import sys
from contextlib import suppress
from functools import cached_property

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import check_bool, check_float, check_int
from ndmapf_env.model.graph import Vertex
from planners.budget import ITERATIONS, Budget, OutOfBudget, PlanningFailed
from planners.classical.instance import ClassicalInstance
from planners.classical.path_lns import NominalDurations
from planners.classical.plan import Plan, TemporalPlanGraph, retimed, without_following
from planners.classical.safe_intervals import Starts
from planners.classical.solver import ClassicalSolver
from planners.errors import NotPlanned, infeasible, shared_goals, timeout
from planners.lowlevel.reachability import is_provably_infeasible
from planners.team.base import OnlineAgent
from planners.team.deadlock_avoidance import DeadlockCheck
from planners.team.deadlock_breaker import DeadlockBreaker
from planners.team.lifelong.planner import WindowPlanner
from planners.team.lifelong.tables import LifelongTables
from planners.team.pibt import PIBTController, farthest_first
from planners.team.replanning import Replanner
from planners.team.tpg_executor import TPGExecutor, TPGPlan
from planners.team.transit_monitor import TransitMonitor

_DEFAULT_SECONDS = 1.0
_DEFAULT_OVERTIME = 59.0  # for a first plan
_EXACT_SHARE = 0.5  # of the time, for the joint search where that applies
_TICKS = 64  # to a step. Nominal times are whole ticks, so that their sums are exact.
_SLACK_IN_DEVIATIONS = 3


def _mean_durations(problem: ClassicalInstance) -> NominalDurations:
    """Return the mean durations as the nominal ones.

    The slack keeps apart agents that would delay each other.
    """
    graph = problem.graph
    means = problem.tables.moves["mean"]
    moves = graph.arrivals.move
    deviations = graph.time_deviation.ravel()[moves]
    slack = np.minimum(_SLACK_IN_DEVIATIONS * deviations, means.ravel()[moves]).sum() / max(len(moves), 1)
    return NominalDurations(np.rint(means * _TICKS) / _TICKS, float(slack))


class _Episode:
    def __init__(
        self,
        problem: ClassicalInstance,
        nominal: NominalDurations,
        tpg_plan: TPGPlan,
        deadlock_breaker: DeadlockBreaker | None,
        seed: int,
        replan: bool,
    ) -> None:
        self._problem = problem
        self._nominal = nominal
        self._deadlock_breaker = deadlock_breaker
        self._seed = seed
        deadlock_check = DeadlockCheck.off(problem.graph)
        self._pibt = PIBTController(problem.tables, farthest_first(problem), seed, deadlock_check)
        self._monitor = TransitMonitor(problem.graph, len(problem.starts))
        self._replans = replan
        self._is_outdated = False
        self._executor: TPGExecutor | None = self._executor_of(tpg_plan)

    def _executor_of(self, tpg_plan: TPGPlan) -> TPGExecutor:
        return TPGExecutor(
            self._problem.tables, tpg_plan, self._pibt.begun, self._monitor.landings, self._pibt.headings
        )

    @cached_property
    def _replanner(self) -> Replanner:
        return Replanner(self._problem, self._nominal, self._seed)

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray:
        """Return the actions. If no plan makes progress, it takes one step of PIBT."""
        if self._replans:
            self._is_outdated |= self._monitor.observe(vertices, in_transit, self._pibt.begun)
        if self._executor is None and (pushes := self._pibt.finish_pushes(vertices, in_transit)) is not None:
            return pushes
        if self._is_outdated and self._replanner.can_improve:
            self._improve(vertices, in_transit)
        actions = (
            self._deadlock_breaker.step(vertices, in_transit, self._pibt.begun, self._pibt.headings)
            if self._deadlock_breaker
            else None
        )
        if actions is None:
            actions = self._follow(vertices, in_transit)
        if actions is None:
            self._executor = self._plan_again(vertices, in_transit)
            actions = self._follow(vertices, in_transit)
        if actions is None:
            self._executor = None
            actions = self._pibt.step(vertices, in_transit)
        return actions

    def face(self, headings: IntArray) -> None:
        self._pibt.face(headings)

    def take_over(self, begun: IntArray) -> None:
        self._pibt.take_over(begun)
        self._monitor = TransitMonitor(self._problem.graph, len(begun))
        self._executor = None

    def _improve(self, vertices: IntArray, in_transit: BoolArray) -> None:
        executor = self._executor
        if executor and (found := executor.remainder(vertices, in_transit, self._monitor.remaining)):
            rest, starts = found
            self._executor = executor.continued(self._replanner.improved(rest, starts), starts)
            self._is_outdated = False

    def _follow(self, vertices: IntArray, in_transit: BoolArray) -> IntArray | None:
        return self._executor.step(vertices, in_transit) if self._executor else None

    def _plan_again(self, vertices: IntArray, in_transit: BoolArray) -> TPGExecutor | None:
        tables = self._problem.tables
        begun = self._pibt.begun
        positions = np.where(in_transit, tables.moves["aim"][vertices, begun], vertices)
        if not tables.are_apart(positions) or positions.min() < 0:
            return None  # Someone else has chosen an agent's actions.
        starts = Starts.at_rest(positions, self._pibt.headings)
        if self._executor is None:
            plan = self._replanner.from_scratch(starts, Budget.unlimited())
        else:
            rest, off_path = self._executor.rest(positions)
            plan = self._replanner.repaired(rest, starts, off_path.tolist())
        return self._executor_of(TPGPlan.of(tables, plan, positions))


class LaCAM(OnlineAgent):
    """This centralised baseline makes a classical plan, and lets agents pass each vertex in its order.

    It never collides, and without wrong turns it always finishes. After a wrong turn it replans. With
    lifelong goals it plans on a rolling window, with a fixed amount of work in each step, and only `seed`
    applies.

    Args:
        time_limit: The most seconds to plan for. By default it plans for 1 s, or up to a minute if a first
            plan takes that long.
        seed: The seed of its random choices.
        iterations: The number of LNS iterations. It replaces the time limit, and makes the plan reproducible.
        risk: With wrong turns, two agents may start so that no safe move frees them. They then stay where
            they are, unless an attempt to free them has at most this probability of a collision.
        memory_limit: The most memory to use in GB, on top of what the process already holds.
        replan: Whether to improve the plan whenever a pause or a long delay begins or ends, with a fixed
            amount of work. Otherwise all who come after an agent in the plan wait for it.
        follows_closely: Whether an agent may enter a vertex that another is only leaving, if the model says
            that this move cannot fail. Without that, it is safe also if moves fail unexpectedly.

    Examples:
        >>> from ndmapf_env import parallel_env
        >>> env = parallel_env("tiny")
        >>> obs, infos = env.reset(seed=0)
        >>> planner = LaCAM(iterations=10)
        >>> planner.plan(env.instance)
        >>> while env.agents:
        ...     obs, rewards, terminations, truncations, infos = env.step(planner.act(obs))
        >>> infos["agent_0"]["result"]["success"]
        True
    """

    _highway_strength = 2.0  # It plans ahead, so it needs highways less than PIBT does.
    patience = 30_000_000
    """How many agent-steps it proposes for a first plan, if there is no time limit."""

    def __init__(
        self,
        time_limit: float | None = None,
        seed: int = 0,
        iterations: int | None = None,
        *,
        risk: float = 0.0,
        memory_limit: float = 1.5,
        replan: bool = False,
        follows_closely: bool = True,
    ) -> None:
        super().__init__(seed)
        default = _DEFAULT_SECONDS if iterations is None else math.inf
        self.time_limit = check_float(default if time_limit is None else time_limit, "time_limit", 0)
        self._overtime = _DEFAULT_OVERTIME if time_limit is None else 0.0
        self.iterations = None if iterations is None else check_int(iterations, "iterations", 0)
        self.risk = check_float(risk, "risk", 0, 1)
        self.memory_limit = check_float(memory_limit, "memory_limit", 0)
        self.replan = check_bool(replan, "replan")
        self.follows_closely = check_bool(follows_closely, "follows_closely")

    def _prepare(self, instance: Instance) -> None:
        if instance.shares_goals:
            raise shared_goals()
        try:
            budget = Budget(self.time_limit, self.memory_limit)
            self._problem = problem = ClassicalInstance(
                instance, budget.extended(self._overtime), self.follows_closely
            )
            self._nominal = _mean_durations(problem)
            plan = self._classical_plan(instance, budget)
        except OutOfBudget as stop:
            raise timeout(stop.limit, "a plan") from None
        self._tpg_plan = TPGPlan.of(problem.tables, plan, problem.starts)
        self._deadlock_breaker = (
            DeadlockBreaker(problem, self.risk) if self.risk and problem.graph.has_wrong_turns else None
        )

    def _classical_plan(self, instance: Instance, budget: Budget) -> Plan:
        solver = ClassicalSolver(self._problem, self._nominal, self.seed)
        self._find_first_plan(instance, solver, budget.extended(self._overtime))
        if self.iterations != 0:
            solver.solve_exactly(budget.part(_EXACT_SHARE * budget.left))
        solver.improve(budget, math.inf if self.iterations is None else self.iterations)
        assert solver.plan is not None
        return solver.plan

    def timed_plan(self) -> tuple[Plan, TemporalPlanGraph]:
        """Return the one-shot plan, timed with the mean durations, and its temporal plan graph."""
        if self._instance is None or False not in self._ready_for:
            raise NotPlanned(self)
        plan, order, *_ = self._tpg_plan
        turns = plan.turns(self._problem.headings)
        return retimed(self._problem.tables, plan, self._nominal.durations, turns), order

    @property
    def paths(self) -> list[list[Vertex]]:
        """The one-shot plan: for each agent, its vertex at each nominal step until it arrives.

        It stays on a vertex while it turns. With wrong turns, an agent that has no safe path yet stays on
        its start.
        """
        self.timed_plan()  # It raises if there is none.
        tables = self._problem.tables
        plan = self._tpg_plan.plan
        plan = without_following(tables, plan, plan.turns(self._problem.headings))
        aims, lands = tables.moves["aim"][plan.origin, plan.action], plan.begin.astype(int) + 1
        paths = []
        for start, own in zip(self._problem.starts, map(slice, plan.first[:-1], plan.first[1:])):
            stays = np.append(np.diff(lands[own], prepend=0), 1)
            paths.append(self._problem.graph.names_of(np.repeat(np.append(start, aims[own]), stays)))
        return paths

    def _find_first_plan(self, instance: Instance, solver: ClassicalSolver, budget: Budget) -> None:
        problem = self._problem
        # An incomplete plan is completed during the episode.
        if problem.graph.has_wrong_turns:
            solver.plan = Plan.idle(len(problem.starts))
            with suppress(OutOfBudget):
                solver.plan = Replanner(problem, self._nominal, self.seed).from_scratch(
                    Starts.at_rest(problem.starts, problem.headings), budget
                )
            return
        solver.search(budget, sys.maxsize if budget.left < math.inf else self.patience // len(problem.starts))
        if solver.plan is not None:
            return
        if not solver.exhausted:
            raise OutOfBudget(ITERATIONS)
        if problem.needs_a_plan or is_provably_infeasible(instance, budget):
            raise infeasible()
        if problem.tables.has_retries:
            raise PlanningFailed(
                "timeout", "there is no plan without a rotation, which a pause makes unsafe."
            )
        raise PlanningFailed(
            "timeout", "there is no classical plan, though long moves may allow another solution."
        )

    def _controller(self, seed: int) -> _Episode:
        return _Episode(
            self._problem, self._nominal, self._tpg_plan, self._deadlock_breaker, seed, self.replan
        )

    def _lifelong_controller(self, known: LifelongTables, seed: int) -> WindowPlanner:
        return WindowPlanner(known, seed)
