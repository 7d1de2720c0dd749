"""PolicyLNS: the anytime planner."""

import math

from ndmapf_env import Instance
from ndmapf_env.checks import number, whole
from planners.budget import OutOfBudget, PlanningFailed
from planners.lowlevel.router import Router
from planners.offline.base import Planner
from planners.offline.cbs.solver import Solver
from planners.offline.lns.incumbent import Incumbent
from planners.offline.lns.risky import RiskySearch
from planners.solution import Solution

_DEFAULT_SECONDS = 10
# An iteration on the classical plan is far quicker than one on the policies, and a larger team needs more.
_MOST_PLAN_ITERATIONS = 50  # for each of the planner's; below that, one for each agent
_EXACT_SHARE = 0.7  # of the time, for the joint search where that applies
_PLAN_SHARE = 0.5  # of the time, where the policies are searched afterwards
_SMALL_TEAM_PLAN_ITERATIONS = 30  # for each agent. The tree may well finish, and should not have to wait.
_TURN_ITERATIONS, _TURN_NODES = 20, 100  # of a small team's turns between improving and proving
_SAFE_SHARE = 0.5  # of the time, for the safe solution that the risky search begins from
_SAFE_TURN_SHARE = 0.2  # of the time left, for each later look for one
_SAFE_ITERATIONS = 20  # for each agent, on the policies of that solution
_RISKY_STATES = 2_000_000  # With more, the risky search would hardly get to plan each agent once.
_RISKY_TURN = 200  # iterations without a solution, after which the safe searches get a turn


class PolicyLNS(Planner[Solution]):
    """Good policies for many agents, improved until the time is up.

    With `risk=0` they are safe. Otherwise the probability of any collision is proven to be at most `risk`.
    `iterations` takes the place of the default time limit of 10 s, and makes the result repeatable.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        risk: float = 0.0,
        seed: int = 0,
        *,
        iterations: int | None = None,
        memory_limit: float = 1.5,
    ) -> None:
        default = _DEFAULT_SECONDS if iterations is None else math.inf
        super().__init__(default if time_limit is None else time_limit, memory_limit)
        self.risk = number(risk, "risk", 0, 1)
        self.seed = whole(seed, "seed", 0)
        self.iterations = None if iterations is None else whole(iterations, "iterations", 0)

    def _solve(self, instance: Instance, router: Router) -> Solution:
        iterations = math.inf if self.iterations is None else self.iterations
        safe = Incumbent(router, self.seed)
        tree = Solver(router)
        if self.risk:
            return self._risky(router, safe, tree, iterations)
        safe.find(tree)
        if safe.cost < math.inf:
            with router.within(math.inf):
                _improve(router, safe, tree, iterations)
        return safe.solution(tree, safe.iterations)

    def _risky(self, router: Router, safe: Incumbent, tree: Solver, iterations: float) -> Solution:
        """A safe solution is within any risk, so the search begins from one, and can fall back on it."""
        search = RiskySearch(router, self.risk, self.seed)
        try:
            if router.graph.steered:
                self._look_for_safe(router, safe, tree, _SAFE_SHARE if safe.small else 1.0, math.inf)
            is_certain = router.graph.deterministic and self.risk < 1  # Any risk is then a sure collision.
            if safe.cost < math.inf and (is_certain or safe.states > _RISKY_STATES):
                _improve(router, safe, tree, iterations)
                return safe.solution(tree, safe.iterations)
            while safe.cost == math.inf and search.best is None:
                search.improve(min(search.iterations + _RISKY_TURN, iterations))
                if search.best is None:
                    self._look_for_safe(router, safe, tree, _SAFE_TURN_SHARE, 1)
                if search.iterations >= iterations:
                    break
            if safe.cost < math.inf:
                with router.within(_SAFE_SHARE * router.budget.left):
                    _improve(router, safe, None, min(iterations, _SAFE_ITERATIONS * len(router.starts)))
                search.adopt(safe.routes())
            search.improve(iterations)
        except OutOfBudget:
            if search.best is None and safe.cost == math.inf:
                raise
        if search.best is None:
            return safe.solution(tree, safe.iterations)
        bound = router.least()
        risk = search.best_bound
        return Solution.from_routes(router.instance, search.best, bound, risk, search.iterations)

    def _look_for_safe(
        self, router: Router, safe: Incumbent, tree: Solver, share: float, turns: float
    ) -> None:
        """That no solution is safe does not prove that none is within the risk."""
        with router.within(share * router.budget.left):
            try:
                safe.find(tree, turns)
            except PlanningFailed:
                if self.risk < 1 and safe.hopeless():
                    raise


def _improve(router: Router, safe: Incumbent, tree: Solver | None, iterations: float) -> None:
    if iterations > 0:
        safe.solve_exactly(_EXACT_SHARE * router.budget.left)
    if safe.is_optimal(tree):
        return
    agents = len(router.starts)
    plan_iterations = iterations * min(agents, _MOST_PLAN_ITERATIONS)
    if safe.scheduled and not safe.small:  # The time gains more on the plan than it would on the policies.
        safe.improve_plan(math.inf, plan_iterations)
        return
    plan_iterations = min(plan_iterations, _SMALL_TEAM_PLAN_ITERATIONS * agents)
    safe.improve_plan(_PLAN_SHARE * router.budget.left, plan_iterations)
    # For a small team the complete search takes turns: it raises the bound, and often finishes.
    while tree and safe.small and iterations > 0:
        safe.improve_policies(min(_TURN_ITERATIONS, iterations))
        iterations -= _TURN_ITERATIONS
        if safe.is_optimal(tree):
            return
        if routes := tree.solve(_TURN_NODES, incumbent=safe.cost):
            safe.adopt(routes)
            return
    safe.improve_policies(iterations)
