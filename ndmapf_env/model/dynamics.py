"""The kinds of uncertainty on a grid."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ndmapf_env.checks import InputError, choice, number

Cell = tuple[int, int]


def as_cell(value: Any) -> Cell:
    try:
        row, col = value
        return operator.index(row), operator.index(col)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a cell: give (row, col) as two whole numbers") from None


def _cells(cells: Iterable[Cell] | None) -> tuple[Cell, ...] | None:
    if cells is not None and not isinstance(cells, Iterable):
        raise InputError(f"cells must be a list of (row, col), not {cells!r}.")
    return None if cells is None else tuple(sorted({as_cell(cell) for cell in cells}))


@dataclass(frozen=True)
class Delay:
    """A marked move takes 2 steps with probability `p`, else 1.

    `cells=None` marks every cell. `rule="from"` marks the moves that leave a marked cell, and
    `rule="touching"` also those that aim at one.
    """

    p: float
    cells: Iterable[Cell] | None = None
    rule: str = "from"

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", number(self.p, "Delay probability p", 0, 1))
        object.__setattr__(self, "cells", _cells(self.cells))
        choice(self.rule, "Delay rule", ["from", "touching"])


@dataclass(frozen=True)
class WrongTurn:
    """A move from a marked cell turns 90° left, or right, with probability `p` each.

    A turn into a wall leaves the agent in place. `cells=None` marks every cell.
    """

    p: float
    cells: Iterable[Cell] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", number(self.p, "WrongTurn probability p (for each side)", 0, 0.5))
        object.__setattr__(self, "cells", _cells(self.cells))


Dynamics = Delay | WrongTurn | Sequence[Delay | WrongTurn] | None


def listed(dynamics: Dynamics) -> tuple[Delay | WrongTurn, ...]:
    if dynamics is None:
        return ()
    kinds = tuple(dynamics) if isinstance(dynamics, Sequence) else (dynamics,)
    if not all(isinstance(kind, Delay | WrongTurn) for kind in kinds):
        raise InputError(f"dynamics must be None, a Delay, a WrongTurn or a list of them, not {dynamics!r}.")
    return kinds
