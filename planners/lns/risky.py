"""Solutions whose probability of a collision is bounded, by putting a price on expected conflicts."""

import math
import random

import numpy as np

from planners.lowlevel.conflicts import expected_conflicts, padded
from planners.lowlevel.crowd import Crowd
from planners.lowlevel.presence import Route, Tracer
from planners.lowlevel.router import Effort, Router

_HIGHEST_PRICE = 1e12
_PATIENCE = 2  # idle iterations for each agent before a restart


class RiskySearch:
    """Each agent in turn minimises its cost + price × its expected conflicts with the others.

    `best` is the cheapest solution seen whose bound is within `risk`.
    """

    def __init__(self, router: Router, risk: float, seed: int) -> None:
        self._router, self._risk, self._random = router, risk, random.Random(seed)
        self._agents = range(len(router.starts))
        # Routes are followed only until what is left is a small share of the risk, and the bound covers that.
        self._doubt = risk / len(self._agents) / 200
        router.tracer = Tracer(router.graph, negligible=self._doubt)
        self._crowd = Crowd(router.graph.num_places, weighted=True)
        self._conflicts = np.zeros((len(self._agents), len(self._agents)))
        self._price = 1.0
        self.best: list[Route] | None = None
        self.best_cost, self.best_bound = math.inf, 0.0
        self.iterations = 0

    def adopt(self, safe: list[Route]) -> None:
        """Begin from a safe solution."""
        self._crowd.show(dict(enumerate(safe)))
        self.best, self.best_cost, self._price = safe, self._cost(), min(1 / self._risk, _HIGHEST_PRICE)

    def _cost(self) -> float:
        return sum(route.cost for route in self._crowd.routes.values())

    def _bound(self) -> float:
        total = float(self._conflicts.sum()) / 2
        return (
            padded(total + sum(route.presence.leak for route in self._crowd.routes.values()))
            if total
            else 0.0
        )

    def _score(self) -> float:
        return self._cost() + self._price * float(self._conflicts.sum()) / 2

    def _remove(self, agent: int) -> None:
        self._crowd.leave(agent)
        self._conflicts[agent] = self._conflicts[:, agent] = 0.0

    def _add(self, agent: int, price: float) -> None:
        """Plan an agent's best response, and keep the whole if it is the best yet."""
        price = 2.0 ** (round(2 * math.log2(price)) / 2)  # A few prices recur, and so do their tail policies.
        route = self._router.route(
            agent, self._crowd, self._router.query(agent, self._crowd.horizon, price), Effort(tolerance=1e-6)
        )
        assert route is not None
        for other, theirs in self._crowd.routes.items():
            self._conflicts[agent, other] = self._conflicts[other, agent] = expected_conflicts(
                route.presence, theirs.presence
            )
        self._crowd.enter(agent, route)
        complete = len(self._crowd.routes) == len(self._agents)
        if complete and self._cost() < self.best_cost and self._bound() <= self._risk:
            self.best = [self._crowd.routes[at] for at in self._agents]
            self.best_cost, self.best_bound = self._cost(), self._bound()

    def _respond(self, agents: list[int], price: float) -> None:
        for agent in agents:
            self._remove(agent)
            self._add(agent, price)

    def _shuffled(self) -> list[int]:
        return self._random.sample(self._agents, len(self._agents))

    def _restart(self) -> None:
        """Build anew, and raise the price until the bound holds."""
        order = self._shuffled() if self._crowd.routes else sorted(self._agents, key=self._router.alone)
        self._crowd.show({})
        self._conflicts[:] = 0.0
        self._price = 10 ** self._random.uniform(0, 2)
        for agent in order:
            self._add(agent, self._price)
        while (
            self._bound() > self._risk and self._price < _HIGHEST_PRICE and self._cost() < self.best_cost + 1
        ):
            self._price *= 3
            exposed = [
                agent for agent in self._shuffled() if self._conflicts[agent].sum() * self._price > 0.01
            ]
            self._respond(exposed, self._price)

    def _barge(self, late: int, score: float) -> None:
        """One agent plans at a low price. It and those it hits then adjust, as the price climbs back."""
        price = self._price / (10 + self._price) ** self._random.uniform(0.2, 1.1)
        self._respond([late], price)
        hit = [agent for agent in self._agents if self._conflicts[late, agent] * self._price > 0.05]
        group = sorted(hit, key=lambda agent: -self._conflicts[late, agent])[: self._random.choice((2, 4))]
        self._random.shuffle(group)
        for agent in group:
            self._remove(agent)
        price = min(price * 5, self._price)
        for agent in group:
            self._add(agent, price)
        while group and self._cost() < score:
            price = min(price * 5, self._price)
            self._respond([late, *group], price)
            if price == self._price:
                break

    def _reorder(self, group: list[int]) -> None:
        """Some agents plan anew, each as if those after it were not there, and then adjust."""
        for agent in group:
            self._remove(agent)
        for agent in group:
            self._add(agent, self._price)
        self._respond(group[:-1], self._price)

    def _perturb(self) -> bool:
        """Try one change. Returns whether it helped; if not, it is undone."""
        routes, conflicts, score = self._crowd.routes.copy(), self._conflicts.copy(), self._score()
        losses = [
            max(routes[agent].cost - self._router.alone(agent), 1e-9) + self._price * conflicts[agent].sum()
            for agent in self._agents
        ]
        late = self._random.choices(self._agents, losses, k=2)
        if self._random.random() < 0.6:
            self._barge(late[0], score)
        else:
            self._reorder(list(dict.fromkeys([*late, *self._shuffled()[: self._random.randint(1, 3)]])))
        if self._score() > score:
            self._crowd.show(routes)
            self._conflicts = conflicts
        return self._score() < score - 1e-3

    def improve(self, iterations: float) -> None:
        """Stops early if every agent has its own optimum."""
        least, idle = self._router.least(), 0
        if not self._crowd.routes:
            self._restart()
        while self.iterations < iterations and self.best_cost > least + 1e-6:
            self.iterations += 1
            idle = 0 if self._perturb() else idle + 1
            # The best price is the least at which the bound holds.
            self._price = min(
                max(self._price * (1.3 if self._bound() > self._risk else 0.85), 1e-3), _HIGHEST_PRICE
            )
            if idle > _PATIENCE * len(self._agents):
                self._restart()
                idle = 0
