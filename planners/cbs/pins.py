"""Positive constraints, which make the two sides of a split truly disjoint.

"The agent may be here" is weak for a policy: any improbable run could satisfy it. But where only one run can
reach the state, that run must. This is so on a deterministic graph, and where moves end as they aim and the
state is at the earliest possible time, which only the run of shortest outcomes attains.
"""

import numpy as np

from ndmapf_env.arrays import IntArray
from planners.lowlevel.router import Router
from planners.policy import TIME_SHIFT


class Pins:
    def __init__(self, router: Router) -> None:
        self._router = router
        table = router.graph.outcomes
        shortest = np.full(table.intended.size, np.inf)
        np.minimum.at(shortest, router.graph.moves(), table.duration)
        self._shortest = shortest.reshape(table.intended.shape)
        self._known: dict[tuple[int, int, int], IntArray] = {}

    def possible(self, agent: int, place: int, time: int) -> bool:
        graph = self._router.graph
        if place >= graph.num_vertices or place == self._router.goals[agent] or not graph.steered:
            return False
        return graph.deterministic or self._router.earliest(agent)[place] == time

    def barred_moves(self, agent: int, vertex: int, time: int) -> IntArray:
        """The keys, with moves numbered after the places, of the actions that would miss `vertex` at `time`."""
        if (agent, vertex, time) not in self._known:
            from scipy.sparse.csgraph import dijkstra

            graph, earliest = self._router.graph, self._router.earliest(agent)
            latest = time - dijkstra(graph.fastest.T, indices=vertex, limit=time)  # to leave each vertex
            last_start = latest[graph.outcomes.intended] - self._shortest  # for each action
            keys = [np.empty(0, np.int64)]
            for early in range(min(2 * graph.longest, time + 1)):
                when = (latest - early)[:, None]
                at, action = np.nonzero((when > last_start) & (when >= earliest[:, None]) & (when < time))
                keys.append(when[at, 0].astype(np.int64) << TIME_SHIFT | graph.num_places + at * graph.num_actions + action)
            self._known[agent, vertex, time] = np.concatenate(keys)
        return self._known[agent, vertex, time]
