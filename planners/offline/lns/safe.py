"""Safe solutions on any graph, by prioritised planning and then by replanning small groups."""

import math
import random
from collections import deque
from collections.abc import Iterable

from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable
from planners.lowlevel.conflicts import find_conflicts
from planners.lowlevel.presence import Route
from planners.lowlevel.solver import LowLevelSolver, SearchOptions
from planners.offline.candidate import NO_CANDIDATE, Candidate
from planners.policy import Policy

_TOLERANCE = 1e-3  # steps; a gain below this is not worth a search
_ROUNDING = 1e-9
_GROUP_SIZES = (2, 3, 4, 6)
_PATIENCE = 40_000  # backups. Without it, a few searches would take most of the time.

# Before an attempt at a first solution is given up:
_PUSHES_FOR_AN_AGENT = 2
_SPARE_PUSHES = 5
_PUSH_PENALTIES = (1.0, 4.0, 16.0)  # of a conflict, because an agent that pushes through
_IDLE_ITERATIONS = 10  # for each agent. After so many without a gain, it takes slightly worse solutions too,
_MEAN_ALLOWANCE = 0.5  # by this many steps.

# The probabilities of the random choices that keep neighbourhoods varied.
_NEW_PREFERENCE_CHANCE = 0.5  # that a member looks for another path of the same cost
_RANDOM_FILL_CHANCE = 0.5  # that a group which is too small is filled up at random
_SHUFFLE_CHANCE = 0.3


