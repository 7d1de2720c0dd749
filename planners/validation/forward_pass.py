"""All runs of all agents, carried forward one timestep at a time, and the conflicts between them."""

from typing import NamedTuple

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import IntArray, Records, doubled
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT, Outcomes, outcome_range
from planners.validation.tables import PolicyTables

MOST_CONFLICTS = 1_000_000
_WORK_BETWEEN_RETURNS = 1 << 20  # Control must return to Python now and then, or Ctrl-C would not work.
_NONE = -1

# Runs of one agent with the same move and landing time. They are listed if they are possible, even at mass 0.
_RUN = np.dtype(
    [
        ("mass", "f8"),
        ("arrived", "f8"),  # if it is at the goal: mass × the time of its last arrival
        ("lands", "i8"),
        ("sibling", "i8"),  # scratch: the agent's previous run that is in transit from the same origin
        ("agent", "i4"),
        ("origin", "i4"),
        ("target", "i4"),
        ("place", "i4"),  # that it holds until it lands
        ("lands_on", "i4"),  # the place of its target
    ]
)
# An agent's presence on a place in the current timestep.
_HOLDING = np.dtype(
    [
        ("mass", "f8"),
        ("others", "f8"),  # the mass of the earlier agents there
        ("agent", "i4"),
        ("place", "i4"),
        ("earlier", "i8"),  # the entry of the previous agent on that place
    ]
)
_CONFLICT = np.dtype([("one", "i4"), ("other", "i4"), ("time", "i8"), ("place", "i8"), ("probability", "f8")])
_CLOCK = np.dtype([("time", "i8"), ("runs", "i8"), ("work", "i8"), ("conflicts", "i8"), ("expected", "f8")])


class _ForwardState(NamedTuple):
    runs: Records  # by agent
    following: Records  # the runs one timestep on
    holdings: Records
    conflicts: Records
    goals: IntArray  # (agent,)
    next_exception: IntArray  # (agent,)
    marks: IntArray  # (place,): scratch, _NONE between uses
    last_from: IntArray  # (vertex,): the same, for an agent's last run that is in transit from there
    landing_in: IntArray  # (steps,): the same, for a run from one vertex that has so many steps left
    clock: Records  # (1,) of _CLOCK


@subkernel
def _merge_landed(state: _ForwardState, first: int, last: int) -> None:
    """Merge one agent's runs that have landed on the same vertex into the first of them."""
    time = state.clock[0].time
    for at in range(first, last):
        run = state.runs[at]
        if run.lands == time:
            if run.place != run.lands_on:
                run.arrived = run.mass * time
            if state.marks[run.target] == _NONE:
                state.marks[run.target] = at
            else:
                state.runs[state.marks[run.target]].mass += run.mass
                state.runs[state.marks[run.target]].arrived += run.arrived
                run.lands = _NONE
    for run in state.runs[first:last]:
        state.marks[run.target] = _NONE


@subkernel
def _list_siblings(state: _ForwardState, vertex: int, target: int) -> None:
    """Enter the runs in transit from a vertex to a target into `landing_in`. With _NONE, take all out."""
    at = state.last_from[vertex]
    while at != _NONE:
        run = state.following[at]
        if target == _NONE:
            state.landing_in[run.lands - state.clock[0].time] = _NONE
        elif target == run.target:
            state.landing_in[run.lands - state.clock[0].time] = at
        at = run.sibling


@subkernel
def _begin(outcomes: Outcomes, state: _ForwardState, run: Records, action: int, count: int) -> int:
    """Write the outcomes of a landed run's action after the first `count`, and return the new count.

    An outcome joins a run that began sooner and ends alike. Otherwise the number of runs would grow with the
    square of the longest duration.
    """
    vertex = run.target
    first, last = outcome_range(outcomes, vertex, action if outcomes.intended[vertex, action] >= 0 else WAIT)
    for at in range(first, last):
        if at == first or outcomes.target[at] != outcomes.target[at - 1]:
            _list_siblings(state, vertex, outcomes.target[at])
        slot = state.landing_in[outcomes.duration[at]]
        if slot == _NONE or state.following[slot].target != outcomes.target[at]:
            slot = count
            count += 1
            new = state.following[slot]
            new.mass = 0.0
            new.arrived = 0.0
            new.lands = state.clock[0].time + outcomes.duration[at]
            new.agent = run.agent
            new.origin = vertex
            new.target = outcomes.target[at]
            new.place = outcomes.place[at]
            new.lands_on = outcomes.place_of[new.target]
        state.following[slot].mass += run.mass * outcomes.probability[at]
        state.following[slot].arrived += run.arrived * outcomes.probability[at]
    _list_siblings(state, vertex, _NONE)
    return count


@subkernel
def _act(
    outcomes: Outcomes, tables: PolicyTables, state: _ForwardState, span: tuple[int, int], count: int
) -> int:
    """Write one agent's runs of the next timestep after the first `count`, and return the new count."""
    time = state.clock[0].time
    agent = state.runs[span[0]].agent
    begin = end = state.next_exception[agent]
    while end < tables.first[agent + 1] and tables.time[end] == time:
        state.marks[tables.vertex[end]] = tables.action[end]
        end += 1
    state.next_exception[agent] = end
    runs = state.runs[span[0] : span[1]]
    for run in runs:
        if run.lands > time:
            run.sibling = state.last_from[run.origin]
            state.last_from[run.origin] = count
            state.following[count] = run
            count += 1
    for run in runs:
        if run.lands == time:
            exception = state.marks[run.target]
            action = tables.usual[agent, run.target] if exception == _NONE else exception
            count = _begin(outcomes, state, run, action, count)
    for run in runs:
        state.last_from[run.origin] = _NONE
    for vertex in tables.vertex[begin:end]:
        state.marks[vertex] = _NONE
    return count


