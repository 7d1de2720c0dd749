"""Potential presence (Algorithm 3): where a policy can be at each time, and how probably."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records, doubled
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.costs import expected_times
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from planners.bounds import LEAST_POSITIVE
from planners.budget import MEMORY, Budget
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy, first_at_least

NEGLIGIBLE = 1e-13
"""A policy that can loop for ever is followed until no more than this probability is still under way."""

NOWHERE = -1

_MOST_ENTRIES = 1 << 24
_SLOW_POLICY_ENTRIES = 1 << 21  # An endless policy is cut off here, whatever is still under way.
_TRANSITS_BETWEEN_CHECKS = 1 << 20
_DONE, _PAUSED, _FULL = range(3)
_PASSING = -1.0

_ENTRY = np.dtype(
    [
        ("key", "i8"),
        ("mass", "f8"),
        ("standing", "f8"),  # the part of the mass that must choose an action; _PASSING if none can
        ("arrival_sum", "f8"),  # on the goal: that part × the time of its arrival there
    ]
)
_TRANSIT = np.dtype(
    [
        ("mass", "f8"),
        ("arrival_sum", "f8"),  # if it began on the goal: mass × the time of arrival there
        ("outcome", "i4"),
        ("origin", "i4"),
        ("lands", "i8"),
    ]
)
_CURSOR = np.dtype(
    [
        ("time", "i8"),
        ("layer", "i8"),  # the entries of this time are layer : entries
        ("entries", "i8"),
        ("transits", "i8"),
        ("exception", "i8"),  # the policy's first at this time or later
        ("rests", "i8"),  # from this time on, what stands on the goal stays
        ("tail", "i8"),  # its size, once done
        ("arrival_sum", "f8"),  # over what stands on the goal: mass × the time of arrival there
        ("tail_mass", "f8"),  # the probability of being anywhere else; 0 only if that is impossible
    ]
)


class Presence(NamedTuple):
    """The places and times that a policy can hold, with their probabilities.

    A key is listed if it is possible, even where its probability has underflowed to 0.
    """

    keys: IntArray  # (entry,), ascending, up to time `end`
    mass: FloatArray  # (entry,)
    tail: IntArray  # ascending: all places that it can hold after `end`. Without loops, at most the goal.
    goal: int  # on which it stays; NOWHERE if it vanishes
    end: int
    tail_mass: float  # the probability of not having settled by `end`


class Unsettled(NamedTuple):
    """Where the runs that are cut off will next stand, and how probable they are."""

    vertices: IntArray
    mass: FloatArray
    reachable: IntArray  # the vertices that they can get to, but for those on the goal


@dataclass(eq=False, slots=True)
class Route:
    """A policy, cut down to the exceptions that can be reached, with its presence and expected cost.

    `cost` counts a run that is cut off only as far as its next vertex.
    """

    policy: Policy
    presence: Presence
    cost: float
    unsettled: Unsettled | None = None
    occupied_keys: IntArray = field(init=False, repr=False)  # the dense low level sets it, and alone reads it

    @property
    def endless(self) -> bool:
        return len(self.presence.tail) > 1 or self.presence.tail_mass > 0

    def exact_cost(self, graph: Graph) -> float:
        """Return the cost with the rest of the runs that were cut off.

        However improbable such a run is, it may be long enough to matter.
        """
        if self.unsettled is None:
            return self.cost
        times = expected_times(graph, self.policy.stationary, self.unsettled.reachable)
        return self.cost + math.fsum(self.unsettled.mass * times[self.unsettled.vertices])


class _Buffers(NamedTuple):
    """Until the trace is done, it keeps the vertices of one place apart."""

    entries: Records
    transits: Records  # the outcomes under way
    entry_of: IntArray  # (place,): its entry at the current time, if that entry points back
    tail: IntArray  # (place,)
    cursor: Records  # (1,) of _CURSOR


class _TraceTask(NamedTuple):
    start: int
    goal: int
    until: int  # an endless policy is followed at least this long
    negligible: float  # 0 where no policy is endless
    most_outcomes: int  # of any one action
    vanishes: bool


@subkernel
def _enter(buffers: _Buffers, place: int, mass: float) -> None:
    cursor = buffers.cursor[0]
    key = cursor.time << TIME_SHIFT | place
    at = buffers.entry_of[place]
    if at >= cursor.entries or buffers.entries[at].key != key:
        at = buffers.entry_of[place] = cursor.entries
        buffers.entries[at].key = key
        buffers.entries[at].mass = buffers.entries[at].arrival_sum = 0.0
        buffers.entries[at].standing = _PASSING
        cursor.entries += 1
    buffers.entries[at].mass += mass


@subkernel
def _begin(outcomes: Outcomes, policy: Policy, task: _TraceTask, buffers: _Buffers) -> None:
    cursor = buffers.cursor[0]
    cursor.time = cursor.layer = cursor.entries = cursor.transits = cursor.exception = cursor.rests = 0
    cursor.arrival_sum = 0.0
    for key in policy.keys:
        if outcomes.place_of[key & PLACE_MASK] == task.goal:
            cursor.rests = (key >> TIME_SHIFT) + 1
    _enter(buffers, task.start, 1.0)
    buffers.entries[0].standing = 1.0


@subkernel
def _is_over(outcomes: Outcomes, task: _TraceTask, buffers: _Buffers) -> bool:
    """Return whether all has settled, or what has not may be cut off.

    It also brings the tail mass up to date.
    """
    cursor = buffers.cursor[0]
    tail_mass = 0.0
    some_away = cursor.transits > 0
    for transit in buffers.transits[: cursor.transits]:
        tail_mass += transit.mass
    for entry in buffers.entries[cursor.layer : cursor.entries]:
        if entry.standing != _PASSING and outcomes.place_of[entry.key & PLACE_MASK] != task.goal:
            tail_mass += entry.standing
            some_away = True
    cursor.tail_mass = max(tail_mass, LEAST_POSITIVE) if some_away else 0.0
    too_slow = task.negligible > 0 and cursor.entries > _SLOW_POLICY_ENTRIES
    may_cut = cursor.time >= task.until and (tail_mass < task.negligible or too_slow)
    return cursor.time >= cursor.rests and (may_cut or not some_away)


@subkernel
def _action(policy: Policy, first: int, last: int, key: int, reached: BoolArray) -> int:
    """Return the policy's action in a state whose time has the exceptions `first : last`."""
    at = first_at_least(key, policy.keys, first, last)
    if at < last and policy.keys[at] == key:
        reached[at] = True
        return policy.actions[at]
    return policy.stationary[key & PLACE_MASK]


