"""Time and memory limits, and the ways in which planning fails."""

import copy
import math

import psutil

from ndmapf_env.compiled.clock import clock

PROOF = "proof"
TIME = "time"
ITERATIONS = "iterations"
MEMORY = "memory"
"""What can stop a search."""


class PlanningFailed(Exception):
    """A planner raises this error when it has no solution. The arguments are also its attributes.

    Args:
        reason: "infeasible" if it is proven that no solution exists, and otherwise "timeout".
        message: What happened, and which limit to raise.
        lower_bound: A cost that no safe solution can beat.
        nodes: The number of nodes or iterations that the search took.
        stopped_by: "proof", or the limit that was reached: "time", "iterations" or "memory".
    """

    def __init__(
        self,
        reason: str,
        message: str = "",
        lower_bound: float = 0.0,
        nodes: int = 0,
        stopped_by: str | None = None,
    ) -> None:
        super().__init__(reason, message, lower_bound, nodes, stopped_by)
        self.reason = reason
        self.message = message
        self.lower_bound = lower_bound
        self.nodes = nodes
        self.stopped_by = PROOF if reason == "infeasible" else stopped_by

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class OutOfBudget(Exception):
    """Unwinds a search. Planners turn it into their best solution, or into `PlanningFailed`."""

    def __init__(self, limit: str) -> None:
        super().__init__(limit)
        self.limit = limit


def _bytes_in_use() -> int:
    return psutil.Process().memory_info().rss


class Budget:
    """A limit on time and memory.

    `memory` is in GB, on top of what the process holds when planning begins.
    """

    def __init__(self, seconds: float, memory: float) -> None:
        self.began = self._memory_checked = clock()
        self.deadline = self.began + seconds
        self.limits_met: list[str] = []
        """In order, and with those of its parts."""
        # The margin is for what is allocated between two checks.
        self._ceiling = _bytes_in_use() + 0.9 * memory * 2**30 if memory < math.inf else math.inf

    @classmethod
    def unlimited(cls) -> "Budget":
        return cls(math.inf, math.inf)

    def stop(self, limit: str) -> OutOfBudget:
        self.limits_met.append(limit)
        return OutOfBudget(limit)

    def check(self, margin: float = 0.0) -> None:
        now = clock()
        if now + margin > self.deadline:
            raise self.stop(TIME)
        if now > self._memory_checked + 0.02:
            self._memory_checked = now
            self.reserve(0)

    def reserve(self, size: int) -> None:
        """Call before allocating `size` bytes."""
        if self._ceiling < math.inf and _bytes_in_use() + size > self._ceiling:
            raise self.stop(MEMORY)

    def part(self, seconds: float) -> "Budget":
        """Return a budget that ends after `seconds`, or with this one."""
        part = copy.copy(self)
        part.deadline = min(self.deadline, clock() + seconds)
        return part

    def extended(self, seconds: float) -> "Budget":
        """Return a budget that ends this much later."""
        longer = copy.copy(self)
        longer.deadline += seconds
        return longer

    @property
    def left(self) -> float:
        """Seconds."""
        return self.deadline - clock()

    @property
    def elapsed(self) -> float:
        return clock() - self.began
