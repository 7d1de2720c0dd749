"""The whole optimal search: trees for groups of agents, merged only where their solutions conflict."""

from itertools import product

from planners.cbs.branching import EarliestConflict, Probing
from planners.cbs.constraints import LowLevel, PlainLowLevel
from planners.cbs.heuristic import PairCosts
from planners.cbs.node import NodeMaker
from planners.cbs.tree import Frontier, Tree
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
import os

class Solver:
    def __init__(self, router: Router, *, plain: bool = False, prune: float = 0.0, reach: int = 0) -> None:
        self._low = PlainLowLevel(router) if plain else LowLevel(router, reach)
        self._maker = maker = NodeMaker(self._low, prune)
        if plain:
            self._trees = [Tree(maker, EarliestConflict())]
        else:
            pairs = Tree(maker, Probing(self._low), bypass=True)
            self._trees = [Tree(maker, pairs.branching, PairCosts(pairs) if not os.environ.get("NOH") else None, bypass=True), pairs]
        self._plain, self._agents = plain or os.environ.get("NOID"), range(len(router.starts))
        self._bounds: dict[tuple[int, ...], float] = {}

    @property
    def expanded(self) -> int:
        """Nodes expanded in all trees, those of the heuristic included."""
        return sum(tree.expanded for tree in self._trees)

    @property
    def bound(self) -> float:
        """What is proven so far: no safe solution costs less."""
        return sum(self._bounds.values())

    def solve(self, most: float = float("inf")) -> list[Route] | None:
        """The optimal routes. None if there are none, and then the bound is infinite; or after `most` nodes."""
        for agent in self._agents:
            self._bounds[agent,] = self._low.cost(self._low.free[agent])
        routes: dict[int, Route] = {}
        for agent in sorted(self._agents, key=self._low.router.alone):
            routes[agent] = self._low.route(self._low.free[agent], routes)
        while groups := self._next_groups(routes):
            group = tuple(sorted(agent for part in groups for agent in part))
            self._bounds[group] = known = sum(self._bounds.pop(part) for part in groups)
            rules = {agent: self._low.free[agent] for agent in group}
            others = {agent: route for agent, route in routes.items() if agent not in group}
            root = self._maker.root(rules, self._fresh(group, routes))
            root.bound = known
            frontier = Frontier(self._trees[0], root, others)
            try:
                best = self._trees[0].search(frontier, most - self._trees[0].expanded)
            finally:
                self._bounds[group] = frontier.bound
            if os.environ.get("V"): print(group, known, frontier.bound, [t.expanded for t in self._trees], self._low.router.budget.elapsed)
            if best is None:
                return None
            routes |= best.routes
        return [routes[agent] for agent in self._agents]

    def _fresh(self, group: tuple[int, ...], routes: dict[int, Route]) -> dict[int, Route]:
        """Unconstrained routes for a group."""
        routes = routes.copy()
        for agent in group:
            routes[agent] = self._low.route(self._low.free[agent], routes)
        return {agent: routes[agent] for agent in group}

    def _next_groups(self, routes: dict[int, Route]) -> list[tuple[int, ...]]:
        """The groups to solve together next: the smallest two that conflict, or none."""
        groups = sorted(self._bounds, key=len)
        if self._plain:
            return groups if len(groups) > 1 else []
        for at, group in enumerate(groups):
            for other in groups[:at]:
                if self._maker.clashes(routes, product(group, other)):
                    return [other, group]
        return []
