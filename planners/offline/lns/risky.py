"""Solutions within a risk on any graph, wrong turns included, by a penalty on expected conflicts."""

import math
import random

import numpy as np

from planners.bounds import padded
from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable
from planners.lowlevel.conflicts import expected_conflicts
from planners.lowlevel.presence import Route, Tracer
from planners.lowlevel.solver import LowLevelSolver, SearchOptions
from planners.offline.candidate import NO_CANDIDATE, Candidate

_PATIENCE = 2  # idle iterations for each agent before a restart
_TAIL_SHARE = 1 / 200  # of the risk, because all the runs that are cut off
_TOLERANCE = 1e-6  # steps, in a best response
_WORTHWHILE = 1e-3  # steps: an iteration with a smaller gain counts as idle

# The penalty of an expected conflict, in steps.
_LOWEST_PENALTY = 1e-3
_HIGHEST_PENALTY = 1e12
# After each iteration, as the bound fails or holds:
_PENALTY_UP = 1.3
_PENALTY_DOWN = 0.85
_PENALTIES_IN_AN_OCTAVE = 2  # Few penalties are used, so that they recur and so do their tail policies.

# A restart begins at a low penalty, at which agents keep to their best paths, and raises it.
_RESTART_PENALTIES = (1.0, 100.0)
_RESTART_RISE = 3
_MOST_EXCESS = 1.0  # steps over the best solution, from which a restart is given up
_EXPOSED = 0.01  # steps that an agent pays for its conflicts, from which it replans after a rise

_PUSH_CHANCE = 0.6  # and otherwise a group is reordered
_PUSH_DISCOUNTS = (0.2, 1.1)  # powers of the penalty by which it is cut
_LEAST_DISCOUNT_BASE = 10  # is added to the penalty, so that a low one is cut too
_HIT = 0.05  # steps that a conflict with the pushing agent costs, from which the other adjusts
_MOST_HIT = (2, 4)
_PUSH_RISE = 5
_MOST_RANDOM_MEMBERS = 3  # in a reordered group


