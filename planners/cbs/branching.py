"""Which conflict to split on, and how."""

from collections import Counter
from collections.abc import Iterator

from planners.cbs.barriers import Barriers
from planners.cbs.constraints import SETTLING, Ban, Bans, Choice, LowLevel
from planners.cbs.corridors import Corridors
from planners.cbs.node import Branch, Clash, Node, Split
from planners.lowlevel.traffic import FOREVER
from planners.policy import PLACE_MASK, TIME_SHIFT

_PROBES = 3
_BARRIER_PRICE = 32
_SMALL_GAIN, _LARGE_GAIN = 0.2, 2.0


def _keep_off(key: int, reach: int) -> Bans:
    time = key >> TIME_SHIFT
    return frozenset([Ban(key & PLACE_MASK, max(time - reach, 0), time)])


def _merit(one: float, other: float, probability: float) -> float:
    """The product rule of integer programming: both children should cost more, but one large rise counts too.

    A likely conflict counts as a small gain. Otherwise the search can chase slivers between improbable late
    runs for ever, while a real conflict whose first splits are free waits.
    """
    small = _SMALL_GAIN * probability**0.5 + 1e-12
    return (min(one, _LARGE_GAIN) + small) * (min(other, _LARGE_GAIN) + small)


class EarliestConflict:
    """The paper's rule: one agent or the other keeps off the place of the first conflict."""

    def split(self, node: Node) -> tuple[Branch, Branch]:
        clash = min(node.clashes, key=lambda clash: clash.conflicts.keys[0])
        bans = _keep_off(int(clash.conflicts.keys[0]), 0)
        return Branch(clash.agents[0], bans), Branch(clash.agents[1], bans)


class Probing:
    """Prices a few splits for each clashing pair and takes the best, favouring costly pairs."""

    def __init__(self, low: LowLevel) -> None:
        self._low = low
        self._barriers, self._corridors = Barriers(low.router), Corridors(low.router)
        self._trouble: dict[tuple[int, int], float] = {}
        self._credit: Counter[tuple[int, int]] = Counter()

    def split(self, node: Node) -> tuple[Branch, Branch]:
        rated = [(self._best(node, clash), clash.agents) for clash in node.clashes]
        split, agents = max(rated, key=lambda pair: pair[0].merit * self._trouble.get(pair[1], 1.0) ** 0.3)
        self._trouble[agents] = self._trouble.get(agents, 1.0) + min(split.gain, 1.0)
        return split.branches

    def _best(self, node: Node, clash: Clash) -> Split:
        if clash.split is None:
            best = None
            for choice in self._choices(node, clash):
                best = self._better(node, clash, choice, best)
            assert best is not None
            # Barriers are slow to find. A pair earns a try with futile splits, and more tries by success.
            self._credit[clash.agents] += best.gain == 0
            if best.gain == 0 and self._credit[clash.agents] >= _BARRIER_PRICE:
                if barriers := self._barriers.choice(node, clash):
                    best = self._better(node, clash, barriers, best)
                self._credit[clash.agents] += _BARRIER_PRICE if best.gain > 0 else -_BARRIER_PRICE
            clash.split = best
        return clash.split

    def _gain(self, node: Node, agent: int, bans: Bans) -> float:
        rules = node.rules[agent]
        if bans not in rules.gains:
            # Rounded, so that noise in the sums decides nothing.
            rules.gains[bans] = max(
                round(self._low.cost(self._low.tightened(rules, bans)) - rules.cost, 11), 0.0
            )
        return rules.gains[bans]

    def _better(self, node: Node, clash: Clash, choice: Choice, best: Split | None) -> Split:
        (agent, rival), (bans, rival_bans) = clash.agents, choice
        low = self._gain(node, agent, bans)
        if best and _merit(low, _LARGE_GAIN, clash.probability) <= best.merit:
            return best
        high = self._gain(node, rival, rival_bans)
        merit = _merit(low, high, clash.probability)
        if best and merit <= best.merit:
            return best
        if high < low:
            low, high, agent, rival, bans, rival_bans = high, low, rival, agent, rival_bans, bans
        # Disjoint splitting: either the rival is never on the place, or it may be and so nobody else is.
        first = Branch(agent, bans, rival if bans is rival_bans or _closes(bans) else None)
        return Split((first, Branch(rival, rival_bans, agent if _closes(rival_bans) else None)), low, merit)

    def _choices(self, node: Node, clash: Clash) -> Iterator[Choice]:
        keys, probability = clash.conflicts
        if choice := self._corridors.choice(node, clash):
            yield choice
        yield from self._targets(node, clash)
        for key in keys[(-probability).argsort(kind="stable")[:_PROBES]].tolist():
            bans = _keep_off(key, self._low.reach)
            yield bans, bans

    def _targets(self, node: Node, clash: Clash) -> Iterator[Choice]:
        """Either nobody else is ever on an agent's goal from time t on, or somebody may be at such a time.

        Then the owner is surely away at that time, so on every run its last arrival is after t.
        """
        keys, reach = clash.conflicts.keys.tolist(), self._low.reach
        for owner in clash.agents:
            goal, since = self._low.router.goals[owner], max(node.rules[owner].settle, reach)
            times = [
                key >> TIME_SHIFT for key in keys if key & PLACE_MASK == goal and key >> TIME_SHIFT >= since
            ]
            for time in dict.fromkeys(times[:1] + times[-1:]):
                late, away = (
                    frozenset([Ban(SETTLING, 0, time)]),
                    frozenset([Ban(goal, time - reach, FOREVER)]),
                )
                yield (late, away) if owner == clash.agents[0] else (away, late)


def _closes(bans: Bans) -> bool:
    return any(ban.last == FOREVER for ban in bans)
