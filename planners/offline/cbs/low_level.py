"""The low level as the constraint tree uses it: an agent's optimal policy, and the values of lookaheads."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import Pinned
from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable
from planners.lowlevel.constraints import (
    AGENT,
    LAST,
    NO_CONSTRAINTS,
    OPENS,
    PLACE,
    SETTLING,
    AgentConstraints,
    Constraint,
    ConstraintTable,
    as_lookaheads,
)
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.dense.tie_breaking import Scratch, break_ties, occupied_keys
from planners.lowlevel.dense.values import TOO_SHORT, LaneTables, Lookaheads, solve
from planners.lowlevel.induction import Induction
from planners.lowlevel.presence import Route
from planners.lowlevel.query import Query
from planners.lowlevel.reservations import ReservationTable
from planners.lowlevel.solver import LowLevelSolver, SearchOptions
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy

_FIRST_TIMES = 64
_MOST_KEPT_ROUTES = 50_000
_NO_CONSTRAINT = Constraint(SETTLING, 0, -1)


class AgentSolution(NamedTuple):
    route: Route
    value: float  # no policy within the constraints costs less, and the route costs no more
    settle: int  # waiting on the goal is charged until this time


class ConstrainedSolver(ABC):
    """Solves one agent's problem under constraints.

    A set of constraints is identified by its last row. With `k`, a route holds each place that many steps
    longer.
    """

    repeats_routes = False
    """Whether equal routes are one object."""

    def __init__(self, low_level: LowLevelSolver, k: int = 0) -> None:
        self.low_level = low_level
        self.k = k
        self.constraint_table = ConstraintTable()

    @abstractmethod
    def agent_solution(
        self, agent: int, constraint_set: int, others: Sequence[AgentSolution | None]
    ) -> AgentSolution | None:
        """Return an optimal policy that keeps away from the others where it is free to, if there is any
        policy.
        """

    @abstractmethod
    def values(self, constraint_set: int, lookaheads: IntArray) -> list[float]:
        """Return the optimal value for each lookahead."""

    def constraints_of(self, agent: int, constraint_set: int) -> AgentConstraints:
        return NO_CONSTRAINTS.plus(
            self.constraint_table.constraints_of(agent, constraint_set), self.low_level.goals[agent]
        )

    def _extended_by_k(self, route: Route) -> Route:
        if self.k:
            presence = route.presence
            keys = np.unique(presence.keys + (np.arange(self.k + 1, dtype=np.int64)[:, None] << TIME_SHIFT))
            route.presence = presence._replace(keys=keys, mass=np.ones(len(keys)), end=presence.end + self.k)
        return route


class DenseSolver(ConstrainedSolver):
    """The solver for graphs that suit a `Layout`. It caches routes, because the same few recur there."""

    repeats_routes = True
    _solve, _break_ties = Pinned(solve), Pinned(break_ties)

    def __init__(self, low_level: LowLevelSolver, k: int = 0) -> None:
        super().__init__(low_level, k)
        self._layout = Layout.of(low_level.graph)
        self._trips = np.column_stack([low_level.starts, low_level.goals])
        self._unchanged = [
            as_lookaheads([(agent, (_NO_CONSTRAINT,))]) for agent in range(len(low_level.starts))
        ]
        self._routes: dict[tuple[int, bytes], Route] = {}
        self._make_room(_FIRST_TIMES)

    def _make_room(self, times: int) -> None:
        self._tables = LaneTables.empty(self._layout, self._trips, times, self.low_level.vanishes)
        self._scratch = Scratch.empty(self._layout, times)
        self._settles = self._tables.lanes["settle"]

    def values(self, constraint_set: int, lookaheads: IntArray) -> list[float]:
        batch = Lookaheads(self.constraint_table.rows, constraint_set, lookaheads)
        out = np.empty(len(lookaheads))
        while (count := self._solve(self._layout, self._tables, batch, out)) == TOO_SHORT:
            self.low_level.budget.reserve(3 * self._tables.values.nbytes)
            self._make_room(2 * len(self._tables.forbidden))
        return out[:count].tolist()

    def agent_solution(
        self, agent: int, constraint_set: int, others: Sequence[AgentSolution | None]
    ) -> AgentSolution | None:
        [value] = self.values(constraint_set, self._unchanged[agent])
        if value == math.inf:
            return None
        others_keys = [other.route.occupied_keys for other in others if other] or [np.empty(0, np.int64)]
        stationary = self.low_level.unconstrained(agent).action
        count = self._break_ties(
            self._layout, self._tables, self._scratch, np.concatenate(others_keys), stationary
        )
        return AgentSolution(
            self._route(agent, self._scratch.exceptions[:count]), value, self._settles.item(0)
        )

    def _route(self, agent: int, exceptions: IntArray) -> Route:
        name = agent, exceptions.tobytes()
        if (route := self._routes.get(name)) is None:
            if len(self._routes) > _MOST_KEPT_ROUTES:
                self._routes.clear()
            keys = exceptions[:, 0].copy()
            actions = exceptions[:, 1].astype(np.int16)
            route = self.low_level.trace(
                agent, Policy(self.low_level.unconstrained(agent).action, keys, actions)
            )
            self._routes[name] = self._extended_by_k(route)
            route.occupied_keys = occupied_keys(route.presence, self.k)
        return route


class AOStarSolver(ConstrainedSolver):
    """The solver for any graph."""

    def __init__(self, low_level: LowLevelSolver, k: int = 0) -> None:
        super().__init__(low_level, k)
        self._table = ReservationTable(low_level.graph.num_places)
        self._loaded = NO_CONSTRAINTS
        self._others = ConflictAvoidanceTable(low_level.graph.num_places, lead=k)

    def _load(self, agent: int, constraints: AgentConstraints, horizon: int = 0) -> Query:
        for keys, sign in (
            (self._loaded.keys - constraints.keys, -1.0),
            (constraints.keys - self._loaded.keys, 1.0),
        ):
            if keys:
                self._table.add(np.fromiter(keys, np.int64, len(keys)), sign)
        for place in self._loaded.closed:
            self._table.unpark(place)
        for place, time in constraints.closed.items():
            self._table.park(place, time)
        self._loaded = constraints
        self._table.horizon = constraints.horizon
        return self.low_level.query(agent, max(constraints.horizon, horizon), settle=constraints.settle)

    def values(self, constraint_set: int, lookaheads: IntArray) -> list[float]:
        values = []
        known = dict[int, AgentConstraints]()
        for lookahead in np.split(lookaheads, np.flatnonzero(lookaheads[:, OPENS])[1:]):
            agent = lookahead.item(0, AGENT)
            if agent not in known:
                known[agent] = self.constraints_of(agent, constraint_set)
            constraints = known[agent].plus(
                lookahead[:, PLACE : LAST + 1].tolist(), self.low_level.goals[agent]
            )
            values.append(self.low_level.solve(agent, self._table, self._load(agent, constraints)).value)
        return values

    def agent_solution(
        self, agent: int, constraint_set: int, others: Sequence[AgentSolution | None]
    ) -> AgentSolution | None:
        self._others.show({at: other.route for at, other in enumerate(others) if other})
        constraints = self.constraints_of(agent, constraint_set)
        query = self._load(agent, constraints, self._others.horizon)
        value, tail = self.low_level.solve(agent, self._table, query, SearchOptions(self._others))
        if value == math.inf:
            return None
        return AgentSolution(
            self._extended_by_k(self.low_level.last_route(agent, tail, constraints.horizon + 1)),
            value,
            constraints.settle,
        )


class PlainSolver(AOStarSolver):
    """The paper's solver, which keeps a table over V × T for each agent and repairs it for each set of
    constraints.
    """

    def __init__(self, low_level: LowLevelSolver) -> None:
        super().__init__(low_level)
        self._tables: dict[int, tuple[Induction, frozenset[int]]] = {}

    def agent_solution(
        self, agent: int, constraint_set: int, others: Sequence[AgentSolution | None]
    ) -> AgentSolution | None:
        low_level = self.low_level
        constraints = self.constraints_of(agent, constraint_set)
        if agent not in self._tables:
            self._tables[agent] = (
                Induction(low_level.graph, low_level.unconstrained(agent), low_level.budget),
                frozenset(),
            )
        induction, before = self._tables[agent]
        changes = [(key & PLACE_MASK, key >> TIME_SHIFT) for key in before ^ constraints.keys]
        query = self._load(agent, constraints)
        value = induction.repair(self._table.table, query, changes)
        self._tables[agent] = induction, constraints.keys
        if value == math.inf:
            return None
        policy = induction.policy()
        return AgentSolution(
            low_level.trace(agent, policy, max(policy.horizon, constraints.horizon + 1)),
            value,
            constraints.settle,
        )
