"""What a careful agent knows of the map: its tables, and the highways that it follows in dense traffic.

All of it follows from the map alone. Nothing here depends on the other agents, or on how many there are.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.model.costs import weighted_cost_to_go
from ndmapf_env.model.graph import Graph, Outcomes
from ndmapf_env.sim.observation import FAR
from ndmapf_env.sim.right_of_way import GridTables
from planners.classical.deadlocks import Occupancy
from planners.classical.highways import dead_ends_of, highway_costs
from planners.local.rule import RightOfWayRule, other_map

_DENSITY = 0.15  # agents for a vertex, in the traffic that the highways are laid out for
_NARROW_STRENGTH = 24.0  # Two that meet in a corridor cannot pass, and one must back out.
_OPEN_STRENGTH = 4.0
_UPDATES = 40
_MOST_VERTICES_WITH_HIGHWAYS = 1 << 16  # On larger maps it would take many seconds to find them.
_SIDEWAYS = {1: (3, 4), 2: (3, 4), 3: (1, 2), 4: (1, 2)}  # for each move, the two that cross it


class MapTables(NamedTuple):
    """The map as the kernels read it."""

    grid_tables: GridTables
    outcomes: Outcomes
    durations: FloatArray  # (vertex, action): the mean, with any retries
    edge_costs: FloatArray  # (vertex, action): the same with the highways' surcharges
    chessboard: IntArray  # (vertex,): 0 or 1
    has_highways: bool
    has_wrong_turns: bool
    occupancy: Occupancy  # scratch


def _is_narrow(neighbours: IntArray) -> BoolArray:
    """Return whether each move's edge lies on no free square of four cells, as (vertex, action)."""
    is_narrow = np.ones(neighbours.shape, bool)
    for action, sides in _SIDEWAYS.items():
        for side in sides:
            across = neighbours[neighbours[:, action], side]
            is_narrow[:, action] &= (neighbours[:, side] < 0) | (across < 0)
    return is_narrow


def _edge_costs(graph: Graph) -> FloatArray:
    region = graph.largest_region
    team = region[: max(int(_DENSITY * len(region)), 1)]
    is_narrow = _is_narrow(graph.outcomes.intended).ravel()[graph.arrivals.move]
    strengths = np.where(is_narrow, _NARROW_STRENGTH, _OPEN_STRENGTH)
    edge_costs = highway_costs(graph, team, dead_ends_of(graph), strengths, _UPDATES)
    return edge_costs.reshape(graph.mean_duration.shape)


class KnownMap(RightOfWayRule):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        graph = self.grid
        has_highways = not graph.has_wrong_turns and graph.num_vertices <= _MOST_VERTICES_WITH_HIGHWAYS
        self.map_tables = MapTables(
            self.grid_tables,
            graph.outcomes,
            graph.mean_time,
            _edge_costs(graph) if has_highways else graph.mean_time,
            self.grid.cells.sum(axis=1) % 2,
            has_highways,
            graph.has_wrong_turns,
            Occupancy.empty(graph.num_vertices),
        )
        compute = partial(weighted_cost_to_go, graph, edge_costs=self.map_tables.edge_costs.ravel())
        self._highway_cost_to_go = CostToGoCache(graph, compute, FAR)
        self._plain_cost_to_go = CostToGoCache(graph, unreachable=FAR)

    @cached_property
    def dead_ends(self) -> BoolArray:
        return dead_ends_of(self.grid)

    def goals_at(self, vertices: IntArray, goal_offsets: Array) -> IntArray:
        """Return the goals that agents on these vertices see at these offsets."""
        cells = self.grid.cells[vertices] + np.rint(goal_offsets).astype(int)
        if (cells < 0).any() or (cells >= self.grid.vertex_at.shape).any():
            raise other_map()
        goals = self.grid.vertex_at[cells[:, 0], cells[:, 1]]
        if (goals < 0).any():
            raise other_map()
        return goals

    def plain_cost_to_go(self, goals: IntArray) -> tuple[FloatArray, IntArray]:
        """Return the costs-to-go that views show, as (row, vertex), and each goal's row."""
        rows = self._plain_cost_to_go.rows_of(goals)
        return self._plain_cost_to_go.table, rows

    def highway_cost_to_go(self, goals: IntArray) -> tuple[FloatArray, IntArray]:
        """Return costs-to-go under the highways' edge costs, as (row, vertex), and each goal's row."""
        rows = (
            self._highway_cost_to_go.rows_of(goals)
            if self.map_tables.has_highways
            else np.zeros(len(goals), np.int32)
        )
        return self._highway_cost_to_go.table, rows
