"""What lifelong agents know of the graph: the costs-to-go for any goal, and the dead ends."""

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.costs import priced_cost_to_go, quick_cost_to_go
from planners.classical.lanes import dead_ends_of, lane_prices
from planners.classical.roadmap import roadmap
from planners.classical.team import Team

_MOST_KEPT_COSTS = 1 << 25
_LEAST_DENSITY = 0.002  # agents for a vertex. With fewer, lanes are not worth the time to find them.


class KnownGraph:
    """It serves all episodes of an instance. With a `toll`, and no wrong turns, its costs follow lanes."""

    def __init__(self, instance: Instance, toll: float = 0.0) -> None:
        self.graph = instance.graph
        self._goals = instance.goal_indices
        self._moves, self._landings = roadmap(self.graph, goals=self._goals[:0])  # Nobody comes to stay.
        self._known: dict[int, FloatArray] = {}
        self._prices: FloatArray | None = None
        self.dead_ends = dead_ends_of(self.graph)
        has_traffic = instance.num_agents >= _LEAST_DENSITY * self.graph.num_vertices
        if toll and has_traffic and self.graph.steered:
            self._prices = lane_prices(self.graph, self._goals, self.dead_ends, toll)
            self._moves["mean"] = self._prices.reshape(self._moves.shape)

    def costs_to(self, goal: int) -> FloatArray:
        if goal not in self._known:
            if len(self._known) * self.graph.num_vertices > _MOST_KEPT_COSTS:
                self._known.clear()
            if self._prices is None:
                found = quick_cost_to_go(self.graph, goal)
            else:
                found = priced_cost_to_go(self.graph, goal, self._prices)
            self._known[goal] = found.value.astype(np.float32)
        return self._known[goal]

    def first_team(self) -> Team:
        """A copy whose goals and costs may be changed."""
        costs = np.array([self.costs_to(goal) for goal in self._goals.tolist()])
        return Team(self._moves, self._landings, self._goals.copy(), costs)
