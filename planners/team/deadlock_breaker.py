"""The deadlock breaker, which frees two agents that no safe move can free.

With wrong turns, two neighbours between two walls are deadlocked: every move of either may turn into the
other. The least risky way out is to move both at once.
"""

from itertools import product

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from planners.classical.instance import ClassicalInstance
from planners.classical.move_tables import NOWHERE, deadlock_pairs


class DeadlockBreaker:
    """Frees deadlocked pairs. `risk` is the highest probability of a collision that one attempt may have."""

    def __init__(self, problem: ClassicalInstance, risk: float) -> None:
        self._graph = problem.graph
        self._tables = problem.tables
        self._risk = risk
        one, other = deadlock_pairs(problem.graph)
        self._deadlock_pairs = np.stack([one, other], axis=1)[one < other]

    def _landings(self, vertex: int, action: int) -> dict[int, float]:
        move = self._tables.moves[vertex, action]
        return dict(self._tables.landings[move["first"] : move["last"]].tolist())

    def _safest(self, pair_vertices: list[int], taken: set[int]) -> tuple[float, list[int]]:
        """Return the least probability of a collision with which both can move, and their actions."""
        options = [
            [
                (action, self._landings(vertex, action))
                for action in range(1, self._graph.num_actions)
                if self._tables.moves[vertex, action]["aim"] not in (NOWHERE, *pair_vertices)
                and taken.isdisjoint(self._landings(vertex, action))
            ]
            for vertex in pair_vertices
        ]
        best: tuple[float, list[int]] = np.inf, []
        for (my_action, mine), (their_action, theirs) in product(*options):
            same_vertex = sum(share * theirs.get(vertex, 0.0) for vertex, share in mine.items())
            head_on = mine[pair_vertices[1]] * theirs[pair_vertices[0]]
            best = min(best, (same_vertex + head_on, [my_action, their_action]))
        return best

    def step(
        self, vertices: IntArray, in_transit: BoolArray, begun: IntArray, headings: IntArray
    ) -> IntArray | None:
        """Return actions that try to free one pair while the others wait, or None.

        It keeps `begun` up to date.
        """
        standing = np.flatnonzero(~in_transit & ~self._tables.gone(vertices))
        agent_on = dict(zip(vertices[standing].tolist(), standing.tolist()))
        for pair_vertices in self._deadlock_pairs[
            np.isin(self._deadlock_pairs, vertices[standing]).all(axis=1)
        ].tolist():
            pair = [agent_on[vertex] for vertex in pair_vertices]
            if self._tables.goals[pair].tolist() == pair_vertices:
                continue
            taken = set(agent_on) - set(pair_vertices)
            for agent in np.flatnonzero(in_transit):
                taken.update(self._landings(vertices[agent], begun[agent]))
            risk, chosen = self._safest(pair_vertices, taken)
            if risk <= self._risk:
                actions = np.zeros(len(vertices), np.int64)
                must_turn = np.array(list(map(turns, headings[pair], chosen))) > 0
                actions[pair] = np.where(must_turn == must_turn.any(), chosen, WAIT)
                begun[standing] = actions[standing]
                return actions
        return None
