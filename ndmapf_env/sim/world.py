"""What the simulator keeps for each graph in play: costs-to-go, and scratch for each thread."""

from functools import partial

import numpy as np

from ndmapf_env.arrays import Array, IntArray, Records
from ndmapf_env.checks import MAX_ENV_BYTES, check_int
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.model.costs import quick_cost_to_go
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import has_headings
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.observation import FAR, canvas_arrays
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.right_of_way import grid_tables_of
from ndmapf_env.sim.stepping import world_handles

_CACHE_BYTES = 160 << 20


def table_rows(graph: Graph, agents: int) -> int:
    """Return how many goals' costs-to-go are kept for this many agents on a graph. It checks the limit."""
    row_bytes = 4 * (graph.num_vertices + 1)
    rows = min(graph.plain.num_vertices, max(agents, _CACHE_BYTES // row_bytes))
    check_int(rows * row_bytes, "The memory for costs-to-go, 4 bytes × agents × vertices,", 0, MAX_ENV_BYTES)
    return rows


def world_key(instance: Instance) -> tuple[int, int]:
    """Return what is equal for the instances that can share a `World`."""
    return id(instance.graph), id(instance.actual_dynamics)


class World:
    """Moves are drawn from the actual dynamics.

    All that is observed comes from the model, which is `graph`.
    """

    def __init__(self, instance: Instance, agents: int, options: Options) -> None:
        """`agents` is the most that can be on this graph at once."""
        self.graph = graph = instance.graph
        self.key = world_key(instance)
        self._actual = instance.actual_dynamics  # The key holds its id, so it must stay alive.
        self._radius = options.view_radius
        self._in_bytes = options.observation == "bytes"
        self._grid_tables = grid_tables_of(graph) if options.mask != "walls" else ()
        self.users = 0
        """How many episodes are played on it."""
        self._outcomes = instance.actual_graph.outcomes
        self._spread = np.require(self._actual.spread if self._actual else np.zeros(0), requirements="A")
        self._places = instance.actual_graph.num_places
        rows = table_rows(graph, agents)
        self._costs = self._costs_in_view = CostToGoCache(graph.plain, unreachable=FAR, rows=rows)
        if has_headings(graph) and (options.shaping or options.lifelong):
            self._costs = CostToGoCache(graph, unreachable=FAR, rows=rows)
        self._slowest_costs: CostToGoCache | None = None
        self._scratch: dict[int, tuple[IntArray, list[Array]]] = {}  # by thread: handles, and their arrays

    def rows_of(self, goals: IntArray, in_use: IntArray) -> IntArray:
        """Return each goal's row of costs-to-go. Both tables get the same calls, so their rows agree."""
        if self._costs is not self._costs_in_view:
            self._costs_in_view.rows_of(goals, in_use)
        return self._costs.rows_of(goals, in_use)

    def handles(self, thread: int) -> IntArray:
        if thread not in self._scratch:
            claims = np.zeros(self._places, np.int32)
            others = [*canvas_arrays(self.graph, self._radius, self._in_bytes), *self._grid_tables]
            costs = self._costs.table, self._costs_in_view.table, self._costs.row_of
            tables = [*self._outcomes, self._spread, *costs, claims]
            handles = world_handles(tables, others)
            self._scratch[thread] = handles, [claims, *others]
        return self._scratch[thread][0]

    def longest_trip(self, instance: Instance) -> float:
        """Return the longest expected trip on the instance's `slowest_graph`. Its goals must have rows."""
        graph = instance.slowest_graph
        starts, goals = instance.start_states, instance.goal_indices
        has_only_delays_and_pauses = graph.moves_always_succeed or (
            isinstance(graph, Grid) and graph.has_retries
        )
        if graph is self.graph.plain and has_only_delays_and_pauses:
            return self._costs.table[self._costs.row_of[goals], starts].max()
        if self._slowest_costs is None:
            self._slowest_costs = CostToGoCache(graph, partial(quick_cost_to_go, graph))
        rows = self._slowest_costs.rows_of(goals)
        return self._slowest_costs.table[rows, starts].max()

    def progress(self, agents: Records) -> float:
        """Return how much nearer to their goals the agents are than where they set off, in steps."""
        rows = agents["costs"]
        gains = self._costs.table[rows, agents["set_off_from"]] - self._costs.table[rows, agents["state"]]
        return float(gains.clip(0).sum(dtype=float))
