"""The weighted dependency graph: a bound from what each clashing pair must pay by itself."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from planners.cbs.constraints import Rules
from planners.cbs.node import Clash, Node
from planners.cbs.tree import Frontier, Tree

import os
_PAIR_EXPANSIONS = int(os.environ.get("PE", 16))


class PairCosts:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._known: dict[tuple[Rules, Rules], float] = {}

    def __call__(self, node: Node) -> float:
        """Each agent pays some extra, and each pair at least its weight. By duality the least total is half
        the heaviest assignment in the symmetric matrix of weights."""
        edges = [(*clash.agents, weight) for clash in node.clashes if (weight := self._weight(node, clash)) > 0]
        total = sum(weight for *_, weight in edges)
        agents = sorted({agent for edge in edges for agent in edge[:2]})
        if len(agents) == 2 * len(edges) or total == math.inf:
            return node.cost + total
        weights = np.zeros((len(agents), len(agents)))
        for one, other, weight in edges:
            weights[agents.index(one), agents.index(other)] = weight
        weights += weights.T
        return node.cost + float(weights[linear_sum_assignment(weights, maximize=True)].sum()) / 2

    def _weight(self, node: Node, clash: Clash) -> float:
        if clash.weight is not None:
            return clash.weight
        one, other = key = node.rules[clash.agents[0]], node.rules[clash.agents[1]]
        if key not in self._known:
            cost = one.cost + other.cost
            routes = {agent: node.routes[agent] for agent in clash.agents}
            frontier = Frontier(self._tree, Node(dict(zip(clash.agents, key)), routes, [clash], cost, cost), {})
            self._tree.search(frontier, _PAIR_EXPANSIONS)
            self._known[key] = frontier.bound - cost
        clash.weight = self._known[key]
        return clash.weight
