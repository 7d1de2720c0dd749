"""Time and memory limits, and the ways in which planning fails."""

import copy
import math

import psutil

from ndmapf_env.compiled.clock import clock


class PlanningFailed(Exception):
    """`reason` is "infeasible" if it is proven that no solution exists, else "timeout"."""

    def __init__(self, reason: str, message: str = "", lower_bound: float = 0.0, nodes: int = 0) -> None:
        super().__init__(reason, message, lower_bound, nodes)
        self.reason = reason
        self.message = message
        self.lower_bound = lower_bound
        self.nodes = nodes

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class OutOfBudget(Exception):
    """Unwinds a search. Planners turn it into their best solution, or into `PlanningFailed`."""


def _bytes_in_use() -> int:
    return psutil.Process().memory_info().rss


class Budget:
    """`memory` is in GB, on top of what the process holds when planning begins."""

    def __init__(self, seconds: float, memory: float) -> None:
        self.began = self._memory_checked = clock()
        self.deadline = self.began + seconds
        # The margin is for what is allocated between two checks.
        self._ceiling = _bytes_in_use() + 0.9 * memory * 2**30 if memory < math.inf else math.inf

    @classmethod
    def unlimited(cls) -> "Budget":
        return cls(math.inf, math.inf)

    def check(self, margin: float = 0.0) -> None:
        now = clock()
        if now + margin > self.deadline:
            raise OutOfBudget("the time limit was reached")
        if now > self._memory_checked + 0.02:
            self._memory_checked = now
            self.reserve(0)

    def reserve(self, size: int) -> None:
        """Call before allocating `size` bytes."""
        if self._ceiling < math.inf and _bytes_in_use() + size > self._ceiling:
            raise OutOfBudget("the memory limit was reached")

    def part(self, seconds: float) -> "Budget":
        """A budget that ends after `seconds`, or with this one."""
        part = copy.copy(self)
        part.deadline = min(self.deadline, clock() + seconds)
        return part

    def extended(self, seconds: float) -> "Budget":
        """A budget that ends this much later."""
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
