"""What the simulator keeps for each graph in play: costs-to-go, and scratch for each thread."""

import numpy as np

from ndmapf_env.arrays import Array, FloatArray, IntArray, Records, unsigned
from ndmapf_env.checks import MAX_ENV_BYTES, check_int
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.compiled.vectors import BLOCK
from ndmapf_env.model.costs import aimed_cost_to_go
from ndmapf_env.model.graph import Arrivals, Graph
from ndmapf_env.sim.observation import FAR, canvas_arrays
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.right_of_way import grid_tables_of
from ndmapf_env.sim.stepping import world_handles
from ndmapf_env.sim.transition import NO_ROW

_CACHE_BYTES = 160 << 20


def table_rows(graph: Graph, agents: int) -> int:
    """How many goals' costs-to-go are kept for this many agents on a graph. It checks the limit."""
    row_bytes = 4 * (graph.num_vertices + 1)
    rows = min(graph.num_vertices, max(agents, _CACHE_BYTES // row_bytes))
    check_int(rows * row_bytes, "The memory for costs-to-go, 4 bytes × agents × vertices,", 0, MAX_ENV_BYTES)
    return rows


@kernel
def _fill_evenly(
    arrivals: Arrivals, goals: IntArray, row_of: IntArray, table: FloatArray, queue: IntArray
) -> None:
    """Breadth-first search, for a graph whose moves all have the same mean duration."""
    for goal in goals:
        costs = table[row_of[goal]]
        for vertex in range(len(costs)):
            costs[vertex] = FAR
        costs[-1] = 2 * FAR
        costs[goal] = 0.0
        queue[0] = goal
        done = 0
        size = 1
        cost = 0.0
        while done < size and len(arrivals.move):
            cost += arrivals.mean_duration[0]
            layer = queue[done:size]
            done = size
            for vertex in layer:
                for at in range(unsigned(arrivals.first[vertex]), unsigned(arrivals.first[vertex + 1])):
                    source = unsigned(arrivals.source[at])
                    queue[unsigned(size)] = source
                    size += int(costs[source] == FAR)  # A branch here would often be mispredicted.
                    costs[source] = min(costs[source], np.float32(cost))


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
        rows = table_rows(graph, agents)
        room = np.empty(rows * (graph.num_vertices + 1) + BLOCK, np.float32)  # Views read a block at a time.
        self._table = room[:-BLOCK].reshape(rows, -1)
        self._row_of = np.full(graph.num_vertices, NO_ROW, np.int32)
        self._free = np.arange(len(self._table))
        self._scratch: dict[int, tuple[IntArray, list[Array]]] = {}  # by thread: handles, and their arrays

    def handles(self, thread: int) -> IntArray:
        if thread not in self._scratch:
            claims = np.zeros(self.graph.num_places, np.int32)
            others = [*canvas_arrays(self.graph, self._radius, self._in_bytes), *self._grid_tables]
            handles = world_handles(self._outcomes, self._table, self._row_of, claims, others)
            self._scratch[thread] = handles, [claims, *others]
        return self._scratch[thread][0]

    def cost_rows(self, goals: IntArray, in_use: IntArray) -> IntArray:
        """The table's row for each goal. When it is full, goals that are not `in_use` make room."""
        missing = goals[self._row_of[goals] == NO_ROW]
        if len(missing):
            missing = np.unique(missing)
            if len(missing) > len(self._free):
                idle = np.setdiff1d(np.flatnonzero(self._row_of != NO_ROW), np.append(goals, in_use))
                self._free = np.append(self._free, self._row_of[idle])
                self._row_of[idle] = NO_ROW
            self._row_of[missing] = self._free[: len(missing)]
            self._free = self._free[len(missing) :]
            self._fill(missing)
        return self._row_of[goals]

    def progress(self, agents: Records) -> float:
        """How much nearer to their goals the agents are than where they set off, in steps."""
        rows = agents["costs"]
        gains = self._table[rows, agents["set_off_from"]] - self._table[rows, agents["vertex"]]
        return float(gains.clip(0).sum(dtype=float))

    def _fill(self, goals: IntArray) -> None:
        graph = self.graph
        if graph.has_uniform_duration:
            queue = np.empty(graph.num_vertices + 1, np.int32)
            _fill_evenly(graph.aimed_arrivals, goals.astype(np.int32), self._row_of, self._table, queue)
            return
        for goal in goals.tolist():
            costs = self._table[self._row_of[goal]]
            costs[:-1] = np.minimum(aimed_cost_to_go(graph, goal).value, FAR)
            costs[-1] = 2 * FAR
