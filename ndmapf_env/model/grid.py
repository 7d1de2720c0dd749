"""Grids as one way to build a graph."""

from collections.abc import Sequence

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, spans
from ndmapf_env.checks import MAX_OUTCOMES, MAX_SIDE, MAX_VERTICES, InputError, whole
from ndmapf_env.model.dynamics import Delay, Dynamics, WrongTurn, as_cell, listed
from ndmapf_env.model.graph import Graph, Vertex

GridLike = str | Sequence[str] | BoolArray
"""Rows of map characters, or a 2-D array that is true at obstacles."""

PASSABLE, BLOCKED = ".GS", "@OTW#"
STEPS = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])  # wait, up, down, left, right
_UNMARKED = -1
_HEADINGS = np.array([(1, 3, 4), (2, 4, 3), (3, 2, 1), (4, 1, 2)])  # per move: ahead, left, right


def parse_row(row: str, width: int, where: str) -> BoolArray:
    """Where one row of map characters has obstacles."""
    if unknown := set(row) - set(PASSABLE + BLOCKED + (PASSABLE + BLOCKED).lower()):
        col = min(map(row.index, unknown))
        raise InputError(
            f"{where}: unknown character {row[col]!r} in column {col}; "
            f"{' '.join(PASSABLE)} are passable and {' '.join(BLOCKED)} are not."
        )
    if len(row) != width:
        raise InputError(f"{where}: the row has {len(row)} cells, but the map's width is {width}.")
    return np.isin(np.frombuffer(row.upper().encode(), np.uint8), list(BLOCKED.encode()))


def as_rows(obstacles: BoolArray) -> list[str]:
    """A map as text."""
    return ["".join(row) for row in np.where(obstacles, "@", ".").tolist()]


def check_size(height: int, width: int) -> None:
    whole(height, "The map's height", 1, MAX_SIDE)
    whole(width, "The map's width", 1, MAX_SIDE)


def _obstacles(grid: GridLike) -> BoolArray:
    rows = grid.split() if isinstance(grid, str) else grid
    if not isinstance(rows, Sequence | np.ndarray) or len(rows) == 0:
        raise InputError("The grid is empty: give rows of map characters such as ['..', '.@'].")
    check_size(len(rows), len(rows[0]) if hasattr(rows[0], "__len__") else 1)
    if all(isinstance(row, str) for row in rows):
        return np.array([parse_row(row, len(rows[0]), f"Grid row {at}") for at, row in enumerate(rows)])
    if len({np.shape(row) for row in rows}) > 1 or np.ndim(rows) != 2 or not np.isin(rows, (0, 1)).all():
        raise InputError(
            "A grid is rows of map characters, or a 2-D array with 1 at obstacles and 0 elsewhere."
        )
    return np.array(rows, bool)


class Grid(Graph):
    """A 4-connected grid. Its vertices are the free cells in reading order, named (row, col)."""

    def __init__(self, grid: GridLike, dynamics: Dynamics = None) -> None:
        self.obstacles = _obstacles(grid)
        self.dynamics = listed(dynamics)
        whole(np.count_nonzero(~self.obstacles), "The number of free cells", 1, MAX_VERTICES)
        self.cells: IntArray = np.argwhere(~self.obstacles).astype(np.int32)
        padded = np.full(np.add(self.obstacles.shape, 2), -1, np.int32)
        self.vertex_at: IntArray = padded[1:-1, 1:-1]
        self.vertex_at[~self.obstacles] = np.arange(len(self.cells))
        intended = np.stack([padded[tuple((self.cells + 1 + step).T)] for step in STEPS], axis=1)
        self.marked: BoolArray = np.zeros(len(self.cells), bool)
        delay, turn = self._marks(Delay, intended), self._marks(WrongTurn, intended)
        names = list(zip(*self.cells.T.tolist()))
        super().__init__(
            names, intended, _outcome_rows(intended, self.dynamics, delay, turn), self.cells.astype(float)
        )

    def index(self, vertex: Vertex) -> int:
        row, col = cell = self._on_map(vertex)
        if self.obstacles[cell]:
            raise InputError(f"(row {row}, col {col}) is an obstacle")
        return int(self.vertex_at[cell])

    def _on_map(self, vertex: Vertex, what: str = "") -> tuple[int, int]:
        (row, col), (height, width) = as_cell(vertex), self.obstacles.shape
        if not (0 <= row < height and 0 <= col < width):
            raise InputError(f"{what}({row}, {col}) is off the map of {height} rows and {width} columns")
        return row, col

    def _marks(self, kind: type[Delay | WrongTurn], intended: IntArray) -> IntArray:
        """(vertex, direction): the number among the dynamics of the one of this kind that marks each move."""
        marks = np.full((len(intended), 4), _UNMARKED)
        for number, dynamics in enumerate(self.dynamics):
            if not isinstance(dynamics, kind):
                continue
            # The spare last entry takes marks on obstacles, and answers for masked moves.
            marked = np.full(len(intended) + 1, dynamics.cells is None)
            for cell in dynamics.cells or ():
                marked[self.vertex_at[self._on_map(cell, f"{kind.__name__}: marked cell ")]] = True
            marked[-1] = False
            moves = np.repeat(marked[:-1, None], 4, axis=1)
            if isinstance(dynamics, Delay) and dynamics.rule == "touching":
                moves |= marked[intended[:, 1:]]
            if dynamics.p > 0:
                if (marks[moves] != _UNMARKED).any():
                    raise InputError(
                        f"Two {kind.__name__} dynamics mark the same move; keep their cells apart."
                    )
                marks[moves] = number
                self.marked |= marked[:-1]
        return marks


def _outcome_rows(
    intended: IntArray, dynamics: Sequence[Delay | WrongTurn], delay: IntArray, turn: IntArray
) -> tuple[IntArray, FloatArray, IntArray, IntArray]:
    """`delay` and `turn` are marks. The last entry of the lists that they index is for unmarked moves."""
    vertex, direction = np.nonzero(intended[:, 1:] >= 0)
    delay = delay[vertex, direction]
    turn = np.array([*(kind.p for kind in dynamics), 0.0])[turn[vertex, direction]]
    target = intended[vertex[:, None], _HEADINGS[direction]]  # (move, heading)
    target = np.where(target < 0, vertex[:, None], target)
    heading = np.stack([1 - 2 * turn, turn, turn], axis=1)
    walled_in = target[:, 1] == target[:, 2]
    heading[walled_in, 1] *= 2
    heading[walled_in, 2] = 0
    move, way = np.nonzero(heading > 0)

    paces = [kind.durations() if isinstance(kind, Delay) else {} for kind in dynamics] + [{1: 1.0}]
    counts = np.array([len(pace) for pace in paces])
    whole(counts[delay[move]].sum(), "The number of outcomes, over all moves,", 0, MAX_OUTCOMES)
    ends = counts.cumsum()[delay[move]]
    row, late = spans(ends - counts[delay[move]], ends)
    durations = np.array([duration for pace in paces for duration in pace])
    shares = np.array([share for pace in paces for share in pace.values()])
    move, way = move[row], way[row]
    return (
        (vertex * 5 + direction + 1)[move],
        heading[move, way] * shares[late],
        target[move, way],
        durations[late],
    )
