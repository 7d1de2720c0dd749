"""The states (vertex, time) over which the penalty method computes an agent's best responses.

A forward pass from the start lists the states that the agent can reach without leaving a *band*, the vertices
near its shortest path, and without passing each vertex's deadline. If the agent must avoid all others, a
backward pass then drops the actions after which some run cannot reach the goal.

Unlike Algorithm 1 of the paper, this leaves most states out, so a response need not be optimal. The list is
made once and serves many penalties.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records, unsigned
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.band.tables import CellTables

STATE = np.dtype([("vertex", "i4"), ("time", "i4"), ("allowed", "i4")])  # with a bit for each action
OUTSIDE = -1
TRAP = -2  # a vertex from which the goal may be out of reach


class Band(NamedTuple):
    start: int
    goal: int
    vertices: IntArray
    latest: IntArray  # (vertex,): the last time at which the agent may stand there, OUTSIDE or TRAP
    # Whether conflicts and missed deadlines are forbidden, and not only penalised. Moves must then succeed.
    yields: bool


@subkernel
def _is_clear(tables: CellTables, move: Records, time: int) -> bool:
    edge = unsigned(move.edge * tables.times + time + 1)
    target = unsigned(move.lands_on * tables.times + time + 1)
    met = 0.0
    for step in range(unsigned(move.longest)):
        met += tables.weight[edge + step]
        if tables.steps[move.first + step].lands > 0:
            met += tables.weight[target + step]
    return met == 0


@subkernel
def _may_be_trapped(tables: CellTables, band: Band, move: Records) -> bool:
    trapped = False
    for at in range(move.first_turn, move.first_turn + move.turns):
        trapped |= band.latest[tables.branches[at].target] == TRAP
    return trapped


@subkernel
def _allowed(tables: CellTables, band: Band, vertex: int, time: int) -> int:
    bits = 0
    if tables.vanishes and tables.place_of[vertex] == band.goal:
        return bits
    is_taken_next = band.yields and tables.weight[tables.place_of[vertex] * tables.times + time + 1] > 0
    if time < band.latest[vertex] and not is_taken_next:
        bits |= 1 << WAIT
    for action in range(1, tables.moves.shape[1]):
        move = tables.moves[vertex, action]
        if not move.usable:
            continue
        if band.yields:
            if time + move.longest <= band.latest[move.target] and _is_clear(tables, move, time):
                bits |= 1 << action
        elif time < band.latest[move.target] and not _may_be_trapped(tables, band, move):
            bits |= 1 << action
    return bits


@subkernel
def _mark_landings(tables: CellTables, band: Band, branch: Records, time: int) -> None:
    target = branch.target * tables.times + time + 1
    for step in range(min(branch.longest, band.latest[branch.target] - time)):
        if tables.steps[branch.first + step].lands > 0:
            tables.marked[target + step] = True


@subkernel
def _mark_outcomes(tables: CellTables, band: Band, state: Records) -> None:
    # A failure ends where waiting does, so that marks its landings too.
    if state.allowed >> WAIT & 1:
        tables.marked[state.vertex * tables.times + state.time + 1] = True
    for action in range(1, tables.moves.shape[1]):
        if state.allowed >> action & 1:
            move = tables.moves[state.vertex, action]
            _mark_landings(tables, band, move, state.time)
            for at in range(move.first_turn, move.first_turn + move.turns):
                _mark_landings(tables, band, tables.branches[at], state.time)


@subkernel
def _list_reachable(tables: CellTables, band: Band, states: Records) -> int:
    count = 0
    tables.marked[band.start * tables.times] = True
    for time in range(band.latest[band.goal] + 1):
        for vertex in band.vertices:
            cell = unsigned(vertex * tables.times + time)
            if tables.marked[cell]:
                tables.marked[cell] = False
                state = states[count]
                state.vertex = vertex
                state.time = time
                state.allowed = _allowed(tables, band, vertex, time)
                _mark_outcomes(tables, band, state)
                count += 1
    return count


@subkernel
def _ends_on_marks(tables: CellTables, state: Records, action: int) -> bool:
    if action == WAIT:
        return tables.marked[state.vertex * tables.times + state.time + 1] != 0
    move = tables.moves[state.vertex, action]
    target = move.target * tables.times + state.time + 1
    for step in range(move.longest):
        if tables.steps[move.first + step].lands > 0 and not tables.marked[target + step]:
            return False
    return True


@subkernel
def _forbid_dead_ends(tables: CellTables, band: Band, states: Records) -> None:
    """Keep only the actions whose runs can all reach the goal."""
    for at in range(len(states) - 1, -1, -1):
        state = states[at]
        for action in range(tables.moves.shape[1]):
            if state.allowed >> action & 1 and not _ends_on_marks(tables, state, action):
                state.allowed ^= 1 << action
        is_last = (tables.vanishes or state.time == band.latest[band.goal]) and tables.place_of[
            state.vertex
        ] == band.goal
        tables.marked[state.vertex * tables.times + state.time] = is_last or state.allowed != 0
    for state in states:
        tables.marked[state.vertex * tables.times + state.time] = False


@subkernel
def _keep_reachable(tables: CellTables, band: Band, states: Records) -> int:
    count = 0
    tables.marked[band.start * tables.times] = states[0].allowed != 0
    for state in states:
        cell = state.vertex * tables.times + state.time
        if tables.marked[cell]:
            tables.marked[cell] = False
            _mark_outcomes(tables, band, state)
            states[count] = state
            count += 1
    return count


@kernel
def list_states(tables: CellTables, band: Band, states: Records) -> int:
    """Write the states in order of time, and return their number. It is 0 if no policy is safe."""
    count = _list_reachable(tables, band, states)
    if not band.yields:
        return count
    _forbid_dead_ends(tables, band, states[:count])
    return _keep_reachable(tables, band, states[:count])
