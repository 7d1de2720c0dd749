"""The expected cost and conflicts of a schedule whose gates may open too soon.

All runs of all agents are carried forward together, so it needs no table over places and times.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from planners.budget import Budget

NEVER = 2**62
NO_STOP = -1

STOP = np.dtype(
    [
        ("vertex", "i8"),
        ("action", "i8"),
        ("gate", "i8"),  # NEVER for an agent's last stop
        ("latest", "i8"),
        ("revisit", "i8"),  # the agent's next stop on this vertex, which takes over after the latest time
    ]
)
"""An agent's stay on a vertex, and the move that ends it."""

_NEGLIGIBLE = 1e-20
_WORK_BETWEEN_CHECKS = 1 << 21

_WALKER = np.dtype([("first", "i8"), ("last", "i8")])  # the stops that its runs may be at
_TOTALS = np.dtype([("time", "i8"), ("turn", "i8"), ("cost", "f8"), ("conflicts", "f8"), ("leak", "f8")])
_PLACE = np.dtype([("turn", "i8"), ("time", "i8"), ("own", "f8"), ("others", "f8")])


class _Runs(NamedTuple):
    """The next few timesteps take turns in the columns."""

    landing: FloatArray  # (stop, timestep)
    travelling: FloatArray  # (stop, timestep): on the edge of its move
    standing: FloatArray  # (stop,)
    busy_until: IntArray  # (stop,)
    walkers: Records  # (agent,) of _WALKER
    places: Records  # (place,) of _PLACE: its presence in the last turn of an agent that held it
    totals: Records  # (1,) of _TOTALS


class Outlook(NamedTuple):
    cost: float
    conflicts: float  # with the mass that was too small to follow
    end: int  # when the rest is home


@subkernel
def _hold(runs: _Runs, place: int, mass: float) -> None:
    totals = runs.totals[0]
    held = runs.places[place]
    if held.turn != totals.turn:
        held.others = held.others + held.own if held.time == totals.time else 0.0
        held.own = 0.0
        held.turn = totals.turn
        held.time = totals.time
    totals.conflicts += held.others * mass
    held.own += mass


@subkernel
def _leave(outcomes: Outcomes, stop: Records, runs: _Runs, number: int) -> int:
    """Returns the work that it took."""
    time = runs.totals[0].time
    columns = runs.landing.shape[1]
    mass = runs.standing[number]
    runs.standing[number] = 0.0
    if mass < _NEGLIGIBLE:
        runs.totals[0].leak += mass
        return 0
    work = 0
    for at in range(*outcome_range(outcomes, stop.vertex, stop.action)):
        duration = outcomes.duration[at]
        share = mass * outcomes.probability[at]
        runs.landing[number + 1, (time + duration) & (columns - 1)] += share
        for step in range(1, duration + 1):
            runs.travelling[number, (time + step) & (columns - 1)] += share
        runs.busy_until[number] = max(runs.busy_until[number], time + duration)
        work += duration
    return work


@subkernel
def _step(outcomes: Outcomes, stops: Records, runs: _Runs, walker: Records) -> int:
    """Take one agent through the present timestep. Returns the work that it took."""
    totals = runs.totals[0]
    now = totals.time & (runs.landing.shape[1] - 1)
    totals.turn += 1
    work = 0
    number = walker.first
    while number <= walker.last:
        stop = stops[number]
        landed = runs.landing[number, now]
        runs.landing[number, now] = 0.0
        if landed > 0 and stop.revisit != NO_STOP and totals.time > stop.latest:
            runs.landing[stop.revisit, now] += landed
            walker.last = max(walker.last, stop.revisit)
        else:
            runs.standing[number] += landed
            if stop.gate == NEVER:
                totals.cost += landed * totals.time
        if runs.travelling[number, now] > 0:
            edge = outcomes.place[outcome_range(outcomes, stop.vertex, stop.action)[0]]
            _hold(runs, edge, runs.travelling[number, now])
            runs.travelling[number, now] = 0.0
        if runs.standing[number] > 0:
            _hold(runs, stop.vertex, runs.standing[number])
            runs.busy_until[number] = max(runs.busy_until[number], totals.time + 1)
            if totals.time >= stop.gate:
                work += _leave(outcomes, stop, runs, number)
                walker.last = max(walker.last, number + 1)
        number += 1
    while stops[walker.first].gate != NEVER and runs.busy_until[walker.first] <= totals.time:
        walker.first += 1
    return work + walker.last - walker.first + 1


@kernel
def _advance(outcomes: Outcomes, stops: Records, runs: _Runs) -> bool:
    """Go on for a while. Returns whether all are home."""
    work = 0
    while work < _WORK_BETWEEN_CHECKS:
        all_home = True
        for walker in runs.walkers:
            work += _step(outcomes, stops, runs, walker)
            all_home &= stops[walker.first].gate == NEVER
        runs.totals[0].time += 1
        if all_home:
            return True
    return False


def play_through(graph: Graph, stops: Records, budget: Budget) -> Outlook:
    """`stops` are those of all agents, one agent after the other."""
    columns = 1 << graph.longest.bit_length()
    budget.reserve(16 * len(stops) * columns)
    walkers = np.zeros(np.count_nonzero(stops["gate"] == NEVER), _WALKER)
    walkers["first"][1:] = walkers["last"][1:] = np.flatnonzero(stops["gate"] == NEVER)[:-1] + 1
    runs = _Runs(
        landing=np.zeros((len(stops), columns)),
        travelling=np.zeros((len(stops), columns)),
        standing=np.zeros(len(stops)),
        busy_until=np.zeros(len(stops), np.int64),
        walkers=walkers,
        places=np.zeros(graph.num_places, _PLACE),
        totals=np.zeros(1, _TOTALS),
    )
    runs.landing[walkers["first"], 0] = 1.0
    while not _advance(graph.outcomes, stops, runs):
        budget.check()
    totals = runs.totals[0]
    return Outlook(float(totals["cost"]), float(totals["conflicts"] + totals["leak"]), int(totals["time"]))
