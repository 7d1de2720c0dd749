"""The dynamics that commands and experiment files can name."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ndmapf_env import Delay, InputError, Pause, WrongTurn
from ndmapf_env.files.schema import spoken_number
from ndmapf_env.model.dynamics import Cell, Kind

_NUMBER = r"\d*[.,]?\d+(?:[eE][+-]?\d+)?"


def marked_cells(width: int, rows: Sequence[int] | None, cells: Sequence[Cell] | None) -> list[Cell] | None:
    """Return the `cells` and all of the `rows`; or None, which marks every cell, if neither is given."""
    if rows is None and cells is None:
        return None
    return [*(cells or ()), *((row, col) for row in rows or () for col in range(width))]


def _steps(steps: Any, name: str) -> Any:
    """Parse the length of a delay or a pause: a number such as 3, or a range such as 1-4."""
    if not isinstance(steps, str):
        return steps
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|–|\.\.|,)\s*(\d{1,9})\s*)?", steps)
    if not found:
        raise InputError(f"{name} is a number of steps such as 3, or a range such as 1-4, not {steps!r}.")
    return int(found[1]), int(found[2] or found[1])


def _probability(p: Any) -> Any:
    """Parse a probability such as 0.2, or a range such as 0-0.4."""
    if not isinstance(p, str):
        return p
    found = re.fullmatch(rf"\s*({_NUMBER})\s*(?:(?:-|–|\.\.)\s*({_NUMBER})\s*)?", p[:100])
    if not found or len(p) > 100:
        raise InputError(f"A probability is a number such as 0.2, or a range such as 0-0.4, not {p!r}.")
    try:
        return (spoken_number(found[1]), spoken_number(found[2])) if found[2] else spoken_number(found[1])
    except ValueError as error:
        raise InputError(f"{error}.") from None


class DynamicsOptions(NamedTuple):
    """One value for each option, as a number or as text. All kinds apply to the same cells."""

    delay: Any = 0.0
    wrong_turn: Any = 0.0
    pause: Any = 0.0
    extra: Any = 1
    steps: Any = 1
    rule: str = "from"
    cells: Sequence[Cell] | None = None

    def kinds(self) -> list[Kind]:
        kinds: list[Kind] = [
            Delay(_probability(self.delay), self.cells, self.rule, _steps(self.extra, "extra")),
            WrongTurn(_probability(self.wrong_turn), self.cells),
            Pause(_probability(self.pause), self.cells, _steps(self.steps, "The length of a pause")),
        ]
        return [kind for kind in kinds if kind.p_range[1] > 0]
