"""The online baseline: a classical plan, followed in its passing order and mended after wrong turns."""

import math
import sys
from contextlib import suppress
from functools import cached_property

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import number, whole
from planners.budget import ITERATIONS, Budget, OutOfBudget, PlanningFailed
from planners.classical.plan import Plan
from planners.classical.refiner import Pace
from planners.classical.solver import ClassicalSolver
from planners.classical.team import Problem
from planners.errors import infeasible, shared_goals, timeout
from planners.lowlevel.joint import hopeless
from planners.team.base import OnlineAgent
from planners.team.clump_watch import ClumpWatch
from planners.team.following import Course, Follower
from planners.team.lifelong.known_graph import KnownGraph
from planners.team.lifelong.planner import WindowPlanner
from planners.team.mending import Mender
from planners.team.pibt import Reaction, farthest_first
from planners.team.unlocking import Unlocker

_DEFAULT_SECONDS = 1.0
_DEFAULT_OVERTIME = 59.0  # for a first plan
_EXACT_SHARE = 0.5  # of the time, for the joint search where that applies
_TICKS = 64  # to a step. Paper times are whole ticks, so that their sums are exact.
_SLACK_IN_DEVIATIONS = 3


def _mean_pace(problem: Problem) -> Pace:
    """Moves take their mean time on paper. Slack makes a plan keep apart those who would delay each other."""
    graph = problem.graph
    means = problem.team.moves["mean"]
    outcomes = graph.outcomes
    squares = np.bincount(graph.moves(), outcomes.probability * outcomes.duration**2.0, means.size)
    moves = graph.arrivals.move
    deviations = np.sqrt(np.maximum(squares[moves] - means.ravel()[moves] ** 2, 0))
    slack = np.minimum(_SLACK_IN_DEVIATIONS * deviations, means.ravel()[moves]).sum() / max(len(moves), 1)
    return Pace(np.rint(means * _TICKS) / _TICKS, float(slack))


class _Episode:
    def __init__(
        self, problem: Problem, pace: Pace, course: Course, unlocker: Unlocker | None, seed: int
    ) -> None:
        self._problem = problem
        self._pace = pace
        self._unlocker = unlocker
        self._seed = seed
        watch = ClumpWatch.off(problem.graph)
        self._reaction = Reaction(problem.team, farthest_first(problem), seed, watch)
        self._follower: Follower | None = Follower(problem.team, course, self._reaction.begun)

    @cached_property
    def _mender(self) -> Mender:
        return Mender(self._problem, self._pace, self._seed)

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray:
        """Where no plan gets anyone further, PIBT stirs the agents for a step."""
        actions = self._unlocker.step(vertices, in_transit, self._reaction.begun) if self._unlocker else None
        if actions is None:
            actions = self._follow(vertices, in_transit)
        if actions is None:
            self._follower = self._plan_again(vertices, in_transit)
            actions = self._follow(vertices, in_transit)
        if actions is None:
            self._follower = None
            actions = self._reaction.step(vertices, in_transit)
        return actions

    def _follow(self, vertices: IntArray, in_transit: BoolArray) -> IntArray | None:
        return self._follower.step(vertices, in_transit) if self._follower else None

    def _plan_again(self, vertices: IntArray, in_transit: BoolArray) -> Follower | None:
        team = self._problem.team
        begun = self._reaction.begun
        positions = np.where(in_transit, team.moves["aim"][vertices, begun], vertices)
        if len(np.unique(positions)) < len(positions) or positions.min() < 0:
            return None  # Someone else has chosen an agent's actions.
        if self._follower is None:
            plan = self._mender.anew(positions, Budget.unlimited())
        else:
            rest, astray = self._follower.rest(positions)
            plan = self._mender.mended(rest, positions, astray.tolist())
        return Follower(team, Course.of(team, plan, positions), begun)


class LaCAM(OnlineAgent):
    """Plans as if time were certain, and then has the agents pass each vertex in the order of that plan.

    It never collides, and with delays alone it always finishes. After a wrong turn it plans again. With
    lifelong goals it plans on a rolling window, with a fixed amount of work in each step, and only `seed`
    applies.

    Args:
        time_limit: In seconds. By default it plans for 1 s, or up to a minute if a first plan takes that
            long.
        seed: Of its random choices.
        iterations: They take the place of the clock, and make the plan repeatable.
        risk: With wrong turns, two agents may start so that no safe move frees them. They then stay where
            they are, unless a try to free them has at most this probability of a collision.
        memory_limit: In GB, on top of what the process holds.
    """

    _lane_toll = 2.0  # It sees others coming, so it needs lanes less than PIBT does.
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
    ) -> None:
        super().__init__(seed)
        default = _DEFAULT_SECONDS if iterations is None else math.inf
        self.time_limit = number(default if time_limit is None else time_limit, "time_limit", 0)
        self._overtime = _DEFAULT_OVERTIME if time_limit is None else 0.0
        self.iterations = None if iterations is None else whole(iterations, "iterations", 0)
        self.risk = number(risk, "risk", 0, 1)
        self.memory_limit = number(memory_limit, "memory_limit", 0)

    def _prepare(self, instance: Instance) -> None:
        if instance.shares_goals:
            raise shared_goals()
        try:
            budget = Budget(self.time_limit, self.memory_limit)
            patient = budget.extended(self._overtime)
            self._problem = problem = Problem(instance, patient)
            self._pace = _mean_pace(problem)
            solver = ClassicalSolver(problem, self._pace, self.seed)
            self._find_first_plan(solver, patient)
        except OutOfBudget as stop:
            raise timeout(stop.limit, "a plan") from None
        if self.iterations != 0:
            solver.solve_exactly(budget.part(_EXACT_SHARE * budget.left))
        solver.improve(budget, math.inf if self.iterations is None else self.iterations)
        assert solver.plan is not None
        self._course = Course.of(problem.team, solver.plan, problem.starts)
        self._unlocker = Unlocker(problem, self.risk) if self.risk and not problem.graph.steered else None

    def _find_first_plan(self, solver: ClassicalSolver, budget: Budget) -> None:
        problem = self._problem
        if not problem.graph.steered:  # What is missing from the plan is made up for during the episode.
            solver.plan = Plan.idle(len(problem.starts))
            with suppress(OutOfBudget):
                solver.plan = Mender(problem, self._pace, self.seed).anew(problem.starts, budget)
            return
        solver.search(budget, sys.maxsize if budget.left < math.inf else self.patience // len(problem.starts))
        if solver.plan is not None:
            return
        if not solver.exhausted:
            raise OutOfBudget(ITERATIONS)
        starts = problem.starts.tolist()
        goals = problem.team.goals.tolist()
        if problem.needs_a_plan or hopeless(problem.graph, starts, goals, budget):
            raise infeasible()
        raise PlanningFailed(
            "timeout", "there is no classical plan, though long moves may allow another solution."
        )

    def _controller(self, seed: int) -> _Episode:
        return _Episode(self._problem, self._pace, self._course, self._unlocker, seed)

    def _lifelong_controller(self, known: KnownGraph, seed: int) -> WindowPlanner:
        return WindowPlanner(known, seed)
