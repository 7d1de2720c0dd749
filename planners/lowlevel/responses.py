"""What the penalty method needs of a low level, and the slower of the two that provide it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Protocol

import numpy as np

from ndmapf_env.arrays import FloatArray
from planners.bounds import Risk
from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable
from planners.lowlevel.conflicts import expected_conflicts, find_conflicts
from planners.lowlevel.presence import Route
from planners.lowlevel.solver import LowLevelSolver, SearchOptions
from planners.policy import Policy

_TOLERANCE = 1e-6  # steps, in a best response
_PENALTIES_IN_AN_OCTAVE = 2  # Few penalties are used, so that they recur and so do their tail policies.


class Response(Protocol):
    """A policy with its presence."""

    cost: float
    tail_mass: float  # the mass that was not followed to the end
    end: int  # the last time at which a run that counts is under way


class BestResponses(Protocol):
    """Holds a table of some agents' presence, and computes another agent's best response to it.

    Each implementation has its own types of response and of state space.
    """

    work: int
    """How much it has computed so far, in any unit."""

    def add(self, response: Any, /) -> None: ...

    def remove(self, response: Any, /) -> None: ...

    def conflicts(self, response: Any, /) -> float:
        """Return the expected number of conflicts with those in the table."""

    def likeliest_conflict(self, response: Any, /) -> float:
        """Return a bound on the probability of any one conflict with those in the table."""

    def soft_conflicts(self, response: Any, others: Sequence[Any], /) -> FloatArray:
        """Return the expected number of conflicts with each of the others."""

    def risk(self, responses: Sequence[Any], /) -> Risk:
        """Return the risk of a whole team, without any cancellation error."""

    def state_space(self, agent: int, now: Any, detour: int, deadline: int, yields: bool) -> Any:
        """Return the states to which an agent's next responses may be limited."""

    def respond(self, state_space: Any, penalty: float, /) -> Response:
        """Return the policy of the least cost + `penalty` × expected conflicts."""

    def response_of(self, agent: int, policy: Policy) -> Response: ...

    def policy(self, response: Any, /) -> Policy: ...


@dataclass(eq=False, slots=True)
class _TracedResponse:
    agent: int
    route: Route
    cost: float
    tail_mass: float
    end: int


def _likeliest(one: Route, other: Route) -> float:
    conflicts = find_conflicts(one.presence, other.presence)
    return 0.0 if conflicts is None else max(float(conflicts.probability.max()), 0.0)


class GeneralResponses:
    """Best responses by the general low level, for graphs whose dense tables would be too large.

    It searches all of an agent's states, so a state space is just the agent. It needs a finite penalty.
    """

    def __init__(self, low_level: LowLevelSolver) -> None:
        self._low_level = low_level
        self._table = ConflictAvoidanceTable(low_level.graph.num_places, weighted=True)
        self.work = 0

    def add(self, response: _TracedResponse) -> None:
        self._table.enter(response.agent, response.route)

    def remove(self, response: _TracedResponse) -> None:
        self._table.leave(response.agent)

    def conflicts(self, response: _TracedResponse) -> float:
        presence = response.route.presence
        return sum(expected_conflicts(presence, other.presence) for other in self._table.routes.values())

    def likeliest_conflict(self, response: _TracedResponse) -> float:
        return max((_likeliest(response.route, other) for other in self._table.routes.values()), default=0.0)

    def soft_conflicts(self, response: _TracedResponse, others: Sequence[_TracedResponse]) -> FloatArray:
        return np.array([expected_conflicts(response.route.presence, one.route.presence) for one in others])

    def risk(self, responses: Sequence[_TracedResponse]) -> Risk:
        pairs = list(combinations([response.route for response in responses], 2))
        total = sum(expected_conflicts(one.presence, other.presence) for one, other in pairs)
        likeliest = max((_likeliest(*pair) for pair in pairs), default=0.0)
        tail_mass = sum(response.tail_mass for response in responses)
        return Risk(total + tail_mass, likeliest + tail_mass)

    def state_space(self, agent: int, now: _TracedResponse, detour: int, deadline: int, yields: bool) -> int:
        return agent

    def respond(self, agent: int, penalty: float) -> _TracedResponse:
        penalty = 2.0 ** (round(_PENALTIES_IN_AN_OCTAVE * math.log2(penalty)) / _PENALTIES_IN_AN_OCTAVE)
        query = self._low_level.query(agent, self._table.horizon, penalty)
        route = self._low_level.route(agent, self._table, query, SearchOptions(tolerance=_TOLERANCE))
        assert route is not None
        self.work += len(route.presence.keys)
        return self._response(agent, route)

    def response_of(self, agent: int, policy: Policy) -> _TracedResponse:
        return self._response(agent, self._low_level.trace(agent, policy))

    def _response(self, agent: int, route: Route) -> _TracedResponse:
        cost = route.exact_cost(self._low_level.graph)
        return _TracedResponse(agent, route, cost, route.presence.tail_mass, route.presence.end)

    def policy(self, response: _TracedResponse) -> Policy:
        return response.route.policy
