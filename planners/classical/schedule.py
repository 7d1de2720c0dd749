"""From a classical plan to safe policies over (vertex, time), where only durations are uncertain.

The plan is followed on paper with every move at its longest, which gives the latest time at which each agent
leaves each vertex. A move's *gate* is that time for the agent before it at its aim, which may be itself. No
move begins before its gate, so no run of one agent meets any run of another.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, spans
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.classical.plan import PassingOrder, Plan, event_times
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


def _policy(trip: _Trip, goal: int, best_actions: IntArray) -> Policy:
    """It usually leaves a vertex as on its last visit. Waits and earlier visits are exceptions."""
    stationary = best_actions.copy()
    visited, from_end = np.unique(trip.origin[::-1], return_index=True)
    stationary[visited] = trip.action[::-1][from_end]
    stationary[goal] = WAIT
    usual = stationary[trip.origin]
    waits, wait_times = spans(trip.soonest, np.where(usual != WAIT, trip.gate, 0))
    moves, move_times = spans(
        np.maximum(trip.soonest, trip.gate), np.where(usual != trip.action, trip.latest + 1, 0)
    )
    keys = np.append(wait_times, move_times) << TIME_SHIFT | trip.origin[np.append(waits, moves)]
    actions = np.append(np.full(len(waits), WAIT), trip.action[moves]).astype(np.int16)
    order = keys.argsort()
    return Policy(stationary, keys[order], actions[order])


def timed_policies(problem: Problem, plan: Plan) -> list[Policy]:
    """Policies that begin each move at its time in the plan. All moves must be certain."""
    begin = plan.begin.astype(np.int64)
    lands = begin + problem.team.moves["longest"][plan.origin, plan.action]
    trips = [
        _Trip(plan.origin[own], plan.action[own], begin[own], np.append(0, lands[own])[:-1], begin[own])
        for own in map(slice, plan.first[:-1], plan.first[1:])
    ]
    return list(map(_policy, trips, problem.team.goals, problem.best_actions))


class Schedule:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        moves = problem.team.moves
        order = PassingOrder.of(problem.team, plan)
        times = event_times(plan, order, moves["longest"]).astype(np.int64)
        gate = np.zeros(len(plan.begin), np.int64)
        gate[np.diff(order.first) > 0] = times[order.awaited]  # Each move has one claim.
        latest = times[::2].copy()
        shortest = moves["shortest"][plan.origin, plan.action]
        self._trips = []
        for own in map(slice, plan.first[:-1], plan.first[1:]):
            travelled = shortest[own].cumsum(dtype=np.int64) - shortest[own]
            waited = np.maximum.accumulate(np.append(0, gate[own] - travelled))[:-1]
            self._trips.append(
                _Trip(plan.origin[own], plan.action[own], gate[own], travelled + waited, latest[own])
            )
        mass = np.zeros(times.max(initial=0) + 1)
        self.expected_cost = sum(self._cost(trip, mass) for trip in self._trips)
        self.states = int((latest - np.concatenate([trip.soonest for trip in self._trips]) + 1).sum())
        """About how many states (vertex, time) the agents can be in."""
        spreads = moves["longest"][plan.origin, plan.action] - shortest
        self.spread = int(np.bincount(plan.agent, spreads, 1).max())
        """The most that any agent can be delayed in all."""

    def _cost(self, trip: _Trip, mass: FloatArray) -> float:
        """After the last gate that can hold the agent up, the mean durations simply add."""
        gated = 1 + np.flatnonzero(trip.gate > trip.soonest).max(initial=-1)
        head = _Trip(*(column[:gated] for column in trip))
        rest = self._problem.graph.mean_duration[trip.origin[gated:], trip.action[gated:]].sum()
        return _expected_arrival(self._problem.graph.outcomes, head, mass) + float(rest)

    def policies(self) -> list[Policy]:
        return list(map(_policy, self._trips, self._problem.team.goals, self._problem.best_actions))
