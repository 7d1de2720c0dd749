"""Splits that ban many states at once, where two agents must cross and every crossing collides.

A solution is safe only if every pair of runs is. So if each run through one set of states collides with
each run through another, no safe solution enters both sets. That holds for policies as it does for paths,
provided that "each run" covers all outcomes. It settles the grid's rectangle conflicts without a grid.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ndmapf_env.arrays import BoolArray, IntArray
from planners.cbs.constraints import Ban, Choice, Rules
from planners.cbs.node import Clash, Node
from planners.lowlevel.joint import Position, stepper
from planners.lowlevel.router import Router
from planners.policy import PLACE_MASK, TIME_SHIFT

_WIDEST = 100


class Layer(NamedTuple):
    """The positions at one time, and the steps into them, sorted by the position that they lead to."""

    vertex: IntArray  # (position,): -1 in transit
    first: IntArray  # (position,): its first step
    origin: IntArray  # (step,): a position of the layer before
    held: IntArray  # (step, 2): its places


class Barriers:
    def __init__(self, router: Router) -> None:
        self._router, self._steps = router, stepper(router.graph)
        self._hops: dict[int, list[float]] = {}

    def _hops_to_goal(self, agent: int) -> list[float]:
        if agent not in self._hops:
            self._hops[agent] = dijkstra(
                self._router.graph.fastest.T, indices=self._router.goals[agent]
            ).tolist()
        return self._hops[agent]

    def _layers(self, rules: Rules, key: int) -> list[Layer]:
        """All positions from which the goal can be reached as early as from the conflict at `key`.

        A run that gets to one of them has passed through such positions alone.
        """
        graph, hops = self._router.graph, self._hops_to_goal(rules.agent)
        place, banned = key & PLACE_MASK, set(rules.keys.tolist())
        ends = [place] if place < graph.num_vertices else graph.edges[place - graph.num_vertices].tolist()
        deadline = (key >> TIME_SHIFT) + min(hops[end] for end in ends)
        layers: list[Layer] = []
        positions = [(self._router.starts[rules.agent], 0)]
        while (time := len(layers) + 1) <= deadline < np.inf:
            self._router.budget.check()
            into: dict[Position, list[tuple[int, int, int]]] = {}
            for origin, position in enumerate(positions):
                for action in range(graph.num_actions):
                    for after, held in self._steps(position, action):
                        left = after[1] + hops[graph.outcomes.target[after[0]] if after[1] else after[0]]
                        if time + left <= deadline and not any(
                            time << TIME_SHIFT | at in banned for at in held
                        ):
                            into.setdefault(after, []).append((origin, min(held), max(held)))
            if not 0 < len(into) <= _WIDEST:
                break
            positions = list(into)
            steps = np.array([step for group in into.values() for step in group])
            first = np.cumsum([0, *map(len, into.values())])[:-1]
            layers.append(
                Layer(
                    np.array([-1 if left else at for at, left in positions]), first, steps[:, 0], steps[:, 1:]
                )
            )
        return layers

    def choice(self, node: Node, clash: Clash) -> Choice | None:
        """The widest pair of barriers that cuts both current routes."""
        key = int(clash.conflicts.keys[0])
        visited = [set(node.routes[agent].presence.keys.tolist()) for agent in clash.agents]
        compatible = np.ones((1, 1), bool)  # whether two runs can reach these positions without colliding
        best, widest = None, 0.0
        for time, layers in enumerate(
            zip(*(self._layers(node.rules[agent], key) for agent in clash.agents)), 1
        ):
            one, other = layers
            apart = (one.held[:, None, :, None] != other.held[None, :, None, :]).all(axis=(2, 3))
            steps = compatible[np.ix_(one.origin, other.origin)] & apart
            compatible = np.logical_or.reduceat(np.logical_or.reduceat(steps, one.first), other.first, axis=1)
            if time < key >> TIME_SHIFT:
                continue
            mine, theirs = (
                np.array([at >= 0 and time << TIME_SHIFT | at in keys for at in layer.vertex.tolist()])
                for layer, keys in zip(layers, visited)
            )
            for seed in np.flatnonzero(theirs):
                sides = _biclique(compatible, one.vertex >= 0, other.vertex >= 0, int(seed))
                width = min(side.mean() for side in sides)
                if width > widest and (sides[0] & mine).any():
                    bans = [
                        frozenset(Ban(at, time, time) for at in layer.vertex[side].tolist())
                        for layer, side in zip(layers, sides)
                    ]
                    best, widest = (bans[0], bans[1]), width
            if not compatible.any():
                break
        return best


def _biclique(
    compatible: BoolArray, rows: BoolArray, columns: BoolArray, seed: int
) -> tuple[BoolArray, BoolArray]:
    """Those of `rows` that clash with column `seed`, and those of `columns` that clash with all of them."""
    rows = rows & ~compatible[:, seed]
    return rows, columns & ~compatible[rows].any(axis=0)
