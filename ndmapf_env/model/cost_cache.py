"""A table of costs-to-go for whichever goals are asked for."""

from collections.abc import Callable

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.compiled.vectors import BLOCK
from ndmapf_env.model.costs import CostToGo, aimed_cost_to_go, breadth_first
from ndmapf_env.model.graph import Arrivals, Graph

NO_ROW = -1
_USUAL_COSTS = 1 << 25  # A table that grows starts to drop unused goals at this size.
_NO_ACTIONS = np.zeros(0, np.int16)


@kernel
def _fill_by_breadth_first(
    arrivals: Arrivals, ends: IntArray, row_of: IntArray, table: FloatArray, queue: IntArray, none: IntArray
) -> None:
    for own in ends:
        breadth_first(arrivals, 0, own, queue, table[row_of[own[0]]], none)


class CostToGoCache:
    """Keeps float32 costs-to-go in the rows of `table`. When it is full, it drops the goals not in use.

    Args:
        graph: The map.
        compute: Returns the costs-to-go for a goal. By default every move is taken to end where it aims.
        unreachable: The cost from a vertex that cannot reach the goal. An extra last column, which stands
            for a wall, holds twice as much.
        rows: If given, the table has this size and never moves, so that kernels can keep its address.
            Otherwise it grows.
    """

    def __init__(
        self,
        graph: Graph,
        compute: Callable[[int], CostToGo] | None = None,
        unreachable: float = np.inf,
        rows: int | None = None,
    ) -> None:
        self._graph = graph
        self._compute = compute
        self._unreachable = unreachable
        self._can_grow = rows is None
        # The search takes a vertex whose cost is `unreachable` for one that it has not seen.
        farthest = graph.num_vertices * graph.aimed_arrivals.mean_duration[:1].sum()
        self._is_breadth_first = graph.has_uniform_duration and farthest < min(unreachable / 2, 1e30)
        self.table = self._allocated(rows or 1)
        self.row_of = np.full(graph.num_vertices, NO_ROW, np.int32)
        self._free = np.arange(len(self.table))

    def _allocated(self, rows: int) -> FloatArray:
        room = np.empty(rows * (self._graph.num_vertices + 1) + BLOCK, np.float32)  # Views read whole blocks.
        return room[:-BLOCK].reshape(rows, -1)

    def rows_of(self, goals: IntArray, in_use: IntArray | None = None) -> IntArray:
        """Return the row of each goal. The goals `in_use` keep their rows too. Read `table` afterwards."""
        rows = self.row_of.take(goals)
        if NO_ROW in rows.tolist():  # For a small team this is faster than NumPy, and training asks often.
            missing = np.unique(goals[rows == NO_ROW])
            if len(missing) > len(self._free):
                self._make_room(len(missing), goals if in_use is None else np.append(goals, in_use))
            self.row_of[missing] = self._free[: len(missing)]
            self._free = self._free[len(missing) :]
            self._fill(missing)
            rows = self.row_of.take(goals)
        return rows

    def _make_room(self, count: int, kept: IntArray) -> None:
        if not self._can_grow or self.table.size >= _USUAL_COSTS:
            idle = np.setdiff1d(np.flatnonzero(self.row_of != NO_ROW), kept)
            self._free = np.append(self._free, self.row_of[idle])
            self.row_of[idle] = NO_ROW
        if count > len(self._free) and self._can_grow:
            old = self.table
            self.table = self._allocated(len(old) + max(len(old), count))
            self.table[: len(old)] = old
            self._free = np.append(self._free, np.arange(len(old), len(self.table)))

    def _fill(self, goals: IntArray) -> None:
        graph = self._graph
        rows = self.row_of[goals]
        if self._compute is None and self._is_breadth_first:
            self.table[rows] = self._unreachable
            queue = np.empty(graph.num_vertices + 1, np.int32)
            ends = graph.states_at[goals]
            _fill_by_breadth_first(graph.aimed_arrivals, ends, self.row_of, self.table, queue, _NO_ACTIONS)
        else:
            for goal, row in zip(goals.tolist(), rows.tolist()):
                found = self._compute(goal) if self._compute else aimed_cost_to_go(graph, goal)
                self.table[row, :-1] = np.minimum(found.value, self._unreachable)
        self.table[rows, -1] = 2 * self._unreachable
