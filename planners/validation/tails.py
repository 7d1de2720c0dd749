"""What an agent does from the horizon on, where its actions no longer depend on the time."""

import math
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from ndmapf_env import InputError
from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.model.chains import ABSORBED, Transitions, expected_totals
from ndmapf_env.model.graph import WAIT, Graph

MOST_PAIRS = 2_000_000

Position = tuple[int, int, int]
"""(last vertex, target, steps left). An agent that stands on v is (v, v, 0)."""

Place = frozenset[int]
"""The place of a vertex, or an edge's two ends."""


class Transition(NamedTuple):
    """One timestep of an agent: the state that it leads to, and the places that are held on the way."""

    probability: float
    state: Position
    places: set[Place]


def steps_from(
    graph: Graph, exit_place: int, state: Position, outcomes: list[tuple[float, int, int]]
) -> list[Transition]:
    """Return the possible steps. `outcomes` are those of the agent's action, and are unused in transit."""
    vertex, target, left = state
    if graph.place_of[vertex] == exit_place:
        return [Transition(1.0, state, set())]
    steps = []
    for probability, end, duration in [(1.0, target, left)] if left else outcomes:
        ends = graph.place_of.item(vertex), graph.place_of.item(end)
        edge = frozenset(ends)
        if duration == 1:
            steps.append(Transition(probability, (end, end, 0), {edge, frozenset(ends[1:])}))
        else:
            steps.append(Transition(probability, (vertex, end, duration - 1), {edge}))
    return steps


class Tail:
    """An agent's behaviour after the horizon. It begins with the agent's `runs` at `time`."""

    def __init__(
        self, graph: Graph, usual: IntArray, goal: int, runs: Records, time: int, exit_place: int
    ) -> None:
        self._exit_place = exit_place
        self._graph = graph
        self._goal = goal
        self._runs = runs.copy()
        flights = zip(runs["origin"].tolist(), runs["target"].tolist(), (runs["lands"] - time).tolist())
        self.states = {(origin if left else target, target, left) for origin, target, left in flights}
        self._outcomes: dict[int, list[tuple[float, int, int]]] = {}  # for each vertex that it can reach
        unseen = [target for _, target, _ in self.states]
        while unseen:
            if (vertex := unseen.pop()) not in self._outcomes:
                outcomes = graph.outcomes_of(vertex, int(usual[vertex])) or graph.outcomes_of(vertex, WAIT)
                self._outcomes[vertex] = outcomes
                unseen += [target for _, target, _ in outcomes]
        self._ends = {vertex for vertex in self._outcomes if graph.place_of[vertex] == goal}
        for _ in range(len(self._ends)):  # Only those count from which it never leaves the goal.
            self._ends -= {
                at for at in self._ends if any(to not in self._ends for _, to, _ in self._outcomes[at])
            }

    def places(self) -> set[Place]:
        """Return all places that the agent can ever hold."""
        moves = [(vertex, target) for vertex, outcomes in self._outcomes.items() for _, target, _ in outcomes]
        moves += [state[:2] for state in self.states]
        return {
            frozenset(ends)
            for move in self._graph.place_of[np.array(moves)].tolist()
            for ends in (move, move[1:])
        }

    def _settles(self) -> bool:
        """Return whether it stays on its goal, and can get there from wherever it may be."""
        sources = defaultdict(list)
        for vertex, outcomes in self._outcomes.items():
            for _, target, _ in outcomes:
                sources[target].append(vertex)
        homeward = set()
        unseen = list(self._ends)
        while unseen:
            homeward.add(vertex := unseen.pop())
            unseen += sources.pop(vertex, ())
        return len(homeward) == len(self._outcomes)

    def cost(self) -> float:
        """Return the expected time of the agent's last arrival, counted from time 0."""
        if not self._settles():
            return math.inf
        away = [vertex for vertex in self._outcomes if vertex not in self._ends]
        number = {vertex: at for at, vertex in enumerate(away)} | dict.fromkeys(self._ends, ABSORBED)
        to_go = np.zeros(len(away) + 1)  # The last entry answers for the goal.
        if away:
            rows = [(number[at], number[to], share) for at in away for share, to, _ in self._outcomes[at]]
            means = [sum(share * duration for share, _, duration in self._outcomes[at]) for at in away]
            to_go[:-1] = expected_totals(Transitions(*map(np.array, zip(*rows))), np.array(means))
        runs = self._runs
        is_at_goal = (runs["place"] == self._goal) & np.isin(runs["target"], list(self._ends))
        arrives = runs["lands"] + to_go[[number[target] for target in runs["target"].tolist()]]
        return float(np.where(is_at_goal, runs["arrived"], runs["mass"] * arrives).sum())

    def steps(self, state: Position) -> list[Transition]:
        return steps_from(self._graph, self._exit_place, state, self._outcomes.get(state[0], []))


def can_meet(one: Tail, other: Tail) -> bool:
    """Return whether some two runs collide, by reachability over pairs of states."""
    stack = []
    seen = set()
    for first in product(one.states, other.states):
        stack.append(first)
        while stack:
            if (pair := stack.pop()) in seen:
                continue
            seen.add(pair)
            if len(seen) > MOST_PAIRS:
                raise InputError(
                    f"Whether two of these policies can meet takes more than the limit of {MOST_PAIRS:,} "
                    "pairs of states to decide."
                )
            for mine, theirs in product(one.steps(pair[0]), other.steps(pair[1])):
                if mine.places & theirs.places:
                    return True
                stack.append((mine.state, theirs.state))
    return False