@subkernel
def _acts(outcomes: Outcomes, task: _TraceTask, entry: Records) -> bool:
    """Return whether some run stands there, and does not vanish."""
    if entry.standing == _PASSING:
        return False
    return not (task.vanishes and outcomes.place_of[entry.key & PLACE_MASK] == task.goal)


@subkernel
def _begin_moves(
    outcomes: Outcomes, policy: Policy, task: _TraceTask, buffers: _Buffers, reached: BoolArray
) -> None:
    """Let each standing run take its action. Each outcome becomes a transit."""
    cursor = buffers.cursor[0]
    first = cursor.exception
    while cursor.exception < len(policy.keys) and policy.keys[cursor.exception] >> TIME_SHIFT == cursor.time:
        cursor.exception += 1
    for entry in buffers.entries[cursor.layer : cursor.entries]:
        if _acts(outcomes, task, entry):
            vertex = entry.key & PLACE_MASK
            begin, end = outcome_range(
                outcomes, vertex, _action(policy, first, cursor.exception, entry.key, reached)
            )
            for at in range(begin, end):
                transit = buffers.transits[cursor.transits]
                share = outcomes.probability[at]
                transit.mass = entry.standing * share
                transit.arrival_sum = entry.arrival_sum * share
                transit.outcome = at
                transit.origin = vertex
                transit.lands = cursor.time + outcomes.duration[at]
                cursor.transits += 1


