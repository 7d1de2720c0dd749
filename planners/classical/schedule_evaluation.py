"""The expected cost and conflicts of a schedule whose moves may be released too soon.

All runs of all agents are propagated together, so it needs no table over places and times.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from planners.bounds import Risk
from planners.budget import Budget

NEVER = 2**62
NO_STOP = -1

STOP = np.dtype(
    [
        ("vertex", "i8"),
        ("place", "i8"),
        ("action", "i8"),
        ("release_time", "i8"),  # NEVER for an agent's last stop
        ("latest", "i8"),
        ("revisit", "i8"),  # the agent's next stop on this vertex, which takes over after the latest time
    ]
)
"""An agent's stay on a vertex, and the move that ends it."""

_NEGLIGIBLE = 1e-20
_WORK_BETWEEN_CHECKS = 1 << 21

# The stops that an agent's runs may be at, and its goal.
_SPAN = np.dtype([("first", "i8"), ("last", "i8"), ("goal", "i8")])
_TOTALS = np.dtype(
    [
        ("time", "i8"),
        ("turn", "i8"),
        ("cost", "f8"),
        ("conflicts", "f8"),
        ("likeliest", "f8"),
        ("tail_mass", "f8"),
    ]
)
_PLACE = np.dtype([("turn", "i8"), ("time", "i8"), ("own", "f8"), ("others", "f8")])


class _Distributions(NamedTuple):
    """The probability mass of all runs. The columns are a ring buffer over the next few timesteps."""

    landing: FloatArray  # (stop, timestep)
    travelling: FloatArray  # (stop, timestep): on the edge of its move
    returning: FloatArray  # (stop, timestep): when its failed moves end; no columns if none can fail
    paused: FloatArray  # (stop,): the sum of those
    # (stop, timestep): over the runs that can then act on the goal, mass × the time since they arrived
    stayed: FloatArray
    standing: FloatArray  # (stop,)
    busy_until: IntArray  # (stop,)
    agent_spans: Records  # (agent,) of _SPAN
    places: Records  # (place,) of _PLACE: its presence in the last turn of an agent that held it
    totals: Records  # (1,) of _TOTALS
    vanishes: bool


class ScheduleValue(NamedTuple):
    cost: float
    risk: Risk
    end: int  # when the rest is at the goal


@subkernel
def _hold(runs: _Distributions, place: int, mass: float) -> None:
    totals = runs.totals[0]
    held = runs.places[place]
    if held.turn != totals.turn:
        held.others = held.others + held.own if held.time == totals.time else 0.0
        held.own = 0.0
        held.turn = totals.turn
        held.time = totals.time
    totals.conflicts += held.others * mass
    held.own += mass
    totals.likeliest = max(totals.likeliest, held.others * held.own)


@subkernel
def _leave(outcomes: Outcomes, stop: Records, runs: _Distributions, number: int) -> int:
    """Return the work that it took."""
    time = runs.totals[0].time
    columns = runs.landing.shape[1]
    mass = runs.standing[number]
    runs.standing[number] = 0.0
    if mass < _NEGLIGIBLE:
        runs.totals[0].tail_mass += mass
        return 0
    work = 0
    for at in range(*outcome_range(outcomes, stop.vertex, stop.action)):
        duration = outcomes.duration[at]
        share = mass * outcomes.probability[at]
        if outcomes.target[at] == stop.vertex:
            runs.returning[number, (time + duration) & (columns - 1)] += share
            runs.paused[number] += share
        else:
            runs.landing[number + 1, (time + duration) & (columns - 1)] += share
            runs.busy_until[number + 1] = max(runs.busy_until[number + 1], time + duration)
            for step in range(1, duration + 1 if outcomes.place[at] != stop.place else 0):
                runs.travelling[number, (time + step) & (columns - 1)] += share
        runs.busy_until[number] = max(runs.busy_until[number], time + duration)
        work += duration
    return work


@subkernel
def _edge(outcomes: Outcomes, stop: Records) -> int:
    at = outcome_range(outcomes, stop.vertex, stop.action)[0]
    while outcomes.target[at] == stop.vertex:
        at += 1
    return outcomes.place[at]


@subkernel
def _return(stop: Records, runs: _Distributions, number: int, now: int) -> int:
    """Land the failed moves that end now. The others still hold the vertex. Return the work that it took."""
    work = 0
    if runs.returning[number, now] > 0:
        runs.landing[number, now] += runs.returning[number, now]
        runs.returning[number, now] = 0.0
        paused = 0.0  # Subtracting would leave a rounding error that is larger than the last runs.
        for mass in runs.returning[number]:
            paused += mass
        runs.paused[number] = paused
        work = runs.returning.shape[1]
    if runs.paused[number] > 0:
        _hold(runs, stop.place, runs.paused[number])
    return work


