"""What the offline planners share: limits, and acting on the latest plan."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

# Imported up front so that the first plan's time limit does not pay for them.
import scipy.sparse.linalg  # noqa: F401

from ndmapf_env import Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import check_float
from ndmapf_env.garbage_collection import collector_paused
from ndmapf_env.protocol import batched_actor_of, changing_goals
from planners.budget import Budget, OutOfBudget, PlanningFailed
from planners.errors import NotPlanned, require_instance, shared_goals, timeout
from planners.lowlevel.solver import LowLevelSolver
from planners.observations import Observations
from planners.solution import Guarantees

Found = TypeVar("Found", bound=Guarantees)


class Planner(ABC, Generic[Found]):
    """This is the base class of the offline planners. A subclass implements `_solve`.

    Args:
        time_limit: The most seconds to plan for, without compilation.
        memory_limit: The most memory to use in GB, on top of what the process already holds.
    """

    track = "offline"
    solution: Found | None = None

    def __init__(self, time_limit: float = math.inf, memory_limit: float = 1.5) -> None:
        self.time_limit = check_float(time_limit, "time_limit", 0)
        self.memory_limit = check_float(memory_limit, "memory_limit", 0)

    @abstractmethod
    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> Found: ...

    def plan(self, instance: Instance, on_goal: str | None = None) -> Found:
        """Plan for `instance`, and return the solution. `act` then follows it.

        Args:
            instance: The instance that the env will play.
            on_goal: The env's option, "stay" or "vanish". By default it is the instance's own.

        Raises:
            PlanningFailed: If no solution was found within the limits, or none exists.
            InputError: If the planner does not support the instance.
        """
        self.solution = None
        instance = require_instance(instance).with_on_goal(on_goal)
        if on_goal == "next":
            raise changing_goals()
        if instance.shares_goals:
            raise shared_goals()
        with collector_paused():
            try:
                budget = Budget(self.time_limit, self.memory_limit)
                self.solution = self._solve(instance, LowLevelSolver(instance, budget))
                return self.solution
            # The failure is made anew, because the old one's traceback would keep the whole search alive.
            except OutOfBudget as stop:
                failure = timeout(stop.limit, "a solution")
            except PlanningFailed as failed:
                failure = PlanningFailed(*failed.args)
        raise failure

    def act(self, obs: Observations) -> dict[str, int]:
        """Return the latest solution's action for each agent in `obs`."""
        if self.solution is None:
            raise NotPlanned(self)
        return self.solution.act(obs)

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Any], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        return None if self.solution is None else batched_actor_of(self.solution, seeds)
