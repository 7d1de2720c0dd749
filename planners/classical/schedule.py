"""From a classical plan to policies over (vertex, time), where only durations are uncertain.

The plan is followed on paper with every move at its longest, which gives the latest time at which each agent
leaves each vertex. A move's *gate* is that time for the agent before it at its aim, which may be itself. No
move begins before its gate, so no run of one agent meets any run of another.

With long stalls the latest times are absurdly late. Given a risk, gates open at a quantile instead.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, spans
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.bounds import LEAST_POSITIVE, padded
from planners.budget import Budget
from planners.classical.plan import PassingOrder, Plan, event_times
from planners.classical.playthrough import NEVER, NO_STOP, STOP, play_through
from planners.classical.quantiles import quantile_times
from planners.classical.team import Problem
from planners.policy import TIME_SHIFT, Policy

_NEGLIGIBLE = 1e-25  # Times fit in 32 bits, so dropping a mass this small changes no digit of a cost.


class _Trip(NamedTuple):
    """One agent's moves."""

    origin: IntArray
    action: IntArray
    gate: IntArray
    soonest: IntArray  # the first time at which it can stand on the origin
    latest: IntArray  # the last time at which it can begin


@kernel
def _expected_arrival(outcomes: Outcomes, trip: _Trip, mass: FloatArray) -> float:
    """Carry the distribution of the time along the trip. `mass` is scratch, and zero between uses."""
    low = 0
    high = 0
    mass[0] = 1.0
    for move in range(len(trip.origin)):
        gate = trip.gate[move]
        for time in range(low, min(gate, high + 1)):
            mass[gate] += mass[time]
            mass[time] = 0.0
        low, high = max(low, gate), max(high, gate)
        begin, end = outcome_range(outcomes, trip.origin[move], trip.action[move])
        for time in range(high, low - 1, -1):  # Downwards, so that no mass moves twice.
            leaving = mass[time]
            mass[time] = 0.0
            if leaving > _NEGLIGIBLE:
                for at in range(begin, end):
                    lands = time + outcomes.duration[at]
                    mass[lands] += leaving * outcomes.probability[at]
                    high = max(high, lands)
        while mass[low] == 0.0:
            low += 1
    total = 0.0
    for time in range(low, high + 1):
        total += time * mass[time]
        mass[time] = 0.0
    return total


def _policy(problem: Problem, agent: int, trip: _Trip) -> Policy:
    """It usually leaves a vertex as on its last visit. Waits and earlier visits are exceptions."""
    stationary = problem.best_actions(agent)
    visited, from_end = np.unique(trip.origin[::-1], return_index=True)
    stationary[visited] = trip.action[::-1][from_end]
    stationary[problem.team.goals[agent]] = WAIT
    usual = stationary[trip.origin]
    waits, wait_times = spans(trip.soonest, np.where(usual != WAIT, trip.gate, 0))
    moves, move_times = spans(
        np.maximum(trip.soonest, trip.gate), np.where(usual != trip.action, trip.latest + 1, 0)
    )
    keys = np.append(wait_times, move_times) << TIME_SHIFT | trip.origin[np.append(waits, moves)]
    actions = np.append(np.full(len(waits), WAIT), trip.action[moves]).astype(np.int16)
    order = keys.argsort()
    return Policy(stationary, keys[order], actions[order])


def _next_visits(vertices: IntArray) -> IntArray:
    """For each entry, the next with the same vertex, or NO_STOP."""
    order = vertices.argsort(kind="stable")
    repeats = vertices[order[1:]] == vertices[order[:-1]]
    following = np.full(len(vertices), NO_STOP)
    following[order[:-1][repeats]] = order[1:][repeats]
    return following


def _trip(origin: IntArray, action: IntArray, gate: IntArray, latest: IntArray, shortest: IntArray) -> _Trip:
    travelled = shortest.cumsum(dtype=np.int64) - shortest
    waited = np.maximum.accumulate(np.append(0, gate - travelled))[:-1]
    return _Trip(origin, action, gate, travelled + waited, latest)