@subkernel
def _stay_on_goal(outcomes: Outcomes, stop: Records, runs: _Distributions, number: int, mass: float) -> None:
    """Keep track of the runs on the goal, because one that never leaves pays only until its arrival."""
    time = runs.totals[0].time
    stayed = runs.stayed[number]
    mask = len(stayed) - 1
    before = stayed[time & mask]
    stayed[time & mask] = 0.0
    if stop.release_time == NEVER:
        runs.totals[0].cost -= before
    elif time < stop.release_time:
        stayed[(time + 1) & mask] += before + mass
    else:
        for at in range(*outcome_range(outcomes, stop.vertex, stop.action)):
            if outcomes.place[at] == stop.place:
                duration = outcomes.duration[at]
                after = runs.stayed[number + (outcomes.target[at] != stop.vertex)]
                after[(time + duration) & mask] += outcomes.probability[at] * (before + mass * duration)


@subkernel
def _step(outcomes: Outcomes, stops: Records, runs: _Distributions, agent: int) -> int:
    """Take one agent through the present timestep. Return the work that it took."""
    totals = runs.totals[0]
    span = runs.agent_spans[agent]
    now = totals.time & (runs.landing.shape[1] - 1)
    totals.turn += 1
    work = 0
    number = span.first
    while number <= span.last:
        if runs.busy_until[number] < totals.time:  # Between a late run and the others, most stops are empty.
            number += 1
            continue
        stop = stops[number]
        if runs.paused[number] > 0:
            work += _return(stop, runs, number, now)
        landed = runs.landing[number, now]
        runs.landing[number, now] = 0.0
        if landed > 0 and stop.revisit != NO_STOP and totals.time > stop.latest:
            runs.landing[stop.revisit, now] += landed
            runs.stayed[stop.revisit, now] += runs.stayed[number, now]
            runs.stayed[number, now] = 0.0
            runs.busy_until[stop.revisit] = max(runs.busy_until[stop.revisit], totals.time)
            span.last = max(span.last, stop.revisit)
        else:
            runs.standing[number] += landed
            if stop.release_time == NEVER:
                totals.cost += landed * totals.time
        if runs.travelling[number, now] > 0:
            _hold(runs, _edge(outcomes, stop), runs.travelling[number, now])
            runs.travelling[number, now] = 0.0
        if runs.standing[number] > 0:
            _hold(runs, stop.place, runs.standing[number])
            runs.busy_until[number] = max(runs.busy_until[number], totals.time + 1)
            if stop.place == span.goal and runs.vanishes:
                runs.standing[number] = 0.0
            elif stop.place == span.goal:
                _stay_on_goal(outcomes, stop, runs, number, runs.standing[number])
            if totals.time >= stop.release_time:
                work += _leave(outcomes, stop, runs, number)
                span.last = max(span.last, number + 1)
        number += 1
    while stops[span.first].release_time != NEVER and runs.busy_until[span.first] <= totals.time:
        span.first += 1
    return work + span.last - span.first + 1


@kernel
def _advance(outcomes: Outcomes, stops: Records, runs: _Distributions) -> bool:
    """Go on for a while. Return whether all are at the goal."""
    work = 0
    while work < _WORK_BETWEEN_CHECKS:
        all_at_goals = True
        for agent, span in enumerate(runs.agent_spans):
            work += _step(outcomes, stops, runs, agent)
            all_at_goals &= stops[span.first].release_time == NEVER
        runs.totals[0].time += 1
        if all_at_goals:
            return True
    return False


def evaluate_schedule(graph: Graph, stops: Records, vanishes: bool, budget: Budget) -> ScheduleValue:
    """Return the value of a schedule. `stops` are those of all agents, one agent after the other."""
    columns = 1 << graph.longest.bit_length()
    budget.reserve(32 * len(stops) * columns)
    agent_spans = np.zeros(np.count_nonzero(stops["release_time"] == NEVER), _SPAN)
    agent_spans["first"][1:] = agent_spans["last"][1:] = (
        np.flatnonzero(stops["release_time"] == NEVER)[:-1] + 1
    )
    agent_spans["goal"] = stops["place"][stops["release_time"] == NEVER]
    runs = _Distributions(
        landing=np.zeros((len(stops), columns)),
        travelling=np.zeros((len(stops), columns)),
        returning=np.zeros((len(stops), columns if graph.moves_can_fail else 0)),
        paused=np.zeros(len(stops)),
        stayed=np.zeros((len(stops), columns)),
        standing=np.zeros(len(stops)),
        busy_until=np.zeros(len(stops), np.int64),
        agent_spans=agent_spans,
        places=np.zeros(graph.num_places, _PLACE),
        totals=np.zeros(1, _TOTALS),
        vanishes=vanishes,
    )
    runs.landing[agent_spans["first"], 0] = 1.0
    while not _advance(graph.outcomes, stops, runs):
        budget.check()
    totals = runs.totals[0]
    risk = Risk(*(float(totals[name] + totals["tail_mass"]) for name in ("conflicts", "likeliest")))
    return ScheduleValue(float(totals["cost"]), risk, int(totals["time"]))
