"""Turning a classical plan into policies over (vertex, time), where no move can turn the wrong way.

The TPG is timed with every move at its longest, which gives the latest time at which each agent leaves each
vertex. A move's release time is that time for the previous agent on its target, which may be the same agent.
No move begins before its release time, so no run of one agent meets any run of another.

With long delays these latest times are far too late, and where moves can fail there are none. Given a risk,
moves are released at a quantile instead.
"""

import math
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, spans
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import WAIT, Graph, Outcomes, outcome_range
from ndmapf_env.model.headings import by_state, states_of
from planners.bounds import LEAST_POSITIVE, Risk, padded
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.plan import Plan, TemporalPlanGraph, event_times, with_turns
from planners.classical.quantiles import WORK_BETWEEN_CHECKS, quantile_times
from planners.classical.schedule_evaluation import NEVER, NO_STOP, STOP, evaluate_schedule
from planners.policy import TIME_SHIFT, Policy

_NEGLIGIBLE = 1e-25  # Times fit in 32 bits, so dropping a mass this small changes no digit of a cost.


class _TimedPath(NamedTuple):
    """One agent's moves."""

    origin: IntArray
    action: IntArray
    release_time: IntArray
    soonest: IntArray  # the first time at which it can stand on the origin
    latest: IntArray  # the last time at which it can begin


@kernel
def _carry(
    outcomes: Outcomes, path: _TimedPath, mass: FloatArray, first: int, span: tuple[int, int]
) -> tuple[int, tuple[int, int]]:
    """Carry the distribution of the time along some moves from the `first` on. `span` is where it has mass.

    Return the next move, and the new span.
    """
    low, high = span
    move = first
    work = 0
    while move < len(path.origin) and work < WORK_BETWEEN_CHECKS:
        release_time = path.release_time[move]
        for time in range(low, min(release_time, high + 1)):
            mass[release_time] += mass[time]
            mass[time] = 0.0
        low, high = max(low, release_time), max(high, release_time)
        begin, end = outcome_range(outcomes, path.origin[move], path.action[move])
        work += (high + 1 - low) * (end - begin)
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
        move += 1
    return move, (low, high)


@kernel
def _take_mean(mass: FloatArray, span: tuple[int, int]) -> float:
    total = 0.0
    for time in range(span[0], span[1] + 1):
        total += time * mass[time]
        mass[time] = 0.0
    return total


def _expected_arrival(outcomes: Outcomes, path: _TimedPath, mass: FloatArray, budget: Budget) -> float:
    """Return the mean time at the end of a path. `mass` is scratch, and zero between uses."""
    mass[0] = 1.0
    move, span = _carry(outcomes, path, mass, 0, (0, 0))
    while move < len(path.origin):
        budget.check()
        move, span = _carry(outcomes, path, mass, move, span)
    return _take_mean(mass, span)


def _policy(problem: ClassicalInstance, agent: int, path: _TimedPath) -> Policy:
    """Return an agent's policy.

    By default it leaves a vertex as on its last visit. Waits and earlier visits are exceptions.
    """
    stationary = problem.best_actions(agent)
    visited, from_end = np.unique(path.origin[::-1], return_index=True)
    stationary[visited] = path.action[::-1][from_end]
    stationary[problem.state_graph.states_at[problem.tables.goals[agent]]] = WAIT
    usual = stationary[path.origin]
    waits, wait_times = spans(path.soonest, np.where(usual != WAIT, path.release_time, 0))
    moves, move_times = spans(
        np.maximum(path.soonest, path.release_time), np.where(usual != path.action, path.latest + 1, 0)
    )
    keys = (
        np.append(wait_times, move_times).astype(np.int64) << TIME_SHIFT
        | path.origin[np.append(waits, moves)]
    )
    actions = np.append(np.full(len(waits), WAIT), path.action[moves]).astype(np.int16)
    order = keys.argsort()
    return Policy(stationary, keys[order], actions[order])


def _next_visits(vertices: IntArray) -> IntArray:
    """Return, for each entry, the index of the next entry with the same vertex, or NO_STOP."""
    order = vertices.argsort(kind="stable")
    repeats = vertices[order[1:]] == vertices[order[:-1]]
    following = np.full(len(vertices), NO_STOP)
    following[order[:-1][repeats]] = order[1:][repeats]
    return following


def _timed_path(
    origin: IntArray, action: IntArray, release_time: IntArray, latest: IntArray, shortest: IntArray
) -> _TimedPath:
    travelled = shortest.cumsum(dtype=np.int64) - shortest
    waited = np.maximum.accumulate(np.append(0, release_time - travelled))[:-1]
    return _TimedPath(origin, action, release_time, travelled + waited, latest)


def _timed_paths(
    plan: Plan, order: TemporalPlanGraph, times: IntArray, shortest: IntArray
) -> list[_TimedPath]:
    release_time = np.zeros(len(plan.begin), np.int64)
    release_time[np.diff(order.first) > 0] = times[order.awaited]  # Each move has one reservation.
    columns = plan.origin, plan.action, release_time, times[::2].copy(), shortest
    spans_of_agents = map(slice, plan.first[:-1], plan.first[1:])
    return [_timed_path(*(column[own] for column in columns)) for own in spans_of_agents]


