"""The kinds of uncertainty: delays, pauses and wrong turns."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ndmapf_env.checks import MAX_DURATION, InputError, check_choice, check_float, check_int
from ndmapf_env.model.names import plain

Cell = tuple[int, int]
MAX_EXTRA = MAX_DURATION - 1

Probability = float | tuple[float, float]
"""A number, or in `actual` a range (low, high) from which each agent draws its own."""

Steps = int | tuple[int, int] | Mapping[int, float]
"""A number, (least, most) for a uniform range, or a dict from steps to their probability."""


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


def _cells(cells: Iterable[Any] | None) -> tuple[Any, ...] | None:
    """Return the marked cells in order, or the marked vertices of a graph, whose names may be anything."""
    if cells is None:
        return None
    is_one_cell = isinstance(cells, tuple) and len(cells) == 2 and all(type(part) is int for part in cells)
    if not isinstance(cells, Iterable) or isinstance(cells, str) or is_one_cell:
        raise InputError(f"cells must be a list of (row, col), or of a graph's vertices, not {cells!r}.")
    given = list(cells)
    with suppress(InputError):
        return tuple(sorted({as_cell(cell) for cell in given}))
    return tuple(sorted(set(map(plain, given)), key=repr))


def _probability(p: Any, name: str, most: float) -> Probability:
    if not isinstance(p, tuple | list):
        return check_float(p, name, 0, most)
    if len(p) != 2:
        raise InputError(f"{name} is a number or a range (low, high), not {p!r}.")
    low, high = (check_float(end, name, 0, most) for end in p)
    if low > high:
        raise InputError(f"{name} is (low, high), so {p!r} is the wrong way round.")
    return low, high


class Stalls(Mapping[int, float]):
    """The probability of each length of a delay or pause. Unlike a dict, it is immutable and hashable."""

    def __init__(self, given: Mapping[Any, Any], name: str = "Delay extra") -> None:
        shares = {
            check_int(steps, name, 1, MAX_EXTRA): check_float(share, f"A probability in {name}", 0, 1)
            for steps, share in given.items()
        }
        if abs((total := math.fsum(shares.values())) - 1) > 1e-9:
            raise InputError(f"The probabilities in {name} sum to {total:.12g}, not 1.")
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


def _steps(steps: Any, name: str) -> Steps:
    if isinstance(steps, Mapping):
        return Stalls(steps, name)
    is_range = isinstance(steps, Sequence) and not isinstance(steps, str)
    if is_range and len(steps) != 2:
        raise InputError(f"{name} is a number, (least, most) or {{steps: probability}}, not {steps!r}.")
    least, most = (check_int(end, name, 1, MAX_EXTRA) for end in (steps if is_range else (steps, steps)))
    if least > most:
        raise InputError(f"{name} is (least, most), so {steps!r} is the wrong way round.")
    return least if least == most else (least, most)


def _shares_of(p: float, steps: Steps) -> dict[int, float]:
    """Divide the probability `p` among the numbers of steps."""
    if isinstance(steps, Mapping):
        weights = dict(steps)
    else:
        least, most = steps if isinstance(steps, tuple) else (steps, steps)
        weights = dict.fromkeys(range(least, most + 1), 1.0)
    total = math.fsum(weights.values())
    return {count: p * weight / total for count, weight in weights.items()}


def _count_of(steps: Steps) -> int:
    if isinstance(steps, Mapping):
        return len(steps)
    return steps[1] - steps[0] + 1 if isinstance(steps, tuple) else 1


class _Kind:
    p: Probability
    highest_p: ClassVar[float] = 1.0

    @property
    def p_range(self) -> tuple[float, float]:
        """The lowest and the highest probability, which are equal unless `p` is a range."""
        return self.p if isinstance(self.p, tuple) else (self.p, self.p)

    @property
    def fixed_p(self) -> float:
        """The probability `p`. It raises `InputError` if that is a range."""
        if isinstance(self.p, tuple):
            raise InputError(
                f"{type(self).__name__} has the range p={self.p}, which only `actual` may have. "
                "`dynamics` is the model that methods are told, so give it one number."
            )
        return self.p


@dataclass(frozen=True)
class Delay(_Kind):
    """This kind of dynamics makes a marked move take longer than one step, with some probability.

    Args:
        p: The probability that a marked move is delayed. In `actual` it may be a range (low, high), from
            which each agent draws its own.
        cells: The marked cells as (row, col), or a graph's marked vertices. By default all cells are marked.
        rule: "from" marks the moves that leave a marked cell, and "touching" also those that aim at one.
        extra: The steps that a delay adds: a number, (least, most) for a uniform range, or a dict from steps
            to their probability.

    Raises:
        InputError: If a probability or a number of steps is out of range.
    """

    p: Probability
    cells: Iterable[Any] | None = None
    rule: str = "from"
    extra: Steps = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", _probability(self.p, "Delay probability p", self.highest_p))
        object.__setattr__(self, "cells", _cells(self.cells))
        check_choice(self.rule, "Delay rule", ["from", "touching"])
        object.__setattr__(self, "extra", _steps(self.extra, "Delay extra"))

    @property
    def duration_count(self) -> int:
        """The number of different delays."""
        return _count_of(self.extra)

    def durations(self) -> dict[int, float]:
        """Return the probability of each duration of a marked move, shortest first."""
        delays = _shares_of(self.fixed_p, self.extra)
        shares = {1: 1 - self.fixed_p} | {1 + steps: share for steps, share in delays.items()}
        return {duration: share for duration, share in shares.items() if share > 0}


@dataclass(frozen=True)
class Pause(_Kind):
    """This kind of dynamics makes a move from a marked cell fail, with some probability.

    The agent then holds its own cell, and no edge, for some steps. It is in transit until the last of them
    ends. A move that does not fail is subject to any `Delay` and `WrongTurn`. Waits never fail.

    Args:
        p: The probability that a move from a marked cell fails. In `actual` it may be a range (low, high),
            from which each agent draws its own.
        cells: The marked cells as (row, col), or a graph's marked vertices. By default all cells are marked.
        steps: The steps that a pause lasts: a number, (least, most) for a uniform range, or a dict from steps
            to their probability. With 1, the agent can try again at once.

    Raises:
        InputError: If a probability or a number of steps is out of range.

    Examples:
        >>> Pause(0.5, steps=(2, 3)).durations()
        {2: 0.25, 3: 0.25}
    """

    p: Probability
    cells: Iterable[Any] | None = None
    steps: Steps = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", _probability(self.p, "Pause probability p", self.highest_p))
        object.__setattr__(self, "cells", _cells(self.cells))
        object.__setattr__(self, "steps", _steps(self.steps, "Pause steps"))

    @property
    def duration_count(self) -> int:
        """The number of different pauses."""
        return _count_of(self.steps)

    def durations(self) -> dict[int, float]:
        """Return the probability that a marked move fails with a pause of each length, shortest first."""
        return {steps: share for steps, share in _shares_of(self.fixed_p, self.steps).items() if share > 0}


@dataclass(frozen=True)
class WrongTurn(_Kind):
    """This kind of dynamics may turn a move from a marked cell 90° left or right.

    A turn into a wall leaves the agent in place.

    Args:
        p: The probability of each of the two turns, so at most 0.5. In `actual` it may be a range (low,
            high), from which each agent draws its own.
        cells: The marked cells, as (row, col). By default all cells are marked.

    Raises:
        InputError: If the probability is out of range.
    """

    p: Probability
    cells: Iterable[Cell] | None = None
    highest_p: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        name = "WrongTurn probability p (for each side)"
        object.__setattr__(self, "p", _probability(self.p, name, self.highest_p))
        cells = _cells(self.cells)
        object.__setattr__(self, "cells", cells and tuple(map(as_cell, cells)))


Kind = Delay | Pause | WrongTurn
Dynamics = Kind | Sequence[Kind] | None


def kinds_of(dynamics: Dynamics, name: str = "dynamics") -> tuple[Kind, ...]:
    if dynamics is None:
        return ()
    is_a_list = isinstance(dynamics, Sequence) and not isinstance(dynamics, str)
    kinds: tuple[Any, ...] = tuple(dynamics) if is_a_list else (dynamics,)  # type: ignore[arg-type]
    if not all(isinstance(kind, Kind) for kind in kinds):
        raise InputError(
            f"{name} must be None, a Delay, a Pause, a WrongTurn or a list of them, not {dynamics!r}."
        )
    return kinds


def never_succeeds(kind: Kind) -> bool:
    """Return whether the marked moves may have no chance to end where they aim."""
    return not isinstance(kind, Delay) and kind.p_range[1] == kind.highest_p
