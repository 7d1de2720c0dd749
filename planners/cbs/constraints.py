"""Constraints, and the low level under them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from planners.lowlevel.crowd import Crowd
from planners.lowlevel.induction import Induction
from planners.lowlevel.presence import Route
from planners.lowlevel.query import Query
from planners.lowlevel.router import Effort, Router
from planners.lowlevel.traffic import FOREVER, Traffic
from planners.policy import PLACE_MASK, TIME_SHIFT

SETTLING = -1
_NO_KEYS = np.empty(0, np.int64)


class Ban(NamedTuple):
    """The agent never holds `place` at a time from `first` to `last`, which may be FOREVER.

    The place SETTLING bans a last arrival up to `last`. The low level relaxes that to charging for waits
    on the goal until then. This keeps values lower bounds, and a conflict-free node still costs no more
    than its value, so it is still optimal.
    """

    place: int
    first: int
    last: int


Bans = frozenset[Ban]
Choice = tuple[Bans, Bans]
"""Bans for one agent and for another. No safe solution breaks both."""


class Rules:
    """One agent's bans, in the forms that the low level needs."""

    __slots__ = ("agent", "children", "closed", "cost", "gains", "horizon", "keys", "settle")

    def __init__(self, agent: int) -> None:
        self.agent, self.cost = agent, -1.0
        self.children: dict[Bans, Rules] = {}
        self.horizon = self.settle = 0
        self.closed: dict[int, int] = {}
        self.keys: IntArray = _NO_KEYS
        self.gains: dict[Bans, float] = {}
        """Lower bounds on what further bans add to the cost."""

    def plus(self, bans: Bans, goal: int) -> "Rules":
        rules, keys = Rules(self.agent), list[int]()
        rules.closed, rules.horizon, rules.settle = self.closed, self.horizon, self.settle
        for place, first, last in bans:
            if last == FOREVER:
                last = min(first, rules.closed.get(place, FOREVER))
                rules.closed = {**rules.closed, place: last}
            elif place != SETTLING:
                keys += range(first << TIME_SHIFT | place, (last + 1) << TIME_SHIFT, 1 << TIME_SHIFT)
            if place in (SETTLING, goal):
                rules.settle = max(rules.settle, last + 1)
            rules.horizon = max(rules.horizon, last)
        rules.keys = np.concatenate([self.keys, keys]) if keys else self.keys
        return rules


class LowLevel:
    """Optimal policies under rules. With `reach`, a route holds each place for that many steps more."""

    def __init__(self, router: Router, reach: int = 0) -> None:
        self.router, self.reach = router, reach
        self._table = Traffic(router.graph.num_places)
        self._others = Crowd(router.graph.num_places, lead=reach)
        self._loaded = Rules(0)
        self.free = [Rules(agent) for agent in range(len(router.starts))]

    def tightened(self, rules: Rules, bans: Bans) -> Rules:
        return rules.plus(bans, self.router.goals[rules.agent])

    def child(self, rules: Rules, bans: Bans) -> Rules:
        """The same, but shared by all nodes that get there, with what has been found out about it."""
        if bans not in rules.children:
            rules.children[bans] = self.tightened(rules, bans)
        return rules.children[bans]

    def obeys(self, route: Route, bans: Bans) -> bool:
        """Whether a route surely keeps to bans on places."""
        keys, _, tail, _, end, _ = route.presence
        for place, first, last in bans:
            span = keys[keys & PLACE_MASK == place].tolist()
            if any(first <= key >> TIME_SHIFT <= last for key in span) or (
                last > end and place in tail.tolist()
            ):
                return False
        return True

    def _load(self, rules: Rules, horizon: int = 0) -> Query:
        if rules is not self._loaded:
            self._table.add(self._loaded.keys, -1.0)
            self._table.add(rules.keys, 1.0)
            for place in self._loaded.closed:
                self._table.unpark(place)
            for place, time in rules.closed.items():
                self._table.park(place, time)
            self._loaded, self._table.horizon = rules, rules.horizon
        return self.router.query(rules.agent, max(rules.horizon, horizon), settle=rules.settle)

    def cost(self, rules: Rules) -> float:
        if rules.cost < 0:
            rules.cost = self.router.solve(rules.agent, self._table, self._load(rules))[0]
        return rules.cost

    def route(self, rules: Rules, others: Mapping[int, Route]) -> Route:
        """An optimal route that keeps away from the others where it is free to. The cost must be finite."""
        self._others.show(others, without=rules.agent)
        query = self._load(rules, self._others.horizon)
        route = self.router.route(rules.agent, self._table, query, Effort(self._others))
        assert route is not None
        if self.reach:
            presence = route.presence
            keys = np.unique(presence.keys + (np.arange(self.reach + 1)[:, None] << TIME_SHIFT))
            route.presence = presence._replace(
                keys=keys, mass=np.ones(len(keys)), end=presence.end + self.reach
            )
        return route


class PlainLowLevel(LowLevel):
    """The paper's: a table over V × T for each agent, repaired from one set of bans to the next."""

    def __init__(self, router: Router) -> None:
        super().__init__(router)
        self._tables: dict[int, tuple[Induction, set[int]]] = {}

    def _repaired(self, rules: Rules) -> Induction:
        router, agent = self.router, rules.agent
        if agent not in self._tables:
            self._tables[agent] = Induction(router.graph, router.free(agent), router.budget), set()
        induction, before = self._tables[agent]
        keys = set(rules.keys.tolist())
        changes = [(key & PLACE_MASK, key >> TIME_SHIFT) for key in before ^ keys]
        query = self._load(rules)
        rules.cost = induction.repair(self._table.table, query, changes)
        self._tables[agent] = induction, keys
        return induction

    def cost(self, rules: Rules) -> float:
        if rules.cost < 0:
            self._repaired(rules)
        return rules.cost

    def route(self, rules: Rules, others: Mapping[int, Route]) -> Route:
        policy = self._repaired(rules).policy()
        return self.router.trace(rules.agent, policy, max(policy.horizon, rules.horizon + 1))
