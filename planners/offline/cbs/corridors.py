"""Corridor reasoning for CBS (Li et al., 2020), extended to uncertain durations.

It splits on two agents that meet head-on in a corridor, where one must wait until the other is through.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import dijkstra

from planners.lowlevel.constraints import Constraint
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.cbs.node import Node, PairConflicts
from planners.offline.cbs.splits import PAIRWISE, Split
from planners.policy import PLACE_MASK, TIME_SHIFT


class Corridors:
    """Take a chain of vertices that have two neighbours each, with ends e and f, and two agents.

    A run that reaches f sooner than any way round allows has come through the chain. If a run of the other
    agent does the same towards e, the two cannot pass each other: one enters after the other is out. So they
    cannot both arrive within the chain's length of the other's earliest arrival. Earliest times and lengths
    take the shortest outcomes, so that this covers every run of any policy. An agent may start inside the
    chain, unless both do and have passed each other already.
    """

    def __init__(self, low_level: LowLevelSolver) -> None:
        self._low_level = low_level
        self._neighbours: list[list[int]] = []
        self._known: dict[tuple[tuple[int, int], int], list[tuple[Constraint, Constraint]]] = {}

    def _chain(self, place: int) -> list[int]:
        """Return the corridor through a place, with its two ends; or nothing."""
        graph = self._low_level.graph
        if not self._neighbours:
            self._neighbours = [[] for _ in range(graph.num_vertices)]
            for one, other in graph.edges.tolist():
                self._neighbours[one].append(other)
                self._neighbours[other].append(one)
        if place >= graph.num_vertices:
            chain = graph.edges[place - graph.num_vertices].tolist()
        elif len(self._neighbours[place]) == 2:
            chain = [place, self._neighbours[place][0]]
        else:
            return []
        for _end in range(2):
            while len(self._neighbours[chain[-1]]) == 2:
                one, other = self._neighbours[chain[-1]]
                chain.append(other if one == chain[-2] else one)
                if chain[-1] == chain[0]:
                    return []
            chain.reverse()
        return chain if len(chain) > 2 else []

    def _constraints(self, agents: tuple[int, int], chain: list[int]) -> tuple[Constraint, Constraint] | None:
        """Return the constraints if the first agent travels along the chain, and the second against it."""
        low_level = self._low_level
        constraints = []
        fastest = low_level.graph.plain.fastest
        starts = low_level.graph.place_of[low_level.starts].tolist()
        one, other = (starts[agent] for agent in agents)
        if one in chain and other in chain and chain.index(one) > chain.index(other):
            return None
        for agent, other, path in ((*agents, chain), (*agents[::-1], chain[::-1])):
            durations = [fastest[step] for step in pairwise(path)]
            if not all(durations):
                return None
            around = fastest.copy()
            around[path[-2], path[-1]] = np.inf
            detour = dijkstra(around, indices=starts[agent])[path[-1]]
            last = min(detour - 1, low_level.earliest(other)[path[0]] + sum(durations))
            if not 0 <= last < np.inf:
                return None
            constraints.append(Constraint(path[-1], 0, int(last)))
        return constraints[0], constraints[1]

    def splits(self, node: Node, pair: PairConflicts) -> list[Split]:
        place = pair.keys[0] & PLACE_MASK
        if (pair.agents, place) not in self._known:
            chain = self._chain(place)
            found = [self._constraints(pair.agents, way) for way in (chain, chain[::-1]) if way]
            self._known[pair.agents, place] = [constraints for constraints in found if constraints]
        for constraints in self._known[pair.agents, place]:
            keys = [node.solutions[agent].route.presence.keys for agent in pair.agents]
            if all(
                ((at & PLACE_MASK == constraint.place) & (at >> TIME_SHIFT <= constraint.last)).any()
                for at, constraint in zip(keys, constraints)
            ):
                return [Split(PAIRWISE, (constraints[0],), (constraints[1],))]
        return []
