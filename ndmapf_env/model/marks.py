"""Which of the dynamics applies to each move."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.checks import InputError
from ndmapf_env.model.dynamics import Delay, Kind, Pause, WrongTurn

UNMARKED = -1


class Marks(NamedTuple):
    """For each kind, the number of the dynamics that marks each move, as (vertex, action - 1)."""

    delay: IntArray
    pause: IntArray
    turn: IntArray
    vertices: BoolArray  # (vertex,): whether any of the dynamics marks it

    def pause_probabilities(self, dynamics: Sequence[Kind]) -> FloatArray | None:
        """Return the probability that a move from each vertex is paused, or None if it is 0 everywhere."""
        if not any(isinstance(kind, Pause) for kind in dynamics) or not self.pause.size:
            return None
        return np.array([*(kind.fixed_p for kind in dynamics), 0.0])[self.pause[:, 0]]


def marks_of(dynamics: Sequence[Kind], intended: IntArray, vertex_of: Callable[[Any, str], int]) -> Marks:
    """Return the marks. `vertex_of` takes a cell and words for an error, and gives -1 for an obstacle."""
    count, actions = intended.shape
    marks = {kind: np.full((count, actions - 1), UNMARKED) for kind in (Delay, Pause, WrongTurn)}
    vertices = np.zeros(count, bool)
    for number, kind in enumerate(dynamics):
        name = type(kind).__name__
        own = next(table for base, table in marks.items() if isinstance(kind, base))
        marked: Any = slice(None)
        if kind.cells is not None:
            marked = [at for cell in kind.cells if (at := vertex_of(cell, f"{name}: marked cell ")) >= 0]
        moves = marked
        if isinstance(kind, Delay) and kind.rule == "touching" and kind.cells is not None:
            moves = np.isin(intended[:, 1:], marked)
            moves[marked] = True
        if kind.fixed_p > 0:
            if (own[moves] != UNMARKED).any():
                raise InputError(f"Two {name} dynamics mark the same move; keep their cells apart.")
            own[moves] = number
            vertices[marked] = True
    return Marks(marks[Delay], marks[Pause], marks[WrongTurn], vertices)
