"""The errors that planners of all tracks raise."""

import math

from ndmapf_env import InputError, Instance
from ndmapf_env.checks import Unsupported
from planners.budget import ITERATIONS, MEMORY, TIME, PlanningFailed

_OPTIONS = {TIME: "time_limit", MEMORY: "memory_limit"}


class NotPlanned(InputError, RuntimeError):
    def __init__(self, planner: object) -> None:
        super().__init__(f"{type(planner).__name__} has no plan yet; call plan(instance) before act(obs).")


def require_instance(instance: object) -> Instance:
    if not isinstance(instance, Instance):
        raise InputError(f"plan takes an Instance, not {instance!r}.")
    return instance


def infeasible() -> PlanningFailed:
    return PlanningFailed("infeasible", "it is proven that the instance has no such solution.", math.inf)


def timeout(limit: str, sought: str, lower_bound: float = 0.0, nodes: int = 0) -> PlanningFailed:
    what = "the iterations were used up" if limit == ITERATIONS else f"the {limit} limit was reached"
    advice = "Give a time_limit instead" if limit == ITERATIONS else f"Raise {_OPTIONS[limit]}"
    message = f"{what} before {sought} was found. {advice}."
    return PlanningFailed("timeout", message, lower_bound, nodes, limit)


def shared_goals() -> Unsupported:
    return Unsupported("Agents share a goal, so they cannot all stay at their goals.")
