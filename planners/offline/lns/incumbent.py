"""The best safe solution so far, and the searches that find and improve it. Both policy planners keep one."""

import math
from collections.abc import Sequence

from planners.budget import OutOfBudget
from planners.classical.joint import JointSearch
from planners.classical.plan import Plan
from planners.classical.refiner import Pace
from planners.classical.schedule import Schedule, timed_policies
from planners.classical.solver import ClassicalSolver
from planners.errors import infeasible
from planners.lowlevel.joint import hopeless
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
from planners.offline.cbs.solver import Solver
from planners.offline.lns.safe import SafeSearch
from planners.policy import Policy
from planners.solution import Solution

_ROUNDING = 1e-9
_SMALL_TEAM = 20
_NARROW = 24  # steps: if no agent can be delayed by more in all, its policy has few enough states to search
_FIRST_AGENT_STEPS = 400_000  # of LaCAM before the other searches get a turn; they double with each turn
_MOST_DOUBLINGS = 4
_EXACT_SHARE = 0.5  # of the time, for the joint search if there is no classical plan
_TREE_NODES = 20  # in a turn
_HOPELESS_TURN = 3
_TURNS_WITHOUT_A_CLOCK = 30
_SCHEDULING_MARGIN = 2  # times what the last schedule took; that much time is kept back for the next


class Incumbent:
    """Where only durations are uncertain it begins as the schedule of a classical plan.

    `cost` is infinite until there is a solution, and from then on there is one whenever the budget runs out.
    """

    def __init__(self, router: Router, seed: int) -> None:
        self._router = router
        self._seed = seed
        self._classical: ClassicalSolver | None = None
        self._schedule: Schedule | None = None
        self._policies: Sequence[Policy] = ()
        self._search = SafeSearch(router, seed)
        self._scheduling_seconds = self._joint_bound = 0.0
        self._turns = 0

    @property
    def cost(self) -> float:
        return min(self._search.best_cost, self._schedule.expected_cost if self._schedule else math.inf)

    @property
    def iterations(self) -> int:
        return self._search.iterations + (self._classical.iterations if self._classical else 0)

    @property
    def scheduled(self) -> bool:
        """Whether it began as the schedule of a classical plan."""
        return self._schedule is not None

    @property
    def states(self) -> int:
        """About how many states the schedule has, or 0 if there is none."""
        return self._schedule.states if self._schedule else 0

    @property
    def small(self) -> bool:
        """Whether the constraint tree, and searching over policies, are worth their time."""
        is_narrow = self._schedule is None or self._schedule.spread <= _NARROW
        return len(self._router.starts) <= _SMALL_TEAM and is_narrow

    def find(self, tree: Solver | None = None, turns: float = math.inf) -> None:
        """The searches take turns until one has a solution. It raises `PlanningFailed` if there is none.

        In tight spots no order of the agents works, and if LaCAM does not apply only the `tree` finds a way.
        """
        if self._router.budget.left == math.inf:
            turns = min(turns, _TURNS_WITHOUT_A_CLOCK)
        last = self._turns + turns
        while self.cost == math.inf and self._turns < last:
            self._turns += 1
            self._take_turn(tree)

    def _take_turn(self, tree: Solver | None) -> None:
        router = self._router
        if router.graph.steered and self._find_schedule():
            return
        lacam_is_out = self._classical is None or self._classical.exhausted
        if lacam_is_out or self.small:
            self._search.construct()
        if lacam_is_out and self.cost == math.inf:
            self.solve_exactly(_EXACT_SHARE * router.budget.left)
        if self.cost < math.inf:
            return
        if tree and self.small and (routes := tree.solve(_TREE_NODES)):
            self.adopt(routes)
        elif (tree and tree.bound == math.inf) or (self._turns == _HOPELESS_TURN and self.hopeless()):
            raise infeasible()

    def hopeless(self) -> bool:
        """Whether it is proven that every run of any policies that get home collides."""
        router = self._router
        no_plan = router.graph.deterministic and self._classical is not None and self._classical.exhausted
        if no_plan and router.problem().needs_a_plan:
            return True
        return hopeless(router.graph, router.starts, router.goals, router.budget)

    def _find_schedule(self) -> bool:
        router = self._router
        problem = self._router.problem()
        if self._classical is None:
            pace = Pace(problem.team.moves["longest"].astype(float), slack=0.0)
            self._classical = ClassicalSolver(problem, pace, self._seed)
        agent_steps = _FIRST_AGENT_STEPS << min(self._turns - 1, _MOST_DOUBLINGS)
        self._classical.search(router.budget, agent_steps // len(router.starts))
        if self._classical.exhausted and problem.needs_a_plan:
            raise infeasible()
        if self._classical.plan is not None:
            self._keep_schedule(self._classical.plan)
        return self._schedule is not None

    def _keep_schedule(self, plan: Plan) -> None:
        began = self._router.budget.elapsed
        schedule = Schedule(self._router.problem(), plan)
        if self._schedule is None or schedule.expected_cost < self._schedule.expected_cost:
            self._schedule = schedule
            self._policies = schedule.policies()
        self._scheduling_seconds = self._router.budget.elapsed - began

    def solve_exactly(self, seconds: float) -> None:
        """Where all is certain, a few agents can search their joint states for the best solution."""
        router = self._router
        if self._joint_bound or not router.graph.steered or not JointSearch.suits(router.problem()):
            return
        search = JointSearch(router.problem())
        with router.within(seconds):
            if plan := search.solve(router.budget):
                policies = timed_policies(router.problem(), plan)
                self.adopt([router.trace(agent, policy) for agent, policy in enumerate(policies)])
        self._joint_bound = search.bound
        if search.bound == math.inf:
            raise infeasible()

    def bound(self, tree: Solver | None) -> float:
        """All that is proven about the optimum."""
        return max(self._router.least(), self._joint_bound, tree.bound if tree else 0.0)

    def is_optimal(self, tree: Solver | None) -> bool:
        return self.cost <= self.bound(tree) + _ROUNDING

    def improve_plan(self, seconds: float, iterations: float) -> None:
        """Improve the classical plan, if there is one. That is quick, but each agent keeps to one path."""
        if self._classical is None or self._classical.plan is None:
            return
        budget = self._router.budget
        before = self._classical.plan
        seconds = min(seconds, budget.left - _SCHEDULING_MARGIN * self._scheduling_seconds)
        self._classical.improve(budget.part(seconds), iterations)
        if self._classical.plan is not before:
            self._keep_schedule(self._classical.plan)

    def improve_policies(self, iterations: float) -> None:
        """Improve the policies themselves, so that a late run can take another way than an early one."""
        if iterations > 0:
            if self.cost < self._search.best_cost:
                self._search.adopt(self.routes())
            self._search.improve(self._search.iterations + iterations)

    def adopt(self, safe: list[Route]) -> None:
        self._search.adopt(safe)

    def routes(self) -> list[Route]:
        if self._search.best is not None and self._search.best_cost <= self.cost:
            return self._search.best
        return [self._router.trace(agent, policy) for agent, policy in enumerate(self._policies)]

    def solution(self, tree: Solver, nodes: int) -> Solution:
        if self.cost == math.inf:
            raise OutOfBudget("the iterations were used up")
        instance = self._router.instance
        bound = self.bound(tree)
        if self._search.best_cost <= self.cost:
            return Solution.from_routes(instance, self.routes(), bound, 0.0, nodes)
        return Solution(
            instance=instance,
            policies=self._policies,
            expected_cost=self.cost,
            lower_bound=bound,
            collision_bound=0.0,
            nodes=nodes,
        )
