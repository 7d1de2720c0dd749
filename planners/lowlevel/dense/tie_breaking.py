"""Tie-breaking: among the first SIMD lane's optimal policies, find the one with the fewest conflicts."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.dense.values import LaneTables
from planners.lowlevel.presence import NOWHERE, Presence
from planners.policy import PLACE_MASK, TIME_SHIFT

_TIE = 1e-11
_UNREACHED, _POSSIBLE, _REACHED = range(3)  # by some optimal policy, and by the chosen one

_STATE = np.dtype([("soft_conflicts", "f4"), ("optimal", "u4"), ("action", "i2"), ("status", "i2")])


class Scratch(NamedTuple):
    states: Records  # (time × vertex,) of _STATE; `optimal` has a bit for each action
    others: IntArray  # (time, place): how many other agents may be there
    exceptions: IntArray  # (state, 2): the key and the action

    @classmethod
    def empty(cls, layout: Layout, horizon: int) -> "Scratch":
        """Allocate the scratch.

        It has enough times because, from the horizon on, a run passes no vertex twice.
        """
        times = horizon + (layout.vertices + 2) * layout.longest + 1
        places = len(layout.first_touch) - 1
        states = np.zeros(times * layout.vertices, _STATE)
        return cls(states, np.empty((times, places), np.int16), np.empty((len(states), 2), np.int64))


def occupied_keys(presence: Presence, lead: int) -> IntArray:
    """Return a presence's keys, also `lead` steps earlier.

    The last entry is the inverted key from which it stays on its goal, if it does.
    """
    early = presence.keys - (lead << TIME_SHIFT) if lead else presence.keys[:0]
    parks = [] if presence.goal == NOWHERE else [[~((presence.end + 1) << TIME_SHIFT | presence.goal)]]
    return np.concatenate([presence.keys, early[early >= 0], *parks])


@subkernel
def _optimal_actions(layout: Layout, tables: LaneTables, time: int, vertex: int) -> int:
    time = min(time, tables.lanes[0].horizon)
    base = time * layout.vertices
    bits = 0
    for action in range(layout.actions):
        at = vertex * layout.actions + action
        move = layout.moves[at]
        if move.first < move.last and not tables.forbidden[time, at] & 1:
            total = move.mean
            for outcome in layout.outcomes[move.first : move.last]:
                row = base + (outcome.target if time == tables.lanes[0].horizon else outcome.onward)
                total += outcome.probability * tables.values[row, 0]
            if total <= tables.values[base + vertex, 0] + _TIE:
                bits |= 1 << action
    return bits


@subkernel
def _mark_possible(layout: Layout, tables: LaneTables, states: Records) -> int:
    """Return the last time of any such state. One in which the agent has settled has no optimal action."""
    lane = tables.lanes[0]
    time = 0
    end = 0
    states[lane.start].status = _POSSIBLE
    while time <= end:
        for vertex in range(layout.vertices):
            state = states[time * layout.vertices + vertex]
            if state.status == _POSSIBLE:
                has_settled = time >= lane.settle and vertex % layout.stride == lane.goal
                state.optimal = 0 if has_settled else _optimal_actions(layout, tables, time, vertex)
                for action in range(layout.actions):
                    if not state.optimal >> action & 1:
                        continue
                    move = layout.moves[vertex * layout.actions + action]
                    for at in range(move.first, move.last):
                        states[time * layout.vertices + layout.outcomes[at].onward].status = _POSSIBLE
                        end = max(end, time + layout.outcomes[at].duration)
        time += 1
    return end


@subkernel
def _count_others(others_keys: IntArray, goal: int, end: int, others: IntArray) -> int:
    """Fill the rows up to `end`. Return how often the others may pass the goal after that."""
    later = 0
    for time in range(end + 1):
        for place in range(others.shape[1]):
            others[time, place] = 0
    for signed in others_keys:
        key = max(signed, ~signed)
        time = key >> TIME_SHIFT
        place = key & PLACE_MASK
        if time > end and place == goal:
            later += 1
        for held in range(time, (end if signed < 0 else min(time, end)) + 1):
            others[held, place] += 1
    return later


@subkernel
def _soft_conflicts(layout: Layout, scratch: Scratch, time: int, move: Records) -> float:
    """Return the mean number of conflicts over a move's outcomes.

    An unlikely outcome counts in full, because it is a conflict all the same.
    """
    total = 0.0
    for outcome in layout.outcomes[move.first : move.last]:
        total += scratch.states[time * layout.vertices + outcome.onward].soft_conflicts
        for step in range(1, outcome.duration + 1):
            total += scratch.others[time + step, outcome.place]
        if outcome.lands_on != outcome.place:
            total += scratch.others[time + outcome.duration, outcome.lands_on]
    return total / (move.last - move.first)


@subkernel
def _choose(layout: Layout, scratch: Scratch, goal: int, end: int, passes_later: int) -> None:
    for time in range(end, -1, -1):
        for vertex in range(layout.vertices):
            state = scratch.states[time * layout.vertices + vertex]
            if state.status == _POSSIBLE:
                state.action = WAIT
                state.soft_conflicts = np.inf if state.optimal else passes_later
                for action in range(layout.actions):
                    if state.optimal >> action & 1:
                        met = _soft_conflicts(
                            layout, scratch, time, layout.moves[vertex * layout.actions + action]
                        )
                        if np.float32(met) < state.soft_conflicts:
                            state.action = action
                            state.soft_conflicts = met
        passes_later += scratch.others[time, goal]


@subkernel
def _write_exceptions(layout: Layout, scratch: Scratch, stationary: IntArray, start: int, end: int) -> int:
    """Write the exceptions that the chosen policy can reach, and count them.

    It resets all states for the next use.
    """
    count = 0
    scratch.states[start].status = _REACHED
    for time in range(end + 1):
        for vertex in range(layout.vertices):
            state = scratch.states[time * layout.vertices + vertex]
            if state.status == _REACHED and state.optimal:
                move = layout.moves[vertex * layout.actions + state.action]
                for outcome in layout.outcomes[move.first : move.last]:
                    scratch.states[time * layout.vertices + outcome.onward].status = _REACHED
                if state.action != stationary[vertex]:
                    scratch.exceptions[count, 0] = time << TIME_SHIFT | vertex
                    scratch.exceptions[count, 1] = state.action
                    count += 1
            state.status = _UNREACHED
    return count


@kernel
def break_ties(
    layout: Layout, tables: LaneTables, scratch: Scratch, others_keys: IntArray, stationary: IntArray
) -> int:
    """Write where the policy differs from `stationary`, and count those states. Its value must be finite."""
    lane = tables.lanes[0]
    end = _mark_possible(layout, tables, scratch.states)
    passes_later = _count_others(others_keys, lane.goal, end, scratch.others)
    _choose(layout, scratch, lane.goal, end, passes_later)
    return _write_exceptions(layout, scratch, stationary, lane.start, end)
