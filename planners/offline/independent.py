"""The baseline that ignores the other agents."""

import math
from contextlib import suppress

from ndmapf_env import Instance
from planners.budget import PROOF, OutOfBudget
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.presence import Tracer
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.base import Planner
from planners.policy import Policy
from planners.solution import Solution

_MOST_AGENTS = 50
_MOST_ENTRIES = 1 << 16


class Independent(Planner[Solution]):
    """This baseline gives each agent its own optimal policy, and ignores the other agents.

    Its cost is a lower bound for any safe solution. On large instances its `collision_bound` is the trivial
    1.

    Args:
        memory_limit: The most memory to use in GB, on top of what the process already holds.
    """

    def __init__(self, *, memory_limit: float = 4.0) -> None:
        super().__init__(math.inf, memory_limit)

    def _solve(self, instance: Instance, low_level: LowLevelSolver) -> Solution:
        policies = [
            Policy.always(low_level.unconstrained(agent).action) for agent in range(instance.num_agents)
        ]
        risk = 1.0
        tracer = Tracer(instance.graph, _MOST_ENTRIES, vanishes=instance.vanishes)
        with suppress(OutOfBudget):
            if instance.num_agents <= _MOST_AGENTS:
                trips = zip(policies, low_level.starts, low_level.goals)
                risk = collision_bound([tracer.trace(*trip, 0, low_level.budget).presence for trip in trips])
        cost = low_level.lower_bound()
        return Solution(
            instance=instance,
            policies=policies,
            expected_cost=cost,
            lower_bound=cost,
            collision_bound=risk,
            stopped_by=PROOF,
        )
