"""The penalty method: a group of agents minimises its expected cost + penalty × its expected conflicts.

Prioritised planning lets the first agent's runs of probability 1e-20 block the others' likely runs. Here each
agent in turn takes its best response to the others' presence, and the penalty rises after each sweep. So the
likely runs settle first, and the unlikely ones fit in around them. For a safe solution the penalty rises
until no two supports overlap. With a risk it stops at the least penalty that keeps the team within the risk.

With wrong turns there is no schedule to begin from. All agents then plan together, and do so again whenever
the search is stuck.
"""

import math
import random
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from planners.bandit import Bandit
from planners.bounds import Risk, RiskLimit, padded
from planners.classical.schedule import Schedule
from planners.lowlevel.band.best_response import BestResponseSolver
from planners.lowlevel.band.tables import CellTables
from planners.lowlevel.responses import BestResponses, GeneralResponses, Response
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.candidate import NO_CANDIDATE, Candidate
from planners.offline.lns.group import Group
from planners.offline.lns.strategies import HIGHEST_PENALTY, RESTART, Strategy, strategies_for
from planners.policy import Policy

_ROUNDING = 1e-9
_WORTHWHILE = 1e-3  # steps: an iteration with a smaller gain counts as idle
_MOST_AGENTS = 150
_MOST_AGENTS_WITH_A_RISK = 400  # Larger teams gain more from spending the time on their classical plan.
_SPARE_TIME = 1.3  # The tables last this many times as long as the schedule,
_SPARE_MOVES = 30  # and this many moves more.
_UNSCHEDULED_TIME = 2  # times the end of the first policies, which may not wait for each other yet
_IDLE_BEFORE_A_RESTART = 3  # iterations for each agent, with wrong turns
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
_EXPOSED = 0.01  # steps that an agent pays for its conflicts, from which it responds to a higher penalty


