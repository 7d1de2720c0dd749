"""The nodes of the constraint tree."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from planners.lowlevel.conflicts import Conflicts, find_conflicts
from planners.lowlevel.constraints import NO_ROW, Constraints
from planners.lowlevel.presence import Route
from planners.lowlevel.reachability import first_conflict
from planners.offline.cbs.low_level import AgentSolution, ConstrainedSolver
from planners.policy import PLACE_MASK, TIME_SHIFT

_MOST_KEPT_PAIRS = 400_000


class Branch(NamedTuple):
    """Constraints for `agent`, and if `all_but` is given for everyone else but that one too."""

    agent: int
    constraints: Constraints
    gain: float = 0.0  # the agent's cost rises by this much at least
    all_but: int | None = None


@dataclass(slots=True, eq=False)
class PairConflicts:
    """The conflicts of two routes. It is the same in all nodes that have both."""

    agents: tuple[int, int]
    keys: list[int]  # ascending
    probabilities: list[float]
    splits: Any = None  # what strong branching has computed for it

    def other_than(self, agent: int) -> int:
        first, second = self.agents
        return second if agent == first else first

    def breaks(self, constraints: Constraints) -> bool:
        """Return whether some conflict is on a place, and at a time, that is forbidden."""
        return any(
            key & PLACE_MASK == place and first <= key >> TIME_SHIFT <= last
            for place, first, last in constraints
            for key in self.keys
        )


@dataclass(slots=True)
class NodeConflict:
    """A pair's conflicts under one node's constraints. Descendants share it until either agent changes."""

    pair: PairConflicts
    split: Any = None  # the best one, once strong branching has run


@dataclass(slots=True)
class Node:
    """A node of the constraint tree.

    Most are never expanded, so until it is popped, a node is its parent and a `pending` branch.
    """

    constraint_set: int
    solutions: list[AgentSolution]
    node_conflicts: list[NodeConflict]
    cost: float  # a lower bound while a branch is pending
    size: tuple[int, int]  # its conflicting pairs and its conflicts, for tie-breaking
    pending: Branch | None = None

    def child(self, branch: Branch) -> "Node":
        return Node(
            self.constraint_set,
            self.solutions,
            self.node_conflicts,
            self.cost + branch.gain,
            self.size,
            branch,
        )

    def routes(self) -> list[Route]:
        return [agent_solution.route for agent_solution in self.solutions]


class NodeMaker:
    """Creates nodes and finds their conflicts. It ignores conflicts less probable than `prune`."""

    def __init__(self, constrained: ConstrainedSolver, prune: float) -> None:
        self._constrained = constrained
        self._prune = prune
        self._known_pairs: dict[tuple[Route, Route], PairConflicts | None] = {}

    def root(self) -> Node | None:
        """Return the root.

        Short trips are planned first, because they have the fewest ways to avoid the others.
        """
        low_level = self._constrained.low_level
        agents = sorted(range(len(low_level.starts)), key=low_level.alone)
        return self._replanned(NO_ROW, [None] * len(agents), [], agents)

    def completed(self, node: Node) -> Node | None:
        """Return the node with its branch applied, or None if that leaves some agent without a policy."""
        assert node.pending is not None
        agent, constraints, _, all_but = node.pending
        stale = [agent]
        if all_but is None:
            constraint_set = self._constrained.constraint_table.extended(
                node.constraint_set, agent, constraints, binds_the_others=False
            )
        else:
            constraint_set = self._constrained.constraint_table.extended(
                node.constraint_set, all_but, constraints, binds_the_others=True
            )
            stale += self._in_breach(node.node_conflicts, constraints, all_but, agent)
        return self._replanned(constraint_set, list(node.solutions), node.node_conflicts, stale)

    @staticmethod
    def _in_breach(
        node_conflicts: list[NodeConflict], constraints: Constraints, spared: int, known: int
    ) -> list[int]:
        """Return the other agents that conflict with the spared agent on a forbidden place.

        The rest keep routes that cost no more.
        """
        found = []
        for node_conflict in node_conflicts:
            agents = node_conflict.pair.agents
            if spared in agents and known not in agents and node_conflict.pair.breaks(constraints):
                found.append(node_conflict.pair.other_than(spared))
        return found

    def _replanned(
        self,
        constraint_set: int,
        solutions: list[Any],
        node_conflicts: list[NodeConflict],
        stale: Iterable[int],
    ) -> Node | None:
        for agent in stale:
            self._constrained.low_level.budget.check()
            solutions[agent] = None
            solutions[agent] = self._constrained.agent_solution(agent, constraint_set, solutions)
            if solutions[agent] is None:
                return None
            node_conflicts = [
                node_conflict for node_conflict in node_conflicts if agent not in node_conflict.pair.agents
            ]
            node_conflicts += self._conflicts_of(agent, solutions)
        size = len(node_conflicts), sum([len(node_conflict.pair.keys) for node_conflict in node_conflicts])
        return Node(
            constraint_set,
            solutions,
            node_conflicts,
            math.fsum([agent_solution.value for agent_solution in solutions]),
            size,
        )

    def _conflicts_of(self, agent: int, solutions: Sequence[AgentSolution | None]) -> list[NodeConflict]:
        own = solutions[agent]
        known = self._known_pairs
        node_conflicts = []
        assert own is not None
        if not self._constrained.repeats_routes or len(known) > _MOST_KEPT_PAIRS:
            known.clear()
        for other, agent_solution in enumerate(solutions):
            if agent_solution is None or other == agent:
                continue
            routes = (own.route, agent_solution.route) if agent < other else (agent_solution.route, own.route)
            if routes not in known:
                known[routes] = self._pair_conflicts((min(agent, other), max(agent, other)), routes)
            if pair := known[routes]:
                node_conflicts.append(NodeConflict(pair))
        return node_conflicts

    def _pair_conflicts(self, agents: tuple[int, int], routes: tuple[Route, Route]) -> PairConflicts | None:
        conflicts = find_conflicts(routes[0].presence, routes[1].presence)
        if conflicts is not None and (self._prune or routes[0].endless or routes[1].endless):
            conflicts = self._real(conflicts, agents, routes)
        return conflicts and PairConflicts(agents, conflicts.keys.tolist(), conflicts.probability.tolist())

    def _real(
        self, conflicts: Conflicts, agents: tuple[int, int], routes: tuple[Route, Route]
    ) -> Conflicts | None:
        """Drop the conflicts that are pruned, and those of endless tails that cannot really happen."""
        keep = conflicts.probability >= self._prune
        if keep.any():
            return Conflicts(conflicts.keys[keep], conflicts.probability[keep])
        if self._prune:
            return None
        low_level = self._constrained.low_level
        starts = [low_level.starts[at] for at in agents]
        policies = [route.policy for route in routes]
        exits = [low_level.exits[at] for at in agents]
        key = first_conflict(low_level.graph, starts, exits, policies, low_level.budget)
        return None if key is None else Conflicts(np.array([key]), np.zeros(1))
