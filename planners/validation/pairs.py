"""Tighter bounds on the probability of a collision, from the joint Markov chain of each pair of agents."""

from collections import defaultdict
from functools import cached_property
from itertools import count, product

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Records
from ndmapf_env.model.graph import WAIT
from planners.validation.tables import PolicyTables
from planners.validation.tails import Position, Transition, steps_from

_MOST_WORK = 2_000_000  # joint transitions, over all pairs: a few seconds
_NEGLIGIBLE = 1e-30


class _Chain:
    """The transitions of one agent under its policy."""

    def __init__(self, instance: Instance, tables: PolicyTables, agent: int) -> None:
        self._graph = instance.graph
        self._exit_place = int(tables.exits[agent])
        self._usual = tables.usual[agent]
        own = slice(tables.first[agent], tables.first[agent + 1])
        states = zip(tables.time[own].tolist(), tables.vertex[own].tolist())
        self._exceptions = dict(zip(states, tables.action[own].tolist()))
        self._horizon = int(tables.time[own].max(initial=-1)) + 1
        start = int(instance.start_states[agent])
        self.start: Position = (start, start, 0)

    def steps(self, state: Position, time: int) -> list[Transition]:
        vertex = state[0]
        action = self._exceptions.get((time, vertex), int(self._usual[vertex]))
        return steps_from(
            self._graph,
            self._exit_place,
            state,
            self._graph.outcomes_of(vertex, action) or self._graph.outcomes_of(vertex, WAIT),
        )

    def has_stopped(self, state: Position, time: int) -> bool:
        return time >= self._horizon and state[2] == 0 and self._usual[state[0]] == WAIT


def _pair_bounds(one: _Chain, other: _Chain, most_work: int) -> tuple[float, float, int]:
    """Return bounds on the probability that two agents ever collide, and the work that was done."""
    masses = {(one.start, other.start): 1.0}
    collided = 0.0
    dropped = 0.0
    work = 0
    for time in count():
        if not masses or work >= most_work:
            break
        my_steps = {state: one.steps(state, time) for state in {mine for mine, _ in masses}}
        their_steps = {state: other.steps(state, time) for state in {theirs for _, theirs in masses}}
        following = defaultdict[tuple[Position, Position], float](float)
        for (mine, theirs), mass in masses.items():
            if mass < _NEGLIGIBLE or work >= most_work:
                dropped += mass
            elif not (one.has_stopped(mine, time) and other.has_stopped(theirs, time)):
                for my_step, their_step in product(my_steps[mine], their_steps[theirs]):
                    work += 1
                    share = mass * my_step.probability * their_step.probability
                    if my_step.places & their_step.places:
                        collided += share
                    else:
                        following[my_step.state, their_step.state] += share
        masses = following
    return collided, collided + dropped + sum(masses.values()), work


class PairAnalysis:
    """Bounds the probability of any collision from both sides. The work is done on first use.

    `conflicts` are those that the validator listed, and `unlisted` bounds the probability of all others.
    """

    def __init__(self, instance: Instance, tables: PolicyTables, conflicts: Records, unlisted: float) -> None:
        self._instance = instance
        self._tables = tables
        self._conflicts = conflicts.copy()
        self._unlisted = unlisted

    @cached_property
    def bounds(self) -> tuple[float, float]:
        by_pair = defaultdict(list)
        for one, other, _, _, probability in self._conflicts.tolist():
            by_pair[one, other].append(probability)
        lows = {}
        highs = []
        work_left = _MOST_WORK
        for pair, probabilities in sorted(by_pair.items(), key=lambda item: -sum(item[1])):
            low, high = 0.0, 1.0
            if work_left > 0:
                chains = [_Chain(self._instance, self._tables, agent) for agent in pair]
                low, high, work = _pair_bounds(chains[0], chains[1], work_left)
                work_left -= work
            lows[pair] = max(low, *probabilities)
            highs.append(min(high, sum(probabilities)))
        return _at_least_one(lows), min(float(np.sum(highs)) + self._unlisted, 1.0)


def _at_least_one(lows: dict[tuple[int, int], float]) -> float:
    """Return a lower bound for the union. Pairs that share no agent collide independently."""
    used = set[int]()
    union = 0.0
    for pair in sorted(lows, key=lambda pair: -lows[pair]):
        if used.isdisjoint(pair):
            used.update(pair)
            union += lows[pair] * (1 - union)
    return union
