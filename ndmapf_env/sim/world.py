"""What the simulator keeps for each graph in play: costs-to-go, and scratch for each thread."""

from collections.abc import Callable

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import MAX_ENV_BYTES, whole
from ndmapf_env.jit import kernel
from ndmapf_env.model.costs import aimed_cost_to_go
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.observation import (
    FAR,
    GraphCanvas,
    GridCanvas,
    Observations,
    canvas_for,
    observe_graph,
    observe_grid,
)
from ndmapf_env.sim.transition import Board, State, Turn, advance

_CACHE_BYTES = 160 << 20


# With few agents a call into compiled code costs as much as its work, so a step is one call.
@kernel
def _step_on_grid(
    board: Board, canvas: GridCanvas, state: State, rows: IntArray, out: Observations, turn: Turn
) -> None:
    advance(board, state, rows, turn)
    observe_grid(board, canvas, state, rows, out)


@kernel
def _step_on_graph(
    board: Board, canvas: GraphCanvas, state: State, rows: IntArray, out: Observations, turn: Turn
) -> None:
    advance(board, state, rows, turn)
    observe_graph(board, canvas, state, rows, out)


class World:
    def __init__(self, graph: Graph, agents: int, radius: int, threads: int) -> None:
        """`agents` is the most that can be on this graph at once."""
        self.graph = graph
        row_bytes = 4 * (graph.num_vertices + 1)
        capacity = min(graph.num_vertices, max(agents, _CACHE_BYTES // row_bytes))
        whole(
            capacity * row_bytes, "The memory for costs-to-go, 4 bytes × agents × vertices,", 0, MAX_ENV_BYTES
        )
        self._table = np.empty((capacity, graph.num_vertices + 1), np.float32)
        self._row_of: dict[int, int] = {}
        self._free = list(range(capacity))[::-1]
        self.boards = [
            Board(graph.outcomes, self._table, np.zeros(graph.num_places, np.int32)) for _ in range(threads)
        ]
        self.canvases = [canvas_for(graph, radius) for _ in range(threads)]
        on_grid = isinstance(graph, Grid)
        self.observe: Callable[..., None] = observe_grid if on_grid else observe_graph
        self.step: Callable[..., None] = _step_on_grid if on_grid else _step_on_graph

    def cost_rows(self, goals: IntArray, in_use: IntArray) -> list[int]:
        """The table's row for each goal. When it is full, goals that are not `in_use` make room."""
        wanted = goals.tolist()
        missing = [goal for goal in wanted if goal not in self._row_of]
        if len(missing) > len(self._free):
            idle = self._row_of.keys() - {*wanted, *in_use.ravel().tolist()}
            self._free += [self._row_of.pop(goal) for goal in idle]
        for goal in missing:
            row = self._row_of[goal] = self._free.pop()
            self._table[row, :-1] = np.minimum(aimed_cost_to_go(self.graph, goal).value, FAR)
            self._table[row, -1] = 2 * FAR
        return [self._row_of[goal] for goal in wanted]
