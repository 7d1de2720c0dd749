"""What lifelong agents know of the graph: the costs-to-go for any goal, and the dead ends."""

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.costs import quick_cost_to_go, weighted_cost_to_go
from planners.classical.highways import dead_ends_of, highway_costs
from planners.classical.instance import MoveTables
from planners.classical.move_tables import move_tables

_MOST_KEPT_COSTS = 1 << 25
_LEAST_DENSITY = 0.002  # agents for a vertex. With fewer, lanes are not worth the time to find them.


class LifelongTables:
    """It serves all episodes of an instance.

    With a `strength`, and no wrong turns, its costs follow lanes.
    """

    def __init__(self, instance: Instance, strength: float = 0.0) -> None:
        self.graph = instance.graph
        self._goals = instance.goal_indices
        self._moves, self._landings = move_tables(self.graph, goals=self._goals[:0])  # Nobody comes to stay.
        self._known: dict[int, FloatArray] = {}
        self._edge_costs: FloatArray | None = None
        self.dead_ends = dead_ends_of(self.graph)
        has_traffic = instance.num_agents >= _LEAST_DENSITY * self.graph.num_vertices
        if strength and has_traffic and self.graph.moves_always_succeed:
            self._edge_costs = highway_costs(self.graph, self._goals, self.dead_ends, strength)
            self._moves["mean"] = self._edge_costs.reshape(self._moves.shape)

    def costs_to(self, goal: int) -> FloatArray:
        if goal not in self._known:
            if len(self._known) * self.graph.num_vertices > _MOST_KEPT_COSTS:
                self._known.clear()
            if self._edge_costs is None:
                found = quick_cost_to_go(self.graph, goal)
            else:
                found = weighted_cost_to_go(self.graph, goal, self._edge_costs)
            self._known[goal] = found.value.astype(np.float32)
        return self._known[goal]

    def initial_tables(self) -> MoveTables:
        """A copy whose goals and costs may be changed."""
        costs = np.array([self.costs_to(goal) for goal in self._goals.tolist()])
        return MoveTables(self._moves, self._landings, self._goals.copy(), costs)
