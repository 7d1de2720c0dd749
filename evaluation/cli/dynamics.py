"""The dynamics that commands and experiment files can name."""

import re
from collections.abc import Sequence
from typing import Any

from ndmapf_env import Delay, InputError, WrongTurn
from ndmapf_env.model.dynamics import Cell


def marked_cells(width: int, rows: Sequence[int] | None, cells: Sequence[Cell] | None) -> list[Cell] | None:
    """Return the `cells` and all of the `rows`; or None, which marks every cell, if neither is given."""
    if rows is None and cells is None:
        return None
    return [*(cells or ()), *((row, col) for row in rows or () for col in range(width))]


def _steps(extra: Any) -> Any:
    """Parse the length of a delay: a number such as 3, or a range such as 1-4."""
    if not isinstance(extra, str):
        return extra
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?:(?:-|–|\.\.|,)\s*(\d{1,9})\s*)?", extra)
    if not found:
        raise InputError(f"extra is a number of steps such as 3, or a range such as 1-4, not {extra!r}.")
    return int(found[1]), int(found[2] or found[1])


def dynamics_for(
    delay: float, wrong_turn: float, rule: str, cells: Sequence[Cell] | None, extra: Any
) -> list[Delay | WrongTurn]:
    """Return the dynamics for these options. Both kinds apply to the same cells."""
    kinds: list[Delay | WrongTurn] = [Delay(delay, cells, rule, _steps(extra)), WrongTurn(wrong_turn, cells)]
    return [kind for kind in kinds if kind.p > 0]
