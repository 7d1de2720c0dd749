"""The validator as plain Markov chains in Python. The compiled one is held to it."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy.sparse import dok_matrix, identity
from scipy.sparse.linalg import spsolve

from ndmapf_env import InputError, Instance
from ndmapf_env.checks import check_int
from ndmapf_env.model.graph import Vertex
from planners.validation import Conflict, Validation

_NEGLIGIBLE = 1e-15

State = tuple[int, int, int]
"""(last vertex, target, steps left). An agent that stands on v is (v, v, 0)."""

Place = tuple[int, ...]
"""(vertex,), or an edge's two ends in order."""


class _Chain:
    """One agent's policy as a Markov chain with steps of one timestep."""

    def __init__(
        self, instance: Instance, agent: int, action: Callable[[int, Vertex, int], int], horizon: int
    ) -> None:
        self._graph, self._agent, self._action, self._horizon = instance.graph, agent, action, horizon
        start, self._goal = int(instance.start_states[agent]), int(instance.goal_indices[agent])
        self.mass: dict[State, float] = {(start, start, 0): 1.0}  # A key is possible even at probability 0.
        self._arrived: dict[State, float] = {}  # For states on the goal: probability × time of arrival.
        self._place, self._turns = instance.graph.place_of.tolist(), instance.headings is not None
        self._vanishes = instance.vanishes
        self._steps = cache(self._find_steps)

    def _find_steps(self, state: State, action: int) -> list[tuple[float, State, frozenset[Place]]]:
        vertex, target, left = state
        outcomes = (
            [(1.0, target, left)] if left else self._graph.outcomes_of(vertex, action) or [(1.0, vertex, 1)]
        )
        steps = []
        for share, end, duration in outcomes:
            held: list[Place] = [tuple(sorted({self._place[vertex], self._place[end]}))]
            after = (end, end, 0) if duration == 1 else (vertex, end, duration - 1)
            steps.append((share, after, frozenset(held + [(self._place[end],)] * (duration == 1))))
        return steps

    def steps(self, state: State, time: int) -> list[tuple[float, State, frozenset[Place]]]:
        if self._vanishes and self.home(state):
            return [(1.0, state, frozenset())]
        heading = [("up", "down", "left", "right")[4 * state[0] // len(self._place)]] * self._turns
        where = self._agent, self._graph.names[state[0]], min(time, self._horizon), *heading
        action = 0 if state[2] else self._action(*where)
        if action not in range(self._graph.num_actions):
            raise InputError(
                f"Agent {self._agent} has no action {action!r} at {self._graph.names[state[0]]!r}."
            )
        return self._steps(state, int(action))

    def home(self, state: State) -> bool:
        return self._place[state[0]] == self._place[state[1]] == self._goal

    def advance(self, time: int) -> dict[Place, float]:
        """Take the step that begins at `time`, and return what is held in it."""
        mass: dict[State, float] = defaultdict(float)
        arrived: dict[State, float] = defaultdict(float)
        held: dict[Place, float] = defaultdict(float)
        for state, weight in self.mass.items():
            for share, after, places in self.steps(state, time):
                mass[after] += weight * share
                if self.home(after):
                    arrived[after] += share * (
                        self._arrived.get(state, 0.0) if self.home(state) else weight * (time + 1)
                    )
                for place in places:
                    held[place] += weight * share
        self.mass, self._arrived = mass, arrived
        return held

    def _reachable(self, states: Any) -> set[State]:
        found, stack = set(states), list(states)
        while stack:
            new = {after for _, after, _ in self.steps(stack.pop(), self._horizon)} - found
            found |= new
            stack += new
        return found

    def cost(self) -> float:
        """The expected time of the last arrival. Call it at the horizon, where the chain is homogeneous."""
        states = self._reachable(self.mass)
        if not all(map(self.home, self._reachable(list(filter(self.home, states))))):
            return math.inf
        away = {state: at for at, state in enumerate(state for state in states if not self.home(state))}
        chain, sources = dok_matrix((len(away), len(away))), defaultdict(set)
        for state, at in away.items():
            for share, after, _ in self.steps(state, self._horizon):
                sources[after].add(state)
                if after in away:
                    chain[at, away[after]] += share
        stack = list(states - away.keys())
        while stack:
            states.discard(state := stack.pop())
            stack += sources.pop(state, ())
        if states:  # These cannot reach their goals.
            return math.inf
        more: Any = (
            np.atleast_1d(spsolve((identity(len(away)) - chain).tocsr(), np.ones(len(away)))) if away else []
        )
        late = sum(
            weight * (self._horizon + more[away[state]])
            for state, weight in self.mass.items()
            if state in away
        )
        return float(sum(self._arrived.values()) + late)

    def under_way(self) -> list[float]:
        return [weight for state, weight in self.mass.items() if not self.home(state)]


def _conflicts(instance: Instance, chains: list[_Chain], time: int) -> Iterator[Conflict]:
    holders = defaultdict(list)
    for agent, chain in enumerate(chains):
        for place, weight in chain.advance(time).items():
            holders[place].append((agent, weight))
    for place, sharing in holders.items():
        for (one, mine), (other, theirs) in combinations(sharing, 2):
            yield Conflict(
                (one, other), time + 1, tuple(instance.graph.names[at] for at in place), mine * theirs
            )


def _can_meet(one: _Chain, other: _Chain, time: int) -> bool:
    seen = set(product(one.mass, other.mass))
    stack = list(seen)
    while stack:
        mine, theirs = stack.pop()
        for (_, my_next, my_places), (_, their_next, their_places) in product(
            one.steps(mine, time), other.steps(theirs, time)
        ):
            if my_places & their_places:
                return True
            if (my_next, their_next) not in seen:
                seen.add((my_next, their_next))
                stack.append((my_next, their_next))
    return False


def validate(instance: Instance, policies: Any, horizon: int | None = None) -> Validation:
    """The exact expected cost and conflicts of `policies`.

    They are a solution, or a function (agent, vertex, time) -> action together with a `horizon`: the time
    from which its answers no longer change.
    """
    action = getattr(policies, "action", policies)
    horizon = getattr(policies, "horizon", None) if horizon is None else horizon
    if not callable(action) or horizon is None:
        raise InputError(
            "validate takes a policy solution, or a function (agent, vertex, time) and a horizon."
        )
    time = check_int(horizon, "horizon", 0)
    chains = [_Chain(instance, agent, action, time) for agent in range(instance.num_agents)]
    conflicts = [conflict for now in range(time) for conflict in _conflicts(instance, chains, now)]
    costs = [chain.cost() for chain in chains]
    settles = math.isfinite(sum(costs))
    while settles and any(sum(chain.under_way()) > _NEGLIGIBLE for chain in chains):
        conflicts += _conflicts(instance, chains, time)
        time += 1
    pairs = (
        pair for pair in combinations(chains, 2) if not settles or any(chain.under_way() for chain in pair)
    )
    safe = not conflicts and not any(_can_meet(*pair, time) for pair in pairs)
    bound = sum(conflict.probability for conflict in conflicts) + sum(
        sum(chain.under_way()) for chain in chains
    )
    bound = 0.0 if safe else min(max(bound, 1e-300), 1.0) if settles else 1.0
    return Validation(sum(costs), costs, conflicts, safe, bound)
