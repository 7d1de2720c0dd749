"""The same optimum as backward induction, found by visiting only the states that can matter.

This is depth-first AO* with a memo. Every state holds a lower bound on its value. A visit follows the
action that looks best, and gives up once the bound passes what the next best choice above it offers. A
state is solved when all outcomes of its best-looking action are, so solved values are exact.
Among equally good actions the search takes the one that meets the least weight in a second table.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.jit import kernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.lowlevel.query import Query, price_staying
from planners.lowlevel.traffic import Table, weight_along, weight_at
from planners.policy import TIME_SHIFT

DONE, PAUSED, FULL, NEEDS_TAIL = range(4)
_NONE = -1
_TIE = 1e-11

_STATE = np.dtype(
    [
        ("value", "f8"),
        ("bound", "f8"),  # of the visit under way
        ("guess", "f4"),  # the value that it began with
        ("clash", "f4"),  # the weight met in the second table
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
_LINK = np.dtype([("cost", "f8"), ("clash", "f4"), ("state", "i4")])
_STAY, _FLOOR, _STAY_CLASH = range(3)


class Memo(NamedTuple):
    states: Records  # (capacity,); state 0 is the start
    links: Records
    slots: IntArray  # a hash table of state numbers, never cleared: an entry counts if its state points back
    used: IntArray  # how many states and links there are, and the state at which the search paused
    at_goal: FloatArray  # (3, time): the cost of staying, a bound on any state's value, the clash of staying

    @classmethod
    def empty(cls, capacity: int, times: int) -> "Memo":
        arrays = np.empty(capacity, _STATE), np.empty(4 * capacity, _LINK), np.zeros(2 * capacity, np.int32)
        return cls(*arrays, np.zeros(3, np.int64), np.empty((3, times)))


BYTES_PER_STATE = _STATE.itemsize + 4 * _LINK.itemsize + 8


class Guide(NamedTuple):
    estimate: FloatArray  # (vertex,): never above the value of a reachable state on that vertex
    tail: FloatArray  # (vertex,): the values at the horizon; empty until they are needed
    cutoff: float  # give up once the start's value is known to be above this
    tolerance: float  # a solved action is kept if none can beat it by more than this


class Task(NamedTuple):
    outcomes: Outcomes
    table: Table
    avoid: Table
    query: Query
    guide: Guide


@kernel
def _state(task: Task, memo: Memo, vertex: int, time: int) -> int:
    """The number of a state, which is made if it is new."""
    time, mask = min(time, task.query.horizon), len(memo.slots) - 1
    slot = ((vertex * 0x9E3779B1 >> 8) + time) & mask
    while memo.slots[slot] < memo.used[0] and memo.states[memo.slots[slot]].slot == slot:
        known = memo.states[memo.slots[slot]]
        if known.vertex == vertex and known.time == time:
            return memo.slots[slot]
        slot = (slot + 0x3779B1) & mask
    number = memo.slots[slot] = memo.used[0]
    memo.used[0] += 1
    state = memo.states[number]
    state.vertex, state.time, state.slot, state.links = vertex, time, slot, _NONE
    state.guess = state.value = max(task.guide.estimate[vertex], memo.at_goal[_FLOOR, time])
    state.solved, state.clash, state.action = False, 0.0, WAIT
    return number


@kernel
def _expand(task: Task, memo: Memo, state: Records) -> None:
    outcomes = task.outcomes
    state.links = memo.used[1]
    for action in range(outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, state.vertex, action)
        barred = False
        for at in range(begin, end):
            link = memo.links[memo.used[1] + at - begin]
            weight = weight_along(
                task.table, outcomes.place[at], outcomes.target[at], state.time, outcomes.duration[at]
            )
            link.cost = outcomes.duration[at] + (task.query.price * weight if weight > 0 else 0.0)
            barred |= link.cost == np.inf
        for at in range(begin, end):
            link, target, duration = memo.links[memo.used[1]], outcomes.target[at], outcomes.duration[at]
            memo.used[1] += 1
            link.state = _NONE if barred else _state(task, memo, target, state.time + duration)
            link.clash = weight_along(task.avoid, outcomes.place[at], target, state.time, duration)


@kernel
def _choose(task: Task, memo: Memo, state: Records) -> tuple[int, float, float]:
    """Back up a state. Returns an unsolved outcome of its best action if there is one, the probability of
    that outcome, and the value of the second best action."""
    outcomes = task.outcomes
    shift = state.links - outcome_range(outcomes, state.vertex, WAIT)[0]
    best = second = np.inf
    best_clash, best_rank, open_state, open_share = 0.0, 0.0, _NONE, 0.0
    if state.vertex == task.query.goal:
        best, best_clash, state.action = (
            memo.at_goal[_STAY, state.time],
            memo.at_goal[_STAY_CLASH, state.time],
            WAIT,
        )
    for action in range(outcomes.intended.shape[1]):
        begin, end = outcome_range(outcomes, state.vertex, action)
        if begin == end or memo.links[shift + begin].state == _NONE:
            continue
        total, clash, rank, pending, pending_share = 0.0, 0.0, 0.0, _NONE, 0.0
        for at in range(begin, end):
            link, share = memo.links[shift + at], outcomes.probability[at]
            after = memo.states[link.state]
            total += share * (link.cost + after.value)
            clash += link.clash + after.clash
            if not after.solved:
                # What is solved ranks first; then what is nearest to the goal, and so to being solved.
                rank += share * (1 + task.guide.estimate[after.vertex])
                if share > pending_share:
                    pending, pending_share = link.state, share
        clash /= end - begin
        margin = _TIE
        if (pending == _NONE) != (open_state == _NONE) and (clash <= best_clash) == (pending == _NONE):
            margin += task.guide.tolerance
        tied = abs(total - best) <= margin
        if (clash < best_clash or (clash == best_clash and rank < best_rank)) if tied else total < best:
            best, total = total, best
            best_clash, best_rank, open_state, open_share, state.action = (
                clash,
                rank,
                pending,
                pending_share,
                action,
            )
        second = min(second, total)
    state.solved = open_state == _NONE
    state.value, state.clash = best if state.solved else max(best, state.value), best_clash
    return open_state, open_share, second


@kernel
def _begin(task: Task, memo: Memo) -> None:
    query, at_goal = task.query, memo.at_goal
    price_staying(task.table, query, at_goal[_STAY])
    floor, clash = np.inf, 0.0
    for time in range(query.horizon, -1, -1):
        at_goal[_FLOOR, time] = floor = min(at_goal[_STAY, time], floor + 1)
        at_goal[_STAY_CLASH, time] = clash
        clash += weight_at(task.avoid, query.goal, time)
    memo.used[:] = 0
    start = memo.states[_state(task, memo, query.start, 0)]
    if query.price == np.inf and weight_at(task.table, query.start, 0) > 0:
        start.value, start.solved = np.inf, True


@kernel
def search(task: Task, memo: Memo, fresh: bool, steps: int) -> tuple[int, float]:
    """Work for at most `steps` backups. Returns a status and the start's value, which is infinite if it is
    above the cutoff. After PAUSED or NEEDS_TAIL, a call that is not `fresh` carries on."""
    if fresh:
        _begin(task, memo)
    current, start, actions = memo.used[2], memo.states[0], task.outcomes.intended.shape[1]
    start.bound = task.guide.cutoff
    while not start.solved and start.value <= start.bound and start.value < np.inf:
        state, memo.used[2] = memo.states[current], current
        steps -= 1
        if steps < 0:
            return PAUSED, start.value
        if state.vertex == task.query.goal and memo.at_goal[_STAY, state.time] == 0:
            state.value, state.clash, state.solved = 0.0, memo.at_goal[_STAY_CLASH, state.time], True
        elif state.time == task.query.horizon:
            if len(task.guide.tail) == 0:
                return NEEDS_TAIL, start.value
            state.value, state.solved = task.guide.tail[state.vertex], True
        else:
            if state.links == _NONE:
                count = (
                    task.outcomes.first[(state.vertex + 1) * actions]
                    - task.outcomes.first[state.vertex * actions]
                )
                if memo.used[0] + count > len(memo.states) or memo.used[1] + count > len(memo.links):
                    return FULL, start.value
                _expand(task, memo, state)
            pending, share, second = _choose(task, memo, state)
            if pending != _NONE and state.value <= state.bound:
                # Overshooting the second best saves going back and forth between close rivals.
                limit = min(state.bound, max(second, state.value) + 0.5 + 0.25 * (state.value - state.guess))
                after = memo.states[pending]
                after.bound, after.caller = after.value + (limit - state.value) / share + _TIE, current
                current = pending
                continue
        current = state.caller if current else 0
    return DONE, start.value if start.solved else np.inf


@kernel
def exceptions(memo: Memo, stationary: IntArray, keys: IntArray, actions: IntArray) -> int:
    """Write out the solved states whose action is not the stationary one, and count them."""
    count = 0
    for state in memo.states[: memo.used[0]]:
        if state.solved and state.links != _NONE and state.action != stationary[state.vertex]:
            keys[count], actions[count] = np.int64(state.time) << TIME_SHIFT | state.vertex, state.action
            count += 1
    return count
