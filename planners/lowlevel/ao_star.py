"""Depth-first AO* (Nilsson, 1980) with a transposition table.

It finds the optimum of backward induction, but visits fewer states.

Every state holds a lower bound on its value. A visit follows the action that looks best, and returns once the
bound passes what the next best choice above it offers. A state is solved when all outcomes of its best action
are, so solved values are exact.

Among equally good actions, the search takes the one that meets the least weight in the conflict-avoidance
table.
"""

from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.lowlevel.query import Query, cannot_start, cost_of_staying
from planners.lowlevel.reservations import WeightTable, weight_along, weight_at
from planners.policy import TIME_SHIFT

DONE, PAUSED, FULL, NEEDS_TAIL = range(4)
_NONE = -1
_TIE = 1e-11
# A visit goes on past the second best action by this much, and by this share of what the state has risen
# so far. That saves going back and forth between close rivals.
_OVERSHOOT = 0.5
_OVERSHOOT_SHARE = 0.25
# Odd, and with no pattern in their bits:
_HASH = 0x9E3779B1
_PROBE = 0x3779B1

_STATE = np.dtype(
    [
        ("value", "f8"),
        ("bound", "f8"),  # of the visit under way
        ("guess", "f4"),  # the value that it began with
        ("soft_conflicts", "f4"),  # the weight met in the second table
        ("vertex", "i4"),
        ("time", "i4"),
        ("slot", "i4"),
        ("links", "i4"),  # where its outcomes' links begin
        ("caller", "i4"),
        ("action", "i2"),
        ("solved", "?"),
    ],
    align=True,
)
_LINK = np.dtype([("cost", "f8"), ("soft_conflicts", "f4"), ("state", "i4")])
_STAY, _FLOOR, _STAY_CONFLICTS = range(3)
_STATES, _LINKS, _CURRENT = range(3)


class Memo(NamedTuple):
    states: Records  # (capacity,); state 0 is the start
    links: Records
    slots: IntArray  # a hash table of state numbers, never cleared: an entry counts if its state points back
    used: IntArray  # how many _STATES and _LINKS there are, and the _CURRENT state
    at_goal: FloatArray  # (3, time): the cost of staying, a bound on any state's value, what staying meets

    @classmethod
    def empty(cls, capacity: int, times: int) -> "Memo":
        arrays = np.empty(capacity, _STATE), np.empty(4 * capacity, _LINK), np.zeros(2 * capacity, np.int32)
        return cls(*arrays, np.zeros(3, np.int64), np.empty((3, times)))

    @property
    def size(self) -> int:
        """How many states it holds."""
        return int(self.used[_STATES])


BYTES_PER_STATE = _STATE.itemsize + 4 * _LINK.itemsize + 8


class Heuristic(NamedTuple):
    estimate: FloatArray  # (vertex,): never above the value of a reachable state on that vertex
    tail: FloatArray  # (vertex,): the values at the horizon; empty until they are needed
    cutoff: float  # give up once the start's value is known to be above this
    tolerance: float  # a solved action is kept if none can beat it by more than this


class SearchInputs(NamedTuple):
    outcomes: Outcomes
    table: WeightTable
    avoid: WeightTable
    query: Query
    heuristic: Heuristic

    def with_heuristic(self, **changes: Any) -> "SearchInputs":
        return self._replace(heuristic=self.heuristic._replace(**changes))


@subkernel
def _state(inputs: SearchInputs, memo: Memo, vertex: int, time: int) -> int:
    """Return the number of a state, which is made if it is new."""
    time = min(time, inputs.query.horizon)
    mask = len(memo.slots) - 1
    slot = ((vertex * _HASH >> 8) + time) & mask
    while memo.slots[slot] < memo.used[_STATES] and memo.states[memo.slots[slot]].slot == slot:
        known = memo.states[memo.slots[slot]]
        if known.vertex == vertex and known.time == time:
            return memo.slots[slot]
        slot = (slot + _PROBE) & mask
    number = memo.slots[slot] = memo.used[_STATES]
    memo.used[_STATES] += 1
    state = memo.states[number]
    state.vertex = vertex
    state.time = time
    state.slot = slot
    state.links = _NONE
    state.guess = state.value = max(inputs.heuristic.estimate[vertex], memo.at_goal[_FLOOR, time])
    state.solved = False
    state.soft_conflicts = 0.0
    state.action = WAIT
    return number


