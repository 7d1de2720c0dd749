"""Policies from a classical plan. Without wrong turns, they are the first solution."""

import numpy as np

from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.graph import WAIT, Graph
from planners.bounds import RiskLimit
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
_MOST_TRIES = 30  # if there is no schedule yet
_AIM = 0.95  # of the risk
_CLOSE_ENOUGH = 0.8  # of the risk
_LEAST_CHANCE = 1e-18
_MOST_CHANCE = 0.5
# Where moves are retried, a vertex stays reserved until a run of failures is this share of the risk.
_RETRY_SHARE = 0.1
# A paused agent is in conflict in each step of its pause, so the first chance is divided by the longest
# pause, and by this.
_FIRST_CAUTION = 4
# A large team's first plan has such a long schedule there that it is quicker to improve the plan first.
_LARGE_TEAM = 300
_EARLY_SHARE = 0.3  # of the time
_EARLY_ITERATIONS = 2  # for each agent


def _nominal_retries(graph: Graph, risk: float) -> NominalDurations:
    """Return nominal durations for moves that can fail.

    A late agent delays everyone who follows it by about the same time, however far it has come. So most of
    the allowance is a gap between agents, and not a part of each duration.
    """
    table = graph.outcomes
    moves = graph.moves()
    fails = table.target != table.intended.ravel()[moves]
    failure = np.bincount(moves[fails], table.probability[fails])
    time_lost = np.bincount(moves[fails], (table.probability * table.duration)[fails])
    retried = (failure > 0) & (failure < 1)
    failures_in_a_row = np.log(_RETRY_SHARE * risk) / np.log(failure[retried])
    gap = (failures_in_a_row * time_lost[retried] / failure[retried]).sum() / max(len(graph.arrivals.move), 1)
    durations = graph.mean_time + np.nan_to_num(graph.time_deviation, posinf=0.0)
    return NominalDurations(np.ceil(durations * _TICKS) / _TICKS, slack=0.0, gap=float(np.ceil(gap)))


def _nominal_durations(graph: Graph, longest: FloatArray, risk: float) -> NominalDurations:
    if graph.has_retries:
        return _nominal_retries(graph, risk)
    if not risk:
        return NominalDurations(longest, slack=0.0)
    ticks = np.ceil((graph.mean_duration + _DEVIATIONS * graph.duration_deviation) * _TICKS)
    durations = np.minimum(ticks / _TICKS, longest)
    is_move = graph.outcomes.intended >= 0
    is_move[:, WAIT] = False
    shortfall = (longest - durations)[is_move].mean() if is_move.any() else 0.0
    return NominalDurations(durations, float(_SLACK * shortfall))


class Scheduler:
    """Schedules classical plans. `best` is the best schedule so far that is within the `limit`.

    Where moves can fail, no schedule is safe, so the limit must be above 0.
    """

    def __init__(self, problem: ClassicalInstance, limit: RiskLimit, seed: int) -> None:
        self._problem = problem
        self._limit = limit
        longest = problem.tables.moves["longest"].astype(float)
        nominal = _nominal_durations(problem.graph, longest, limit.probability)
        self._solver = ClassicalSolver(problem, nominal, seed)
        self._turns = 0
        self._seconds = 0.0  # that are kept back for scheduling a better plan
        self._chance = 0.0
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
        if self._solver.plan is None:
            return
        agents = len(self._problem.starts)
        if self._problem.graph.has_retries and agents > _LARGE_TEAM:
            self._solver.improve(budget.part(_EARLY_SHARE * budget.left), _EARLY_ITERATIONS * agents)
        self._schedule(self._solver.plan, budget)

    def improve(self, budget: Budget, iterations: float) -> None:
        before = self._solver.plan
        self._solver.improve(budget.part(budget.left - self._seconds), iterations)
        if self._solver.plan is not None and self._solver.plan is not before:
            self._schedule(self._solver.plan, budget)

    def _schedule(self, plan: Plan, budget: Budget) -> None:
        began = budget.elapsed
        if not self._problem.graph.has_retries or not len(plan.begin):
            self.best = _cheaper(self.best, Schedule(self._problem, plan, budget=budget))
        self._seconds = _MARGIN * (budget.elapsed - began)
        if self._limit.probability and len(plan.begin):
            self._release_sooner(plan, budget)
            self._seconds += budget.elapsed - began
        if self._problem.graph.has_retries:  # There a better plan is lost unless a quantile is found in time.
            self._seconds = min(_MARGIN * (budget.elapsed - began), budget.left / 2)

    def _first_chance(self, plan: Plan) -> float:
        """Return a first guess. Where moves are retried it is low, because only a try within the limit gives
        an answer there, and a large team has time for few tries.
        """
        chance = self._limit.probability / (1 if self._limit.per_conflict else len(plan.begin))
        graph = self._problem.graph
        return chance / (_FIRST_CAUTION * graph.longest) if graph.has_retries else chance

    def _release_sooner(self, plan: Plan, budget: Budget) -> None:
        """Search for the quantile that uses up the risk.

        The risk is about proportional to the chance of each early release.
        """
        limit = self._limit
        self._chance = self._chance or self._first_chance(plan)
        for tries in range(1, _MOST_TRIES):
            self._chance = min(max(self._chance, _LEAST_CHANCE), _MOST_CHANCE)
            schedule = Schedule(self._problem, plan, self._chance, budget)
            used = limit.share_used(schedule.risk)
            if used <= 1:
                self.best = _cheaper(self.best, schedule)
            if _CLOSE_ENOUGH <= used <= 1:
                return
            self._chance *= (_AIM if tries <= _TRIES else _AIM**tries) / used
            if tries >= _TRIES and self.best:
                return


def _cheaper(known: Schedule | None, new: Schedule) -> Schedule:
    if known is None:
        return new
    is_cheaper = new.expected_cost < known.expected_cost * (1 - 1e-12)
    return new if is_cheaper else known
