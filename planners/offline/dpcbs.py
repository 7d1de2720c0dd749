"""DeltaPolicyCBS (Mestek and Barták, ICAART 2024).

Unlike the published search, it is anytime: it shares the phases of PolicyLNS to get an incumbent solution.
docs/algorithms.md lists its speed-ups.
"""

import math

from ndmapf_env import Instance
from ndmapf_env.checks import check_bool, check_float, check_int
from planners.budget import ITERATIONS, PROOF, OutOfBudget
from planners.errors import ALLOW_A_RISK, infeasible, timeout
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.solver import LowLevelSolver
from planners.offline import phases
from planners.offline.base import Planner
from planners.offline.cbs.solver import CBSSolver
from planners.offline.portfolio import Portfolio
from planners.solution import Solution

_DEFAULT_SECONDS = 60


class DeltaPolicyCBS(Planner[Solution]):
    """This planner finds safe policies with the least expected sum of costs.

    A solution is safe if no combination of outcomes leads to a collision. At a limit, `plan` returns the best
    safe solution that it knows, with `optimal=False`. It raises `PlanningFailed` if it knows none. If moves
    can turn wrong or fail, it warns as soon as its first search has found no safe solution.

    Args:
        time_limit: The most seconds to plan for. The default is 60, or no limit if `iterations` or `nodes` is
            given.
        prune: As in the paper, conflicts less probable than this are ignored. They add up, so the solution's
            `collision_bound` can be far higher. To limit the total risk, use `PolicyLNS(risk=...)`.
        plain: Whether to run the search as published, with no speed-ups and no answer at a limit.
        memory_limit: The most memory to use in GB, on top of what the process already holds.
        iterations: The most iterations of the search that improves the incumbent. Without a time limit, the
            result is reproducible.
        nodes: The most nodes of the constraint tree to expand. By default there are five for each iteration.

    Examples:
        >>> from ndmapf_env import Delay, Instance
        >>> instance = Instance.on_grid(["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.2))
        >>> solution = DeltaPolicyCBS().plan(instance)
        >>> solution.safe, solution.optimal
        (True, True)
    """

    def __init__(
        self,
        time_limit: float | None = None,
        prune: float = 0.0,
        *,
        plain: bool = False,
        memory_limit: float = 1.5,
        iterations: int | None = None,
        nodes: int | None = None,
    ) -> None:
        default = _DEFAULT_SECONDS if iterations is None and nodes is None else math.inf
        super().__init__(default if time_limit is None else time_limit, memory_limit)
        self.iterations = None if iterations is None else check_int(iterations, "iterations", 0)
        self.nodes = None if nodes is None else check_int(nodes, "nodes", 0)
        self.prune = check_float(prune, "prune", 0, 1)
        self.plain = check_bool(plain, "plain")

    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> Solution:
        iterations = math.inf if self.iterations is None else self.iterations
        portfolio = Portfolio(
            low_level, proves=True, prune=self.prune, iterations=iterations, nodes=self.nodes
        )
        return (
            self._search_as_published(low_level, portfolio.nodes) if self.plain else phases.solve(portfolio)
        )

    def _search_as_published(self, low_level: LowLevelSolver, nodes: float) -> Solution:
        tree = CBSSolver(low_level, plain=True, prune=self.prune)
        advice = "" if self.prune or low_level.graph.moves_always_succeed else ALLOW_A_RISK
        try:
            routes = tree.solve(nodes)
        except OutOfBudget as stop:
            raise timeout(stop.limit, "a solution", tree.bound, tree.expanded, advice) from None
        if routes is None and tree.has_ended:
            raise infeasible(advice)
        if routes is None:
            raise timeout(ITERATIONS, "a solution", tree.bound, tree.expanded, advice)
        risk = collision_bound([route.presence for route in routes]) if self.prune else 0.0
        bound = max(tree.bound, low_level.lower_bound())
        solution = Solution.from_routes(low_level.instance, routes, bound, risk, tree.expanded)
        solution.stopped_by = PROOF
        return solution
