"""Which conflict to split on, and how."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from planners.cbs.barriers import Barriers
from planners.cbs.constraints import SETTLING, Ban, Choice, LowLevel
from planners.cbs.corridors import Corridors
from planners.cbs.node import Branch, Clash, Node, Split
from planners.lowlevel.traffic import FOREVER
from planners.policy import PLACE_MASK, TIME_SHIFT

import os
_PROBES = int(os.environ.get("PROBES", 4))
_BARRIER_PRICE = int(os.environ.get("BP", 16))
PIN = int(os.environ.get('PIN',1)); WD = float(os.environ.get("WD", 1)); EPS = float(os.environ.get("EPS", .01))


class EarliestConflict:
    """The paper's rule: one agent or the other keeps off the place of the first conflict."""

    def split(self, node: Node) -> tuple[Branch, Branch]:
        clash = min(node.clashes, key=lambda clash: clash.conflicts.keys[0])
        bans = _keep_off(int(clash.conflicts.keys[0]), 0)
        return Branch(clash.agents[0], bans), Branch(clash.agents[1], bans)


def _keep_off(key: int, reach: int) -> frozenset[Ban]:
    time = key >> TIME_SHIFT
    return frozenset([Ban(key & PLACE_MASK, max(time - reach, 0), time)])


def _merit(split: Split) -> float:
    """The product rule of integer programming: both children should cost more, but one large rise counts too."""
    return (split.gains[0] + EPS) * (split.gains[1] + EPS)


class Probing:
    """Prices a few splits for each clashing pair and takes the best, favouring pairs that have proved costly."""

    def __init__(self, low: LowLevel) -> None:
        self._low = low
        self._barriers, self._corridors = Barriers(low.router), Corridors(low.router)
        self._trouble: dict[tuple[int, int], float] = {}
        self._credit: Counter[tuple[int, int]] = Counter()

    def split(self, node: Node) -> tuple[Branch, Branch]:
        rated = [(self._best(node, clash), clash.agents) for clash in node.clashes]
        split, agents = max(rated, key=lambda pair: _merit(pair[0]) * self._trouble.get(pair[1], 1.0)**WD)
        self._trouble[agents] = self._trouble.get(agents, 1.0) + min(split.gains[0], 1.0)
        return split.branches

    def _best(self, node: Node, clash: Clash) -> Split:
        if clash.split is None:
            best = max((self._priced(node, clash, choice) for choice in self._choices(node, clash)), key=_merit)
            if self._low.reach and PIN:
                best = max([*self._pinned(node, clash)] + [self._priced(node, clash, c) for c in [*self._targets(node, clash)]] + [best]*(PIN==1), key=_merit, default=best)
            # Barriers are slow to find. A pair earns a try with futile splits, and more tries by success.
            self._credit[clash.agents] += best.gains[0] == 0
            if best.gains[0] == 0 and self._credit[clash.agents] >= _BARRIER_PRICE:
                self._credit[clash.agents] -= _BARRIER_PRICE
                if choice := self._barriers.choice(node, clash):
                    barrier = self._priced(node, clash, choice)
                    self._credit[clash.agents] += 2 * _BARRIER_PRICE * (barrier.gains[0] > 0)
                    best = max(barrier, best, key=_merit)
            clash.split = best
        return clash.split

    def _priced(self, node: Node, clash: Clash, choice: Choice) -> Split:
        sides = []
        for agent, bans in zip(clash.agents, choice):
            before = node.rules[agent]
            gain = self._low.cost(self._low.tightened(before, bans)) - before.cost
            sides.append((max(round(gain, 10), 0.0), agent, bans))  # Noise in the sums must decide nothing.
        (low, agent, bans), (high, rival, rival_bans) = sorted(sides)
        # Disjoint splitting: either the rival is never on the place, or it may be and so nobody else is.
        shared = bans == rival_bans and len(bans) == 1 and all(ban.last - ban.first <= self._low.reach for ban in bans)
        if shared and PIN:
            (ban,) = bans
            if not self._low.reach:
                if PIN == 2 and not self._low.pins.possible(rival, ban.place, ban.last) and self._low.pins.possible(agent, ban.place, ban.last):
                    agent, rival = rival, agent
                if self._low.pins.possible(rival, ban.place, ban.last):
                    return Split((Branch(agent, bans, rival, frozenset([ban._replace(pin=True)])), Branch(rival, bans)), (low, high))
        return Split(
            (
                Branch(agent, bans, rival if shared or _closes(bans) else None),
                Branch(rival, rival_bans, agent if _closes(rival_bans) else None),
            ),
            (low, high),
        )

    def _pinned(self, node, clash):
        k = self._low.reach
        seen = set()
        for key in clash.conflicts.keys[:_PROBES].tolist():
            place, tau = key & PLACE_MASK, key >> TIME_SHIFT
            for rival, agent in (clash.agents, clash.agents[::-1]):
                if not self._low.pins.possible(rival, place, tau): continue
                keys = node.routes[rival].presence.keys
                t = int(keys[keys & PLACE_MASK == place][0] >> 32)
                if not tau - k <= t <= tau or (rival, place) in seen: continue
                seen.add((rival, place))
                a, b = Branch(rival, frozenset([Ban(place, t, t)])), Branch(agent, frozenset([Ban(place, max(t-k,0), t+k)]), rival, frozenset([Ban(place, t, t, True)]))
                g = sorted(round(self._low.cost(self._low.tightened(node.rules[x.agent], x.bans)) - node.rules[x.agent].cost, 10) for x in (a, b))
                yield Split((b, a), tuple(g))

    def _choices(self, node: Node, clash: Clash) -> Iterator[Choice]:
        keys, probability = clash.conflicts
        if not os.environ.get("NOC") and (choice := self._corridors.choice(node, clash)):
            yield choice
        yield from self._targets(node, clash)
        for key in keys[np.argsort(-probability, kind="stable")[:_PROBES]].tolist():
            bans = _keep_off(key, self._low.reach)
            yield bans, bans

    def _targets(self, node: Node, clash: Clash) -> Iterator[Choice]:
        """Either nobody else is ever on an agent's goal from time t on, or somebody may be at such a time.

        Then the owner is surely away at that time, so on every run its last arrival is after t.
        """
        keys, reach = clash.conflicts.keys.tolist(), self._low.reach
        for owner in clash.agents:
            goal, since = self._low.router.goals[owner], max(node.rules[owner].settle, reach)
            times = [key >> TIME_SHIFT for key in keys if key & PLACE_MASK == goal and key >> TIME_SHIFT >= since]
            for time in dict.fromkeys(times[:1] + times[-1:]):
                late, away = frozenset([Ban(SETTLING, 0, time)]), frozenset([Ban(goal, time - reach, FOREVER)])
                yield (late, away) if owner == clash.agents[0] else (away, late)


def _closes(bans: frozenset[Ban]) -> bool:
    return any(ban.last == FOREVER for ban in bans)
