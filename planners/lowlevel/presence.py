"""Potential presence (Algorithm 3): where a policy can be at each time, and how probably."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records
from ndmapf_env.jit import kernel
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from planners.budget import Budget, OutOfBudget
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy

NEGLIGIBLE = 1e-13
"""A policy that can loop for ever is followed until no more than this probability is still under way."""

_MOST_ENTRIES = 1 << 24
_ENTRY = np.dtype([("key", "i8"), ("mass", "f8"), ("standing", "f8")])
_FLIGHT = np.dtype(
    [("mass", "f8"), ("home_time", "f8"), ("outcome", "i4"), ("origin", "i4"), ("lands", "i8")]
)


class Presence(NamedTuple):
    """A key is listed if it is possible, even where its probability has underflowed to 0."""

    keys: IntArray  # (entry,), ascending, up to time `end`
    mass: FloatArray  # (entry,)
    tail: IntArray  # ascending: all places that it can hold after `end`. Without loops, the goal alone.
    goal: int
    end: int
    leak: float  # the probability of not having settled by `end`


@dataclass(eq=False, slots=True)
class Route:
    """A policy, cut down to the exceptions that can be reached, with its presence and expected cost."""

    policy: Policy
    presence: Presence
    cost: float

    @property
    def endless(self) -> bool:
        return len(self.presence.tail) > 1 or self.presence.leak > 0


class _Buffers(NamedTuple):
    entries: Records
    flights: Records  # the outcomes under way
    entry_of: IntArray  # (place,): its entry at the current time, if that entry points back
    tail: IntArray  # (place,)


class _Trip(NamedTuple):
    start: int
    goal: int
    until: int  # an endless policy is followed at least this long
    negligible: float


@kernel
def _enter(buffers: _Buffers, count: int, time: int, place: int, mass: float) -> int:
    key, at = time << TIME_SHIFT | place, buffers.entry_of[place]
    if at >= count or buffers.entries[at].key != key:
        at = buffers.entry_of[place] = count
        buffers.entries[at].key, buffers.entries[at].mass, buffers.entries[at].standing = key, 0.0, -1.0
        count += 1
    buffers.entries[at].mass += mass
    return count


@kernel
def _land(
    outcomes: Outcomes, buffers: _Buffers, goal: int, time: int, count: int, flying: int
) -> tuple[int, int, float]:
    """Enter what the flights hold at `time`, and keep those that go on.

    Also returns the sum, over the mass that stands on the goal, of its time of arrival there.
    """
    kept, home_time = 0, 0.0
    for flight in buffers.flights[:flying]:
        target = outcomes.target[flight.outcome]
        count = _enter(buffers, count, time, outcomes.place[flight.outcome], flight.mass)
        if flight.lands > time:
            buffers.flights[kept] = flight
            kept += 1
            continue
        if target != flight.origin:
            count = _enter(buffers, count, time, target, flight.mass)
        entry = buffers.entries[buffers.entry_of[target]]
        entry.standing = max(entry.standing, 0.0) + flight.mass
        if target == goal:
            home_time += flight.home_time if flight.origin == goal else flight.mass * time
    return count, kept, home_time


@kernel
def _include(buffers: _Buffers, size: int, place: int) -> int:
    at = buffers.entry_of[place]
    if at < size and buffers.tail[at] == place:
        return size
    buffers.entry_of[place], buffers.tail[size] = size, place
    return size + 1


@kernel
def _close_tail(
    outcomes: Outcomes, stationary: IntArray, buffers: _Buffers, standing: Records, flying: int
) -> int:
    """List all places that the stationary policy can reach from here, and count them."""
    size = 0
    for entry in standing:
        if entry.standing >= 0:
            size = _include(buffers, size, entry.key & PLACE_MASK)
    for flight in buffers.flights[:flying]:
        for place in (flight.origin, outcomes.place[flight.outcome], outcomes.target[flight.outcome]):
            size = _include(buffers, size, place)
    done = 0
    while done < size:
        vertex = buffers.tail[done]
        done += 1
        if vertex < len(stationary):
            begin, end = outcome_range(outcomes, vertex, stationary[vertex])
            for at in range(begin, end):
                size = _include(buffers, _include(buffers, size, outcomes.place[at]), outcomes.target[at])
    return size


@kernel
def _propagate(
    outcomes: Outcomes, policy: Policy, trip: _Trip, buffers: _Buffers, reached: BoolArray
) -> tuple[int, int, int, float, float]:
    """Returns the entry count (0 if there is no room), the tail's size, the end, the leak and the cost."""
    rests = 0  # From this time on, what stands on the goal stays.
    for key in policy.keys:
        if key & PLACE_MASK == trip.goal:
            rests = (key >> TIME_SHIFT) + 1
    layer, count, flying, home_time, time = 0, _enter(buffers, 0, 0, trip.start, 1.0), 0, 0.0, 0
    buffers.entries[0].standing = 1.0
    first = last = 0  # this time's exceptions
    while True:
        standing = buffers.entries[layer:count]
        leak, away = 0.0, flying > 0
        for flight in buffers.flights[:flying]:
            leak += flight.mass
        for entry in standing:
            if entry.standing >= 0 and entry.key & PLACE_MASK != trip.goal:
                leak, away = leak + entry.standing, True
        if time >= rests and (not away or (time >= trip.until and leak < trip.negligible)):
            tail = _close_tail(outcomes, policy.stationary, buffers, standing, flying)
            return count, tail, time, max(leak, 1e-300) if away else 0.0, home_time + leak * time
        first = last
        while last < len(policy.keys) and policy.keys[last] >> TIME_SHIFT == time:
            last += 1
        for entry in standing:
            if entry.standing < 0:
                continue
            vertex, low, high = entry.key & PLACE_MASK, first, last
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if policy.keys[middle] < entry.key else (low, middle)
            action = policy.stationary[vertex]
            if low < last and policy.keys[low] == entry.key:
                action, reached[low] = policy.actions[low], True
            begin, end = outcome_range(outcomes, vertex, action)
            if flying + end - begin > len(buffers.flights):
                return 0, 0, 0, 0.0, 0.0
            for at in range(begin, end):
                flight, share = buffers.flights[flying], outcomes.probability[at]
                flight.mass, flight.home_time = entry.standing * share, home_time * share
                flight.outcome, flight.origin, flight.lands = at, vertex, time + outcomes.duration[at]
                flying += 1
        if count + 2 * flying > len(buffers.entries):
            return 0, 0, 0, 0.0, 0.0
        time, layer = time + 1, count
        count, flying, home_time = _land(outcomes, buffers, trip.goal, time, count, flying)