@subkernel
def _expand(inputs: SearchInputs, memo: Memo, state: Records) -> None:
    outcomes = inputs.outcomes
    state.links = memo.used[_LINKS]
    for action in range(outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, state.vertex, action)
        forbidden = False
        for outcome in range(begin, end):
            at = unsigned(outcome)
            link = memo.links[unsigned(memo.used[_LINKS] + outcome - begin)]
            place, duration = outcomes.place[at], outcomes.duration[at]
            lands_on = outcomes.place_of[unsigned(outcomes.target[at])]
            weight = weight_along(inputs.table, place, lands_on, state.time, duration)
            link.cost = duration + (inputs.query.penalty * weight if weight > 0 else 0.0)
            link.soft_conflicts = weight_along(inputs.avoid, place, lands_on, state.time, duration)
            forbidden |= link.cost == np.inf
        for outcome in range(begin, end):
            link = memo.links[unsigned(memo.used[_LINKS])]
            memo.used[_LINKS] += 1
            target, duration = outcomes.target[unsigned(outcome)], outcomes.duration[unsigned(outcome)]
            link.state = _NONE if forbidden else _state(inputs, memo, target, state.time + duration)


class _Option(NamedTuple):
    """An action, as far as the search knows it."""

    action: int
    value: float  # exact if nothing is `pending`, and else a lower bound
    soft_conflicts: float
    work_left: float  # how far its unsolved outcomes are from the goal, and so from being solved
    pending: int  # the likeliest state of those, or _NONE
    pending_share: float  # its probability


@subkernel
def _is_at_goal(inputs: SearchInputs, state: Records) -> bool:
    return inputs.outcomes.place_of[unsigned(state.vertex)] == inputs.query.goal


@subkernel
def _staying(inputs: SearchInputs, memo: Memo, state: Records) -> _Option:
    """Return the option of staying permanently, which is possible only on the goal."""
    if not _is_at_goal(inputs, state):
        return _Option(WAIT, np.inf, 0.0, 0.0, _NONE, 0.0)
    return _Option(
        WAIT, memo.at_goal[_STAY, state.time], memo.at_goal[_STAY_CONFLICTS, state.time], 0.0, _NONE, 0.0
    )


@subkernel
def _appraise(inputs: SearchInputs, memo: Memo, state: Records, action: int) -> _Option:
    """Evaluate an action. Its value is infinite if it is masked or forbidden."""
    begin, end = outcome_range(inputs.outcomes, state.vertex, action)
    first_link = state.links + begin - outcome_range(inputs.outcomes, state.vertex, WAIT)[0]
    if begin == end or memo.links[first_link].state == _NONE:
        return _Option(action, np.inf, 0.0, 0.0, _NONE, 0.0)
    value = 0.0
    soft_conflicts = 0.0
    work_left = 0.0
    pending = _NONE
    pending_share = 0.0
    for at in range(begin, end):
        link = memo.links[unsigned(first_link + at - begin)]
        share = inputs.outcomes.probability[unsigned(at)]
        after = memo.states[unsigned(link.state)]
        value += share * (link.cost + after.value)
        soft_conflicts += link.soft_conflicts + after.soft_conflicts
        if not after.solved:
            work_left += share * (1 + inputs.heuristic.estimate[unsigned(after.vertex)])
            if share > pending_share:
                pending = link.state
                pending_share = share
    return _Option(action, value, soft_conflicts / (end - begin), work_left, pending, pending_share)


@subkernel
def _beats(rival: _Option, best: _Option, tolerance: float) -> bool:
    """Return whether `rival` is better than `best`.

    A solved action that meets the others no more than an unsolved one may cost the `tolerance` more.
    """
    rival_is_solved, best_is_solved = rival.pending == _NONE, best.pending == _NONE
    rival_will_do = rival_is_solved and not best_is_solved and rival.soft_conflicts <= best.soft_conflicts
    best_will_do = best_is_solved and not rival_is_solved and best.soft_conflicts < rival.soft_conflicts
    margin = _TIE + tolerance if rival_will_do or best_will_do else _TIE
    are_tied = abs(rival.value - best.value) <= margin
    if not are_tied:
        return rival.value < best.value
    if rival.soft_conflicts != best.soft_conflicts:
        return rival.soft_conflicts < best.soft_conflicts
    return rival.work_left < best.work_left


