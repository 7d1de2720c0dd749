"""DeltaPolicyCBS (Mestek and Barták, ICAART 2024)."""

from ndmapf_env import Instance
from ndmapf_env.checks import flag, number
from planners.budget import PROOF, OutOfBudget
from planners.errors import infeasible, timeout
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.router import Router
from planners.offline import phases
from planners.offline.base import Planner
from planners.offline.cbs.solver import Solver
from planners.offline.portfolio import Portfolio
from planners.solution import Solution


class DeltaPolicyCBS(Planner[Solution]):
    """Safe policies of the least expected sum of costs.

    At a limit it returns the best safe solution that it knows, with `optimal=False`, if it knows one.
    `prune` ignores conflicts less probable than that; `collision_bound` then says what is risked.
    `plain` runs the paper's search as published: no speed-ups, and no answer at a limit.
    """

    def __init__(
        self, time_limit: float = 60, prune: float = 0.0, *, plain: bool = False, memory_limit: float = 1.5
    ) -> None:
        super().__init__(time_limit, memory_limit)
        self.prune = number(prune, "prune", 0, 1)
        self.plain = flag(plain, "plain")

    def _solve(self, instance: Instance, router: Router) -> Solution:
        if self.plain:
            return self._search_as_published(router)
        return phases.solve(Portfolio(router, proves=True, prune=self.prune))

    def _search_as_published(self, router: Router) -> Solution:
        tree = Solver(router, plain=True, prune=self.prune)
        try:
            routes = tree.solve()
        except OutOfBudget as stop:
            raise timeout(stop.limit, "a solution", tree.bound, tree.expanded) from None
        if routes is None:
            raise infeasible()
        risk = collision_bound([route.presence for route in routes]) if self.prune else 0.0
        bound = max(tree.bound, router.least())
        solution = Solution.from_routes(router.instance, routes, bound, risk, tree.expanded)
        solution.stopped_by = PROOF
        return solution