def _with_late_runs(path: _TimedPath) -> _TimedPath:
    """Allow for runs that are too late for a visit.

    A policy cannot tell two visits of a vertex apart, so such a run counts as on its next visit.
    """
    following = _next_visits(path.origin)
    is_visited_again = following != NO_STOP
    soonest = path.soonest.copy()
    soonest[following[is_visited_again]] = path.latest[is_visited_again] + 1
    return path._replace(release_time=np.maximum(path.release_time, path.soonest), soonest=soonest)


def _stops(graph: Graph, path: _TimedPath, start: int) -> Records:
    """Return the stops of a path. Their `revisit` counts from the stop itself."""
    stops = np.empty(len(path.origin) + 1, STOP)
    stops["vertex"] = np.append(start, graph.outcomes.intended[path.origin, path.action])
    stops["place"] = graph.place_of[stops["vertex"]]
    stops["action"] = np.append(path.action, WAIT)
    stops["release_time"] = np.append(path.release_time, NEVER)
    stops["latest"] = np.append(path.latest, NEVER)
    following = _next_visits(stops["vertex"])
    # A late run stays on the goal with any heading.
    following[:-1][((following == NO_STOP) & (stops["place"] == stops["place"][-1]))[:-1]] = len(stops) - 1
    stops["revisit"] = np.where(following == NO_STOP, NO_STOP, following - np.arange(len(stops)))
    return stops


def timed_policies(problem: ClassicalInstance, plan: Plan) -> list[Policy]:
    """Return policies that begin each move at its time in the plan. All moves must be certain."""
    begin = plan.begin.astype(np.int64)
    lands = begin + problem.tables.moves["longest"][plan.origin, plan.action]
    paths = [
        _TimedPath(plan.origin[own], plan.action[own], begin[own], np.append(0, lands[own])[:-1], begin[own])
        for own in map(slice, plan.first[:-1], plan.first[1:])
    ]
    return [_policy(problem, agent, path) for agent, path in enumerate(paths)]


class Schedule:
    """A plan with release times.

    With a `chance`, a move is released once the previous agent is still there with at most that probability.
    Where moves can fail, it needs a chance.
    """

    def __init__(
        self, problem: ClassicalInstance, plan: Plan, chance: float = 0.0, budget: Budget | None = None
    ) -> None:
        self._problem = problem
        graph, moves = problem.state_graph, problem.tables.moves
        plan, order = with_turns(graph, plan, TemporalPlanGraph.of(problem.tables, plan), problem.headings)
        shortest = by_state(graph, moves["shortest"])[plan.origin, plan.action]
        longest = by_state(graph, moves["longest"])
        spreads = longest[plan.origin, plan.action] - shortest
        self.spread = math.inf if problem.graph.has_retries else np.bincount(plan.agent, spreads, 1).max()
        """The most that any agent can be delayed in all."""
        budget = budget or Budget.unlimited()
        if chance:
            # A vertex is free in time if the attempt to leave it that succeeds has begun.
            # The goal of an agent that vanishes is free only after its landing.
            vanishes = plan.closes[order.awaited // 2] & problem.tables.vanishes
            order = order._replace(awaited=np.where(vanishes, order.awaited, order.awaited & ~1))
            times = quantile_times(graph, plan, order, chance, budget).astype(np.int64)
        else:
            times = event_times(plan, order, longest).astype(np.int64)
        self.end = int(times.max(initial=0))
        """When all runs that matter are at the goal."""
        self._paths = _timed_paths(plan, order, times, shortest)
        if chance:
            self._evaluate(budget)
        else:
            mass = np.zeros(self.end + 1)
            self.expected_cost = sum(self._cost(path, mass, budget) for path in self._paths)
            self.risk = Risk(0.0, 0.0)

    @property
    def collision_bound(self) -> float:
        return padded(self.risk.total)

    def _evaluate(self, budget: Budget) -> None:
        self._paths = list(map(_with_late_runs, self._paths))
        graph = self._problem.state_graph
        starts = states_of(graph, self._problem.starts, self._problem.headings)
        stops = np.concatenate([_stops(graph, path, start) for path, start in zip(self._paths, starts)])
        stops["revisit"] += np.where(stops["revisit"] == NO_STOP, 0, np.arange(len(stops)))
        value = evaluate_schedule(graph, stops, self._problem.tables.vanishes, budget)
        self.end = max(self.end, value.end)
        self.expected_cost = value.cost
        self.risk = Risk(*(max(bound, LEAST_POSITIVE) for bound in value.risk))

    def _cost(self, path: _TimedPath, mass: FloatArray, budget: Budget) -> float:
        """Return a path's expected cost.

        After the last release time that can delay the agent, the mean durations simply add.
        """
        delayable = 1 + np.flatnonzero(path.release_time > path.soonest).max(initial=-1)
        head = _TimedPath(*(column[:delayable] for column in path))
        rest = self._problem.state_graph.mean_duration[path.origin[delayable:], path.action[delayable:]].sum()
        return _expected_arrival(self._problem.state_graph.outcomes, head, mass, budget) + float(rest)

    def policies(self) -> list[Policy]:
        return [_policy(self._problem, agent, path) for agent, path in enumerate(self._paths)]
