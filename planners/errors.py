"""The errors that planners of all tracks raise."""

import math

from ndmapf_env import InputError, Instance
from ndmapf_env.checks import Unsupported
from planners.budget import ITERATIONS, MEMORY, TIME, PlanningFailed

_OPTIONS = {TIME: "time_limit", MEMORY: "memory_limit"}

ALLOW_A_RISK = (
    "Where moves can turn wrong or fail, there is often no safe solution at all. "
    "PolicyLNS(risk=0.001) accepts a small risk of a collision."
)
ALLOW_MORE_RISK = (
    "With wrong turns, agents that are close together may be unable to keep within so small a risk. "
    "A higher risk=, in PolicyLNS, is likelier to help than more time."
)


class NoSafeSolutionYet(UserWarning):
    """DeltaPolicyCBS warns that it goes on searching, although a safe solution may not exist."""


class NotPlanned(InputError, RuntimeError):
    def __init__(self, planner: object) -> None:
        super().__init__(f"{type(planner).__name__} has no plan yet; call plan(instance) before act(obs).")


def require_instance(instance: object) -> Instance:
    if not isinstance(instance, Instance):
        raise InputError(f"plan takes an Instance, not {instance!r}.")
    return instance


def infeasible(advice: str = "") -> PlanningFailed:
    message = f"it is proven that the instance has no such solution. {advice}".strip()
    return PlanningFailed("infeasible", message, math.inf)


def timeout(
    limit: str, sought: str, lower_bound: float = 0.0, nodes: int = 0, advice: str = ""
) -> PlanningFailed:
    """Return the failure at a limit. Without other `advice`, its message says to raise that limit."""
    what = "the iterations were used up" if limit == ITERATIONS else f"the {limit} limit was reached"
    usual = "Give a time_limit instead." if limit == ITERATIONS else f"Raise {_OPTIONS[limit]}."
    message = f"{what} before {sought} was found. {advice or usual}"
    return PlanningFailed("timeout", message, lower_bound, nodes, limit)


def shared_goals() -> Unsupported:
    return Unsupported("Agents share a goal, so they cannot all stay at their goals.")
