"""The nodes of the constraint tree."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from planners.cbs.constraints import Bans, LowLevel, Rules
from planners.lowlevel.conflicts import Conflicts, find_conflicts
from planners.lowlevel.joint import first_meeting
from planners.lowlevel.presence import Route


class Branch(NamedTuple):
    """Bans for `agent`, and if `all_but` is given for everyone else but that one too."""

    agent: int
    bans: Bans
    all_but: int | None = None


class Split(NamedTuple):
    """Every safe solution obeys one branch or the other."""

    branches: tuple[Branch, Branch]
    gain: float  # the smaller of their rises in cost, as probed
    merit: float


@dataclass(slots=True)
class Clash:
    """Two agents' conflicts. Nodes share it, with what is learnt about it, until either agent changes."""

    agents: tuple[int, int]
    conflicts: Conflicts
    probability: float  # of the likeliest
    split: Split | None = None


@dataclass(slots=True)
class Node:
    """All that a child has not changed is shared with its parent."""

    rules: dict[int, Rules]
    routes: dict[int, Route]
    clashes: list[Clash]
    cost: float
    stale: tuple[int, ...] = ()  # agents whose routes are still the parent's

    @property
    def size(self) -> tuple[int, int]:
        """How far it looks from being conflict-free."""
        return len(self.clashes), sum(len(clash.conflicts.keys) for clash in self.clashes)


class NodeMaker:
    """Conflicts less probable than `prune` are ignored."""

    def __init__(self, low: LowLevel, prune: float) -> None:
        self.low, self._prune = low, prune

    def clashes(self, routes: Mapping[int, Route], pairs: Iterable[tuple[int, int]]) -> list[Clash]:
        found = []
        for one, other in pairs:
            self.low.router.budget.check()
            conflicts = find_conflicts(routes[one].presence, routes[other].presence)
            if conflicts is not None and (self._prune or routes[one].endless or routes[other].endless):
                conflicts = self._real(conflicts, routes, (one, other))
            if conflicts is not None:
                found.append(Clash((one, other), conflicts, max(conflicts.probability.tolist())))
        return found

    def _real(
        self, conflicts: Conflicts, routes: Mapping[int, Route], agents: tuple[int, int]
    ) -> Conflicts | None:
        keep = conflicts.probability >= self._prune
        if keep.any():
            return Conflicts(conflicts.keys[keep], conflicts.probability[keep])
        if self._prune:
            return None
        router = self.low.router
        starts, policies = [router.starts[at] for at in agents], [routes[at].policy for at in agents]
        key = first_meeting(router.graph, starts, policies, router.budget)
        return None if key is None else Conflicts(np.array([key]), np.zeros(1))

    def root(self) -> Node:
        rules, routes = dict(enumerate(self.low.free)), dict[int, Route]()
        for agent in sorted(rules, key=self.low.router.alone):
            routes[agent] = self.low.route(rules[agent], routes)
        cost = sum(self.low.cost(one) for one in rules.values())
        return Node(rules, routes, self.clashes(routes, combinations(sorted(routes), 2)), cost)

    def child(self, parent: Node, branch: Branch) -> Node:
        """A node that knows its cost. Most are never expanded, so their routes wait for `complete`."""
        rules, stale = parent.rules.copy(), []
        for agent in (
            [branch.agent] if branch.all_but is None else [at for at in rules if at != branch.all_but]
        ):
            rules[agent] = self.low.child(rules[agent], branch.bans)
            if agent == branch.agent or not self.low.obeys(parent.routes[agent], branch.bans):
                stale.append(agent)
            elif rules[agent].cost < 0:
                rules[agent].cost, rules[agent].gains = (
                    parent.rules[agent].cost,
                    parent.rules[agent].gains.copy(),
                )
        cost = sum([self.low.cost(one) for one in rules.values()])
        return Node(rules, parent.routes, parent.clashes, cost, tuple(stale))

    def complete(self, node: Node) -> Node:
        for agent in node.stale:
            node.routes = routes = {**node.routes, agent: self.low.route(node.rules[agent], node.routes)}
            pairs = [(min(agent, other), max(agent, other)) for other in routes if other != agent]
            node.clashes = [clash for clash in node.clashes if agent not in clash.agents] + self.clashes(
                routes, pairs
            )
        node.stale = ()
        return node
