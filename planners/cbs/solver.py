"""The search of the constraint tree (Algorithm 5)."""

import heapq
import math
from itertools import count

from planners.cbs.branching import EarliestConflict, Probing
from planners.cbs.constraints import LowLevel, PlainLowLevel
from planners.cbs.node import Node, NodeMaker
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router


class Frontier:
    """The open nodes, cheapest first. A node gets its routes when its turn comes."""

    def __init__(self, maker: NodeMaker) -> None:
        self._maker = maker
        self._heap: list[tuple[float, tuple[int, int], int, Node]] = []
        self._order = count(0, -1)
        self.bound = 0.0

    def push(self, node: Node) -> None:
        if node.cost < math.inf:
            # Rounded, so that costs which differ by noise alone are told apart by their conflicts.
            heapq.heappush(self._heap, (round(node.cost, 10), node.size, next(self._order), node))

    def pop(self) -> Node | None:
        while self._heap:
            node = heapq.heappop(self._heap)[-1]
            self.bound = node.cost
            if not node.stale:
                return node
            self.push(self._maker.complete(node))
        self.bound = math.inf
        return None


class Solver:
    """`plain` is the paper's search, with no speed-up. `reach` keeps agents that many steps apart."""

    def __init__(self, router: Router, *, plain: bool = False, prune: float = 0.0, reach: int = 0) -> None:
        low = PlainLowLevel(router) if plain else LowLevel(router, reach)
        self._maker, self._plain = NodeMaker(low, prune), plain
        self._branching = EarliestConflict() if plain else Probing(low)
        self._frontier = Frontier(self._maker)
        self.expanded = 0

    @property
    def bound(self) -> float:
        """What is proven so far: no safe solution costs less. Infinite if there is none."""
        return self._frontier.bound

    def solve(self, most: float = math.inf) -> list[Route] | None:
        """The optimal routes; or None if there are none, or after `most` expansions. A later call goes on."""
        frontier, limit = self._frontier, self.expanded + most
        if self.expanded == 0:
            frontier.push(self._maker.root())
        while self.expanded < limit and (node := frontier.pop()):
            if not node.clashes:
                return [node.routes[agent] for agent in sorted(node.routes)]
            children = [self._maker.child(node, branch) for branch in self._branching.split(node)]
            for child in self._bypass(node, children) or children:
                frontier.push(child)
            self.expanded += 1
        return None

    def _bypass(self, node: Node, children: list[Node]) -> list[Node]:
        """If a child is as cheap with fewer conflicts, the node takes its routes and needs no split."""
        for child in () if self._plain else children:
            if child.cost <= node.cost + 1e-11 and self._maker.complete(child).size < node.size:
                return [Node(node.rules, child.routes, child.clashes, node.cost)]
        return []
