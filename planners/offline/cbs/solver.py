"""DeltaPolicyCBS's high level: best-first search of the constraint tree (Mestek and Barták, Algorithm 5).

It is conflict-based search (Sharon et al., 2015) with policies in place of paths. Unless it is `plain`, it
adds strong branching, disjoint splitting, and target, corridor and barrier constraints.
"""

import heapq
import math
from itertools import count

from ndmapf_env.compiled.clock import clock
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.presence import Route
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.cbs.branching import EarliestConflict, StrongBranching
from planners.offline.cbs.low_level import AOStarSolver, ConstrainedSolver, DenseSolver, PlainSolver
from planners.offline.cbs.node import Node, NodeMaker

_TEARDOWN = 0.04  # Freeing a tree takes up to this share of the time that building it took.
_TICKS = 1e10  # to a step. Costs that differ by less are noise, and nodes are told apart by their conflicts.
_ROUNDING = 1e-8


class OpenList:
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


class CBSSolver:
    """Searches the constraint tree.

    `plain` is the paper's search, with no speed-up. `k` keeps agents that many steps apart.
    """

    def __init__(
        self, low_level: LowLevelSolver, *, plain: bool = False, prune: float = 0.0, k: int = 0
    ) -> None:
        self._low_level = low_level
        self._plain = plain
        self._prune = prune
        self._k = k
        self._open_list: OpenList | None = None
        self._seconds = 0.0  # that the tree has taken to build
        self.expanded = 0
        self.has_ended = False
        self.bound = 0.0
        """What is proven so far: no safe solution costs less. Infinite if there is none."""

    def _constrained_solver(self) -> ConstrainedSolver:
        if self._plain:
            return PlainSolver(self._low_level)
        if Layout.suits(self._low_level.graph):
            return DenseSolver(self._low_level, self._k)
        return AOStarSolver(self._low_level, self._k)

    def _begin(self) -> OpenList:
        constrained = self._constrained_solver()
        self._branching = EarliestConflict() if self._plain else StrongBranching(constrained)
        return OpenList(NodeMaker(constrained, self._prune))

    def solve(
        self, most: float = math.inf, *, seconds: float = math.inf, incumbent: float = math.inf
    ) -> list[Route] | None:
        """Return the optimal routes, or None if there are none within `most` expansions and `seconds`.

        `incumbent` is the cost of a known solution. A later call goes on from where this one stops, unless
        the budget cuts it short.
        """
        pause = clock() + seconds
        limit = self.expanded + most
        began = clock() - (self._seconds if self._open_list else 0.0)
        open_list = self._open_list or self._begin()
        self._open_list = None
        open_list.ceiling = min(open_list.ceiling, incumbent + _ROUNDING)
        while self.expanded < limit and (now := clock()) < pause:
            self._low_level.budget.check(_TEARDOWN * (now - began))
            node = open_list.pop()
            self.has_ended = node is None or not node.node_conflicts
            if node is None:
                self.bound = max(self.bound, open_list.ceiling - _ROUNDING)
                return None
            self.bound = max(self.bound, node.cost)
            if not node.node_conflicts:
                return node.routes()
            for branch in self._branching.split(node):
                open_list.push(node.child(branch))
            self.expanded += 1
        self._open_list = open_list
        self._seconds = clock() - began
        return None