class RiskySearch:
    """Each agent in turn minimises its cost + penalty × its expected conflicts with the others.

    `best` is the cheapest solution seen whose bound is within `risk`.
    """

    def __init__(self, low_level: LowLevelSolver, risk: float, seed: int) -> None:
        self._low_level = low_level
        self._risk = risk
        self._random = random.Random(seed)
        self._agents = range(len(low_level.starts))
        # Routes are followed only until what is left is a small share of the risk, and the bound covers that.
        self._tail_mass = _TAIL_SHARE * risk / len(self._agents)
        low_level.tracer = Tracer(low_level.graph, negligible=self._tail_mass)
        self._others = ConflictAvoidanceTable(low_level.graph.num_places, weighted=True)
        self._conflicts = np.zeros((len(self._agents), len(self._agents)))
        self._penalty = 1.0
        self._best: list[Route] | None = None
        self.best_cost = math.inf
        self._best_bound = 0.0
        self.iterations = 0

    def best(self) -> Candidate:
        if self._best is None:
            return NO_CANDIDATE
        return Candidate.of_routes(self._low_level.graph, self._best, self._best_bound)

    def adopt(self, safe: list[Route]) -> None:
        """Begin from a safe solution."""
        self._others.show(dict(enumerate(safe)))
        self._best = safe
        self.best_cost = self._cost()
        self._best_bound = 0.0
        self._conflicts[:] = 0.0
        self._penalty = min(1 / self._risk, _HIGHEST_PENALTY)

    def _cost(self) -> float:
        return sum(route.cost for route in self._others.routes.values())

    def _bound(self) -> float:
        total = float(self._conflicts.sum()) / 2
        return (
            padded(total + sum(route.presence.tail_mass for route in self._others.routes.values()))
            if total
            else 0.0
        )

    def _score(self) -> float:
        return self._cost() + self._penalty * float(self._conflicts.sum()) / 2

    def _remove(self, agent: int) -> None:
        self._others.leave(agent)
        self._conflicts[agent] = self._conflicts[:, agent] = 0.0

    def _add(self, agent: int, penalty: float) -> None:
        """Plan an agent's best response, and keep the whole if it is the best yet."""
        penalty = 2.0 ** (round(_PENALTIES_IN_AN_OCTAVE * math.log2(penalty)) / _PENALTIES_IN_AN_OCTAVE)
        query = self._low_level.query(agent, self._others.horizon, penalty)
        route = self._low_level.route(agent, self._others, query, SearchOptions(tolerance=_TOLERANCE))
        assert route is not None
        for other, theirs in self._others.routes.items():
            self._conflicts[agent, other] = self._conflicts[other, agent] = expected_conflicts(
                route.presence, theirs.presence
            )
        self._others.enter(agent, route)
        complete = len(self._others.routes) == len(self._agents)
        if complete and self._cost() < self.best_cost and self._bound() <= self._risk:
            self._best = [self._others.routes[at] for at in self._agents]
            self.best_cost = self._cost()
            self._best_bound = self._bound()

    def _respond(self, agents: list[int], penalty: float) -> None:
        for agent in agents:
            self._remove(agent)
            self._add(agent, penalty)

    def _shuffled(self) -> list[int]:
        return self._random.sample(self._agents, len(self._agents))

    def _restart(self) -> None:
        """Build anew, and raise the penalty until the bound holds."""
        order = self._shuffled() if self._others.routes else sorted(self._agents, key=self._low_level.alone)
        self._others.show({})
        self._conflicts[:] = 0.0
        self._penalty = 10 ** self._random.uniform(*map(math.log10, _RESTART_PENALTIES))
        for agent in order:
            self._add(agent, self._penalty)
        while self._bound() > self._risk and self._penalty < _HIGHEST_PENALTY:
            if self._cost() >= self.best_cost + _MOST_EXCESS:
                return
            self._penalty *= _RESTART_RISE
            paid = self._penalty * self._conflicts.sum(axis=1)
            self._respond([agent for agent in self._shuffled() if paid[agent] > _EXPOSED], self._penalty)

    def _push_through(self, late: int, score: float) -> None:
        """Replan one agent at a low penalty.

        It and the agents that it conflicts with then adjust as the penalty rises again.
        """
        discount = (_LEAST_DISCOUNT_BASE + self._penalty) ** self._random.uniform(*_PUSH_DISCOUNTS)
        penalty = self._penalty / discount
        self._respond([late], penalty)
        hit = [agent for agent in self._agents if self._conflicts[late, agent] * self._penalty > _HIT]
        group = sorted(hit, key=lambda agent: -self._conflicts[late, agent])[: self._random.choice(_MOST_HIT)]
        self._random.shuffle(group)
        for agent in group:
            self._remove(agent)
        penalty = min(penalty * _PUSH_RISE, self._penalty)
        for agent in group:
            self._add(agent, penalty)
        while group and self._cost() < score:
            penalty = min(penalty * _PUSH_RISE, self._penalty)
            self._respond([late, *group], penalty)
            if penalty == self._penalty:
                break

    def _reorder(self, group: list[int]) -> None:
        """Replan some agents in order, each ignoring the later ones, and then let them adjust."""
        for agent in group:
            self._remove(agent)
        for agent in group:
            self._add(agent, self._penalty)
        self._respond(group[:-1], self._penalty)

    def _perturb(self) -> bool:
        """Try one change. Return whether it helped; if not, it is undone."""
        routes = self._others.routes.copy()
        conflicts = self._conflicts.copy()
        score = self._score()
        losses = [
            max(routes[agent].cost - self._low_level.alone(agent), _TOLERANCE)
            + self._penalty * conflicts[agent].sum()
            for agent in self._agents
        ]
        late = self._random.choices(self._agents, losses, k=2)
        if self._random.random() < _PUSH_CHANCE:
            self._push_through(late[0], score)
        else:
            random_members = self._shuffled()[: self._random.randint(1, _MOST_RANDOM_MEMBERS)]
            self._reorder(list(dict.fromkeys([*late, *random_members])))
        if self._score() > score:
            self._others.show(routes)
            self._conflicts = conflicts
        return self._score() < score - _WORTHWHILE

    def improve(self, iterations: float) -> None:
        """Go on until there have been this many iterations in all."""
        least = self._low_level.lower_bound()
        idle = 0
        if len(self._others.routes) < len(self._agents):  # An earlier phase may have ended in mid-iteration.
            self._restart()
        while self.iterations < iterations and self.best_cost > least + _TOLERANCE:
            self.iterations += 1
            idle = 0 if self._perturb() else idle + 1
            # The best penalty is the least at which the bound holds.
            self._penalty *= _PENALTY_UP if self._bound() > self._risk else _PENALTY_DOWN
            self._penalty = min(max(self._penalty, _LOWEST_PENALTY), _HIGHEST_PENALTY)
            if idle > _PATIENCE * len(self._agents):
                self._restart()
                idle = 0
