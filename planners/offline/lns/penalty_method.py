"""The penalty method: a group of agents minimises its expected cost + penalty × its expected conflicts.

Prioritised planning lets the first agent's runs of probability 1e-20 block the others' likely runs. Here each
agent in turn takes its best response to the others' presence, and the penalty rises after each sweep. So the
likely runs settle first, and the unlikely ones fit in around them. For a safe solution the penalty rises
until no two supports overlap. With a risk it stops at the least penalty that keeps the team within the risk.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planners.bandit import Bandit
from planners.bounds import padded
from planners.classical.schedule import Schedule
from planners.lowlevel.band.best_response import BestResponseSolver, DenseRoute, StateSpace
from planners.lowlevel.band.tables import CellTables
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.candidate import Candidate
from planners.policy import Policy

_ROUNDING = 1e-9
_WORTHWHILE = 1e-3  # steps: an iteration with a smaller gain counts as idle
_HIGHEST_PENALTY = 1e154  # Dense routes keep what is possible at a mass of 1e-150 or more.
_MOST_AGENTS = 150
_MOST_AGENTS_WITH_A_RISK = 400  # Larger teams gain more from spending the time on their classical plan.
_SPARE_TIME = 1.3  # The tables last this many times as long as the schedule,
_SPARE_MOVES = 30  # and this many moves more.
_EVERYONE = 20  # Up to this many agents also plan anew all together.


class _Strategy(NamedTuple):
    """The settings for replanning one group."""

    sizes: tuple[int, ...]
    first_penalties: tuple[float, float]  # the least and the most
    factor: float  # The penalty rises by this factor or this power, whichever is more.
    power: float
    detour: int  # the steps that a path may be longer than the shortest
    slack: int  # the moves by which the group may end later than it does
    afresh: bool  # Otherwise it begins from the policies that it has.


_AT_THE_TOP = (_HIGHEST_PENALTY, _HIGHEST_PENALTY)
_QUICK_STRATEGIES = (
    _Strategy((1,), _AT_THE_TOP, factor=2, power=2, detour=2, slack=3, afresh=False),
    _Strategy((2, 3), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    _Strategy((4, 6), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    _Strategy((1, 2, 3), (1, 20), factor=2, power=2, detour=8, slack=10, afresh=False),
)
_THOROUGH_STRATEGIES = (  # With a risk the states are too many for these.
    _Strategy((2, 3, 4), (1, 20), factor=2, power=2, detour=4, slack=4, afresh=True),
    _Strategy((3, 4, 6), (0.3, 10), factor=1.5, power=1.3, detour=12, slack=12, afresh=False),
)
_ALL_TOGETHER = _Strategy((_EVERYONE,), (0.2, 0.5), factor=1.35, power=1.15, detour=12, slack=25, afresh=True)
_LEAST_SHARE = 0.3  # of the best strategy's work. Gains are rare, so a strategy's record says little.

# A group is a delayed agent and some that block its *preferred route*: its response at a low penalty.
_PREFERRED_PENALTIES = (1.0, 10.0)
_PREFERRED_DETOUR = 8
_BLOCKING_POWER = 0.15  # so that an unlikely conflict counts too
_CHAIN_CHANCE = 0.2  # that those in a newcomer's way may join as well

# With a risk.
_UNPLANNED_SHARE = 1e-2  # of an agent's part of the risk: a less probable run needs no plan
_FIRST_ELASTICITY = 0.1  # the share of the cost above the bound that e times the risk is taken to save
_AIM = 0.95  # of the risk
_ADAPTATION_RATE = 0.5  # how hard the top penalty follows the bound, in a sweep's worth of responses
_MOST_ERROR = 4.0  # times the aim, in either direction
_PENALTY_RANGE = 1e4  # times the first top penalty, in either direction
_STEPS_TO_A_RISKY_MOVE = 2  # in a strategy's slack
_MOST_OF_THE_RISK = 1 - 1e-6  # The rest is for the rounding in the running sum of conflicts.
_MOST_LEAK = 1e-12  # More would show in the cost.


class PenaltySearch:
    """Improves a schedule by the penalty method. The schedule must be within the `risk`."""

    @staticmethod
    def suits(low_level: LowLevelSolver, schedule: Schedule) -> bool:
        most_agents = _MOST_AGENTS_WITH_A_RISK if schedule.collision_bound else _MOST_AGENTS
        return len(low_level.starts) <= most_agents and CellTables.suit(
            low_level.graph, _times_for(low_level, schedule)
        )

    def __init__(self, low_level: LowLevelSolver, schedule: Schedule, risk: float, seed: int) -> None:
        start = Candidate.of_schedule(schedule)
        times = _times_for(low_level, schedule)
        self._low_level = low_level
        self._risk = risk
        self._random = random.Random(seed)
        self._agents = range(len(start.policies))
        self._responses = BestResponseSolver(low_level, times, _UNPLANNED_SHARE * risk / len(self._agents))
        self._dense_routes: list[DenseRoute] = []
        for agent, policy in enumerate(start.policies):
            low_level.budget.check()
            self._dense_routes.append(self._responses.dense_route(agent, policy))
        self._conflicts = self._put_in(self._dense_routes)
        self._alone = np.array([low_level.alone(agent) for agent in self._agents])
        self._preferred: dict[int, StateSpace] = {}
        self._strategies = Bandit(_strategies_for(len(self._agents), risk), self._random, _LEAST_SHARE)
        self._steps_to_a_move = _STEPS_TO_A_RISKY_MOVE if risk else low_level.graph.longest
        self._first_top_penalty = math.inf
        if risk:
            self._first_top_penalty = 1 + _FIRST_ELASTICITY * (start.cost - low_level.lower_bound()) / risk
        self._top_penalty = self._first_top_penalty
        self._start = start
        self._best = self._dense_routes.copy()
        self.best_cost = start.cost
        self.iterations = 0

    def best(self) -> Candidate:
        """Return the best solution.

        Its bound is computed again, so it does not rely on the search's bookkeeping.
        """
        if self.best_cost == self._start.cost:
            return self._start
        bound = padded(self._responses.all_conflicts(self._best))
        if bound > self._risk:
            return self._start
        policies = [self._responses.policy(dense_route) for dense_route in self._best]
        return Candidate(policies, self.best_cost, bound)

    def improve(self, iterations: float, patience: float = math.inf) -> None:
        """Go on until there have been this many iterations in all, or `patience` of them without a gain."""
        improved_at = self.iterations
        while self.iterations < min(iterations, improved_at + patience):
            if self.best_cost <= self._alone.sum() + _ROUNDING:
                return
            self.iterations += 1
            work = self._responses.work
            before = self.best_cost
            strategy = self._strategies.choose()
            group = self._group(self._random.choice(strategy.sizes))
            gain = self._replan(group, strategy)
            self._strategies.reward(gain, self._responses.work - work)
            self._keep_if_best()
            if self.best_cost < before - _WORTHWHILE:
                improved_at = self.iterations
            if self._risk:
                self._adapt_top_penalty(len(group))

    def _keep_if_best(self) -> None:
        cost = _cost(self._dense_routes)
        tail_mass = sum(dense_route.tail_mass for dense_route in self._dense_routes)
        is_within_risk = self._conflicts + tail_mass <= _MOST_OF_THE_RISK * self._risk
        if cost < self.best_cost - _ROUNDING and is_within_risk and tail_mass < _MOST_LEAK:
            self._best = self._dense_routes.copy()
            self.best_cost = cost

    def _adapt_top_penalty(self, count: int) -> None:
        error = min(max(self._conflicts / (_AIM * self._risk), 1 / _MOST_ERROR), _MOST_ERROR)
        self._top_penalty *= error ** (_ADAPTATION_RATE * count / len(self._agents))
        self._top_penalty = max(self._top_penalty, self._first_top_penalty / _PENALTY_RANGE)
        if self._top_penalty > _PENALTY_RANGE * self._first_top_penalty:  # No penalty will part them.
            self._take_out(self._dense_routes)
            self._dense_routes = self._best.copy()
            self._conflicts = self._put_in(self._dense_routes)
            self._top_penalty = self._first_top_penalty

    def _score(self, dense_routes: Sequence[DenseRoute], conflicts: float) -> float:
        risk = conflicts + sum(dense_route.tail_mass for dense_route in dense_routes)
        return _cost(dense_routes) + (self._top_penalty * risk if risk else 0.0)

    def _put_in(self, dense_routes: Sequence[DenseRoute]) -> float:
        """Return the conflicts that they bring."""
        conflicts = 0.0
        for dense_route in dense_routes:
            conflicts += self._responses.conflicts(dense_route)
            self._responses.add(dense_route)
        return conflicts

    def _take_out(self, dense_routes: Sequence[DenseRoute]) -> float:
        """Return the conflicts that go with them."""
        conflicts = 0.0
        for dense_route in dense_routes:
            self._responses.remove(dense_route)
            conflicts += self._responses.conflicts(dense_route)
        return conflicts

    def _replan(self, group: list[int], strategy: _Strategy) -> float:
        """Plan the group again, and keep the result unless it is worse. Return the gain."""
        old = [self._dense_routes[agent] for agent in group]
        old_conflicts = self._take_out(old)
        old_score = self._score(old, old_conflicts)
        kept = old
        try:
            new = self._raise_the_penalty(group, strategy, old_score)
            new_conflicts = self._put_in(new)
            self._take_out(new)
            gain = old_score - self._score(new, new_conflicts)
            if gain > -_ROUNDING:
                kept = new
        finally:  # The budget may run out.
            for agent, dense_route in zip(group, kept):
                self._dense_routes[agent] = dense_route
            self._conflicts = max(self._conflicts + self._put_in(kept) - old_conflicts, 0.0)
        return gain

    def _raise_the_penalty(self, group: list[int], strategy: _Strategy, cutoff: float) -> list[DenseRoute]:
        """Return the group's new dense routes. It gives up once they cost more than the `cutoff`."""
        now = {agent: self._dense_routes[agent] for agent in group}
        deadline = (
            max(dense_route.end for dense_route in now.values()) + strategy.slack * self._steps_to_a_move
        )
        state_space = {
            agent: self._responses.state_space(
                agent, dense_route, strategy.detour, deadline, yields=not self._risk
            )
            for agent, dense_route in now.items()
        }
        planned = {} if strategy.afresh else now
        order = group.copy()
        top_penalty = min(self._top_penalty, _HIGHEST_PENALTY)
        penalty = min(self._between(*strategy.first_penalties), top_penalty)
        is_first_sweep = True
        while True:
            conflicts = 0.0
            for agent in order:
                conflicts += self._respond(state_space[agent], planned, penalty, is_first_sweep)
            found = [planned[agent] for agent in group]
            if conflicts == 0 or penalty == top_penalty or _cost(found) > cutoff:
                return found
            penalty = min(max(penalty * strategy.factor, penalty**strategy.power), top_penalty)
            self._random.shuffle(order)
            is_first_sweep = False

    def _respond(
        self, state_space: StateSpace, planned: dict[int, DenseRoute], penalty: float, always: bool
    ) -> float:
        """Compute one member's best response, `always` or only if it has conflicts. Return its conflicts."""
        self._low_level.budget.check()
        responses = self._responses
        agent = state_space.agent
        others = [dense_route for member, dense_route in planned.items() if member != agent]
        for dense_route in others:
            responses.add(dense_route)
        if always or responses.conflicts(planned[agent]) > 0:
            planned[agent] = responses.respond(state_space, penalty)
        conflicts = responses.conflicts(planned[agent])
        for dense_route in others:
            responses.remove(dense_route)
        return conflicts

    def _between(self, least: float, most: float) -> float:
        return least * (most / least) ** self._random.random()

    def _group(self, size: int) -> list[int]:
        if size >= len(self._agents):
            return self._random.sample(self._agents, len(self._agents))
        losses = np.array([dense_route.cost for dense_route in self._dense_routes]) - self._alone
        # The square root lets agents with small delays be chosen too.
        group = self._random.choices(self._agents, np.sqrt(losses.clip(_ROUNDING)).tolist())
        blocking = np.full(len(self._agents), _ROUNDING)
        while len(group) < size:
            if len(group) == 1 or self._random.random() < _CHAIN_CHANCE:
                soft_conflicts = self._responses.soft_conflicts(
                    self._preferred_route(group[-1]), self._dense_routes
                )
                blocking += soft_conflicts**_BLOCKING_POWER
            blocking[group] = 0.0
            group += self._random.choices(self._agents, blocking.tolist())
        return group

    def _preferred_route(self, agent: int) -> DenseRoute:
        responses = self._responses
        if agent not in self._preferred:
            alone = responses.dense_route(agent, Policy.always(self._low_level.unconstrained(agent).action))
            deadline = alone.end + _PREFERRED_DETOUR
            self._preferred[agent] = responses.state_space(
                agent, alone, _PREFERRED_DETOUR, deadline, yields=False
            )
        responses.remove(self._dense_routes[agent])
        preferred = responses.respond(self._preferred[agent], self._between(*_PREFERRED_PENALTIES))
        responses.add(self._dense_routes[agent])
        return preferred


def _strategies_for(agents: int, risk: float) -> tuple[_Strategy, ...]:
    if risk:
        return _QUICK_STRATEGIES
    strategies = _QUICK_STRATEGIES + _THOROUGH_STRATEGIES
    return (*strategies, _ALL_TOGETHER) if agents <= _EVERYONE else strategies


def _cost(dense_routes: Sequence[DenseRoute]) -> float:
    return math.fsum(dense_route.cost for dense_route in dense_routes)


def _times_for(low_level: LowLevelSolver, schedule: Schedule) -> int:
    """Return the tables' number of times.

    It is odd, so that neighbouring rows do not compete for cache lines.
    """
    spare_steps = _SPARE_MOVES * low_level.graph.longest
    return int(_SPARE_TIME * schedule.end + spare_steps) | 1