class Tracer:
    """Follows policies on one graph."""

    def __init__(
        self, graph: Graph, most_entries: int = _MOST_ENTRIES, negligible: float = NEGLIGIBLE
    ) -> None:
        self._graph, self._most = graph, most_entries
        self._negligible = 0.0 if graph.steered else negligible
        self._allocate(1 << 12)

    def _allocate(self, size: int) -> None:
        places = np.zeros((2, self._graph.num_places), np.int32)
        self._buffers = _Buffers(np.empty(size, _ENTRY), np.empty(size // 8, _FLIGHT), places[0], places[1])
        self._keys, self._mass = self._buffers.entries["key"], self._buffers.entries["mass"]

    def trace(self, policy: Policy, start: int, goal: int, until: int, budget: Budget) -> Route:
        """A policy that can loop for ever loses its exceptions after `until` that hardly matter."""
        trip = _Trip(start, goal, until, self._negligible)
        reached = np.zeros(len(policy.keys), bool)
        while not (found := _propagate(self._graph.outcomes, policy, trip, self._buffers, reached))[0]:
            if len(self._keys) >= self._most:
                raise OutOfBudget("a policy spreads over more states than the memory limit allows")
            budget.check()
            budget.reserve(4 * len(self._keys) * (_ENTRY.itemsize + 28))
            self._allocate(4 * len(self._keys))
        count, tail_size, end, leak, cost = found
        order = self._keys[:count].argsort(kind="stable")
        tail = self._buffers.tail[:tail_size].copy()
        if leak:
            tail = np.union1d(tail, np.int32(goal))
        presence = Presence(self._keys[order], self._mass[order], tail, goal, end, leak)
        return Route(Policy(policy.stationary, policy.keys[reached], policy.actions[reached]), presence, cost)
