"""What lifelong agents know of the graph: the costs-to-go for any goal, and the dead ends."""

from functools import partial

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.model.costs import quick_cost_to_go, weighted_cost_to_go
from ndmapf_env.model.headings import by_state
from planners.classical.highways import dead_ends_of, highway_costs
from planners.classical.instance import MoveTables, by_heading
from planners.classical.move_tables import move_tables, repeats_failed_moves

_LEAST_DENSITY = 0.002  # agents for a vertex. With fewer, highways are not worth the time to find them.


class LifelongTables:
    """Holds the tables for all episodes of an instance.

    With a highway `strength`, and no wrong turns, its costs follow highways.
    """

    def __init__(self, instance: Instance, strength: float = 0.0, follows_closely: bool = True) -> None:
        self.graph = instance.graph.plain
        self._state_graph = states = instance.graph
        self._goals = instance.goal_indices
        self._moves, self._landings = move_tables(self.graph, self._goals[:0], follows_closely)  # None stays.
        self._has_retries = repeats_failed_moves(self.graph) or not follows_closely
        self.dead_ends = dead_ends_of(self.graph)
        has_traffic = instance.num_agents >= _LEAST_DENSITY * self.graph.num_vertices
        compute = partial(quick_cost_to_go, states)
        if strength and has_traffic and not self.graph.has_wrong_turns:
            edge_costs = highway_costs(self.graph, self._goals, self.dead_ends, strength)
            self._moves["mean"] = edge_costs.reshape(self._moves.shape)
            edge_costs = by_state(states, self._moves["mean"]).flatten()
            compute = partial(weighted_cost_to_go, states, edge_costs=edge_costs)
        self._costs = CostToGoCache(states, compute)

    def costs_to(self, goals: IntArray) -> FloatArray:
        """Return a copy of the costs-to-go, as `MoveTables` holds them."""
        rows = self._costs.rows_of(goals)
        return np.ascontiguousarray(by_heading(self._state_graph, self._costs.table[rows, :-1]))

    def initial_tables(self) -> MoveTables:
        """Return tables for the first goals. The caller may change their goals and costs."""
        goals = self._goals.copy()
        tables = MoveTables(self._moves, self._landings, goals, self.costs_to(goals), self._has_retries)
        return tables.without_failures()
