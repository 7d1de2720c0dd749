"""What a careful agent knows of the map: the roads, and the lanes that it keeps to in a crowd.

All of it follows from the map alone. Nothing here depends on the other agents, or on how many there are.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.model.graph import Graph, Outcomes
from ndmapf_env.sim.right_of_way import Roads
from planners.classical.clumps import Holdings
from planners.classical.lanes import dead_ends_of, lane_prices
from planners.local.careful.cost_table import CostTable
from planners.local.rule import Rule

_DENSITY = 0.15  # agents for a vertex, in the traffic that the lanes are laid out for
_NARROW_TOLL = 24.0  # Two that meet in a corridor cannot pass, and one must back out.
_OPEN_TOLL = 4.0
_REPRICINGS = 40
_MOST_VERTICES_WITH_LANES = 1 << 16  # On larger maps it would take many seconds to find them.
_SIDEWAYS = {1: (3, 4), 2: (3, 4), 3: (1, 2), 4: (1, 2)}  # for each move, the two that cross it


class Chart(NamedTuple):
    """The map as the kernels read it."""

    roads: Roads
    outcomes: Outcomes
    durations: FloatArray  # (vertex, action): the mean
    prices: FloatArray  # (vertex, action): the same with the lanes' tolls
    chessboard: IntArray  # (vertex,): 0 or 1
    has_lanes: bool
    has_wrong_turns: bool
    holdings: Holdings  # scratch


def _is_narrow(neighbours: IntArray) -> BoolArray:
    """(vertex, action): whether the move's edge lies on no free square of four cells."""
    is_narrow = np.ones(neighbours.shape, bool)
    for action, sides in _SIDEWAYS.items():
        for side in sides:
            across = neighbours[neighbours[:, action], side]
            is_narrow[:, action] &= (neighbours[:, side] < 0) | (across < 0)
    return is_narrow


def _prices(graph: Graph) -> FloatArray:
    region = graph.largest_region
    team = region[: max(int(_DENSITY * len(region)), 1)]
    is_narrow = _is_narrow(graph.outcomes.intended).ravel()[graph.arrivals.move]
    tolls = np.where(is_narrow, _NARROW_TOLL, _OPEN_TOLL)
    prices = lane_prices(graph, team, dead_ends_of(graph), tolls, _REPRICINGS)
    return prices.reshape(graph.mean_duration.shape)


class KnownMap(Rule):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        has_lanes = graph.steered and graph.num_vertices <= _MOST_VERTICES_WITH_LANES
        self.chart = Chart(
            self.roads,
            graph.outcomes,
            graph.mean_duration,
            _prices(graph) if has_lanes else graph.mean_duration,
            self.grid.cells.sum(axis=1) % 2,
            has_lanes,
            not graph.steered,
            Holdings.empty(graph.num_vertices),
        )
        self._lane_costs = CostTable(graph, self.chart.prices)

    def lane_costs(self, goals: IntArray) -> tuple[FloatArray, IntArray]:
        """A table of costs-to-go at the lanes' prices, (row, vertex), and the row of each goal."""
        rows = self._lane_costs.rows_of(goals) if self.chart.has_lanes else np.zeros(len(goals), int)
        return self._lane_costs.costs, rows
