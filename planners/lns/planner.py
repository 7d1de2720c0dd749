"""PolicyLNS: the anytime planner."""

import math
from itertools import count

from ndmapf_env import Instance
from ndmapf_env.checks import number, whole
from planners.base import Planner, infeasible
from planners.budget import OutOfBudget
from planners.cbs.solver import Solver
from planners.lns.risky import RiskySearch
from planners.lns.safe import SafeSearch
from planners.lowlevel.joint import hopeless
from planners.lowlevel.router import Router
from planners.solution import Solution

_ROUNDS_WITHOUT_A_CLOCK = 30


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
        default = 10 if iterations is None else math.inf
        super().__init__(default if time_limit is None else time_limit, memory_limit)
        self.risk, self.seed = number(risk, "risk", 0, 1), whole(seed, "seed", 0)
        self.iterations = None if iterations is None else whole(iterations, "iterations", 0)

    def _solve(self, instance: Instance, router: Router) -> Solution:
        iterations = math.inf if self.iterations is None else self.iterations
        return (self._risky if self.risk else self._safe)(instance, router, iterations)

    def _safe(self, instance: Instance, router: Router, iterations: float) -> Solution:
        search, exact = SafeSearch(router, self.seed), Solver(router)
        for round_ in count():
            search.construct()
            if search.best is not None:
                break
            # In tight spots no order of the agents works, and only the complete search finds a way.
            if search.small and (routes := exact.solve(20)) is not None:
                return Solution.from_routes(instance, routes, exact.bound, 0.0, 0)
            if exact.bound == math.inf or (
                round_ == 2 and hopeless(router.graph, router.starts, router.goals, router.budget)
            ):
                raise infeasible()
            if self.time_limit == math.inf and round_ >= max(iterations, _ROUNDS_WITHOUT_A_CLOCK):
                raise OutOfBudget("the iterations were used up")
        routes = None
        with router.within(math.inf):
            # For a small team the complete search takes turns: it raises the bound, and often finishes.
            while search.small and search.iterations < iterations and not routes:
                search.improve(min(search.iterations + 20, iterations))
                routes = search.best if search.best_cost <= exact.bound + 1e-9 else exact.solve(10)
            search.improve(0 if routes else iterations)
        assert search.best is not None
        bound = max(exact.bound, router.least())
        return Solution.from_routes(instance, routes or search.best, bound, 0.0, search.iterations)

    def _risky(self, instance: Instance, router: Router, iterations: float) -> Solution:
        search = RiskySearch(router, self.risk, self.seed)
        if router.graph.steered:
            # With delays alone a safe solution is quick to find, and it is within any risk.
            safe = SafeSearch(router, self.seed)
            with router.within(self.time_limit / 2):
                safe.construct(attempts=3)
                if safe.best is not None:
                    safe.improve(min(iterations, 20 * instance.num_agents))
            if safe.best is not None:
                search.adopt(safe.best)
        try:
            search.improve(iterations)
        except OutOfBudget:
            if search.best is None:
                raise
        if search.best is None:
            raise OutOfBudget("the iterations were used up")
        return Solution.from_routes(
            instance, search.exact_routes(), router.least(), search.best_bound, search.iterations
        )
