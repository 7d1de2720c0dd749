"""The errors that planners of all tracks raise."""

import math

from ndmapf_env import InputError, Instance
from ndmapf_env.checks import Unsupported
from planners.budget import PlanningFailed


class NotPlanned(InputError, RuntimeError):
    def __init__(self, planner: object) -> None:
        super().__init__(f"{type(planner).__name__} has no plan yet; call plan(instance) before act(obs).")


def require_instance(instance: object) -> Instance:
    if not isinstance(instance, Instance):
        raise InputError(f"plan takes an Instance, not {instance!r}.")
    return instance


def infeasible() -> PlanningFailed:
    return PlanningFailed("infeasible", "it is proven that the instance has no such solution.", math.inf)


def shared_goals() -> Unsupported:
    return Unsupported("Agents share a goal, so they cannot all get home for good.")
