"""The weighted dependency graph: a bound from what each clashing pair must pay by itself."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from planners.cbs.branching import Probing
from planners.cbs.node import Clash, Node, NodeMaker
from planners.cbs.tree import Frontier, Tree

_PAIR_EXPANSIONS = 32


class PairCosts:
    """A pair pays at least the smaller gain of its best split. A search of the pair alone can prove more.

    Such searches are dear and help with few pairs. So a pair gets half an expansion each time that the
    main tree splits it, and a refund when its search proves more than the split did.
    """

    def __init__(self, maker: NodeMaker, probing: Probing) -> None:
        self.tree = Tree(maker, probing, bypass=True)
        self._probing = probing
        self._spent: dict[tuple[int, int], float] = {}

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
        if clash.weight is None:
            pair, weight = clash.agents, self._probing.best(node, clash).gains[0]
            spent = self._spent.get(pair, 0.0)
            if weight < math.inf and spent < self._probing.chosen[pair] / 2:
                cost, before = sum(node.rules[agent].cost for agent in pair), self.tree.expanded
                rules, routes = ({agent: part[agent] for agent in pair} for part in (node.rules, node.routes))
                frontier = Frontier(self.tree, Node(rules, routes, [clash], cost, cost))
                self.tree.search(frontier, _PAIR_EXPANSIONS)
                more = max(frontier.bound - cost - weight, 0.0)
                self._spent[pair] = spent + self.tree.expanded - before - min(more, 1.0) * _PAIR_EXPANSIONS / 2
                weight += more
            clash.weight = weight
        return clash.weight
