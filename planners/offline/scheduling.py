"""Policies from a classical plan. Where only durations are uncertain, they are the fallback solution."""

import numpy as np

from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.graph import WAIT, Graph
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.path_lns import NominalDurations
from planners.classical.plan import Plan
from planners.classical.schedule import Schedule
from planners.classical.solver import ClassicalSolver

_FIRST_AGENT_STEPS = 400_000  # of LaCAM before the other searches get a turn; they double with each turn
_MOST_DOUBLINGS = 4
_MARGIN = 3  # A schedule with its policies takes less than this many times as long as one without.

# With a risk.
_DEVIATIONS = 1.5  # In nominal time a move takes its mean and this many standard deviations,
_SLACK = 1.5  # and its release time is later by this many times the excess of its longest duration over that.
_TICKS = 16  # to a step. Sums of these are exact, so moves that begin together are seen to.
_TRIES = 5  # at the chance that uses the risk up
_AIM = 0.95  # of the risk
_CLOSE_ENOUGH = 0.8  # of the risk
_LEAST_CHANCE = 1e-18
_MOST_CHANCE = 0.5


def _nominal_durations(graph: Graph, longest: FloatArray, risk: float) -> NominalDurations:
    if not risk:
        return NominalDurations(longest, slack=0.0)
    ticks = np.ceil((graph.mean_duration + _DEVIATIONS * graph.duration_deviation) * _TICKS)
    durations = np.minimum(ticks / _TICKS, longest)
    is_move = graph.outcomes.intended >= 0
    is_move[:, WAIT] = False
    shortfall = (longest - durations)[is_move].mean() if is_move.any() else 0.0
    return NominalDurations(durations, float(_SLACK * shortfall))


class Scheduler:
    """Schedules classical plans.

    `safe` is the best safe schedule so far, and `best` the best within the `risk`.
    """

    def __init__(self, problem: ClassicalInstance, risk: float, seed: int) -> None:
        self._problem = problem
        self._risk = risk
        nominal = _nominal_durations(problem.graph, problem.tables.moves["longest"].astype(float), risk)
        self._solver = ClassicalSolver(problem, nominal, seed)
        self._turns = 0
        self._seconds = 0.0  # that are kept back for scheduling a better plan
        self._chance = 0.0
        self.safe: Schedule | None = None
        self.best: Schedule | None = None

    @property
    def exhausted(self) -> bool:
        """Whether it is proven that there is no classical plan."""
        return self._solver.exhausted

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def search(self, budget: Budget) -> None:
        """Take a turn at looking for a first plan."""
        agent_steps = _FIRST_AGENT_STEPS << min(self._turns, _MOST_DOUBLINGS)
        self._turns += 1
        self._solver.search(budget, agent_steps // len(self._problem.starts))
        if self._solver.plan is not None:
            self._schedule(self._solver.plan, budget)

    def improve(self, budget: Budget, iterations: float) -> None:
        before = self._solver.plan
        self._solver.improve(budget.part(budget.left - self._seconds), iterations)
        if self._solver.plan is not None and self._solver.plan is not before:
            self._schedule(self._solver.plan, budget)

    def _schedule(self, plan: Plan, budget: Budget) -> None:
        began = budget.elapsed
        safe = Schedule(self._problem, plan)
        self.safe = _cheaper(self.safe, safe)
        self.best = _cheaper(self.best, safe)
        self._seconds = _MARGIN * (budget.elapsed - began)
        if self._risk and len(plan.begin):
            self._release_sooner(plan, budget)
            self._seconds += budget.elapsed - began

    def _release_sooner(self, plan: Plan, budget: Budget) -> None:
        """Search for the quantile that uses up the risk.

        The bound is about proportional to the chance of each early release.
        """
        self._chance = self._chance or self._risk / len(plan.begin)
        for _ in range(_TRIES):
            self._chance = min(max(self._chance, _LEAST_CHANCE), _MOST_CHANCE)
            schedule = Schedule(self._problem, plan, self._chance, budget)
            used = schedule.collision_bound / self._risk
            if used <= 1:
                self.best = _cheaper(self.best, schedule)
            if _CLOSE_ENOUGH <= used <= 1:
                return
            self._chance *= _AIM / used


def _cheaper(known: Schedule | None, new: Schedule) -> Schedule:
    if known is None:
        return new
    is_cheaper = new.expected_cost < known.expected_cost * (1 - 1e-12)
    return new if is_cheaper else known
