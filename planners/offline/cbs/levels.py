"""The low level as the constraint tree uses it: an agent's optimal policy, and the values of probes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from ndmapf_env.compiled.jit import Pinned
from planners.lowlevel.bans import (
    AGENT,
    LAST,
    NO_BANS,
    OPENS,
    PLACE,
    SETTLING,
    AgentBans,
    Ban,
    ConstraintTable,
    as_probes,
)
from planners.lowlevel.crowd import Crowd
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.dense.ties import Scratch, break_ties, footprint
from planners.lowlevel.dense.values import TOO_SHORT, LaneTables, Probes, solve
from planners.lowlevel.induction import Induction
from planners.lowlevel.presence import Route
from planners.lowlevel.query import Query
from planners.lowlevel.router import Effort, Router
from planners.lowlevel.traffic import Traffic
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy

_FIRST_TIMES = 64
_MOST_KEPT_ROUTES = 50_000
_NO_BAN = Ban(SETTLING, 0, -1)


class Answer(NamedTuple):
    route: Route
    value: float  # no policy within the constraints costs less, and the route costs no more
    settle: int  # waiting on the goal is charged until this time


class LowLevel(ABC):
    """A set of `constraints` goes by its last row. With `reach`, a route holds each place longer."""

    repeats_routes = False
    """Whether equal routes are one object."""

    def __init__(self, router: Router, reach: int = 0) -> None:
        self.router = router
        self.reach = reach
        self.constraints = ConstraintTable()

    @abstractmethod
    def answer(self, agent: int, constraints: int, others: Sequence[Answer | None]) -> Answer | None:
        """An optimal policy that keeps away from the others where it is free to, if there is any policy."""

    @abstractmethod
    def values(self, constraints: int, probes: IntArray) -> list[float]:
        """The optimal value for each probe."""

    def bans_of(self, agent: int, constraints: int) -> AgentBans:
        return NO_BANS.plus(self.constraints.bans_of(agent, constraints), self.router.goals[agent])

    def _with_reach(self, route: Route) -> Route:
        if self.reach:
            presence = route.presence
            keys = np.unique(presence.keys + (np.arange(self.reach + 1)[:, None] << TIME_SHIFT))
            route.presence = presence._replace(
                keys=keys, mass=np.ones(len(keys)), end=presence.end + self.reach
            )
        return route


class DenseLowLevel(LowLevel):
    """For the graphs that suit a `Layout`. The same few routes come up again and again there."""

    repeats_routes = True
    _solve, _break_ties = Pinned(solve), Pinned(break_ties)

    def __init__(self, router: Router, reach: int = 0) -> None:
        super().__init__(router, reach)
        self._layout = Layout.of(router.graph)
        self._trips = np.column_stack([router.starts, router.goals])
        self._unchanged = [as_probes([(agent, (_NO_BAN,))]) for agent in range(len(router.starts))]
        self._routes: dict[tuple[int, bytes], Route] = {}
        self._make_room(_FIRST_TIMES)

    def _make_room(self, times: int) -> None:
        self._tables = LaneTables.empty(self._layout, self._trips, times)
        self._scratch = Scratch.empty(self._layout, times)
        self._settles = self._tables.lanes["settle"]

    def values(self, constraints: int, probes: IntArray) -> list[float]:
        batch = Probes(self.constraints.rows, constraints, probes)
        out = np.empty(len(probes))
        while (count := self._solve(self._layout, self._tables, batch, out)) == TOO_SHORT:
            self.router.budget.reserve(3 * self._tables.values.nbytes)
            self._make_room(2 * len(self._tables.barred))
        return out[:count].tolist()

    def answer(self, agent: int, constraints: int, others: Sequence[Answer | None]) -> Answer | None:
        [value] = self.values(constraints, self._unchanged[agent])
        if value == math.inf:
            return None
        footprints = [other.route.footprint for other in others if other] or [np.empty(0, np.int64)]
        stationary = self.router.free(agent).action
        count = self._break_ties(
            self._layout, self._tables, self._scratch, np.concatenate(footprints), stationary
        )
        return Answer(self._route(agent, self._scratch.exceptions[:count]), value, self._settles.item(0))

    def _route(self, agent: int, exceptions: IntArray) -> Route:
        name = agent, exceptions.tobytes()
        if (route := self._routes.get(name)) is None:
            if len(self._routes) > _MOST_KEPT_ROUTES:
                self._routes.clear()
            keys = exceptions[:, 0].copy()
            actions = exceptions[:, 1].astype(np.int16)
            route = self.router.trace(agent, Policy(self.router.free(agent).action, keys, actions))
            self._routes[name] = self._with_reach(route)
            route.footprint = footprint(route.presence, self.reach)
        return route


class SearchingLowLevel(LowLevel):
    """For any graph."""

    def __init__(self, router: Router, reach: int = 0) -> None:
        super().__init__(router, reach)
        self._table = Traffic(router.graph.num_places)
        self._loaded = NO_BANS
        self._others = Crowd(router.graph.num_places, lead=reach)

    def _load(self, agent: int, bans: AgentBans, horizon: int = 0) -> Query:
        for keys, sign in ((self._loaded.keys - bans.keys, -1.0), (bans.keys - self._loaded.keys, 1.0)):
            if keys:
                self._table.add(np.fromiter(keys, np.int64, len(keys)), sign)
        for place in self._loaded.closed:
            self._table.unpark(place)
        for place, time in bans.closed.items():
            self._table.park(place, time)
        self._loaded = bans
        self._table.horizon = bans.horizon
        return self.router.query(agent, max(bans.horizon, horizon), settle=bans.settle)

    def values(self, constraints: int, probes: IntArray) -> list[float]:
        values = []
        known = dict[int, AgentBans]()
        for probe in np.split(probes, np.flatnonzero(probes[:, OPENS])[1:]):
            agent = probe.item(0, AGENT)
            if agent not in known:
                known[agent] = self.bans_of(agent, constraints)
            bans = known[agent].plus(probe[:, PLACE : LAST + 1].tolist(), self.router.goals[agent])
            values.append(self.router.solve(agent, self._table, self._load(agent, bans)).value)
        return values

    def answer(self, agent: int, constraints: int, others: Sequence[Answer | None]) -> Answer | None:
        self._others.show({at: other.route for at, other in enumerate(others) if other})
        bans = self.bans_of(agent, constraints)
        query = self._load(agent, bans, self._others.horizon)
        value, tail = self.router.solve(agent, self._table, query, Effort(self._others))
        if value == math.inf:
            return None
        return Answer(
            self._with_reach(self.router.last_route(agent, tail, bans.horizon + 1)), value, bans.settle
        )


class PlainLowLevel(SearchingLowLevel):
    """The paper's: a table over V × T for each agent, repaired from one set of bans to the next."""

    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self._tables: dict[int, tuple[Induction, frozenset[int]]] = {}

    def answer(self, agent: int, constraints: int, others: Sequence[Answer | None]) -> Answer | None:
        router = self.router
        bans = self.bans_of(agent, constraints)
        if agent not in self._tables:
            self._tables[agent] = Induction(router.graph, router.free(agent), router.budget), frozenset()
        induction, before = self._tables[agent]
        changes = [(key & PLACE_MASK, key >> TIME_SHIFT) for key in before ^ bans.keys]
        query = self._load(agent, bans)
        value = induction.repair(self._table.table, query, changes)
        self._tables[agent] = induction, bans.keys
        if value == math.inf:
            return None
        policy = induction.policy()
        return Answer(router.trace(agent, policy, max(policy.horizon, bans.horizon + 1)), value, bans.settle)
