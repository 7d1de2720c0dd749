"""The ways through an agent's view: what each move wastes, and what it costs to go round the others.

A move's *regret* is its price, plus the cost-to-go after it, less that before it, in units of its duration.
It is 0 on a best way to the goal, and 2 for a step back.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.observation import AGENTS, COST_TO_GO, TRANSIT
from ndmapf_env.sim.right_of_way import DIRECTIONS, OPPOSITE, has
from planners.local.careful.known_map import Chart
from planners.local.surroundings import CELLS, CENTRE, NEIGHBOURS, SIDE

STEP_BACK = 2.0
UNREACHED = -1
_DEPTH = 7  # steps, as far as a trail goes
_VIEW_UNIT = SIDE - 1  # the steps that a 1 in the view's cost-to-go stands for
_ROUNDING = 1e-3
_NO_WAY = 99.0
_SWEEPS = 2  # A way that turns back more often than this is overlooked.
_PASSING_ONE_AT_HOME = 4.0  # steps
_PASSING_ONE_AWAY = 1.5  # steps
_PASSING_ONE_IN_TRANSIT = 1.0  # steps
_BRUSHING = 0.5  # the share of that for an agent on which a move could only end by a wrong turn


class Ways(NamedTuple):
    """Scratch, for one agent at a time."""

    reached: IntArray  # cells, the nearest first
    steps: IntArray  # (cell,): to walk there, or UNREACHED
    vertex: IntArray  # (cell,)
    cost: FloatArray  # (cell,): to go
    regret: FloatArray  # (cell, action), or _NO_WAY
    hindrance: FloatArray  # (cell,): what it takes to get past the agent there
    detour: FloatArray  # (cell,): the least sum of regrets and hindrances to the goal, or out of sight

    @classmethod
    def empty(cls) -> "Ways":
        reached, steps, vertex = np.zeros((3, CELLS), np.int64)
        cost, hindrance, detour = np.zeros((3, CELLS))
        return cls(reached, steps, vertex, cost, np.zeros((CELLS, DIRECTIONS)), hindrance, detour)


@subkernel
def explore(chart: Chart, vertex: int, ways: Ways) -> int:
    """Walk out from the centre of the view. Returns how many cells are reached."""
    for cell in range(CELLS):
        ways.steps[cell] = UNREACHED
    ways.reached[0] = CENTRE
    ways.steps[CENTRE] = 0
    ways.vertex[CENTRE] = vertex
    done, count = 0, 1
    while done < count and ways.steps[ways.reached[done]] < _DEPTH:
        cell = ways.reached[done]
        done += 1
        for action in range(1, DIRECTIONS):
            aim = chart.roads.neighbours[ways.vertex[cell], action]
            aim_cell = NEIGHBOURS[cell, action]
            if aim >= 0 and aim_cell >= 0 and ways.steps[aim_cell] == UNREACHED:
                ways.steps[aim_cell] = ways.steps[cell] + 1
                ways.vertex[aim_cell] = aim
                ways.reached[count] = aim_cell
                count += 1
    return count


@subkernel
def regret_of(price: float, duration: float, before: float, after: float) -> float:
    regret = (price + after - before) / duration
    return regret if regret > _ROUNDING else 0.0


@subkernel
def plain_cost(view: FloatArray, cell: int) -> float:
    """The cost-to-go without lanes, less that of the centre."""
    return _VIEW_UNIT * view[COST_TO_GO, cell]


@subkernel
def find_regrets(chart: Chart, prices: FloatArray, ways: Ways, count: int) -> None:
    """From `ways.cost`, which goes with these `prices`."""
    for cell in ways.reached[:count]:
        vertex = ways.vertex[cell]
        for action in range(1, DIRECTIONS):
            aim_cell = NEIGHBOURS[cell, action]
            if aim_cell >= 0 and ways.steps[aim_cell] != UNREACHED:
                price = prices[vertex, action]
                duration = chart.durations[vertex, action]
                ways.regret[cell, action] = regret_of(price, duration, ways.cost[cell], ways.cost[aim_cell])
            else:
                ways.regret[cell, action] = _NO_WAY


@subkernel
def _hindrance(view: FloatArray, cell: int) -> float:
    if cell == CENTRE:
        return 0.0
    if view[AGENTS, cell] > 0:
        return _PASSING_ONE_AWAY if view[AGENTS, cell] == 1 else _PASSING_ONE_AT_HOME
    return _PASSING_ONE_IN_TRANSIT if view[TRANSIT, cell] == 1 else 0.0


@subkernel
def _brushing(chart: Chart, ways: Ways, cell: int, action: int) -> float:
    landings = chart.roads.landings[ways.vertex[cell], action]
    total = 0.0
    for direction in range(1, DIRECTIONS):
        side = NEIGHBOURS[cell, direction]
        if direction != action and has(landings, direction) and ways.steps[side] != UNREACHED:
            total += _BRUSHING * ways.hindrance[side]
    return total


@subkernel
def detour_by(ways: Ways, cell: int, action: int) -> float:
    """The detour from a cell, if it begins with this move."""
    if ways.regret[cell, action] == _NO_WAY:
        return _NO_WAY
    aim_cell = NEIGHBOURS[cell, action]
    return ways.regret[cell, action] + ways.hindrance[aim_cell] + ways.detour[aim_cell]


@subkernel
def find_detours(chart: Chart, view: FloatArray, goal: int, ways: Ways, count: int) -> None:
    """Value iteration, from the farthest cells inwards. No detour leads back through the centre."""
    for cell in ways.reached[:count]:
        is_an_end = ways.steps[cell] == _DEPTH or ways.vertex[cell] == goal
        for action in range(1, DIRECTIONS):
            is_an_end |= NEIGHBOURS[cell, action] < 0
        ways.detour[cell] = 0.0 if is_an_end else _NO_WAY
        ways.hindrance[cell] = _hindrance(view, cell)
    for _ in range(_SWEEPS):
        for cell in ways.reached[count - 1 : 0 : -1]:
            if ways.detour[cell] == 0:
                continue
            for action in range(1, DIRECTIONS):
                detour = detour_by(ways, cell, action)
                if chart.has_wrong_turns:
                    detour += _brushing(chart, ways, cell, action)
                ways.detour[cell] = min(ways.detour[cell], detour)


@subkernel
def show_regrets(ways: Ways, count: int, view: FloatArray) -> None:
    """Rewrite the view's cost-to-go so that a best move lowers it by a step, and none raises it by more.

    Lanes then look to the network like the plain costs that the generalist was trained on.
    """
    costs = view[COST_TO_GO]
    for cell in range(CELLS):
        costs[cell] = 1.0
    costs[CENTRE] = 0.0
    for cell in ways.reached[1:count]:
        for action in range(1, DIRECTIONS):
            before = NEIGHBOURS[cell, action]
            if before >= 0 and ways.steps[before] == ways.steps[cell] - 1:
                rise = min(ways.regret[before, OPPOSITE[action]], STEP_BACK) - 1
                costs[cell] = min(costs[cell], costs[before] + rise / _VIEW_UNIT)
