"""The low-level solver: it finds one agent's best policy, given a reservation table."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.costs import CostToGo, cost_to_go
from ndmapf_env.model.instance import Instance
from planners.budget import Budget, OutOfBudget
from planners.classical.instance import ClassicalInstance
from planners.lowlevel import ao_star
from planners.lowlevel.induction import Induction
from planners.lowlevel.presence import NOWHERE, Route, Tracer
from planners.lowlevel.query import Query
from planners.lowlevel.reservations import ReservationTable
from planners.policy import Policy

_OUTCOME_STEPS_BETWEEN_CHECKS = 2_000_000  # A backup takes longer where outcomes are many or long.
_FIRST_BACKUPS = 2000
_MEMO_GROWTH = 4
# What the memo has room for at first:
_FIRST_STATES = 1 << 12
_FIRST_TIMES = 256
_CACHED_VALUES = 1 << 22
_VALUES_FOR_A_PLACE = 16  # A place in a key takes as much memory as that many values.
_DENSE_VERTICES = 200
_NO_TAIL = np.empty(0)


class SearchOptions(NamedTuple):
    """The options of a search. With the defaults the result is optimal."""

    avoid: ReservationTable | None = None  # ties are broken away from this
    cutoff: float = np.inf  # find nothing that is more expensive
    tolerance: float = 0.0  # what may be lost in each state
    patience: int = 0  # if not 0, give up after this many backups


_OPTIMAL = SearchOptions()


class Optimum(NamedTuple):
    value: float  # infinite if there is no policy
    tail: CostToGo  # the policy from the horizon on


class LowLevelSolver:
    def __init__(self, instance: Instance, budget: Budget) -> None:
        self.budget = budget
        self.graph = instance.graph
        self.instance = instance
        self._problem: ClassicalInstance | None = None
        self.starts = instance.start_states.tolist()
        self.goals = instance.goal_indices.tolist()
        self._free: dict[int, CostToGo] = {}
        self._avoiding_cache: dict[Hashable, CostToGo] = {}
        self._earliest: dict[int, FloatArray] = {}
        self.vanishes = instance.vanishes
        self.tracer = Tracer(self.graph, vanishes=self.vanishes)
        self.empty_table = ReservationTable(self.graph.num_places)
        self._memo = ao_star.Memo.empty(_FIRST_STATES, _FIRST_TIMES)
        steps_at_a_vertex = self.graph.outcomes.duration.sum(dtype=np.int64) / self.graph.num_vertices
        self._backups_between_checks = int(_OUTCOME_STEPS_BETWEEN_CHECKS / steps_at_a_vertex) + 1

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Give up on the enclosed work, silently, after this long."""
        whole = self.budget
        self.budget = self.budget.part(seconds)
        try:
            with suppress(OutOfBudget):
                yield
        finally:
            self.budget = whole

    def unconstrained(self, agent: int) -> CostToGo:
        """Return the agent's optimum when it is alone.

        `ClassicalInstance` keeps the same values, but its breadth-first search breaks ties differently. The
        recorded plans depend on both orders.
        """
        if agent not in self._free:
            self.budget.check()
            self._free[agent] = cost_to_go(self.graph, self.goals[agent], check=self.budget.check)
        return self._free[agent]

    def alone(self, agent: int) -> float:
        if self._problem is not None:
            return float(self._problem.alone[agent])
        return float(self.unconstrained(agent).value[self.starts[agent]])

    def problem(self) -> ClassicalInstance:
        """Return the instance as the classical planner takes it."""
        self._problem = self._problem or ClassicalInstance(self.instance, self.budget)
        return self._problem

    def lower_bound(self) -> float:
        """Return the sum of the agents' costs when alone: a lower bound for any solution."""
        return sum(map(self.alone, range(len(self.starts))))

    @property
    def exits(self) -> list[int]:
        """For each agent, the place on which it vanishes, or NOWHERE."""
        return self.goals if self.vanishes else [NOWHERE] * len(self.goals)

    def earliest(self, agent: int) -> FloatArray:
        """Return the first time at which the agent can be there, for each place that is not an edge."""
        if agent not in self._earliest:
            times = dijkstra(self.graph.fastest, indices=self.starts[agent])
            self._earliest[agent] = times[self.graph.states_at].min(axis=1).astype(np.float32)
        return self._earliest[agent]

    def trace(self, agent: int, policy: Policy, until: int = 0) -> Route:
        return self.tracer.trace(policy, self.starts[agent], self.goals[agent], until, self.budget)

    def query(self, agent: int, horizon: int, penalty: float = np.inf, settle: int = 0) -> Query:
        return Query(
            self.starts[agent], self.goals[agent], penalty, settle, max(horizon, settle) + 1, self.vanishes
        )

    def _avoiding(self, agent: int, places: list[int], penalty: float) -> CostToGo:
        """Return the stationary optimum when entering one of `places` costs `penalty`."""
        if not places:
            return self.unconstrained(agent)
        key = agent, penalty, frozenset(places)
        if key not in self._avoiding_cache:
            if (
                len(self._avoiding_cache) * (self.graph.num_vertices + _VALUES_FOR_A_PLACE * len(places))
                > _CACHED_VALUES
            ):
                self._avoiding_cache.clear()
            # An edge is only ever parked on together with its ends.
            entry_cost = np.zeros(self.graph.num_places)
            entry_cost[places] = penalty
            found = cost_to_go(
                self.graph, self.goals[agent], entry_cost[self.graph.place_of], self.budget.check
            )
            # An agent that is pushed off its plan should still head for its goal.
            np.copyto(found.action, self.unconstrained(agent).action, where=np.isinf(found.value))
            self._avoiding_cache[key] = found
        return self._avoiding_cache[key]

    def _estimate(self, agent: int, reservations: ReservationTable, penalty: float) -> FloatArray:
        """Return a sharper heuristic.

        It charges for the vertices that are parked on before the agent can get there.
        """
        earliest = self.earliest(agent)
        count = self.graph.num_vertices
        taken = [
            place for place, time in reservations.parked.items() if place < count and time <= earliest[place]
        ]
        return self._avoiding(agent, taken, penalty).value

    def solve(
        self, agent: int, reservations: ReservationTable, query: Query, options: SearchOptions = _OPTIMAL
    ) -> Optimum:
        no_policy = Optimum(np.inf, self.unconstrained(agent))
        goal_is_taken = query.penalty == np.inf and query.goal in reservations.parked
        if goal_is_taken:
            return no_policy
        inputs = self._inputs(agent, reservations, query, options)
        if reservations.parked:
            # A sharper estimate takes a pass over the graph, so the search first gets as long without it.
            if found := self._search(agent, reservations, inputs, _FIRST_BACKUPS + self.graph.num_vertices):
                return found
            inputs = inputs.with_heuristic(estimate=self._estimate(agent, reservations, query.penalty))
        return self._search(agent, reservations, inputs, options.patience or math.inf) or no_policy

    def _inputs(
        self, agent: int, reservations: ReservationTable, query: Query, options: SearchOptions
    ) -> ao_star.SearchInputs:
        """Return the inputs of a search.

        If others are parked, the values at the horizon are left out until the search asks for them.
        """
        alone = self.unconstrained(agent).value
        heuristic = ao_star.Heuristic(
            alone, _NO_TAIL if reservations.parked else alone, float(options.cutoff), float(options.tolerance)
        )
        avoid = options.avoid or self.empty_table
        query = query._replace(penalty=float(query.penalty))
        return ao_star.SearchInputs(self.graph.outcomes, reservations.table, avoid.table, query, heuristic)

    def _search(
        self, agent: int, reservations: ReservationTable, inputs: ao_star.SearchInputs, backups: float
    ) -> Optimum | None:
        """Run the search. Return None if it takes more than this many backups."""
        if inputs.query.horizon >= self._memo.at_goal.shape[1]:
            self._memo = self._memo._replace(at_goal=np.empty((3, 2 * inputs.query.horizon)))
        tail = self.unconstrained(agent)
        afresh = True
        while backups > 0:
            slice_ = int(min(backups, self._backups_between_checks))
            status, value = ao_star.search(inputs, self._memo, afresh, slice_)
            self.budget.check()
            afresh = False
            match status:
                case ao_star.DONE:
                    return Optimum(value, tail)
                case ao_star.PAUSED:
                    backups -= slice_
                case ao_star.NEEDS_TAIL:
                    tail = self._avoiding(agent, list(reservations.parked), inputs.query.penalty)
                    inputs = inputs.with_heuristic(tail=tail.value)
                case ao_star.FULL:
                    self._enlarge_memo()
                    afresh = True
        return None

    def _enlarge_memo(self) -> None:
        capacity = _MEMO_GROWTH * len(self._memo.states)
        self.budget.reserve(capacity * ao_star.BYTES_PER_STATE)
        self._memo = ao_star.Memo.empty(capacity, self._memo.at_goal.shape[1])

    def route(
        self, agent: int, reservations: ReservationTable, query: Query, options: SearchOptions = _OPTIMAL
    ) -> Route | None:
        """Return the optimal policy, or None if there is none."""
        if (
            query.penalty < np.inf
            and not self.graph.moves_always_succeed
            and self.graph.num_vertices <= _DENSE_VERTICES
        ):
            # With penalties and loops on a small graph nearly every state matters.
            tail = self._avoiding(agent, list(reservations.parked), query.penalty)
            induction = Induction(self.graph, tail, self.budget)
            induction.solve(reservations.table, query)
            return self.trace(agent, induction.policy())
        value, tail = self.solve(agent, reservations, query, options)
        if value == np.inf:
            return None
        return self.last_route(agent, tail, reservations.horizon + 1 if query.penalty == np.inf else None)

    def last_route(self, agent: int, tail: CostToGo, exact_until: int | None) -> Route:
        """Return the policy that `solve` has just found.

        If it is endless, it is followed to `exact_until`.
        """
        keys, actions = np.empty(self._memo.size, np.int64), np.empty(self._memo.size, np.int16)
        order = keys[: ao_star.exceptions(self._memo, tail.action, keys, actions)].argsort()
        policy = Policy(tail.action, keys[order], actions[order])
        return self.trace(agent, policy, 0 if exact_until is None else max(policy.horizon, exact_until))
