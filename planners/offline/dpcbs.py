"""DeltaPolicyCBS (Mestek and Barták, ICAART 2024)."""

import math

from ndmapf_env import Instance
from ndmapf_env.checks import flag, number
from planners.budget import OutOfBudget, PlanningFailed
from planners.errors import infeasible
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
from planners.offline.base import Planner
from planners.offline.cbs.solver import Solver
from planners.offline.lns.incumbent import Incumbent
from planners.solution import Solution

_FEW_AGENTS = 40  # With more, a proof is unlikely and even the root is slow.
_EASY_NODES = 2000
_LONGEST_SHARED_TIME = 600  # seconds: the shares below are of the time limit, or of this if it is longer

# Shares of the time limit.
_EASY_SHARE = 0.05  # for the tree, before anything else
_SLOW_NODE_SHARE = 0.25  # If a node is still under way by then, the tree is dropped and begun again later.
_UNSTEERED_SHARE = 0.1  # for a first solution with wrong turns, where there often is none
_SMALL_TEAM_FIRST_SHARE = 0.7  # for a first solution of a small team, before the tree tries for one
_EXACT_SHARE = 0.9  # for the joint search, where that applies
_SMALL_TEAM_SHARE = 0.05  # for improving that solution, where the tree may well finish
_LARGE_TEAM_SHARE = 0.5
_MANY_AGENTS_SHARE = 0.9  # The tree will hardly get past its root.
_PLAN_SHARE = 0.5  # of the time for improving, for the classical plan before the policies

_FIRST_TURNS = 20  # of looking for a first solution, where the tree may find one as well
# Iterations for each agent.
_PLAN_ITERATIONS, _POLICY_ITERATIONS = 30, 50
_LARGE_TEAM_ITERATIONS = 200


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
        tree = Solver(router, plain=self.plain, prune=self.prune)
        incumbent = Incumbent(router, seed=0)
        try:
            routes = tree.solve() if self.plain else self._search(router, tree, incumbent)
        except OutOfBudget as stop:
            if incumbent.cost == math.inf:
                raise PlanningFailed(
                    "timeout", f"{stop} before a safe solution was found.", tree.bound, tree.expanded
                ) from None
            routes = None
        if routes is not None:
            risk = collision_bound([route.presence for route in routes]) if self.prune else 0.0
            return Solution.from_routes(
                instance, routes, max(tree.bound, router.least()), risk, tree.expanded
            )
        if incumbent.cost == math.inf:
            raise infeasible()
        return incumbent.solution(tree, tree.expanded)

    def _search(self, router: Router, tree: Solver, incumbent: Incumbent) -> list[Route] | None:
        """The tree's answer, if any. Easy instances are done at once; the others first get an incumbent.

        The tree's course does not depend on the clock, so the optimum that it finds is always the same one.
        """
        seconds = min(self.time_limit, _LONGEST_SHARED_TIME)
        agents = len(router.starts)
        is_few = agents <= _FEW_AGENTS
        if is_few:
            with router.within(_SLOW_NODE_SHARE * seconds):
                routes = tree.solve(_EASY_NODES, seconds=_EASY_SHARE * seconds)
                if routes is not None or tree.bound == math.inf:
                    return routes
        self._find_incumbent(router, incumbent, seconds)
        if incumbent.cost < math.inf:
            incumbent.solve_exactly(_EXACT_SHARE * router.budget.left)
            if incumbent.is_optimal(None) and router.graph.deterministic:
                return None
            _improve(router, incumbent, seconds)
        if not is_few and incumbent.is_optimal(None):
            return None
        return tree.solve(incumbent=incumbent.cost)

    def _find_incumbent(self, router: Router, incumbent: Incumbent, seconds: float) -> None:
        """Where a first solution may not exist, or the tree may find one, the search for it is cut short."""
        is_few = len(router.starts) <= _FEW_AGENTS
        if is_few and not router.graph.steered:
            share = _UNSTEERED_SHARE
        else:
            share = _SMALL_TEAM_FIRST_SHARE if incumbent.small else 1.0
        turns = _FIRST_TURNS if incumbent.small or not router.graph.steered else math.inf
        with router.within(share * seconds):
            try:
                incumbent.find(turns=turns)
            except PlanningFailed:
                # With pruning, a solution need not be safe. But it cannot ignore a certain collision.
                if not self.prune or router.graph.deterministic:
                    raise


def _improve(router: Router, incumbent: Incumbent, seconds: float) -> None:
    agents = len(router.starts)
    if incumbent.scheduled and not incumbent.small:
        iterations = _LARGE_TEAM_ITERATIONS * agents
        incumbent.improve_plan(
            (_LARGE_TEAM_SHARE if agents <= _FEW_AGENTS else _MANY_AGENTS_SHARE) * seconds, iterations
        )
        return
    with router.within((_SMALL_TEAM_SHARE if incumbent.small else _LARGE_TEAM_SHARE) * seconds):
        incumbent.improve_plan(_PLAN_SHARE * router.budget.left, _PLAN_ITERATIONS * agents)
        incumbent.improve_policies(_POLICY_ITERATIONS * agents)
