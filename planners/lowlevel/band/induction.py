"""Algorithm 1 on a band, with a penalty on the others' presence in place of constraints."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.band.states import Band
from planners.lowlevel.band.tables import NO_BRANCH, USUAL, CellTables

_TIE = 1e-9  # Rounding must not scatter the runs over paths of equal cost, where they would block others.


class Objective(NamedTuple):
    penalty: float
    to_go: FloatArray  # (vertex,): the cost when alone
    usual: IntArray  # (vertex,): the action that wins a tie
    # For each vertex on the goal, to be filled: from when the agent stays there, and what that costs.
    settles: IntArray
    staying: FloatArray


@subkernel
def _branch_value(tables: CellTables, branch: Records, time: int, penalty: float, onward: float) -> float:
    """Add a branch's share of its move's value to `onward`. It must land inside the band, or just behind."""
    edge = unsigned(branch.edge * tables.times + time + 1)
    target = unsigned(branch.target * tables.times + time + 1)
    met = 0.0
    for at in range(unsigned(branch.longest)):
        step = tables.steps[branch.first + at]
        onward += step.lands * tables.value[target + at]
        met += step.holds * tables.weight[edge + at]
    return onward + penalty * met


@subkernel
def _turns_value(tables: CellTables, band: Band, objective: Objective, move: Records, time: int) -> float:
    value = 0.0
    for at in range(move.first_turn, move.first_turn + move.turns):
        turn = tables.branches[at]
        if time <= band.latest[turn.target]:
            value = _branch_value(tables, turn, time, objective.penalty, value)
        else:
            value += tables.steps[turn.first].holds * (objective.to_go[turn.target] + objective.penalty)
    return value


@subkernel
def _penalise_lateness(tables: CellTables, band: Band, objective: Objective) -> None:
    """Charge a conflict to a run that falls behind the band, because it continues blindly."""
    for vertex in band.vertices:
        first = vertex * tables.times + band.latest[vertex] + 1
        for cell in range(first, first + tables.longest):
            tables.value[cell] = objective.to_go[vertex] + objective.penalty


@kernel
def induce(tables: CellTables, band: Band, states: Records, objective: Objective) -> None:
    """Write the best action of each state.

    A cell's value includes the penalty of standing there.
    """
    penalty = objective.penalty
    if not band.yields:
        _penalise_lateness(tables, band, objective)
    settles, staying = objective.settles, objective.staying
    for copy in range(len(settles)):
        settles[copy] = band.latest[band.goal] + 1
        staying[copy] = 0.0
        for cell in range(band.goal * tables.times + settles[copy], (band.goal + 1) * tables.times):
            staying[copy] += penalty * tables.weight[cell]
    for at in range(len(states) - 1, -1, -1):
        state = states[at]
        cell = unsigned(state.vertex * tables.times + state.time)
        place = tables.place_of[unsigned(state.vertex)]
        met = penalty * tables.weight[unsigned(place * tables.times + state.time)]
        usual = objective.usual[unsigned(state.vertex)]
        best = 1 + tables.value[cell + unsigned(1)] if state.allowed >> WAIT & 1 else np.inf
        choice = WAIT
        failure = NO_BRANCH
        failure_value = 0.0
        for action in range(1, tables.moves.shape[1]):
            if state.allowed >> action & 1:
                move = tables.moves[unsigned(state.vertex), action]
                value = _branch_value(tables, move, state.time, penalty, move.mean)
                if move.failure != NO_BRANCH:
                    if move.failure != failure:
                        failure = move.failure
                        failure_value = _branch_value(
                            tables, tables.branches[failure], state.time, penalty, 0.0
                        )
                    value += failure_value
                if move.turns:
                    value += _turns_value(tables, band, objective, move, state.time)
                if value < best + (_TIE if action == usual else -_TIE):
                    best = value
                    choice = action
        is_at_the_bands_end = state.allowed == 0 and place != band.goal
        if is_at_the_bands_end:
            best = objective.to_go[state.vertex] + penalty
            choice = USUAL
        if place == band.goal and tables.vanishes:
            best = 0.0
        elif place == band.goal:
            copy = state.vertex // tables.stride
            stays_later = state.time == settles[copy] - 1
            if stays_later and staying[copy] <= best:
                best = staying[copy]
                choice = WAIT
                settles[copy] = state.time
                staying[copy] += met
        tables.value[cell] = best + met
        tables.action[cell] = choice


@kernel
def forget_actions(tables: CellTables, states: Records) -> None:
    for state in states:
        tables.action[unsigned(state.vertex * tables.times + state.time)] = USUAL