def _trips(plan: Plan, order: PassingOrder, times: IntArray, shortest: IntArray) -> list[_Trip]:
    gate = np.zeros(len(plan.begin), np.int64)
    gate[np.diff(order.first) > 0] = times[order.awaited]  # Each move has one claim.
    columns = plan.origin, plan.action, gate, times[::2].copy(), shortest
    spans_of_agents = map(slice, plan.first[:-1], plan.first[1:])
    return [_trip(*(column[own] for column in columns)) for own in spans_of_agents]


def _with_late_runs(trip: _Trip) -> _Trip:
    """A policy cannot tell two visits of a vertex apart. So a run too late for one counts as at the next."""
    following = _next_visits(trip.origin)
    is_visited_again = following != NO_STOP
    soonest = trip.soonest.copy()
    soonest[following[is_visited_again]] = trip.latest[is_visited_again] + 1
    return trip._replace(gate=np.maximum(trip.gate, trip.soonest), soonest=soonest)


def _stops(trip: _Trip, goal: int) -> Records:
    """Their `revisit` counts from the stop itself."""
    stops = np.empty(len(trip.origin) + 1, STOP)
    stops["vertex"] = np.append(trip.origin, goal)
    stops["action"] = np.append(trip.action, WAIT)
    stops["gate"] = np.append(trip.gate, NEVER)
    stops["latest"] = np.append(trip.latest, NEVER)
    following = _next_visits(stops["vertex"])
    stops["revisit"] = np.where(following == NO_STOP, NO_STOP, following - np.arange(len(stops)))
    return stops


def timed_policies(problem: Problem, plan: Plan) -> list[Policy]:
    """Policies that begin each move at its time in the plan. All moves must be certain."""
    begin = plan.begin.astype(np.int64)
    lands = begin + problem.team.moves["longest"][plan.origin, plan.action]
    trips = [
        _Trip(plan.origin[own], plan.action[own], begin[own], np.append(0, lands[own])[:-1], begin[own])
        for own in map(slice, plan.first[:-1], plan.first[1:])
    ]
    return [_policy(problem, agent, trip) for agent, trip in enumerate(trips)]


class Schedule:
    """With a `chance`, a gate opens once the agent before is no likelier than that not to have left."""

    def __init__(
        self, problem: Problem, plan: Plan, chance: float = 0.0, budget: Budget | None = None
    ) -> None:
        self._problem = problem
        moves = problem.team.moves
        shortest = moves["shortest"][plan.origin, plan.action]
        spreads = moves["longest"][plan.origin, plan.action] - shortest
        self.spread = int(np.bincount(plan.agent, spreads, 1).max())
        """The most that any agent can be delayed in all."""
        order = PassingOrder.of(problem.team, plan)
        if chance:
            times = quantile_times(problem.graph.outcomes, plan, order, chance, self.spread).astype(np.int64)
        else:
            times = event_times(plan, order, moves["longest"]).astype(np.int64)
        self.end = int(times.max(initial=0))
        """When all runs that matter are home."""
        self._trips = _trips(plan, order, times, shortest)
        if chance:
            self._play_through(budget or Budget.unlimited())
        else:
            mass = np.zeros(self.end + 1)
            self.expected_cost = sum(self._cost(trip, mass) for trip in self._trips)
            self.collision_bound = 0.0

    def _play_through(self, budget: Budget) -> None:
        self._trips = list(map(_with_late_runs, self._trips))
        stops = np.concatenate(list(map(_stops, self._trips, self._problem.team.goals)))
        stops["revisit"] += np.where(stops["revisit"] == NO_STOP, 0, np.arange(len(stops)))
        outlook = play_through(self._problem.graph, stops, budget)
        self.end = max(self.end, outlook.end)
        self.expected_cost = outlook.cost
        self.collision_bound = padded(max(outlook.conflicts, LEAST_POSITIVE))

    def _cost(self, trip: _Trip, mass: FloatArray) -> float:
        """After the last gate that can hold the agent up, the mean durations simply add."""
        gated = 1 + np.flatnonzero(trip.gate > trip.soonest).max(initial=-1)
        head = _Trip(*(column[:gated] for column in trip))
        rest = self._problem.graph.mean_duration[trip.origin[gated:], trip.action[gated:]].sum()
        return _expected_arrival(self._problem.graph.outcomes, head, mass) + float(rest)

    def policies(self) -> list[Policy]:
        return [_policy(self._problem, agent, trip) for agent, trip in enumerate(self._trips)]