@subkernel
def _back_up(inputs: SearchInputs, memo: Memo, state: Records) -> tuple[_Option, float]:
    """Apply the Bellman equation to the bounds. Return the best action, and the value of the second best."""
    best = _staying(inputs, memo, state)
    second_value = np.inf
    for action in range(inputs.outcomes.intended.shape[1]):
        rival = _appraise(inputs, memo, state, action)
        if _beats(rival, best, inputs.heuristic.tolerance):
            best, rival = rival, best
        second_value = min(second_value, rival.value)
    state.action = best.action
    state.soft_conflicts = best.soft_conflicts
    state.solved = best.pending == _NONE
    state.value = best.value if state.solved else max(best.value, state.value)
    return best, second_value


@subkernel
def _begin(inputs: SearchInputs, memo: Memo) -> None:
    query = inputs.query
    at_goal = memo.at_goal
    cost_of_staying(inputs.table, query, at_goal[_STAY])
    floor = np.inf
    soft_conflicts = 0.0
    for time in range(query.horizon, -1, -1):
        at_goal[_FLOOR, time] = floor = min(at_goal[_STAY, time], floor + 1)
        at_goal[_STAY_CONFLICTS, time] = soft_conflicts
        soft_conflicts += weight_at(inputs.avoid, query.goal, time)
    memo.used[:] = 0
    start = memo.states[_state(inputs, memo, query.start, 0)]
    if cannot_start(inputs.outcomes.place_of, inputs.table, query):
        start.value = np.inf
        start.solved = True


@subkernel
def _has_room_to_expand(inputs: SearchInputs, memo: Memo, vertex: int) -> bool:
    actions = inputs.outcomes.intended.shape[1]
    count = inputs.outcomes.first[(vertex + 1) * actions] - inputs.outcomes.first[vertex * actions]
    return memo.used[_STATES] + count <= len(memo.states) and memo.used[_LINKS] + count <= len(memo.links)


@subkernel
def _visit(inputs: SearchInputs, memo: Memo, number: int) -> int:
    """Back up an expanded state. Return the state to visit next: one of its outcomes, or its caller."""
    state = memo.states[number]
    best, second_value = _back_up(inputs, memo, state)
    if state.solved or state.value > state.bound:
        return state.caller
    overshoot = _OVERSHOOT + _OVERSHOOT_SHARE * (state.value - state.guess)
    room = min(state.bound, max(second_value, state.value) + overshoot) - state.value
    after = memo.states[best.pending]
    after.bound = after.value + room / best.pending_share + _TIE
    after.caller = number
    return best.pending


@kernel
def _search(inputs: SearchInputs, memo: Memo, afresh: bool, backups: int) -> tuple[int, float]:
    if afresh:
        _begin(inputs, memo)
    start = memo.states[0]
    start.bound = inputs.heuristic.cutoff
    start.caller = 0
    while not start.solved and start.value <= start.bound and start.value < np.inf:
        if backups == 0:
            return PAUSED, start.value
        backups -= 1
        state = memo.states[memo.used[_CURRENT]]
        may_stay_for_free = _is_at_goal(inputs, state) and memo.at_goal[_STAY, state.time] == 0
        if may_stay_for_free:
            state.value = 0.0
            state.soft_conflicts = memo.at_goal[_STAY_CONFLICTS, state.time]
            state.solved = True
            memo.used[_CURRENT] = state.caller
        elif state.time == inputs.query.horizon:
            if len(inputs.heuristic.tail) == 0:
                return NEEDS_TAIL, start.value
            state.value = inputs.heuristic.tail[state.vertex]
            state.solved = True
            memo.used[_CURRENT] = state.caller
        else:
            if state.links == _NONE:
                if not _has_room_to_expand(inputs, memo, state.vertex):
                    return FULL, start.value
                _expand(inputs, memo, state)
            memo.used[_CURRENT] = _visit(inputs, memo, memo.used[_CURRENT])
    return DONE, start.value if start.solved else np.inf


search = Pinned(_search)
"""Work for at most this many backups. Returns a status and the start's value, infinite if above the cutoff.

After PAUSED or NEEDS_TAIL, a call that is not `afresh` carries on.
"""


@kernel
def exceptions(memo: Memo, stationary: IntArray, keys: IntArray, actions: IntArray) -> int:
    """Write out the solved states whose action is not the stationary one, and count them."""
    count = 0
    for state in memo.states[: memo.used[_STATES]]:
        if state.solved and state.links != _NONE and state.action != stationary[state.vertex]:
            keys[count] = np.int64(state.time) << TIME_SHIFT | state.vertex
            actions[count] = state.action
            count += 1
    return count