class PenaltySearch:
    """Improves policies by the penalty method, and keeps the best that are within the `limit`.

    It begins from a solution that is within the limit. With a risk it can also begin from nothing.
    """

    @staticmethod
    def suits(low_level: LowLevelSolver, schedule: Schedule) -> bool:
        """Return whether it is fast enough to improve on this schedule."""
        most_agents = _MOST_AGENTS_WITH_A_RISK if schedule.collision_bound else _MOST_AGENTS
        return len(low_level.starts) <= most_agents and CellTables.suit(
            low_level.graph, _times_for(low_level, schedule.end)
        )

    def __init__(
        self,
        low_level: LowLevelSolver,
        limit: RiskLimit,
        seed: int,
        start: Schedule | Candidate = NO_CANDIDATE,
    ) -> None:
        self._low_level = low_level
        self._limit = limit
        self._random = random.Random(seed)
        self._agents = range(len(low_level.starts))
        self._start = Candidate.of_schedule(start) if isinstance(start, Schedule) else start
        policies = self._start.policies or [self._policy_alone(agent) for agent in self._agents]
        self._responses = self._low_level_for(policies, start)
        self._routes: list[Response] = []
        for agent, policy in enumerate(policies):
            low_level.budget.check()
            self._routes.append(self._responses.response_of(agent, policy))
        # Each agent's conflicts as they were when it entered the table: their sum, and the likeliest.
        self._exposure = np.zeros(len(self._agents))
        self._likeliest = np.zeros(len(self._agents))
        self._is_endless = not low_level.graph.moves_always_succeed
        self._conflicts = self._enter(self._agents, self._routes)
        self._alone = np.array([low_level.alone(agent) for agent in self._agents])
        self._preferred: dict[int, Any] = {}
        self._strategies = Bandit(strategies_for(low_level, limit), self._random, _LEAST_SHARE)
        self._steps_to_a_move = _STEPS_TO_A_RISKY_MOVE if limit.probability else low_level.graph.longest
        self._top_penalty = self._first_top_penalty = self._estimated_top_penalty()
        self._best = self._routes.copy()
        self.best_cost = self._start.cost
        self.iterations = 0
        self._idle = 0  # iterations since the last gain

    def _policy_alone(self, agent: int) -> Policy:
        return Policy.always(self._low_level.unconstrained(agent).action)

    def _low_level_for(self, policies: Sequence[Policy], start: Schedule | Candidate) -> BestResponses:
        low_level = self._low_level
        if isinstance(start, Schedule):
            end = start.end
        else:
            end = _UNSCHEDULED_TIME * max(low_level.trace(*pair).presence.end for pair in enumerate(policies))
        times = _times_for(low_level, end)
        if not CellTables.suit(low_level.graph, times):
            return GeneralResponses(low_level)
        return BestResponseSolver(
            low_level, times, _UNPLANNED_SHARE * self._limit.probability / len(policies)
        )

    def _estimated_top_penalty(self) -> float:
        if not self._limit.probability:
            return math.inf
        if self._start is NO_CANDIDATE:
            return 1 / self._limit.probability
        risk = max(self._limit.probability, self._start.collision_bound)
        return 1 + _FIRST_ELASTICITY * (self._start.cost - self._low_level.lower_bound()) / risk

    def best(self) -> Candidate:
        """Return the best solution.

        Its risk is computed again, so it does not rely on the search's bookkeeping.
        """
        if self.best_cost == self._start.cost:
            return self._start
        risk = self._responses.risk(self._best)
        if risk.total and (not self._limit.probability or self._limit.share_used(risk) > 1):
            return self._start
        policies = [self._responses.policy(route) for route in self._best]
        return Candidate(policies, self.best_cost, padded(risk.total))

    def construct(self, iterations: int) -> None:
        """Plan all agents anew, and take up to this many iterations to bring them within the limit."""
        self._top_penalty = self._first_top_penalty
        self._restart()
        for _ in range(iterations):
            if self.best_cost == math.inf:
                self._iterate()

    def improve(self, iterations: float, patience: float = math.inf) -> None:
        """Go on until there have been this many iterations in all, or `patience` of them without a gain."""
        improved_at = self.iterations
        while self.iterations < min(iterations, improved_at + patience):
            if self.best_cost <= self._alone.sum() + _ROUNDING:
                return
            self.iterations += 1
            before = self.best_cost
            self._iterate()
            if self.best_cost < before - _WORTHWHILE:
                improved_at = self.iterations

    def _restart(self) -> None:
        """Plan all agents anew. The first time, short trips go first, because they end soonest."""
        order = self._group(len(self._agents))
        if self._routes == self._best and self.best_cost == math.inf:
            order.sort(key=self._low_level.alone)
        self._replan(order, RESTART, always_keep=True)
        self._keep_if_best()
        self._idle = 0

    def _iterate(self) -> None:
        if self._low_level.graph.has_wrong_turns and self._idle > _IDLE_BEFORE_A_RESTART * len(self._agents):
            self._restart()
        work = self._responses.work
        strategy = self._strategies.choose()
        group = self._group(self._random.choice(strategy.sizes))
        gain = self._replan(group, strategy)
        self._idle = 0 if gain > _WORTHWHILE else self._idle + 1
        self._strategies.reward(gain, self._responses.work - work)
        self._keep_if_best()
        if self._limit.probability:
            self._adapt_top_penalty(len(group))

    def _is_within_the_limit(self) -> bool:
        """The running sums have rounding errors, so without a start to fall back on they are checked."""
        limit = self._limit
        tail_mass = sum(route.tail_mass for route in self._routes)
        risk = Risk(self._conflicts + tail_mass, self._likeliest.max() + tail_mass)
        if not limit.probability:
            return risk.total == 0
        if limit != RiskLimit(1.0) and limit.share_used(risk) > _MOST_OF_THE_RISK:
            return False
        return self._start is not NO_CANDIDATE or limit.share_used(self._responses.risk(self._routes)) <= 1

    def _keep_if_best(self) -> None:
        cost = _cost(self._routes)
        if cost < self.best_cost - _ROUNDING and self._is_within_the_limit():
            self._best = self._routes.copy()
            self.best_cost = cost

    def _adapt_top_penalty(self, count: int) -> None:
        used = self._likeliest.max() if self._limit.per_conflict else self._conflicts
        error = min(max(used / (_AIM * self._limit.probability), 1 / _MOST_ERROR), _MOST_ERROR)
        self._top_penalty *= error ** (_ADAPTATION_RATE * count / len(self._agents))
        self._top_penalty = max(self._top_penalty, self._first_top_penalty / _PENALTY_RANGE)
        if self._top_penalty > _PENALTY_RANGE * self._first_top_penalty:  # No penalty will part them.
            self._take_out(self._routes)
            self._routes = self._best.copy()
            self._conflicts = self._enter(self._agents, self._routes)
            self._top_penalty = self._first_top_penalty

    def _score(self, routes: Sequence[Response], conflicts: float) -> float:
        risk = conflicts + sum(route.tail_mass for route in routes)
        return _cost(routes) + (self._top_penalty * risk if risk else 0.0)

    def _enter(self, group: Sequence[int], routes: Sequence[Response]) -> float:
        """Make these the group's routes. Return the conflicts that they bring."""
        conflicts = 0.0
        for agent, route in zip(group, routes):
            self._routes[agent] = route
            self._exposure[agent] = self._responses.conflicts(route)
            conflicts += self._exposure[agent]
            if self._limit.per_conflict:
                self._likeliest[agent] = self._responses.likeliest_conflict(route)
            self._responses.add(route)
        return float(conflicts)

    def _put_in(self, routes: Sequence[Response]) -> float:
        """Return the conflicts that they bring."""
        conflicts = 0.0
        for route in routes:
            conflicts += self._responses.conflicts(route)
            self._responses.add(route)
        return conflicts

    def _take_out(self, routes: Sequence[Response]) -> float:
        """Return the conflicts that go with them."""
        conflicts = 0.0
        for route in routes:
            self._responses.remove(route)
            conflicts += self._responses.conflicts(route)
        return conflicts

    def _replan(self, group: list[int], strategy: Strategy, always_keep: bool = False) -> float:
        """Plan the group again, and keep the result unless it is worse. Return the gain."""
        old = [self._routes[agent] for agent in group]
        old_conflicts = self._take_out(old)
        old_score = math.inf if always_keep else self._score(old, old_conflicts)
        kept = old
        try:
            new = self._raise_the_penalty(group, strategy, old_score)
            new_conflicts = self._put_in(new)
            self._take_out(new)
            gain = old_score - self._score(new, new_conflicts)
            if gain > -_ROUNDING:
                kept = new
        finally:  # The budget may run out.
            self._conflicts = max(self._conflicts + self._enter(group, kept) - old_conflicts, 0.0)
        if self._limit.per_conflict and kept is not old:
            self._update_the_likeliest()
        return gain

    def _update_the_likeliest(self) -> None:
        """Measure again the agents that seem to be over the limit, since their rivals may have moved."""
        for agent in np.flatnonzero(self._likeliest >= _AIM * self._limit.probability).tolist():
            self._responses.remove(self._routes[agent])
            self._enter([agent], [self._routes[agent]])

    def _raise_the_penalty(self, group: list[int], strategy: Strategy, cutoff: float) -> list[Response]:
        """Return the group's new routes. It gives up once they cost more than the `cutoff`."""
        now = {agent: self._routes[agent] for agent in group}
        deadline = max(route.end for route in now.values()) + strategy.slack * self._steps_to_a_move
        yields = not self._limit.probability
        state_space = {
            agent: self._responses.state_space(agent, route, strategy.detour, deadline, yields)
            for agent, route in now.items()
        }
        order = group.copy()
        top_penalty = min(self._top_penalty, HIGHEST_PENALTY)
        penalty = min(self._between(*strategy.first_penalties), top_penalty)
        least_conflicts = None
        with closing(
            Group(self._responses, {} if strategy.afresh else now, keeps_entries=self._is_endless)
        ) as planned:
            while True:
                conflicts = 0.0
                for agent in order:
                    self._low_level.budget.check()
                    conflicts += planned.respond(agent, state_space[agent], penalty, least_conflicts)
                found = [planned.routes[agent] for agent in group]
                if conflicts == 0 or penalty == top_penalty or _cost(found) > cutoff:
                    return found
                penalty = min(max(penalty * strategy.factor, penalty**strategy.power), top_penalty)
                self._random.shuffle(order)
                least_conflicts = _EXPOSED / penalty if self._is_endless else 0.0

    def _between(self, least: float, most: float) -> float:
        return least * (most / least) ** self._random.random()

    def _group(self, size: int) -> list[int]:
        if size >= len(self._agents):
            return self._random.sample(self._agents, len(self._agents))
        losses = np.array([route.cost for route in self._routes]) - self._alone
        if self._is_endless:
            losses += self._top_penalty * self._exposure
        # The square root lets agents with small delays be chosen too.
        group = self._random.choices(self._agents, np.sqrt(losses.clip(_ROUNDING)).tolist())
        blocking = np.full(len(self._agents), _ROUNDING)
        while len(group) < size:
            if len(group) == 1 or self._random.random() < _CHAIN_CHANCE:
                soft_conflicts = self._responses.soft_conflicts(
                    self._preferred_route(group[-1]), self._routes
                )
                blocking += soft_conflicts**_BLOCKING_POWER
            blocking[group] = 0.0
            group += self._random.choices(self._agents, blocking.tolist())
        return group

    def _preferred_route(self, agent: int) -> Response:
        responses = self._responses
        if agent not in self._preferred:
            alone = responses.response_of(agent, self._policy_alone(agent))
            deadline = alone.end + _PREFERRED_DETOUR
            self._preferred[agent] = responses.state_space(agent, alone, _PREFERRED_DETOUR, deadline, False)
        responses.remove(self._routes[agent])
        try:
            return responses.respond(self._preferred[agent], self._between(*_PREFERRED_PENALTIES))
        finally:
            responses.add(self._routes[agent])


def _cost(routes: Sequence[Response]) -> float:
    return math.fsum(route.cost for route in routes)


def _times_for(low_level: LowLevelSolver, end: int) -> int:
    """Return the tables' number of times, for policies that last until `end`.

    It is odd, so that neighbouring rows do not compete for cache lines.
    """
    spare_steps = _SPARE_MOVES * low_level.graph.longest
    return int(_SPARE_TIME * end + spare_steps) | 1
