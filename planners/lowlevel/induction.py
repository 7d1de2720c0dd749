"""The low level of DeltaPolicyCBS as published (Mestek and Barták, 2024).

It is backward induction over all vertices and times (Algorithm 1), and its repair (Algorithm 2). Unlike in
the paper, the repair runs in decreasing time, because a queue revisits states when durations differ.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.costs import CostToGo
from ndmapf_env.model.graph import WAIT, Arrivals, Graph, Outcomes, outcome_range
from planners.budget import Budget
from planners.lowlevel.query import Query, cannot_start, cost_of_staying
from planners.lowlevel.reservations import WeightTable, weight_along
from planners.policy import TIME_SHIFT, Policy

_OUTCOME_STEPS_BETWEEN_CHECKS = 1 << 23


class Values(NamedTuple):
    """The value and the action of each state.

    The last row, at the horizon, holds the stationary policy and stands for all later times.
    """

    value: FloatArray  # (time, vertex)
    action: IntArray  # (time, vertex)
    stay: FloatArray  # (time,)
    stale: BoolArray  # (time, vertex + 1): the last column says whether the row has any stale state


@subkernel
def backup(
    outcomes: Outcomes, table: WeightTable, query: Query, values: Values, vertex: int, time: int
) -> bool:
    """Apply the Bellman equation to one state. Return whether its value changed."""
    is_at_goal = outcomes.place_of[vertex] == query.goal
    best = values.stay[time] if is_at_goal else np.inf
    usual = choice = values.action[query.horizon, vertex]
    for action in range(outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, vertex, action)
        total = 0.0 if end > begin else np.inf
        for at in range(begin, end):
            target, duration = outcomes.target[at], outcomes.duration[at]
            weight = weight_along(table, outcomes.place[at], outcomes.place_of[target], time, duration)
            onward = values.value[min(time + duration, query.horizon), target]
            total += outcomes.probability[at] * (
                duration + onward + (query.penalty * weight if weight > 0 else 0.0)
            )
        # Ties go to the stationary action, which keeps the exceptions few.
        if total < best or (total == best and action == usual and not is_at_goal):
            best = total
            choice = action
    changed = best != values.value[time, vertex]
    values.value[time, vertex] = best
    values.action[time, vertex] = WAIT if is_at_goal and best == values.stay[time] else choice
    return changed


@kernel
def _touch(arrivals: Arrivals, values: Values, vertex: int, time: int, longest: int) -> None:
    """Mark every state from which an action can reach `vertex` at `time`."""
    for before in range(max(time - longest, 0), time):
        values.stale[before, vertex] = values.stale[before, -1] = True
        for at in range(arrivals.first[vertex], arrivals.first[vertex + 1]):
            values.stale[before, arrivals.source[at]] = True


@kernel
def _induce(
    outcomes: Outcomes, table: WeightTable, query: Query, values: Values, latest: int, earliest: int
) -> None:
    for time in range(latest, earliest - 1, -1):
        for vertex in range(values.value.shape[1]):
            backup(outcomes, table, query, values, vertex, time)


@kernel
def _repair(
    outcomes: Outcomes,
    arrivals: Arrivals,
    table: WeightTable,
    query: Query,
    values: Values,
    span: tuple[int, int, int],
) -> None:
    # Decreasing time takes the place of the paper's queue, which revisits states when durations differ.
    latest, earliest, longest = span
    for time in range(latest, earliest - 1, -1):
        if values.stale[time, -1]:
            values.stale[time, -1] = False
            for vertex in range(values.value.shape[1]):
                if values.stale[time, vertex]:
                    values.stale[time, vertex] = False
                    if backup(outcomes, table, query, values, vertex, time):
                        _touch(arrivals, values, vertex, time, longest)


class Induction:
    """One agent's values and actions for every vertex and time. `tail` applies from the horizon on."""

    def __init__(self, graph: Graph, tail: CostToGo, budget: Budget) -> None:
        self._graph = graph
        self._tail = tail
        self._budget = budget
        stale = np.zeros((1, graph.num_vertices + 1), bool)
        self.values = Values(tail.value[None].copy(), tail.action[None].copy(), np.zeros(1), stale)

    def _extend(self, query: Query) -> Query:
        extra = query.horizon + 1 - len(self.values.stay)
        if extra > 0:
            if (size := 11 * (query.horizon + 1) * self._graph.num_vertices) > 1 << 20:
                self._budget.reserve(size)
            self.values = Values(
                *(np.concatenate([rows, rows[-1:].repeat(extra, 0)]) for rows in self.values)
            )
        return query._replace(horizon=len(self.values.stay) - 1)

    def _spans(self, query: Query) -> Iterable[tuple[int, int]]:
        rows = _OUTCOME_STEPS_BETWEEN_CHECKS // int(self._graph.outcomes.duration.sum(dtype=np.int64)) + 1
        for latest in range(query.horizon - 1, -1, -rows):
            self._budget.check()
            yield latest, max(latest - rows + 1, 0)

    def solve(self, table: WeightTable, query: Query) -> float:
        """Run Algorithm 1, and return the value of the start."""
        query = self._extend(query)
        cost_of_staying(table, query, self.values.stay)
        for latest, earliest in self._spans(query):
            _induce(self._graph.outcomes, table, query, self.values, latest, earliest)
        return self._start_value(table, query)

    def repair(self, table: WeightTable, query: Query, changes: Iterable[tuple[int, int]]) -> float:
        """Run Algorithm 2, which gives the result of `solve` after the table has changed only at these
        (place, time).
        """
        query = self._extend(query)
        graph = self._graph
        values = self.values
        before = values.stay.copy()
        cost_of_staying(table, query, values.stay)
        values.stale[np.ix_(before != values.stay, [*graph.states_at[query.goal], -1])] = True
        for place, time in changes:
            self._budget.check()
            for vertex in graph.states_at[graph.ends_of(place)].flat:
                _touch(graph.arrivals, values, int(vertex), time, graph.longest)
        for span in self._spans(query):
            _repair(graph.outcomes, graph.arrivals, table, query, values, (*span, graph.longest))
        return self._start_value(table, query)

    def _start_value(self, table: WeightTable, query: Query) -> float:
        forbidden = cannot_start(self._graph.place_of, table, query)
        return np.inf if forbidden else float(self.values.value[0, query.start])

    def policy(self) -> Policy:
        time, vertex = np.nonzero(self.values.action != self._tail.action)
        return Policy(self._tail.action, time << TIME_SHIFT | vertex, self.values.action[time, vertex])
