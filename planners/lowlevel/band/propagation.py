"""Algorithm 3 on the dense tables: where the policy in them can be, and how probably."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.band.tables import NO_BRANCH, USUAL, CellTables

_LEAST_MASS = 1e-150  # A possible state keeps at least this mass, so that even a product of two is not 0.

_TOTALS = np.dtype(
    [
        ("cells", "i8"),
        ("exceptions", "i8"),
        ("cost", "f8"),
        ("tail_mass", "f8"),  # the mass that was not followed to the end
        ("end", "i8"),  # the last time at which a run that counts is under way
    ]
)


class PropagationTask(NamedTuple):
    start: int
    goal: int
    settles: IntArray  # for each vertex on the goal, the time from which what stands there stays
    usual: IntArray  # (vertex,): the stationary policy
    to_go: FloatArray  # (vertex,): what a run that is not followed any further still costs
    negligible: float  # a state with less mass is not followed
    min_mass: float  # the least mass of a run that sets the `end`


class Trace(NamedTuple):
    cells: IntArray
    mass: FloatArray
    exception_cells: IntArray
    exception_actions: IntArray
    standing: IntArray  # (time, vertex): the vertices on which runs stand at that time come first
    standing_count: IntArray  # (time,)
    # (vertex on the goal, time): over the runs that stand there, mass × the time since they arrived
    stayed: FloatArray
    totals: Records  # (1,) of _TOTALS

    @classmethod
    def empty(cls, tables: CellTables) -> "Trace":
        """Allocate a trace. Only the parts that are written take memory."""
        cells = len(tables.weight)
        states = len(tables.value)
        return cls(
            np.empty(cells, np.int32),
            np.empty(cells),
            np.empty(states, np.int32),
            np.empty(states, np.int8),
            np.empty((tables.times, len(tables.moves)), np.int32),
            np.zeros(tables.times, np.int32),
            np.zeros((len(tables.moves) // tables.stride, tables.times)),
            np.zeros(1, _TOTALS),
        )


@subkernel
def _hold(tables: CellTables, out: Trace, cell: int, mass: float) -> bool:
    """Return whether the cell is new."""
    is_new = tables.mass[cell] == 0
    if is_new:
        out.cells[out.totals[0].cells] = cell
        out.totals[0].cells += 1
    tables.mass[cell] += max(mass, _LEAST_MASS)
    return is_new


@subkernel
def _stand(tables: CellTables, out: Trace, vertex: int, time: int, mass: float) -> None:
    if _hold(tables, out, vertex * tables.times + time, mass):
        out.standing[time, out.standing_count[time]] = vertex
        out.standing_count[time] += 1


@subkernel
def _travel(tables: CellTables, out: Trace, branch: Records, time: int, mass: float) -> None:
    for at in range(branch.longest):
        step = tables.steps[branch.first + at]
        if branch.edge != branch.lands_on:
            _hold(tables, out, branch.edge * tables.times + time + at + 1, mass * step.holds)
        if step.lands > 0:
            _stand(tables, out, branch.target, time + at + 1, mass * step.lands)


@subkernel
def _fail(tables: CellTables, out: Trace, failure: Records, time: int, mass: float) -> None:
    """Keep the runs of a failure on their vertex. Until they land, they are not among those that stand."""
    for at in range(failure.longest):
        step = tables.steps[failure.first + at]
        tables.paused[failure.target * tables.times + time + at + 1] += mass * step.holds
        _stand(tables, out, failure.target, time + at + 1, mass * step.lands)


@subkernel
def _stay_on_goal(
    tables: CellTables, out: Trace, branch: Records, vertex: int, time: int, mass: float
) -> None:
    """Keep track of the runs from a vertex on the goal whose branch ends on the goal again."""
    before, after = out.stayed[vertex // tables.stride], out.stayed[branch.target // tables.stride]
    for at in range(branch.longest):
        after[time + at + 1] += tables.steps[branch.first + at].lands * (before[time] + mass * (at + 1))


@subkernel
def _act(tables: CellTables, task: PropagationTask, out: Trace, vertex: int, time: int) -> None:
    totals = out.totals[0]
    cell = vertex * tables.times + time
    mass = tables.mass[cell]
    if len(tables.paused):
        tables.mass[cell] += tables.paused[cell]
        tables.paused[cell] = 0.0
    is_at_goal = tables.place_of[vertex] == task.goal
    if is_at_goal and tables.vanishes:
        return
    if is_at_goal and time >= task.settles[vertex // tables.stride]:
        totals.cost -= out.stayed[
            vertex // tables.stride, time
        ]  # A run that never left pays only until its arrival.
        if time + 1 < tables.times:
            _stand(tables, out, vertex, time + 1, mass)
        return
    if mass < task.negligible or time + tables.longest >= tables.times:
        totals.tail_mass += mass
        totals.cost += mass * task.to_go[vertex]
        return
    action = tables.action[cell]
    if action == USUAL or action == task.usual[vertex]:
        action = task.usual[vertex]
    else:
        out.exception_cells[totals.exceptions] = cell
        out.exception_actions[totals.exceptions] = action
        totals.exceptions += 1
    move = tables.moves[vertex, action]
    totals.cost += mass * move.mean
    if mass >= task.min_mass:
        totals.end = max(totals.end, time + max(move.longest, 1))
    if action == WAIT:
        _stand(tables, out, vertex, time + 1, mass)
        if is_at_goal:
            stayed = out.stayed[vertex // tables.stride]
            stayed[time + 1] += stayed[time] + mass
    elif is_at_goal and move.lands_on == task.goal:
        _stay_on_goal(tables, out, move, vertex, time, mass)
    _travel(tables, out, move, time, mass)
    for at in range(move.first_turn, move.first_turn + move.turns):
        _travel(tables, out, tables.branches[at], time, mass)
    if move.failure != NO_BRANCH:
        _fail(tables, out, tables.branches[move.failure], time, mass)
        if is_at_goal:
            _stay_on_goal(tables, out, tables.branches[move.failure], vertex, time, mass)


@subkernel
def _merge_by_place(tables: CellTables, out: Trace) -> None:
    """Move the mass of each vertex to its place."""
    totals = out.totals[0]
    for cell in out.cells[: totals.cells]:
        vertex, time = divmod(cell, tables.times)
        if tables.stride <= vertex < len(tables.place_of):
            _hold(tables, out, tables.place_of[vertex] * tables.times + time, tables.mass[cell])
            tables.mass[cell] = 0.0
    kept = 0
    for cell in out.cells[: totals.cells]:
        out.cells[kept] = cell
        kept += tables.mass[cell] > 0
    totals.cells = kept


@kernel
def propagate(tables: CellTables, task: PropagationTask, out: Trace) -> None:
    totals = out.totals[0]
    totals.cells = totals.exceptions = totals.end = 0
    totals.cost = totals.tail_mass = 0.0
    _stand(tables, out, task.start, 0, 1.0)
    for time in range(tables.times):
        for vertex in out.standing[time, : out.standing_count[time]]:
            _act(tables, task, out, vertex, time)
        out.standing_count[time] = 0
        for stayed in out.stayed:
            stayed[time] = 0.0
    if len(out.stayed) > 1:
        _merge_by_place(tables, out)
    for at in range(totals.cells):
        cell = unsigned(out.cells[at])
        out.mass[at] = tables.mass[cell]
        tables.mass[cell] = 0.0
