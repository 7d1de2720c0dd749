"""Algorithm 1 on a band, with a price on the others' presence in place of constraints."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.band.states import Band
from planners.lowlevel.band.tables import USUAL, Tables

_TIE = 1e-9  # Rounding must not scatter the runs over ways of equal cost, where they would block others.


class Preferences(NamedTuple):
    price: float
    to_go: FloatArray  # (vertex,): the cost when alone
    usual: IntArray  # (vertex,): the action that wins a tie


@subkernel
def _move_value(tables: Tables, move: Records, time: int, price: float) -> float:
    edge = unsigned(move.edge * tables.times + time + 1)
    target = unsigned(move.target * tables.times + time + 1)
    onward = move.mean
    met = 0.0
    for at in range(unsigned(move.longest)):
        step = tables.steps[move.first + at]
        onward += step.lands * tables.value[target + at]
        met += step.holds * tables.weight[edge + at]
    return onward + price * met


@subkernel
def _price_being_late(tables: Tables, band: Band, preferences: Preferences) -> None:
    """A run that falls behind the band goes on blindly, so it is charged with a conflict."""
    for vertex in band.vertices:
        first = vertex * tables.times + band.latest[vertex] + 1
        for cell in range(first, first + tables.longest):
            tables.value[cell] = preferences.to_go[vertex] + preferences.price


@kernel
def induce(tables: Tables, band: Band, states: Records, preferences: Preferences) -> int:
    """Write the best action of each state. Returns the time from which the agent stays on its goal.

    A cell's value includes the price of standing there.
    """
    price = preferences.price
    if not band.is_safe:
        _price_being_late(tables, band, preferences)
    settles = band.latest[band.goal] + 1
    staying = 0.0
    for cell in range(band.goal * tables.times + settles, (band.goal + 1) * tables.times):
        staying += price * tables.weight[cell]
    for at in range(len(states) - 1, -1, -1):
        state = states[at]
        cell = unsigned(state.vertex * tables.times + state.time)
        usual = preferences.usual[unsigned(state.vertex)]
        best = 1 + tables.value[cell + unsigned(1)] if state.allowed >> WAIT & 1 else np.inf
        choice = WAIT
        for action in range(1, tables.moves.shape[1]):
            if state.allowed >> action & 1:
                move = tables.moves[unsigned(state.vertex), action]
                value = _move_value(tables, move, state.time, price)
                if value < best + (_TIE if action == usual else -_TIE):
                    best = value
                    choice = action
        if state.allowed == 0 and state.vertex != band.goal:
            best = preferences.to_go[state.vertex] + price
            choice = USUAL
        if state.vertex == band.goal and state.time == settles - 1 and staying <= best:
            best = staying
            choice = WAIT
            settles = state.time
            staying += price * tables.weight[cell]
        tables.value[cell] = best + price * tables.weight[cell]
        tables.action[cell] = choice
    return settles


@kernel
def forget_actions(tables: Tables, states: Records) -> None:
    for state in states:
        tables.action[unsigned(state.vertex * tables.times + state.time)] = USUAL
