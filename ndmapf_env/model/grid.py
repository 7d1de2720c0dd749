"""Grids as one way to build a graph."""

from functools import cached_property
from typing import Any

import numpy as np

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import MAX_VERTICES, InputError, check_int
from ndmapf_env.files.maps import obstacles_of
from ndmapf_env.model.dynamics import Dynamics, WrongTurn, as_cell, kinds_of, never_succeeds
from ndmapf_env.model.graph import Graph, Vertex
from ndmapf_env.model.grid_outcomes import flood, lay_out, outcomes_of
from ndmapf_env.model.marks import marks_of

GridLike = Any
"""Rows of map characters, an array or a table that is true at obstacles, a picture, or a file of those."""

STEPS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])  # wait, up, down, left, right


class Grid(Graph):
    """A 4-connected grid. Its vertices are the free cells in reading order, named (row, col)."""

    def __init__(self, grid: GridLike, dynamics: Dynamics = None) -> None:
        self.obstacles = np.ascontiguousarray(obstacles_of(grid))
        self.dynamics = kinds_of(dynamics)
        free = self.obstacles.size - np.count_nonzero(self.obstacles)
        count = check_int(free, "The number of free cells", 1, MAX_VERTICES)
        self.vertex_at, self.cells, intended = lay_out(self.obstacles, count)
        self.positions = self.cells.astype(float)
        marks = marks_of(self.dynamics, intended, lambda cell, what: self.vertex_at[self._on_map(cell, what)])
        self.marked: BoolArray = marks.vertices
        self.pause_probabilities = marks.pause_probabilities(self.dynamics)
        self._hold(*outcomes_of(intended, self.dynamics, marks))

    def with_dynamics(self, dynamics: Dynamics) -> "Grid":
        return Grid(self.obstacles, dynamics)

    @cached_property
    def has_wrong_turns(self) -> bool:
        """Whether a move can turn the wrong way, even if only into a wall."""
        can_move = np.append((self.outcomes.intended[:, 1:] >= 0).any(axis=1), False)  # The last is a wall.
        return any(
            can_move.any() if kind.cells is None else any(can_move[self.vertex_at[at]] for at in kind.cells)
            for kind in self.dynamics
            if isinstance(kind, WrongTurn) and kind.fixed_p > 0
        )

    @cached_property
    def names(self) -> list[Vertex]:  # type: ignore[override]
        return self.names_of(np.arange(self.num_vertices))

    def names_of(self, vertices: IntArray) -> list[Vertex]:
        return list(zip(*self.cells[vertices].T.tolist()))

    def _stored_names(self) -> list[Vertex]:
        return self.names

    def _find_regions(self) -> IntArray:
        if any(map(never_succeeds, self.dynamics)):
            return super()._find_regions()  # Some moves never end where they aim.
        labels = np.full(self.num_vertices, -1, np.int32)
        flood(self.outcomes.intended, labels, np.empty_like(labels))
        return labels

    def index(self, vertex: Vertex) -> int:
        row, col = cell = self._on_map(vertex)
        if self.obstacles[cell]:
            raise InputError(f"(row {row}, col {col}) is an obstacle")
        return int(self.vertex_at[cell])

    def _on_map(self, vertex: Vertex, what: str = "") -> tuple[int, int]:
        row, col = as_cell(vertex)
        height, width = self.obstacles.shape
        if not (0 <= row < height and 0 <= col < width):
            raise InputError(f"{what}({row}, {col}) is off the map of {height} rows and {width} columns")
        return row, col
