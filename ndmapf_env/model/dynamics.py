"""The kinds of uncertainty on a grid."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ndmapf_env.checks import MAX_DURATION, InputError, check_choice, check_float, check_int

Cell = tuple[int, int]
MAX_EXTRA = MAX_DURATION - 1


def _as_index(value: Any) -> int:
    """Tables and text files give whole numbers as floats."""
    return (
        int(value) if isinstance(value, float | np.floating) and value.is_integer() else operator.index(value)
    )


def as_cell(value: Any) -> Cell:
    try:
        if isinstance(value, set | frozenset | Mapping):
            raise TypeError("It has no first and second.")
        row, col = value
        return _as_index(row), _as_index(col)
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a cell: give (row, col) as two whole numbers") from None


def _cells(cells: Iterable[Cell] | None) -> tuple[Cell, ...] | None:
    if cells is not None and not isinstance(cells, Iterable):
        raise InputError(f"cells must be a list of (row, col), not {cells!r}.")
    return None if cells is None else tuple(sorted({as_cell(cell) for cell in cells}))


class Stalls(Mapping[int, float]):
    """The probability of each length of a delay. Unlike a dict, it cannot be changed and can be hashed."""

    def __init__(self, given: Mapping[Any, Any]) -> None:
        shares = {
            check_int(steps, "Delay extra", 1, MAX_EXTRA): check_float(
                share, "A probability in Delay extra", 0, 1
            )
            for steps, share in given.items()
        }
        if abs((total := math.fsum(shares.values())) - 1) > 1e-9:
            raise InputError(f"The probabilities in Delay extra sum to {total:.12g}, not 1.")
        self._shares = {steps: share for steps, share in sorted(shares.items()) if share > 0}

    def __getitem__(self, steps: int) -> float:
        return self._shares[steps]

    def __iter__(self) -> Iterator[int]:
        return iter(self._shares)

    def __len__(self) -> int:
        return len(self._shares)

    def __hash__(self) -> int:
        return hash(tuple(self._shares.items()))

    def __repr__(self) -> str:
        return repr(self._shares)


def _extra(extra: Any) -> int | tuple[int, int] | Stalls:
    if isinstance(extra, Mapping):
        return Stalls(extra)
    is_range = isinstance(extra, Sequence) and not isinstance(extra, str)
    if is_range and len(extra) != 2:
        raise InputError(f"Delay extra is a number, (least, most) or {{steps: probability}}, not {extra!r}.")
    least, most = (
        check_int(end, "Delay extra", 1, MAX_EXTRA) for end in (extra if is_range else (extra, extra))
    )
    if least > most:
        raise InputError(f"Delay extra is (least, most), so {extra!r} is the wrong way round.")
    return least if least == most else (least, most)


@dataclass(frozen=True)
class Delay:
    """This kind of dynamics makes a marked move take longer than one step, with some probability.

    Args:
        p: The probability that a marked move is delayed.
        cells: The marked cells, as (row, col). By default all cells are marked.
        rule: "from" marks the moves that leave a marked cell, and "touching" also those that aim at one.
        extra: The steps that a delay adds: a number, (least, most) for a uniform range, or a dict from steps
            to their probability.

    Raises:
        InputError: If a probability or a number of steps is out of range.
    """

    p: float
    cells: Iterable[Cell] | None = None
    rule: str = "from"
    extra: int | tuple[int, int] | Mapping[int, float] = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_float(self.p, "Delay probability p", 0, 1))
        object.__setattr__(self, "cells", _cells(self.cells))
        check_choice(self.rule, "Delay rule", ["from", "touching"])
        object.__setattr__(self, "extra", _extra(self.extra))

    def durations(self) -> dict[int, float]:
        """Return the probability of each duration of a marked move, shortest first."""
        if isinstance(self.extra, Mapping):
            weights = dict(self.extra)
        else:
            least, most = self.extra if isinstance(self.extra, tuple) else (self.extra, self.extra)
            weights = dict.fromkeys(range(least, most + 1), 1.0)
        total = math.fsum(weights.values())
        shares = {1: 1 - self.p} | {1 + steps: self.p * weight / total for steps, weight in weights.items()}
        return {duration: share for duration, share in shares.items() if share > 0}


@dataclass(frozen=True)
class WrongTurn:
    """This kind of dynamics may turn a move from a marked cell 90° left or right.

    A turn into a wall leaves the agent in place.

    Args:
        p: The probability of each of the two turns, so at most 0.5.
        cells: The marked cells, as (row, col). By default all cells are marked.

    Raises:
        InputError: If the probability is out of range.
    """

    p: float
    cells: Iterable[Cell] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_float(self.p, "WrongTurn probability p (for each side)", 0, 0.5))
        object.__setattr__(self, "cells", _cells(self.cells))


Dynamics = Delay | WrongTurn | Sequence[Delay | WrongTurn] | None


def kinds_of(dynamics: Dynamics) -> tuple[Delay | WrongTurn, ...]:
    if dynamics is None:
        return ()
    kinds = tuple(dynamics) if isinstance(dynamics, Sequence) else (dynamics,)
    if not all(isinstance(kind, Delay | WrongTurn) for kind in kinds):
        raise InputError(f"dynamics must be None, a Delay, a WrongTurn or a list of them, not {dynamics!r}.")
    return kinds
