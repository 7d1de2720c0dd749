"""The search of the constraint tree (Algorithm 5)."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from planners.cbs.node import Branch, Node, NodeMaker


class Branching(Protocol):
    def split(self, node: Node) -> tuple[Branch, Branch]: ...


class Frontier:
    """The open nodes, least bound first. A node gets its routes and its heuristic when its turn comes."""

    def __init__(self, tree: "Tree", root: Node) -> None:
        self._tree = tree
        self._heap: list[tuple[float, tuple[int, int], int, Node]] = []
        self._order = count(0, -1)
        self.bound = root.bound
        """No safe solution costs less."""
        self.push(root)

    def push(self, node: Node) -> None:
        if node.bound < math.inf:
            # Rounded, so that bounds which differ by noise alone are told apart by their conflicts.
            heapq.heappush(self._heap, (round(node.bound, 9), node.size, next(self._order), node))

    def pop(self) -> Node | None:
        while self._heap:
            node = heapq.heappop(self._heap)[-1]
            self.bound = node.bound
            if node.stale:
                self._tree.maker.complete(node)
            elif node.clashes and self._tree.heuristic and not node.estimated:
                node.bound, node.estimated = max(node.bound, self._tree.heuristic(node)), True
            else:
                return node
            self.push(node)
        self.bound = math.inf
        return None


@dataclass
class Tree:
    """`heuristic` is a lower bound on the cost of any safe solution below a node."""

    maker: NodeMaker
    branching: Branching
    heuristic: Callable[[Node], float] | None = None
    bypass: bool = False
    expanded: int = 0

    def search(self, frontier: Frontier, most: float = math.inf) -> Node | None:
        """The cheapest conflict-free node. None if there is none, or if `most` expansions do not find it."""
        while node := frontier.pop():
            if not node.clashes:
                return node
            if (most := most - 1) < 0:
                frontier.push(node)
                break
            self.expanded += 1
            children = [self.maker.child(node, branch) for branch in self.branching.split(node)]
            for child in self._bypassed(node, children) or children:
                frontier.push(child)
        return None

    def _bypassed(self, node: Node, children: list[Node]) -> list[Node]:
        """If a child is as cheap with fewer conflicts, the node takes its routes and needs no split."""
        for child in children if self.bypass else ():
            if child.cost <= node.cost + 1e-11:
                self.maker.complete(child)
                if child.size < node.size:
                    return [Node(node.rules, child.routes, child.clashes, node.cost, node.bound)]
        return []
