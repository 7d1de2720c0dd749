"""Grids from the dynamics that commands and experiment files can name."""

from collections.abc import Sequence

from ndmapf_env import Delay, WrongTurn
from ndmapf_env.arrays import BoolArray
from ndmapf_env.model.dynamics import Cell
from ndmapf_env.model.grid import Grid


def grid_for(
    obstacles: BoolArray,
    delay: float,
    wrong_turn: float,
    rule: str = "from",
    rows: Sequence[int] | None = None,
    cells: Sequence[Cell] | None = None,
) -> Grid:
    """Both kinds of dynamics apply to `rows` and `cells`, or everywhere if neither is given."""
    marked = None
    if rows is not None or cells is not None:
        marked = [*(cells or ()), *((row, col) for row in rows or () for col in range(obstacles.shape[1]))]
    kinds: list[Delay | WrongTurn] = [Delay(delay, marked, rule), WrongTurn(wrong_turn, marked)]
    return Grid(obstacles, [kind for kind in kinds if kind.p > 0])