@subkernel
def _hold(state: _ForwardState, count: int, run: Records, place: int) -> int:
    latest = state.marks[place]
    if latest != _NONE and state.holdings[latest].agent == run.agent:
        state.holdings[latest].mass += run.mass
        return count
    holding = state.holdings[count]
    holding.mass = run.mass
    holding.agent = run.agent
    holding.place = place
    holding.earlier = latest
    holding.others = 0.0 if latest == _NONE else state.holdings[latest].others + state.holdings[latest].mass
    state.marks[place] = count
    return count + 1


@subkernel
def _note_conflicts(state: _ForwardState, exits: IntArray) -> None:
    clock = state.clock[0]
    count = 0
    for run in state.runs[: clock.runs]:
        if run.place == exits[run.agent]:
            continue
        count = _hold(state, count, run, run.place)
        if run.lands == clock.time and run.lands_on != run.place:
            count = _hold(state, count, run, run.lands_on)
    for holding in state.holdings[:count]:
        state.marks[holding.place] = _NONE
        clock.expected += holding.mass * holding.others
        earlier = holding.earlier
        while earlier != _NONE and clock.conflicts < len(state.conflicts):
            rival = state.holdings[earlier]
            conflict = state.conflicts[clock.conflicts]
            conflict.one = rival.agent
            conflict.other = holding.agent
            conflict.time = clock.time
            conflict.place = holding.place
            conflict.probability = rival.mass * holding.mass
            clock.conflicts += 1
            earlier = rival.earlier


@subkernel
def _room_needed(state: _ForwardState, most_outcomes: int) -> int:
    """Return a bound on the number of runs after the next step. Those that land together begin one move."""
    room = state.clock[0].runs
    for run in state.runs[:room]:
        if run.lands == state.clock[0].time and state.marks[run.target] != run.agent:
            state.marks[run.target] = run.agent
            room += most_outcomes
    for run in state.runs[: state.clock[0].runs]:
        state.marks[run.target] = _NONE
    return room


@kernel
def _advance(
    outcomes: Outcomes, tables: PolicyTables, state: _ForwardState, until: int, most_outcomes: int
) -> bool:
    """Propagate the runs towards `until`, for some work. Return whether they have had room."""
    clock = state.clock[0]
    enough = clock.work + _WORK_BETWEEN_RETURNS
    while clock.time < until and clock.work < enough:
        may_overflow = clock.runs * most_outcomes > len(state.runs)
        if may_overflow and _room_needed(state, most_outcomes) > len(state.runs):
            return False
        first = count = 0
        while first < clock.runs:
            last = first
            while last < clock.runs and state.runs[last].agent == state.runs[first].agent:
                last += 1
            _merge_landed(state, first, last)
            count = _act(outcomes, tables, state, (first, last), count)
            first = last
        for at in range(count):
            state.runs[at] = state.following[at]
        clock.time += 1
        clock.runs = count
        clock.work += count + 1
        _note_conflicts(state, tables.exits)
    return True


class ForwardPass:
    def __init__(self, instance: Instance, tables: PolicyTables) -> None:
        self._outcomes = instance.graph.outcomes
        self._tables = tables
        self._most_outcomes = int(np.diff(self._outcomes.first).max())
        runs = np.zeros(instance.num_agents, _RUN)
        runs["mass"] = 1.0
        runs["agent"] = np.arange(len(runs))
        runs["origin"] = runs["target"] = instance.start_states
        runs["place"] = runs["lands_on"] = instance.start_indices
        self._state = _ForwardState(
            runs,
            np.empty_like(runs),
            np.empty(2 * len(runs), _HOLDING),
            np.empty(MOST_CONFLICTS, _CONFLICT),
            instance.goal_indices.copy(),
            tables.first[:-1].copy(),
            np.full(instance.graph.num_places, _NONE),
            np.full(instance.graph.num_vertices, _NONE),
            np.full(instance.graph.longest + 1, _NONE),
            np.array([(0, len(runs), 0, 0, 0.0)], _CLOCK),
        )
        self._clock = self._state.clock[0]

    @property
    def time(self) -> int:
        return int(self._clock["time"])

    @property
    def work(self) -> int:
        """How many steps of runs have been taken."""
        return int(self._clock["work"])

    @property
    def current(self) -> Records:
        return self._state.runs[: self._clock["runs"]]

    @property
    def under_way(self) -> Records:
        """The runs that are not on their goals."""
        runs = self.current
        return runs[runs["place"] != self._state.goals[runs["agent"]]]

    @property
    def conflicts(self) -> Records:
        """The first MOST_CONFLICTS."""
        return self._state.conflicts[: self._clock["conflicts"]]

    @property
    def expected_conflicts(self) -> float:
        return float(self._clock["expected"])

    def keep_only(self, agents: list[int]) -> None:
        kept = self.current[np.isin(self.current["agent"], agents)]
        self._state.runs[: len(kept)] = kept
        self._clock["runs"] = len(kept)

    def advance(self, until: int) -> None:
        """Go some way towards this time."""
        while not _advance(self._outcomes, self._tables, self._state, until, self._most_outcomes):
            runs, following, holdings, *others = self._state
            self._state = _ForwardState(doubled(runs), doubled(following), doubled(holdings), *others)