class SafeSearch:
    """Searches for safe solutions.

    Once there is one, `best` is always complete, even when the budget runs out.
    """

    def __init__(self, low_level: LowLevelSolver, seed: int) -> None:
        self._low_level = low_level
        self._random = random.Random(seed)
        self._agents = range(len(low_level.starts))
        self._planned = ConflictAvoidanceTable(low_level.graph.num_places, tails=True)
        self._preferred: dict[int, Route] = {}  # what each agent would do alone
        # the preferred routes of those not planned yet
        self._waiting = ConflictAvoidanceTable(low_level.graph.num_places)
        self._improved_at = self.iterations = 0
        self._best: list[Route] | None = None
        self.best_cost = math.inf

    def best(self) -> Candidate:
        return NO_CANDIDATE if self._best is None else Candidate.of_routes(self._low_level.graph, self._best)

    def _preferred_route(self, agent: int, avoid: ConflictAvoidanceTable) -> Route:
        low_level = self._low_level
        route = low_level.route(
            agent, low_level.empty_table, low_level.query(agent, avoid.horizon), SearchOptions(avoid)
        )
        return route or low_level.trace(agent, Policy.always(low_level.unconstrained(agent).action))

    def _find_preferred_routes(self) -> None:
        for agent in self._agents:
            if agent not in self._preferred:
                self._preferred[agent] = self._preferred_route(agent, self._waiting)
                self._waiting.enter(agent, self._preferred[agent])

    def _route(self, agent: int, penalty: float = math.inf, cutoff: float = math.inf) -> Route | None:
        """Return a route around those who are planned, which keeps away from the others' preferred routes
        where it can.
        """
        query = self._low_level.query(agent, max(self._planned.horizon, self._waiting.horizon), penalty)
        options = SearchOptions(
            self._waiting, cutoff, _TOLERANCE, patience=_PATIENCE if cutoff < math.inf else 0
        )
        return self._low_level.route(agent, self._planned, query, options)

    def _unplan(self, agent: int) -> Route:
        self._waiting.enter(agent, self._preferred[agent])
        return self._planned.leave(agent)

    def _blockers(self, route: Route, among: Iterable[int]) -> list[int]:
        return [
            agent for agent in among if find_conflicts(route.presence, self._planned.routes[agent].presence)
        ]

    def _touches(self, route: Route) -> bool:
        """Return whether an endless route overlaps another.

        Its tail is only known as a whole, so it may overlap what the route avoids.
        """
        return route.endless and bool(self._blockers(route, self._planned.routes))

    def _keep_if_best(self) -> None:
        routes = [self._planned.routes[agent] for agent in self._agents]
        if (cost := sum(route.cost for route in routes)) < self.best_cost:
            if cost < self.best_cost - _TOLERANCE:
                self._improved_at = self.iterations
            self._best = routes
            self.best_cost = cost

    def adopt(self, safe: list[Route]) -> None:
        """Go on from this safe solution."""
        self._find_preferred_routes()
        self._waiting.show({})
        self._planned.show(dict(enumerate(safe)))
        self._keep_if_best()

    def construct(self) -> None:
        """Try to build a first solution.

        Short trips go first, because they end soonest. Later attempts shuffle the order.
        """
        self._find_preferred_routes()
        order = sorted(self._agents, key=self._low_level.alone)
        if self._planned.routes:
            self._random.shuffle(order)
        self._planned.show({})
        self._waiting.show(self._preferred)
        if self._plan_all(deque(order)):
            self._keep_if_best()

    def _plan_all(self, queue: deque[int]) -> bool:
        """Plan the agents in order.

        An agent without a path pushes through, and those in its way are replanned.
        """
        pushes = _PUSHES_FOR_AN_AGENT * len(queue) + _SPARE_PUSHES
        while queue:
            agent = queue.popleft()
            self._waiting.leave(agent)
            if (route := self._route(agent)) is None or self._touches(route):
                if (pushes := pushes - 1) < 0:
                    return False
                penalty = self._random.choice(_PUSH_PENALTIES)
                route = route or self._route(agent, penalty) or self._preferred[agent]
                victims = self._blockers(route, self._planned.routes)
                self._random.shuffle(victims)
                for victim in victims:
                    self._unplan(victim)
                queue.extendleft(victims)
            self._planned.enter(agent, route)
        return True

    def improve(self, iterations: float, patience: float = math.inf) -> None:
        """Go on until there have been this many iterations in all, or `patience` of them without a gain."""
        was_cut_short = len(self._planned.routes) < len(self._agents)  # by the end of an earlier phase
        if was_cut_short and self._best is not None:
            self.adopt(self._best)
        alone = [self._low_level.alone(agent) for agent in self._agents]
        while self.iterations < min(iterations, self._improved_at + patience):
            if self.best_cost <= sum(alone) + _ROUNDING:
                return
            self.iterations += 1
            losses = [self._planned.routes[agent].cost - alone[agent] for agent in self._agents]
            # The square root lets agents with small delays be chosen too.
            [late] = self._random.choices(self._agents, [math.sqrt(max(loss, _ROUNDING)) for loss in losses])
            is_stuck = self.iterations > self._improved_at + _IDLE_ITERATIONS * len(alone)
            group = self._neighbourhood(late)
            if self._replan(group, self._random.expovariate(1 / _MEAN_ALLOWANCE) if is_stuck else _ROUNDING):
                self._keep_if_best()

    def _neighbourhood(self, late: int) -> list[int]:
        """Return a delayed agent, some of those in its path, and some in theirs, in planning order."""
        group = [late]
        size = self._random.choice(_GROUP_SIZES)
        for member in group:
            if len(group) >= size:
                break
            if self._random.random() < _NEW_PREFERENCE_CHANCE:
                route = self._planned.leave(member)
                self._preferred[member] = self._preferred_route(member, self._planned)
                self._planned.enter(member, route)
            others = self._blockers(
                self._preferred[member], (agent for agent in self._agents if agent not in group)
            )
            group += self._random.sample(others, min(len(others), size - len(group)))
        if len(group) < size and self._random.random() < _RANDOM_FILL_CHANCE:
            group = sorted(
                {*group, *self._random.sample(self._agents, min(size - len(group), len(self._agents)))}
            )
            self._random.shuffle(group)
        elif self._random.random() < _SHUFFLE_CHANCE:
            self._random.shuffle(group)
        return group

    def _replan(self, group: list[int], allowance: float) -> bool:
        """Plan the group again in this order. Keep the result unless it is worse by more than `allowance`."""
        low_level = self._low_level
        old = {agent: self._unplan(agent) for agent in group}
        slack = sum(route.cost - low_level.alone(agent) for agent, route in old.items()) + allowance
        for agent in group:
            self._waiting.leave(agent)
            route = self._route(agent, cutoff=low_level.alone(agent) + slack)
            if route is None or self._touches(route):
                self._waiting.show({})
                self._planned.show(self._planned.routes | old)
                return False
            slack -= route.cost - low_level.alone(agent)
            self._planned.enter(agent, route)
        return True
