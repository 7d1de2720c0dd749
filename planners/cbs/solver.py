"""The search of the constraint tree (Algorithm 5)."""

import heapq
import math
from itertools import count

from ndmapf_env.jit import clock
from planners.cbs.branching import EarliestConflict, Probing
from planners.cbs.constraints import LowLevel, PlainLowLevel
from planners.cbs.node import Node, NodeMaker
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router

_TEARDOWN = 0.06  # Freeing a tree takes up to this share of the time that building it took.


class Frontier:
    """The open nodes, cheapest first. A node gets its routes when its turn comes."""

    def __init__(self, maker: NodeMaker) -> None:
        self._maker = maker
        self._heap: list[tuple[float, tuple[int, int], int, Node]] = []
        self._order = count(0, -1)
        self.push(maker.root())

    def push(self, node: Node) -> None:
        if node.cost < math.inf:
            # Rounded, so that costs which differ by noise alone are told apart by their conflicts.
            heapq.heappush(self._heap, (round(node.cost, 10), node.size, next(self._order), node))

    def pop(self) -> Node | None:
        while self._heap:
            node = heapq.heappop(self._heap)[-1]
            if not node.stale:
                return node
            self.push(self._maker.complete(node))
        return None


class Solver:
    """`plain` is the paper's search, with no speed-up. `reach` keeps agents that many steps apart."""

    def __init__(self, router: Router, *, plain: bool = False, prune: float = 0.0, reach: int = 0) -> None:
        self._router, self._plain, self._prune, self._reach = router, plain, prune, reach
        self._frontier: Frontier | None = None
        self._seconds = 0.0  # that the tree has taken to build
        self.expanded = 0
        self.bound = 0.0
        """What is proven so far: no safe solution costs less. Infinite if there is none."""

    def _begin(self) -> Frontier:
        low = PlainLowLevel(self._router) if self._plain else LowLevel(self._router, self._reach)
        self._maker = NodeMaker(low, self._prune)
        self._branching = EarliestConflict() if self._plain else Probing(low)
        return Frontier(self._maker)

    def solve(self, most: float = math.inf) -> list[Route] | None:
        """The optimal routes; or None if there are none, or after `most` expansions.

        A later call goes on from there. If this one is cut short by the budget, it starts afresh.
        """
        limit, began = self.expanded + most, clock() - (self._seconds if self._frontier else 0.0)
        frontier, self._frontier = self._frontier or self._begin(), None
        while self.expanded < limit:
            self._router.budget.check(_TEARDOWN * (clock() - began))
            node = frontier.pop()
            self.bound = max(self.bound, node.cost if node else math.inf)
            if node is None or not node.clashes:
                return None if node is None else [node.routes[agent] for agent in sorted(node.routes)]
            children = [self._maker.child(node, branch) for branch in self._branching.split(node)]
            for child in self._bypass(node, children) or children:
                frontier.push(child)
            self.expanded += 1
        self._frontier, self._seconds = frontier, clock() - began
        return None

    def _bypass(self, node: Node, children: list[Node]) -> list[Node]:
        """If a child is as cheap with fewer conflicts, the node takes its routes and needs no split."""
        for child in () if self._plain else children:
            if child.cost <= node.cost + 1e-11 and self._maker.complete(child).size < node.size:
                return [Node(node.rules, child.routes, child.clashes, node.cost)]
        return []
