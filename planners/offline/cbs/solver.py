"""The search of the constraint tree (Algorithm 5)."""

import heapq
import math
from itertools import count

from ndmapf_env.compiled.clock import clock
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
from planners.offline.cbs.branching import EarliestConflict, Probing
from planners.offline.cbs.levels import DenseLowLevel, LowLevel, PlainLowLevel, SearchingLowLevel
from planners.offline.cbs.node import Node, NodeMaker

_TEARDOWN = 0.04  # Freeing a tree takes up to this share of the time that building it took.
_TICKS = 1e10  # to a step. Costs that differ by less are noise, and nodes are told apart by their conflicts.
_ROUNDING = 1e-8


class Frontier:
    """The open nodes, cheapest first. Those that cost more than the `ceiling` are dropped."""

    def __init__(self, maker: NodeMaker) -> None:
        self._maker = maker
        self.ceiling = math.inf
        self._heap: list[tuple[int, tuple[int, int], int, Node]] = []
        self._order = count(0, -1)
        self.push(maker.root())

    def push(self, node: Node | None) -> None:
        if node is not None and node.cost < self.ceiling:
            heapq.heappush(self._heap, (round(node.cost * _TICKS), node.size, next(self._order), node))

    def pop(self) -> Node | None:
        while self._heap:
            node = heapq.heappop(self._heap)[-1]
            if node.pending is None:
                return node
            self.push(self._maker.completed(node))
        return None


class Solver:
    """`plain` is the paper's search, with no speed-up. `reach` keeps agents that many steps apart."""

    def __init__(self, router: Router, *, plain: bool = False, prune: float = 0.0, reach: int = 0) -> None:
        self._router = router
        self._plain = plain
        self._prune = prune
        self._reach = reach
        self._frontier: Frontier | None = None
        self._seconds = 0.0  # that the tree has taken to build
        self.expanded = 0
        self.has_ended = False
        self.bound = 0.0
        """What is proven so far: no safe solution costs less. Infinite if there is none."""

    def _low_level(self) -> LowLevel:
        if self._plain:
            return PlainLowLevel(self._router)
        if Layout.suits(self._router.graph):
            return DenseLowLevel(self._router, self._reach)
        return SearchingLowLevel(self._router, self._reach)

    def _begin(self) -> Frontier:
        low = self._low_level()
        self._branching = EarliestConflict() if self._plain else Probing(low)
        return Frontier(NodeMaker(low, self._prune))

    def solve(
        self, most: float = math.inf, *, seconds: float = math.inf, incumbent: float = math.inf
    ) -> list[Route] | None:
        """The optimal routes; or None if there are none, or after `most` expansions or so many `seconds`.

        `incumbent` is the cost of a known solution. A later call goes on from where this one stops, unless
        the budget cuts it short.
        """
        pause = clock() + seconds
        limit = self.expanded + most
        began = clock() - (self._seconds if self._frontier else 0.0)
        frontier = self._frontier or self._begin()
        self._frontier = None
        frontier.ceiling = min(frontier.ceiling, incumbent + _ROUNDING)
        while self.expanded < limit and (now := clock()) < pause:
            self._router.budget.check(_TEARDOWN * (now - began))
            node = frontier.pop()
            self.has_ended = node is None or not node.clashes
            if node is None:
                self.bound = max(self.bound, frontier.ceiling - _ROUNDING)
                return None
            self.bound = max(self.bound, node.cost)
            if not node.clashes:
                return node.routes()
            for branch in self._branching.split(node):
                frontier.push(node.child(branch))
            self.expanded += 1
        self._frontier = frontier
        self._seconds = clock() - began
        return None
