"""Starts and goals as the readers give them."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

Cell = tuple[int, int]


class Scenario(NamedTuple):
    name: str
    origin: str  # the same for any number of its agents
    starts: Sequence[Cell]
    goals: Sequence[Cell]
    places: Sequence[str]  # for each agent, the words that point to it in its file
    next_goals: Sequence[Sequence[Cell]] | None = None


def origin_of(*content: Any) -> str:
    """Return the origin of a scenario.

    A scenario is known by all that it holds, so that a copy under another name is the same one.
    """
    return f"scenario {hashlib.sha256(repr(content).encode()).hexdigest()[:12]}"
