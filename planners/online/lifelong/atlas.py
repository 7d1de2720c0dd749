"""What lifelong agents know of the graph: the costs-to-go for any goal, and the dead ends."""

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray
from ndmapf_env.model.costs import priced_cost_to_go, quick_cost_to_go
from ndmapf_env.model.graph import Graph
from planners.classical.roadmap import roadmap
from planners.classical.team import Team
from planners.online.lifelong.lanes import lane_prices

_MOST_KEPT_COSTS = 1 << 25
_LEAST_DENSITY = 0.002  # agents for a vertex. With fewer, lanes are not worth the time to find them.


def _dead_ends(graph: Graph) -> BoolArray:
    """(vertex,): whether it is in a dead end, or at the mouth of one."""
    ends = graph.edges.ravel()
    degrees = np.bincount(ends, minlength=graph.num_vertices).tolist()
    # For a vertex with one neighbour left, the sum of its neighbours is that one.
    sums = np.bincount(ends, graph.edges[:, ::-1].ravel(), graph.num_vertices).astype(int).tolist()
    leaves = [vertex for vertex, degree in enumerate(degrees) if degree == 1]
    found = np.zeros(graph.num_vertices, bool)
    for leaf in leaves:  # The list grows as they are cut off.
        if degrees[leaf] == 1:
            stem = sums[leaf]
            found[leaf] = found[stem] = True
            degrees[stem], sums[stem] = degrees[stem] - 1, sums[stem] - leaf
            if degrees[stem] == 1:
                leaves.append(stem)
    return found


class Atlas:
    """It serves all episodes of an instance. With a `toll`, and no wrong turns, its costs follow lanes."""

    def __init__(self, instance: Instance, toll: float = 0.0) -> None:
        self._graph, self._goals = instance.graph, instance.goal_indices
        self._moves, self._landings = roadmap(self._graph, goals=self._goals[:0])  # Nobody comes to stay.
        self._known: dict[int, FloatArray] = {}
        self._prices: FloatArray | None = None
        self.dead_ends = _dead_ends(self._graph)
        has_traffic = instance.num_agents >= _LEAST_DENSITY * self._graph.num_vertices
        if toll and has_traffic and self._graph.steered:
            self._prices = lane_prices(self._graph, self._goals, self.dead_ends, toll)
            self._moves["mean"] = self._prices.reshape(self._moves.shape)

    def costs_to(self, goal: int) -> FloatArray:
        if goal not in self._known:
            if len(self._known) * self._graph.num_vertices > _MOST_KEPT_COSTS:
                self._known.clear()
            if self._prices is None:
                found = quick_cost_to_go(self._graph, goal)
            else:
                found = priced_cost_to_go(self._graph, goal, self._prices)
            self._known[goal] = found.value.astype(np.float32)
        return self._known[goal]

    def first_team(self) -> Team:
        """A copy whose goals and costs may be changed."""
        costs = np.array([self.costs_to(goal) for goal in self._goals.tolist()])
        return Team(self._moves, self._landings, self._goals.copy(), costs)
