"""The rising price: a group minimises its expected cost + price × its expected conflicts.

Planning agents one by one lets the first one's runs of probability 1e-20 block the others' likely ones. Here
each agent in turn takes its best policy against the others' presence, and after each sweep the price rises.
So the likely runs settle first, and the unlikely ones fit in around them. For a safe solution it rises until
no two supports meet. With a risk it stops early, at the least price that keeps the team within the risk.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planners.bandit import Bandit
from planners.bounds import padded
from planners.classical.schedule import Schedule
from planners.lowlevel.band.responder import Choices, Footprint, Responder
from planners.lowlevel.band.tables import CellTables
from planners.lowlevel.router import Router
from planners.offline.candidate import Candidate
from planners.policy import Policy

_ROUNDING = 1e-9
_WORTHWHILE = 1e-3  # steps: a smaller gain counts as idling
_HIGHEST_PRICE = 1e154  # Footprints keep what is possible at a mass of 1e-150 or more.
_MOST_AGENTS = 150
_MOST_AGENTS_WITH_A_RISK = 400  # More gain more from the time on their classical plan.
_SPARE_TIME = 1.3  # The tables last this many times as long as the schedule,
_SPARE_MOVES = 30  # and this many moves more.
_EVERYONE = 20  # Up to this many agents also plan anew all together.


class _Style(NamedTuple):
    """One way to plan a group again."""

    sizes: tuple[int, ...]
    first_prices: tuple[float, float]  # the least and the most
    factor: float  # The price rises by this factor or this power, whichever is more.
    power: float
    detour: int  # the steps that a way may be longer than the shortest
    slack: int  # the moves by which the group may end later than it does
    afresh: bool  # Otherwise it begins from the policies that it has.


_AT_THE_TOP = (_HIGHEST_PRICE, _HIGHEST_PRICE)
_QUICK_STYLES = (
    _Style((1,), _AT_THE_TOP, factor=2, power=2, detour=2, slack=3, afresh=False),
    _Style((2, 3), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    _Style((4, 6), (1, 20), factor=2, power=2, detour=2, slack=3, afresh=False),
    _Style((1, 2, 3), (1, 20), factor=2, power=2, detour=8, slack=10, afresh=False),
)
_THOROUGH_STYLES = (  # With a risk the states are too many for these.
    _Style((2, 3, 4), (1, 20), factor=2, power=2, detour=4, slack=4, afresh=True),
    _Style((3, 4, 6), (0.3, 10), factor=1.5, power=1.3, detour=12, slack=12, afresh=False),
)
_ALL_TOGETHER = _Style((_EVERYONE,), (0.2, 0.5), factor=1.35, power=1.15, detour=12, slack=25, afresh=True)
_LEAST_SHARE = 0.3  # of the best style's work. Gains are rare, so a style's record says little.

# A group is a late agent and some in the way of its *wish*: its response at a low price.
_WISH_PRICES = (1.0, 10.0)
_WISH_DETOUR = 8
_BLOCKING_POWER = 0.15  # so that an unlikely meeting counts too
_CHAIN_CHANCE = 0.2  # that those in a newcomer's way may join as well

# With a risk.
_UNPLANNED_SHARE = 1e-2  # of an agent's part of the risk: a less probable run needs no plan
_FIRST_ELASTICITY = 0.1  # the share of the cost above the bound that e times the risk is taken to save
_AIM = 0.95  # of the risk
_STEERING = 0.5  # how hard the top price follows the bound, in a sweep's worth of responses
_MOST_ERROR = 4.0  # times the aim, in either direction
_PRICE_RANGE = 1e4  # times the first top price, in either direction
_STEPS_TO_A_RISKY_MOVE = 2  # in a style's slack
_MOST_OF_THE_RISK = 1 - 1e-6  # The rest is for the rounding in the running sum of conflicts.
_MOST_LEAK = 1e-12  # More would show in the cost.


class PricedSearch:
    """It begins from a schedule that is within the `risk`."""

    @staticmethod
    def suits(router: Router, schedule: Schedule) -> bool:
        most_agents = _MOST_AGENTS_WITH_A_RISK if schedule.collision_bound else _MOST_AGENTS
        return len(router.starts) <= most_agents and CellTables.suit(
            router.graph, _times_for(router, schedule)
        )

    def __init__(self, router: Router, schedule: Schedule, risk: float, seed: int) -> None:
        start = Candidate.of_schedule(schedule)
        times = _times_for(router, schedule)
        self._router = router
        self._risk = risk
        self._random = random.Random(seed)
        self._agents = range(len(start.policies))
        self._responder = Responder(router, times, _UNPLANNED_SHARE * risk / len(self._agents))
        self._footprints: list[Footprint] = []
        for agent, policy in enumerate(start.policies):
            router.budget.check()
            self._footprints.append(self._responder.footprint(agent, policy))
        self._conflicts = self._put_in(self._footprints)
        self._alone = np.array([router.alone(agent) for agent in self._agents])
        self._wishes: dict[int, Choices] = {}
        self._styles = Bandit(_styles_for(len(self._agents), risk), self._random, _LEAST_SHARE)
        self._steps_to_a_move = _STEPS_TO_A_RISKY_MOVE if risk else router.graph.longest
        self._first_top_price = math.inf
        if risk:
            self._first_top_price = 1 + _FIRST_ELASTICITY * (start.cost - router.least()) / risk
        self._top_price = self._first_top_price
        self._start = start
        self._best = self._footprints.copy()
        self.best_cost = start.cost
        self.iterations = 0

    def best(self) -> Candidate:
        """Its bound is worked out afresh, so it does not rest on the search's bookkeeping."""
        if self.best_cost == self._start.cost:
            return self._start
        bound = padded(self._responder.all_conflicts(self._best))
        if bound > self._risk:
            return self._start
        policies = [self._responder.policy(footprint) for footprint in self._best]
        return Candidate(policies, self.best_cost, bound)

    def improve(self, iterations: float, patience: float = math.inf) -> None:
        """Go on until there have been this many iterations in all, or `patience` of them without a gain."""
        improved_at = self.iterations
        while self.iterations < min(iterations, improved_at + patience):
            if self.best_cost <= self._alone.sum() + _ROUNDING:
                return
            self.iterations += 1
            work = self._responder.work
            before = self.best_cost
            style = self._styles.choose()
            group = self._group(self._random.choice(style.sizes))
            gain = self._replan(group, style)
            self._styles.reward(gain, self._responder.work - work)
            self._keep_if_best()
            if self.best_cost < before - _WORTHWHILE:
                improved_at = self.iterations
            if self._risk:
                self._steer_top_price(len(group))

    def _keep_if_best(self) -> None:
        cost = _cost(self._footprints)
        leak = sum(footprint.leak for footprint in self._footprints)
        is_within_risk = self._conflicts + leak <= _MOST_OF_THE_RISK * self._risk
        if cost < self.best_cost - _ROUNDING and is_within_risk and leak < _MOST_LEAK:
            self._best = self._footprints.copy()
            self.best_cost = cost

    def _steer_top_price(self, responses: int) -> None:
        error = min(max(self._conflicts / (_AIM * self._risk), 1 / _MOST_ERROR), _MOST_ERROR)
        self._top_price *= error ** (_STEERING * responses / len(self._agents))
        self._top_price = max(self._top_price, self._first_top_price / _PRICE_RANGE)
        if self._top_price > _PRICE_RANGE * self._first_top_price:  # No price will part them.
            self._take_out(self._footprints)
            self._footprints = self._best.copy()
            self._conflicts = self._put_in(self._footprints)
            self._top_price = self._first_top_price

    def _score(self, footprints: Sequence[Footprint], conflicts: float) -> float:
        doubt = conflicts + sum(footprint.leak for footprint in footprints)
        return _cost(footprints) + (self._top_price * doubt if doubt else 0.0)

    def _put_in(self, footprints: Sequence[Footprint]) -> float:
        """Returns the conflicts that they bring."""
        conflicts = 0.0
        for footprint in footprints:
            conflicts += self._responder.conflicts(footprint)
            self._responder.add(footprint)
        return conflicts

    def _take_out(self, footprints: Sequence[Footprint]) -> float:
        """Returns the conflicts that go with them."""
        conflicts = 0.0
        for footprint in footprints:
            self._responder.remove(footprint)
            conflicts += self._responder.conflicts(footprint)
        return conflicts

    def _replan(self, group: list[int], style: _Style) -> float:
        """Plan the group again, and keep the result unless it is worse. Returns the gain."""
        old = [self._footprints[agent] for agent in group]
        old_conflicts = self._take_out(old)
        old_score = self._score(old, old_conflicts)
        kept = old
        try:
            new = self._raise_the_price(group, style, old_score)
            new_conflicts = self._put_in(new)
            self._take_out(new)
            gain = old_score - self._score(new, new_conflicts)
            if gain > -_ROUNDING:
                kept = new
        finally:  # The budget may run out.
            for agent, footprint in zip(group, kept):
                self._footprints[agent] = footprint
            self._conflicts = max(self._conflicts + self._put_in(kept) - old_conflicts, 0.0)
        return gain

    def _raise_the_price(self, group: list[int], style: _Style, cutoff: float) -> list[Footprint]:
        """The group's new footprints. It gives up once they cost more than the `cutoff`."""
        now = {agent: self._footprints[agent] for agent in group}
        deadline = max(footprint.end for footprint in now.values()) + style.slack * self._steps_to_a_move
        choices = {
            agent: self._responder.choices(agent, footprint, style.detour, deadline, yields=not self._risk)
            for agent, footprint in now.items()
        }
        planned = {} if style.afresh else now
        order = group.copy()
        top_price = min(self._top_price, _HIGHEST_PRICE)
        price = min(self._between(*style.first_prices), top_price)
        is_first_sweep = True
        while True:
            conflicts = 0.0
            for agent in order:
                conflicts += self._respond(choices[agent], planned, price, is_first_sweep)
            found = [planned[agent] for agent in group]
            if conflicts == 0 or price == top_price or _cost(found) > cutoff:
                return found
            price = min(max(price * style.factor, price**style.power), top_price)
            self._random.shuffle(order)
            is_first_sweep = False

    def _respond(self, choices: Choices, planned: dict[int, Footprint], price: float, always: bool) -> float:
        """One member answers the others, `always` or only if it meets them. Returns its conflicts."""
        self._router.budget.check()
        responder = self._responder
        agent = choices.agent
        others = [footprint for member, footprint in planned.items() if member != agent]
        for footprint in others:
            responder.add(footprint)
        if always or responder.conflicts(planned[agent]) > 0:
            planned[agent] = responder.respond(choices, price)
        conflicts = responder.conflicts(planned[agent])
        for footprint in others:
            responder.remove(footprint)
        return conflicts

    def _between(self, least: float, most: float) -> float:
        return least * (most / least) ** self._random.random()

    def _group(self, size: int) -> list[int]:
        if size >= len(self._agents):
            return self._random.sample(self._agents, len(self._agents))
        losses = np.array([footprint.cost for footprint in self._footprints]) - self._alone
        # The root gives agents with small losses their turn too.
        group = self._random.choices(self._agents, np.sqrt(losses.clip(_ROUNDING)).tolist())
        blocking = np.full(len(self._agents), _ROUNDING)
        while len(group) < size:
            if len(group) == 1 or self._random.random() < _CHAIN_CHANCE:
                meetings = self._responder.meetings(self._wish(group[-1]), self._footprints)
                blocking += meetings**_BLOCKING_POWER
            blocking[group] = 0.0
            group += self._random.choices(self._agents, blocking.tolist())
        return group

    def _wish(self, agent: int) -> Footprint:
        responder = self._responder
        if agent not in self._wishes:
            alone = responder.footprint(agent, Policy.always(self._router.free(agent).action))
            deadline = alone.end + _WISH_DETOUR
            self._wishes[agent] = responder.choices(agent, alone, _WISH_DETOUR, deadline, yields=False)
        responder.remove(self._footprints[agent])
        wish = responder.respond(self._wishes[agent], self._between(*_WISH_PRICES))
        responder.add(self._footprints[agent])
        return wish


def _styles_for(agents: int, risk: float) -> tuple[_Style, ...]:
    if risk:
        return _QUICK_STYLES
    styles = _QUICK_STYLES + _THOROUGH_STYLES
    return (*styles, _ALL_TOGETHER) if agents <= _EVERYONE else styles


def _cost(footprints: Sequence[Footprint]) -> float:
    return math.fsum(footprint.cost for footprint in footprints)


def _times_for(router: Router, schedule: Schedule) -> int:
    """It is odd, so that the rows of neighbours do not compete for the same lines of the cache."""
    spare_steps = _SPARE_MOVES * router.graph.longest
    return int(_SPARE_TIME * schedule.end + spare_steps) | 1
