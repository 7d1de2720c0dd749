"""The optimal search, put together from its pieces."""

import math

from planners.cbs.branching import EarliestConflict, Probing
from planners.cbs.constraints import LowLevel, PlainLowLevel
from planners.cbs.heuristic import PairCosts
from planners.cbs.node import NodeMaker
from planners.cbs.tree import Frontier, Tree
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router


class Solver:
    """`plain` is the paper's search, with no speed-up. `reach` keeps agents that many steps apart."""

    def __init__(self, router: Router, *, plain: bool = False, prune: float = 0.0, reach: int = 0) -> None:
        low = PlainLowLevel(router) if plain else LowLevel(router, reach)
        maker = NodeMaker(low, prune)
        if plain:
            self._trees = [Tree(maker, EarliestConflict())]
        else:
            probing = Probing(low)
            heuristic = PairCosts(maker, probing)
            self._trees = [Tree(maker, probing, heuristic, bypass=True), heuristic.tree]
        self._frontier: Frontier | None = None

    @property
    def expanded(self) -> int:
        """The nodes expanded so far, those of the heuristic's searches included."""
        return sum(tree.expanded for tree in self._trees)

    @property
    def bound(self) -> float:
        """What is proven so far: no safe solution costs less. Infinite if there is none."""
        return self._frontier.bound if self._frontier else 0.0

    def solve(self, most: float = math.inf) -> list[Route] | None:
        """The optimal routes; or None if there are none, or after `most` expansions. A later call goes on."""
        tree = self._trees[0]
        self._frontier = self._frontier or Frontier(tree, tree.maker.root())
        node = tree.search(self._frontier, most)
        return None if node is None else [node.routes[agent] for agent in sorted(node.routes)]
