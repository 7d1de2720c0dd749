"""What the simulator keeps for each graph in play: costs-to-go, and scratch for each thread."""

import numpy as np

from ndmapf_env.arrays import Array, IntArray, Records
from ndmapf_env.checks import MAX_ENV_BYTES, check_int
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.model.graph import Graph
from ndmapf_env.sim.observation import FAR, canvas_arrays
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.right_of_way import grid_tables_of
from ndmapf_env.sim.stepping import world_handles

_CACHE_BYTES = 160 << 20


def table_rows(graph: Graph, agents: int) -> int:
    """Return how many goals' costs-to-go are kept for this many agents on a graph. It checks the limit."""
    row_bytes = 4 * (graph.num_vertices + 1)
    rows = min(graph.num_vertices, max(agents, _CACHE_BYTES // row_bytes))
    check_int(rows * row_bytes, "The memory for costs-to-go, 4 bytes × agents × vertices,", 0, MAX_ENV_BYTES)
    return rows


class World:
    def __init__(self, graph: Graph, agents: int, options: Options) -> None:
        """`agents` is the most that can be on this graph at once."""
        self.graph = graph
        self._radius = options.view_radius
        self._in_bytes = options.observation == "bytes"
        self._grid_tables = grid_tables_of(graph) if options.has_right_of_way else ()
        self.users = 0
        """How many episodes are played on it."""
        self._outcomes = graph.outcomes
        self.costs = CostToGoCache(graph, unreachable=FAR, rows=table_rows(graph, agents))
        self._scratch: dict[int, tuple[IntArray, list[Array]]] = {}  # by thread: handles, and their arrays

    def handles(self, thread: int) -> IntArray:
        if thread not in self._scratch:
            claims = np.zeros(self.graph.num_places, np.int32)
            others = [*canvas_arrays(self.graph, self._radius, self._in_bytes), *self._grid_tables]
            handles = world_handles(self._outcomes, self.costs.table, self.costs.row_of, claims, others)
            self._scratch[thread] = handles, [claims, *others]
        return self._scratch[thread][0]

    def progress(self, agents: Records) -> float:
        """Return how much nearer to their goals the agents are than where they set off, in steps."""
        rows = agents["costs"]
        gains = self.costs.table[rows, agents["set_off_from"]] - self.costs.table[rows, agents["vertex"]]
        return float(gains.clip(0).sum(dtype=float))
