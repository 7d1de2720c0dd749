"""What a benchmark of the planners is made of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ndmapf_env import Instance


@dataclass(frozen=True)
class Settings:
    """What the command line chooses."""

    data: Path | None
    pogema: Path | None  # the folder of its benchmark
    scenarios: int  # of the paper's families
    time_limit: float | None  # in place of each row's own


@dataclass(frozen=True)
class Row:
    label: str
    instances: Callable[[], list[Instance]]
    planner: Any
    episodes: int = 0  # An online agent's cost is a mean over this many.
    options: dict[str, Any] = field(default_factory=lambda: {"max_cycles": 100_000})  # of the env