@subkernel
def _held(outcomes: Outcomes, outcome: int) -> int:
    """Return the edge that an outcome travels, or else its target."""
    place = outcomes.place[outcome]
    return place if place >= len(outcomes.place_of) else outcomes.target[outcome]


@subkernel
def _land(outcomes: Outcomes, task: _TraceTask, buffers: _Buffers) -> None:
    """Go one timestep on: enter what the transits hold, and keep those that have not landed."""
    cursor = buffers.cursor[0]
    kept = 0
    cursor.time += 1
    cursor.layer = cursor.entries
    cursor.arrival_sum *= task.vanishes  # Runs that stay land on the goal again.
    for transit in buffers.transits[: cursor.transits]:
        target = outcomes.target[transit.outcome]
        held = _held(outcomes, transit.outcome)
        _enter(buffers, held, transit.mass)
        if transit.lands > cursor.time:
            buffers.transits[kept] = transit
            kept += 1
            continue
        if target != held:
            _enter(buffers, target, transit.mass)
        entry = buffers.entries[buffers.entry_of[target]]
        entry.standing = max(entry.standing, 0.0) + transit.mass
        if outcomes.place_of[target] == task.goal:
            arrival_sum = transit.arrival_sum if target == held else transit.mass * cursor.time
            entry.arrival_sum += arrival_sum
            cursor.arrival_sum += arrival_sum
    cursor.transits = kept


@subkernel
def _include(buffers: _Buffers, place: int) -> None:
    cursor = buffers.cursor[0]
    at = buffers.entry_of[place]
    if at >= cursor.tail or buffers.tail[at] != place:
        buffers.entry_of[place] = cursor.tail
        buffers.tail[cursor.tail] = place
        cursor.tail += 1


@subkernel
def _close_tail(outcomes: Outcomes, task: _TraceTask, stationary: IntArray, buffers: _Buffers) -> None:
    """List all places that the stationary policy can reach from here."""
    cursor = buffers.cursor[0]
    cursor.tail = done = 0
    for entry in buffers.entries[cursor.layer : cursor.entries]:
        if _acts(outcomes, task, entry):
            _include(buffers, entry.key & PLACE_MASK)
    for transit in buffers.transits[: cursor.transits]:
        for place in (transit.origin, _held(outcomes, transit.outcome), outcomes.target[transit.outcome]):
            _include(buffers, place)
    while done < cursor.tail:
        vertex = buffers.tail[done]
        done += 1
        if vertex < len(stationary):
            begin, end = outcome_range(outcomes, vertex, stationary[vertex])
            for at in range(begin, end):
                _include(buffers, _held(outcomes, at))
                _include(buffers, outcomes.target[at])


@kernel
def _propagate(
    outcomes: Outcomes, policy: Policy, task: _TraceTask, buffers: _Buffers, reached: BoolArray, fresh: bool
) -> int:
    """Propagate the presence. Unless it is `fresh`, it continues from where it paused or ran out of room."""
    if fresh:
        _begin(outcomes, policy, task, buffers)
    cursor = buffers.cursor[0]
    work = 0
    while not _is_over(outcomes, task, buffers):
        transits = cursor.transits + (cursor.entries - cursor.layer) * task.most_outcomes
        if transits > len(buffers.transits) or cursor.entries + 2 * transits > len(buffers.entries):
            return _FULL
        if work > _TRANSITS_BETWEEN_CHECKS:
            return _PAUSED
        work += transits
        _begin_moves(outcomes, policy, task, buffers, reached)
        _land(outcomes, task, buffers)
    _close_tail(outcomes, task, policy.stationary, buffers)
    return _DONE


_pinned_propagate = Pinned(_propagate)


