"""Costs-to-go for whatever goals come up."""

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, doubled
from ndmapf_env.model.costs import weighted_cost_to_go
from ndmapf_env.model.graph import Graph
from ndmapf_env.sim.observation import FAR

_MOST_KEPT_COSTS = 1 << 25
_NO_ROW = -1


class CostTable:
    """`edge_costs` is (vertex, action). `costs` is (row, vertex), and changes with each call of `rows_of`."""

    def __init__(self, graph: Graph, edge_costs: FloatArray) -> None:
        self._graph = graph
        self._edge_costs = edge_costs.ravel()
        self.costs = np.zeros((1, graph.num_vertices), np.float32)
        self._row_of = np.full(graph.num_vertices, _NO_ROW)
        self._rows_in_use = 0

    def rows_of(self, goals: IntArray) -> IntArray:
        rows = self._row_of.take(goals)
        if _NO_ROW in rows.tolist():  # For a small team that is quicker than NumPy, and training asks often.
            self._work_out(goals)
            rows = self._row_of.take(goals)
        return rows

    def _work_out(self, goals: IntArray) -> None:
        if self._rows_in_use > max(_MOST_KEPT_COSTS // self._graph.num_vertices, 2 * len(goals)):
            self._row_of[:] = _NO_ROW
            self._rows_in_use = 0
        for goal in np.unique(goals[self._row_of[goals] == _NO_ROW]).tolist():
            if self._rows_in_use == len(self.costs):
                self.costs = doubled(self.costs)
            costs = weighted_cost_to_go(self._graph, goal, self._edge_costs).value
            self.costs[self._rows_in_use] = np.minimum(costs, FAR)
            self._row_of[goal] = self._rows_in_use
            self._rows_in_use += 1
