"""Safe solutions: agents planned one by one around the others, then replanned in small groups."""

import random
from collections import deque
from collections.abc import Iterable

from planners.lowlevel.conflicts import find_conflicts
from planners.lowlevel.crowd import Crowd
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
import os
TOL = float(os.environ.get("TOL", 1e-3)); GS = eval(os.environ.get("GS", "(2,3,4,6,8)")); WISH=int(os.environ.get("WISH",1))


class SafeSearch:
    """`best` is a complete safe solution from the moment there is one, whenever the budget runs out."""

    def __init__(self, router: Router, seed: int) -> None:
        self._router, self._random = router, random.Random(seed)
        self._agents = range(len(router.starts))
        self._planned = Crowd(router.graph.num_places, tails=True)
        self._waiting = Crowd(router.graph.num_places)  # where those not planned yet would like to go
        self._wishes: dict[int, Route] = {}
        self.best: list[Route] | None = None
        self.iterations = 0

    def _wish(self, agent: int, avoid: Crowd) -> Route:
        """A route that is optimal for the agent alone."""
        router = self._router
        route = router.route(agent, router.nothing, router.query(agent, avoid.horizon), avoid)
        assert route is not None
        return route

    def _unplan(self, agent: int) -> Route:
        self._waiting.enter(agent, self._wishes[agent])
        return self._planned.leave(agent)

    def _route(self, agent: int, price: float = float("inf"), cutoff: float = float("inf")) -> Route | None:
        router = self._router
        query = router.query(agent, max(self._planned.horizon, self._waiting.horizon), price)
        return router.route(agent, self._planned, query, self._waiting, cutoff, TOL)

    def _blockers(self, route: Route, among: Iterable[int]) -> list[int]:
        return [agent for agent in among if find_conflicts(route.presence, self._planned.routes[agent].presence)]

    def construct(self, attempts: int = 1) -> None:
        """Short trips go first, as they are the soonest out of the way. Later attempts shuffle the order."""
        for agent in self._agents:
            if agent not in self._wishes:
                self._wishes[agent] = self._wish(agent, self._waiting)
                self._waiting.enter(agent, self._wishes[agent])
        for _ in range(attempts):
            order = sorted(self._agents, key=self._router.alone)
            if self._planned.routes:
                self._random.shuffle(order)
            self._planned.show({})
            self._waiting.show(self._wishes)
            if self._plan_all(deque(order)):
                self.best = [self._planned.routes[agent] for agent in self._agents]
                return

    def _plan_all(self, queue: deque[int]) -> bool:
        """An agent that finds no way pushes through, and those in its way are planned again."""
        pushes = len(queue) + 5
        while queue:
            agent = queue.popleft()
            self._waiting.leave(agent)
            route = self._route(agent)
            if route is None:
                if (pushes := pushes - 1) < 0:
                    return False
                route = self._route(agent, price=self._random.choice((1.0, 4.0, 16.0))) or self._wishes[agent]
                victims = self._blockers(route, self._planned.routes)
                if os.environ.get("V"): print("push", agent, len(victims), len(queue), self._router.budget.elapsed)
                self._random.shuffle(victims)
                for victim in victims:
                    self._unplan(victim)
                queue.extendleft(victims)
            self._planned.enter(agent, route)
        return True

    def improve(self, iterations: float) -> None:
        """Stops early if every agent has its own optimum."""
        assert self.best is not None
        alone = [self._router.alone(agent) for agent in self._agents]
        while self.iterations < iterations:
            losses = [max(route.cost - least, 0.0) for route, least in zip(self.best, alone)]
            if sum(losses) < 1e-9:
                return
            self.iterations += 1
            if self._replan(self._neighbourhood(self._random.choices(self._agents, [loss**0.5 for loss in losses])[0])):
                self.best = [self._planned.routes[agent] for agent in self._agents]

    def _neighbourhood(self, late: int) -> list[int]:
        """A delayed agent, some of those in its way, and some in theirs."""
        group, size = [late], self._random.choice(GS)
        for member in group:
            if len(group) >= size:
                break
            if self._random.random() < 0.5:
                route = self._planned.leave(member)
                self._wishes[member] = self._wish(member, self._planned)
                self._planned.enter(member, route)
            others = self._blockers(self._wishes[member], (agent for agent in self._agents if agent not in group))
            group += self._random.sample(others, min(len(others), size - len(group)))
        if len(group) < size and self._random.random() < 0.5:
            group = list({*group, *self._random.sample(self._agents, min(size - len(group), len(self._agents)))})
            self._random.shuffle(group)
        elif self._random.random() < 0.3:
            self._random.shuffle(group)
        return group

    def _replan(self, group: list[int]) -> bool:
        """Plan the group again in this order, and keep the result unless it is worse."""
        old = {agent: self._unplan(agent) for agent in group}
        slack = sum(route.cost - self._router.alone(agent) for agent, route in old.items()) + 1e-9
        for agent in group:
            self._waiting.leave(agent)
            route = self._route(agent, cutoff=self._router.alone(agent) + slack)
            # The tail of an endless route is only known as a whole, so it may still touch another.
            if route is None or (route.endless and self._blockers(route, self._planned.routes)):
                self._waiting.show({})
                self._planned.show(self._planned.routes | old)
                return False
            slack -= route.cost - self._router.alone(agent)
            self._planned.enter(agent, route)
        return True
