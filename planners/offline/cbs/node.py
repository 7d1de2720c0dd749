"""The nodes of the constraint tree."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from planners.lowlevel.bans import NO_ROW, Bans
from planners.lowlevel.conflicts import Conflicts, find_conflicts
from planners.lowlevel.joint import first_meeting
from planners.lowlevel.presence import Route
from planners.offline.cbs.levels import Answer, LowLevel
from planners.policy import PLACE_MASK, TIME_SHIFT

_MOST_KEPT_PAIRS = 400_000


class Branch(NamedTuple):
    """Bans for `agent`, and if `all_but` is given for everyone else but that one too."""

    agent: int
    bans: Bans
    gain: float = 0.0  # the agent's cost rises by this much at least
    all_but: int | None = None


@dataclass(slots=True, eq=False)
class Encounter:
    """The conflicts of two routes. It is the same in all nodes that have both."""

    agents: tuple[int, int]
    keys: list[int]  # ascending
    probabilities: list[float]
    choices: Any = None  # what the branching has worked out about it

    def other_than(self, agent: int) -> int:
        first, second = self.agents
        return second if agent == first else first

    def breaks(self, bans: Bans) -> bool:
        """Whether some conflict is on a place, and at a time, that is banned."""
        return any(
            key & PLACE_MASK == place and first <= key >> TIME_SHIFT <= last
            for place, first, last in bans
            for key in self.keys
        )


@dataclass(slots=True)
class Clash:
    """An encounter under a node's constraints. Its descendants share it until either agent changes."""

    encounter: Encounter
    split: Any = None  # the best one, once the branching has looked


@dataclass(slots=True)
class Node:
    """Most nodes are never expanded. So until its turn comes, a node is its parent and a `pending` branch."""

    constraints: int
    answers: list[Answer]
    clashes: list[Clash]
    cost: float  # a lower bound while a branch is pending
    size: tuple[int, int]  # its clashes and its conflicts: how far it looks from being conflict-free
    pending: Branch | None = None

    def child(self, branch: Branch) -> "Node":
        return Node(self.constraints, self.answers, self.clashes, self.cost + branch.gain, self.size, branch)

    def routes(self) -> list[Route]:
        return [answer.route for answer in self.answers]


class NodeMaker:
    """Conflicts less probable than `prune` are ignored."""

    def __init__(self, low: LowLevel, prune: float) -> None:
        self._low = low
        self._prune = prune
        self._encounters: dict[tuple[Route, Route], Encounter | None] = {}

    def root(self) -> Node | None:
        """Short trips go first, as they have the fewest ways to keep clear of the others."""
        router = self._low.router
        agents = sorted(range(len(router.starts)), key=router.alone)
        return self._replanned(NO_ROW, [None] * len(agents), [], agents)

    def completed(self, node: Node) -> Node | None:
        """With its branch applied, or None if that leaves some agent without a policy."""
        assert node.pending is not None
        agent, bans, _, all_but = node.pending
        stale = [agent]
        if all_but is None:
            constraints = self._low.constraints.extended(
                node.constraints, agent, bans, binds_the_others=False
            )
        else:
            constraints = self._low.constraints.extended(
                node.constraints, all_but, bans, binds_the_others=True
            )
            stale += self._in_breach(node.clashes, bans, all_but, agent)
        return self._replanned(constraints, list(node.answers), node.clashes, stale)

    @staticmethod
    def _in_breach(clashes: list[Clash], bans: Bans, spared: int, known: int) -> list[int]:
        """Who else meets the spared agent where it is banned. Others keep routes that cost no more."""
        found = []
        for clash in clashes:
            agents = clash.encounter.agents
            if spared in agents and known not in agents and clash.encounter.breaks(bans):
                found.append(clash.encounter.other_than(spared))
        return found

    def _replanned(
        self, constraints: int, answers: list[Any], clashes: list[Clash], stale: Iterable[int]
    ) -> Node | None:
        for agent in stale:
            self._low.router.budget.check()
            answers[agent] = None
            answers[agent] = self._low.answer(agent, constraints, answers)
            if answers[agent] is None:
                return None
            clashes = [clash for clash in clashes if agent not in clash.encounter.agents]
            clashes += self._clashes_of(agent, answers)
        size = len(clashes), sum([len(clash.encounter.keys) for clash in clashes])
        return Node(constraints, answers, clashes, math.fsum([answer.value for answer in answers]), size)

    def _clashes_of(self, agent: int, answers: Sequence[Answer | None]) -> list[Clash]:
        own = answers[agent]
        known = self._encounters
        clashes = []
        assert own is not None
        if not self._low.repeats_routes or len(known) > _MOST_KEPT_PAIRS:
            known.clear()
        for other, answer in enumerate(answers):
            if answer is None or other == agent:
                continue
            routes = (own.route, answer.route) if agent < other else (answer.route, own.route)
            if routes not in known:
                known[routes] = self._encounter((min(agent, other), max(agent, other)), routes)
            if encounter := known[routes]:
                clashes.append(Clash(encounter))
        return clashes

    def _encounter(self, agents: tuple[int, int], routes: tuple[Route, Route]) -> Encounter | None:
        conflicts = find_conflicts(routes[0].presence, routes[1].presence)
        if conflicts is not None and (self._prune or routes[0].endless or routes[1].endless):
            conflicts = self._real(conflicts, agents, routes)
        return conflicts and Encounter(agents, conflicts.keys.tolist(), conflicts.probability.tolist())

    def _real(
        self, conflicts: Conflicts, agents: tuple[int, int], routes: tuple[Route, Route]
    ) -> Conflicts | None:
        """Without those that are pruned, and those of endless tails that cannot in fact happen."""
        keep = conflicts.probability >= self._prune
        if keep.any():
            return Conflicts(conflicts.keys[keep], conflicts.probability[keep])
        if self._prune:
            return None
        router = self._low.router
        starts = [router.starts[at] for at in agents]
        policies = [route.policy for route in routes]
        key = first_meeting(router.graph, starts, policies, router.budget)
        return None if key is None else Conflicts(np.array([key]), np.zeros(1))