class Tracer:
    """Computes the presence of policies on one graph. `by_state` keeps the vertices of one place apart."""

    def __init__(
        self,
        graph: Graph,
        most_entries: int = _MOST_ENTRIES,
        negligible: float = NEGLIGIBLE,
        by_state: bool = False,
        vanishes: bool = False,
    ) -> None:
        self._graph = graph
        self._most = most_entries
        self._vanishes = vanishes
        self._places: IntArray | None = None
        if graph.plain is not graph and not by_state:
            self._places = np.append(
                graph.place_of, np.arange(graph.num_vertices, graph.num_places, dtype=np.int32)
            )
        self._negligible = 0.0 if graph.moves_always_succeed else negligible
        self._most_outcomes = int(np.diff(graph.outcomes.first).max())
        places = np.zeros((2, graph.num_places), np.int32)
        entries, transits = np.empty(1 << 12, _ENTRY), np.empty(1 << 9, _TRANSIT)
        self._buffers = _Buffers(entries, transits, places[0], places[1], np.zeros(1, _CURSOR))

    def _grow(self, budget: Budget) -> None:
        entries, transits, *others = self._buffers
        if len(entries) >= self._most:
            raise budget.stop(MEMORY)
        budget.reserve(4 * (entries.nbytes + transits.nbytes))  # Half of it is for the sorted copy.
        self._buffers = _Buffers(doubled(entries), doubled(transits), *others)

    def trace(self, policy: Policy, start: int, goal: int, until: int, budget: Budget) -> Route:
        """Return a policy's route.

        If it can loop for ever, it loses the negligible exceptions after `until`.
        """
        task = _TraceTask(
            int(start), int(goal), int(until), float(self._negligible), self._most_outcomes, self._vanishes
        )
        policy = Policy(*map(np.ascontiguousarray, policy, (np.int16, np.int64, np.int16)))
        reached = np.zeros(len(policy.keys), bool)
        fresh = True
        while (
            status := _pinned_propagate(self._graph.outcomes, policy, task, self._buffers, reached, fresh)
        ) != _DONE:
            budget.check()
            if status == _FULL:
                self._grow(budget)
            fresh = False
        cursor = self._buffers.cursor[0]
        tail_mass = float(cursor["tail_mass"])
        entries = self._buffers.entries[: cursor["entries"]]
        tail = self._buffers.tail[: cursor["tail"]].copy()
        cost = float(cursor["arrival_sum"])
        unsettled = None
        if tail_mass:
            tail = np.union1d(tail, np.int32(goal))
            unsettled, cost_so_far = self._cut_off(goal, tail)
            cost += cost_so_far
        order = entries["key"].argsort(kind="stable")
        keys, mass = entries["key"][order], entries["mass"][order]
        if self._places is not None:
            keys, merged = np.unique(
                keys & ~PLACE_MASK | self._places[keys & PLACE_MASK], return_inverse=True
            )
            mass, tail = np.bincount(merged, mass), np.unique(self._places[tail])
        presence = Presence(
            keys, mass, tail, NOWHERE if self._vanishes else goal, int(cursor["time"]), tail_mass
        )
        kept = Policy(policy.stationary, policy.keys[reached], policy.actions[reached])
        return Route(kept, presence, cost, unsettled)

    def _cut_off(self, goal: int, tail: IntArray) -> tuple[Unsettled, float]:
        """Return the runs that have not settled, and what they cost as far as their next vertex."""
        cursor = self._buffers.cursor[0]
        layer = self._buffers.entries[cursor["layer"] : cursor["entries"]]
        place_of = self._graph.place_of
        standing = layer[layer["standing"] != _PASSING]
        away = standing[place_of[standing["key"] & PLACE_MASK] != goal]
        transits = self._buffers.transits[: cursor["transits"]]
        targets = self._graph.outcomes.target[transits["outcome"]]
        stay_at_goal = (place_of[transits["origin"]] == goal) & (place_of[targets] == goal)
        landed = np.where(stay_at_goal, transits["arrival_sum"], transits["mass"] * transits["lands"]).sum()
        vertices = tail[tail < len(place_of)]
        unsettled = Unsettled(
            np.append(away["key"] & PLACE_MASK, targets),
            np.append(away["standing"], transits["mass"]),
            vertices[place_of[vertices] != goal],
        )
        return unsettled, float(landed + away["standing"].sum() * cursor["time"])
