"""DeltaPolicyCBS (Mestek and Barták, ICAART 2024)."""

import math

from ndmapf_env import Instance
from ndmapf_env.checks import number
from planners.base import Planner, infeasible
from planners.budget import OutOfBudget, PlanningFailed
from planners.cbs.solver import Solver
from planners.lns.safe import SafeSearch
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.joint import hopeless
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
from planners.solution import Solution

_EASY_NODES = 1000
_FEW_AGENTS = 40  # With more, a proof is unlikely and even the root is slow.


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
        self.prune, self.plain = number(prune, "prune", 0, 1), plain

    def _solve(self, instance: Instance, router: Router) -> Solution:
        solver, fallback = Solver(router, plain=self.plain, prune=self.prune), SafeSearch(router, seed=0)
        try:
            routes = solver.solve() if self.plain else self._search(router, solver, fallback)
        except OutOfBudget as stop:
            if fallback.best is None:
                raise PlanningFailed(
                    "timeout", f"{stop} before a safe solution was found.", solver.bound, solver.expanded
                ) from None
            routes, risk = fallback.best, 0.0
        else:
            if routes is None:
                raise infeasible()
            risk = collision_bound([route.presence for route in routes]) if self.prune else 0.0
        bound = max(solver.bound, router.least())
        return Solution.from_routes(instance, routes, bound, risk, solver.expanded)

    def _search(self, router: Router, solver: Solver, fallback: SafeSearch) -> list[Route] | None:
        """Easy instances are done at once. The others first get a safe solution to fall back on.

        The tree's course does not depend on the clock, so the optimum that it finds is always the same one.
        """
        seconds, agents = min(self.time_limit, 600), len(router.starts)
        if agents <= _FEW_AGENTS:
            with router.within(seconds / 20):
                if (routes := solver.solve(_EASY_NODES)) is not None or solver.bound == math.inf:
                    return routes
        with router.within(seconds if router.graph.steered or agents > _FEW_AGENTS else seconds / 10):
            fallback.construct(attempts=20)
        with router.within(seconds / 10 if fallback.small else seconds / 2):
            if fallback.best is not None:
                fallback.improve(50 * agents)
            elif not self.prune and hopeless(router.graph, router.starts, router.goals, router.budget):
                return None
        if agents > _FEW_AGENTS and fallback.best_cost <= router.least() + 1e-9:
            return fallback.best
        return solver.solve()
