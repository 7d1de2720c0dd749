"""The classical planner: a first plan from LaCAM, better ones with guidance, and then the path LNS."""

import math
from contextlib import suppress

from ndmapf_env.draws import new_rng_state
from planners.budget import Budget, OutOfBudget
from planners.classical.guidance import GuidanceWeights, guide
from planners.classical.instance import ClassicalInstance
from planners.classical.joint_astar import JointSearch
from planners.classical.lacam import ConfigurationSearch
from planners.classical.path_lns import NominalDurations, PathLNS
from planners.classical.plan import Plan
from planners.classical.safe_intervals import Starts

# None is best on every map.
_GUIDANCE_WEIGHTS = (GuidanceWeights(1, 4, 4), GuidanceWeights(2, 12, 2), GuidanceWeights(1, 2, 2))
_GUIDANCE_PAYS_FROM = 60  # agents
_GUIDANCE_SHARE = 0.3  # of the time; after that no further edge costs are tried
# times the longest trip. Unit costs then bring the last agents to their goals more reliably.
_GUIDED_STEPS = 1.2
_UNGUIDED_STEPS = 4.0


class ClassicalSolver:
    """Finds a classical plan and improves it. `plan` is the best plan so far."""

    def __init__(self, problem: ClassicalInstance, nominal: NominalDurations, seed: int) -> None:
        self._problem = problem
        self._rng_state = new_rng_state(seed)
        self._search = ConfigurationSearch(problem, problem.starts, self._rng_state)
        self._lns = PathLNS(problem.tables, nominal, seed)
        self.plan: Plan | None = None
        self._optimal = False

    @property
    def exhausted(self) -> bool:
        """Whether it is proven that there is no classical plan."""
        return self._search.exhausted

    @property
    def iterations(self) -> int:
        return self._lns.iterations

    def search(self, budget: Budget, proposals: int) -> None:
        """Go on looking for a first plan."""
        self.plan = self.plan or self._search.run(budget, proposals)

    def solve_exactly(self, budget: Budget) -> None:
        """Find the optimal plan, if moves are certain and the team is small enough."""
        problem = self._problem
        if problem.needs_a_plan and JointSearch.suits(problem):
            with suppress(OutOfBudget):
                if plan := JointSearch(problem).solve(budget):
                    self.plan = plan
                    self._optimal = True

    def improve(self, budget: Budget, iterations: float) -> None:
        """Improve the plan until the budget or the iterations are used up."""
        assert self.plan is not None
        if self._optimal or iterations == 0 or budget.left <= 0:
            return
        lns = self._lns
        starts = self._problem.starts
        if not self._problem.graph.has_wrong_turns and len(starts) >= _GUIDANCE_PAYS_FROM:
            with suppress(OutOfBudget):
                self._try_guidance(budget)
        if budget.left <= 0:
            return
        lns.load(self.plan, Starts.at_rest(starts, self._problem.headings))
        before = lns.cost
        with suppress(OutOfBudget):
            lns.improve(budget, iterations)
        if lns.cost <= before:
            self.plan = lns.plan

    def _try_guidance(self, budget: Budget) -> None:
        problem = self._problem
        seconds = budget.left
        steps = problem.longest_trip
        least = self._estimate(self.plan)
        for weights in _GUIDANCE_WEIGHTS:
            search = ConfigurationSearch(problem, problem.starts, self._rng_state)
            plan = search.run(budget, math.ceil(_GUIDED_STEPS * steps), guide(problem, weights, budget))
            plan = plan or search.run(budget, math.ceil(_UNGUIDED_STEPS * steps))
            if (cost := self._estimate(plan)) < least:
                self.plan = plan
                least = cost
            if budget.left < (1 - _GUIDANCE_SHARE) * seconds:
                return

    @staticmethod
    def _estimate(plan: Plan | None) -> float:
        """Return the sum of the times of the agents' last moves, on unit steps."""
        if plan is None:
            return math.inf
        moved = plan.first[1:] > plan.first[:-1]
        return float(plan.begin[plan.first[1:][moved] - 1].sum())
