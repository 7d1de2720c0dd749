"""Which conflict to split on, and how."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from planners.lowlevel.bans import as_probes
from planners.offline.cbs.barriers import Barriers
from planners.offline.cbs.choices import (
    FIRST_OWNS_THE_GOAL,
    ONE_PLACE,
    SECOND_OWNS_THE_GOAL,
    Choice,
    keep_off,
    likeliest_places,
    targets,
)
from planners.offline.cbs.corridors import Corridors
from planners.offline.cbs.levels import LowLevel
from planners.offline.cbs.node import Branch, Clash, Encounter, Node

_SURE_CONFLICT = 0.2  # the gain that a certain conflict counts as
_LARGE_GAIN = 2.0  # the most that a gain counts as
_LEAST_HEAD_START = 1e-12  # for a conflict whose probability has underflowed
_NOISE = 1e-11
_TROUBLE_POWER = 0.3  # how much it counts what a pair's earlier splits have cost
_BARRIER_PRICE = 8  # futile splits for a try
_QUICK_NODES_FACTOR = 16  # Where nodes are quick, all tries but the first cost so many times that.


class EarliestConflict:
    """The paper's rule: one agent or the other keeps off the place of the first conflict."""

    def split(self, node: Node) -> tuple[Branch, Branch]:
        encounter = min((clash.encounter for clash in node.clashes), key=lambda encounter: encounter.keys[0])
        bans = keep_off(encounter.keys[0], 0)
        return Branch(encounter.agents[0], bans), Branch(encounter.agents[1], bans)


class _Menu(NamedTuple):
    """An encounter's choices, with two probes for each."""

    choices: list[Choice]
    probes: IntArray
    head_start: float  # that each gain gets

    @classmethod
    def of(cls, encounter: Encounter, choices: list[Choice]) -> "_Menu":
        """A likely conflict counts as a small gain.

        Otherwise the search can chase slivers between improbable late runs for ever, while a real conflict
        whose first splits are free waits.
        """
        first, second = encounter.agents
        probes = as_probes(
            probe for choice in choices for probe in ((first, choice.first), (second, choice.second))
        )
        return cls(
            choices, probes, _SURE_CONFLICT * math.sqrt(max(encounter.probabilities)) + _LEAST_HEAD_START
        )


class _Split(NamedTuple):
    merit: float
    choice: Choice
    first_gain: float
    second_gain: float

    def branches(self, first: int, second: int) -> tuple[Branch, Branch]:
        """Where one agent may have a place, nobody else has it. The agent that needs it more gets it."""
        kind, first_bans, second_bans = self.choice
        second_needs_it = self.first_gain <= self.second_gain
        spares_second = kind == SECOND_OWNS_THE_GOAL or (kind == ONE_PLACE and second_needs_it)
        spares_first = kind == FIRST_OWNS_THE_GOAL or (kind == ONE_PLACE and not second_needs_it)
        one = Branch(first, first_bans, self.first_gain, second if spares_second else None)
        other = Branch(second, second_bans, self.second_gain, first if spares_first else None)
        return (one, other) if second_needs_it else (other, one)


def _best_split(node: Node, encounter: Encounter, menu: _Menu, values: Iterator[float]) -> _Split:
    """By integer programming's product rule: both children should cost more, but one large rise counts."""
    first, second = node.answers[encounter.agents[0]], node.answers[encounter.agents[1]]
    best = None
    head_start = menu.head_start
    for choice in menu.choices:
        first_gain, second_gain = next(values) - first.value, next(values) - second.value
        if choice.kind == FIRST_OWNS_THE_GOAL and choice.first[0].last < first.settle:
            continue  # The owner is held to that already.
        if choice.kind == SECOND_OWNS_THE_GOAL and choice.second[0].last < second.settle:
            continue
        first_gain = first_gain if first_gain > _NOISE else 0.0
        second_gain = second_gain if second_gain > _NOISE else 0.0
        merit = (min(first_gain, _LARGE_GAIN) + head_start) * (min(second_gain, _LARGE_GAIN) + head_start)
        if best is None or merit > best.merit + _NOISE * best.merit:
            best = _Split(merit, choice, first_gain, second_gain)
    assert best is not None
    return best


class Probing:
    """Prices a few splits for each clashing pair and takes the best, favouring costly pairs."""

    def __init__(self, low: LowLevel) -> None:
        self._low = low
        self._barriers = Barriers(low)
        self._corridors = Corridors(low.router)
        self._trouble: dict[tuple[int, int], float] = {}
        self._barrier_price = _BARRIER_PRICE * (_QUICK_NODES_FACTOR if low.repeats_routes else 1)
        self._credit = defaultdict[tuple[int, int], int](partial(int, self._barrier_price - _BARRIER_PRICE))

    def split(self, node: Node) -> tuple[Branch, Branch]:
        self._price(node, [clash for clash in node.clashes if clash.split is None])
        clash = max(node.clashes, key=self._priority)
        agents = clash.encounter.agents
        split = clash.split
        self._trouble[agents] = self._trouble.get(agents, 1.0) + min(split.first_gain, split.second_gain, 1.0)
        return split.branches(*agents)

    def _priority(self, clash: Clash) -> float:
        return clash.split.merit * self._trouble.get(clash.encounter.agents, 1.0) ** _TROUBLE_POWER

    def _menu(self, node: Node, encounter: Encounter) -> _Menu:
        if encounter.choices is None:
            low = self._low
            choices = self._corridors.choices(node, encounter) + targets(
                encounter, low.router.goals, low.reach
            )
            encounter.choices = _Menu.of(encounter, choices + likeliest_places(encounter, low.reach))
        return encounter.choices

    def _price(self, node: Node, clashes: Sequence[Clash]) -> None:
        if not clashes:
            return
        menus = [self._menu(node, clash.encounter) for clash in clashes]
        values = iter(self._low.values(node.constraints, np.concatenate([menu.probes for menu in menus])))
        for clash, menu in zip(clashes, menus):
            clash.split = _best_split(node, clash.encounter, menu, values)
            if clash.split.first_gain == 0 or clash.split.second_gain == 0:
                self._try_barriers(node, clash)

    def _try_barriers(self, node: Node, clash: Clash) -> None:
        """They are slow to find. A pair earns a try with futile splits, and more tries by success."""
        encounter = clash.encounter
        self._credit[encounter.agents] += 1
        if self._credit[encounter.agents] < self._barrier_price:
            return
        if choices := self._barriers.choices(node, encounter):
            menu = _Menu.of(encounter, choices)
            split = _best_split(node, encounter, menu, iter(self._low.values(node.constraints, menu.probes)))
            clash.split = split if split.merit > clash.split.merit else clash.split
        has_paid = clash.split.first_gain > 0 and clash.split.second_gain > 0
        self._credit[encounter.agents] += self._barrier_price if has_paid else -self._barrier_price
