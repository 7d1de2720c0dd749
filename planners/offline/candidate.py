"""A candidate solution, as the searches exchange it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ndmapf_env.model.graph import Graph
from planners.classical.schedule import Schedule
from planners.lowlevel.presence import Route
from planners.policy import Policy


class Candidate(NamedTuple):
    """A policy for each agent, with their exact cost and a proven bound on the probability of a collision."""

    policies: Sequence[Policy]
    cost: float
    collision_bound: float = 0.0

    @classmethod
    def of_routes(cls, graph: Graph, routes: Sequence[Route], collision_bound: float = 0.0) -> "Candidate":
        cost = sum(route.exact_cost(graph) for route in routes)
        return cls([route.policy for route in routes], cost, collision_bound)

    @classmethod
    def of_schedule(cls, schedule: Schedule) -> "Candidate":
        return cls(schedule.policies(), schedule.expected_cost, schedule.collision_bound)


NO_CANDIDATE = Candidate((), math.inf)
