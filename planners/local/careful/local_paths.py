"""Paths inside an agent's view: the regret of each move, and the cost of a detour around the other agents.

A move's regret is its edge cost, plus the cost-to-go after it, minus that before it, in units of its
duration. It is 0 on a best path to the goal, and 2 for a step back.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.observation import AGENTS, COST_TO_GO, TRANSIT
from ndmapf_env.sim.right_of_way import DIRECTIONS, OPPOSITE, has
from planners.local.careful.known_map import MapTables
from planners.local.egocentric import CELLS, CENTRE, NEIGHBOURS, SIDE

STEP_BACK = 2.0
UNREACHED = -1
_DEPTH = 7  # steps, as far as a trail goes
_VIEW_UNIT = SIDE - 1  # the steps that a 1 in the view's cost-to-go stands for
_ROUNDING = 1e-3
_NO_PATH = 99.0
_SWEEPS = 2  # A path that turns back more often than this is overlooked.
_PASSING_ONE_AT_GOAL = 4.0  # steps
_PASSING_ONE_AWAY = 1.5  # steps
_PASSING_ONE_IN_TRANSIT = 1.0  # steps
_SIDE_SHARE = 0.5  # the share of that for an agent on which a move could only end by a wrong turn


class LocalPaths(NamedTuple):
    """Scratch arrays for the paths of one agent at a time."""

    reached: IntArray  # cells, the nearest first
    steps: IntArray  # (cell,): to walk there, or UNREACHED
    vertex: IntArray  # (cell,)
    cost: FloatArray  # (cell,): to go
    regret: FloatArray  # (cell, action), or _NO_PATH
    hindrance: FloatArray  # (cell,): the cost of getting past the agent there
    detour: FloatArray  # (cell,): the least sum of regrets and such costs to the goal, or to the view's edge

    @classmethod
    def empty(cls) -> "LocalPaths":
        reached, steps, vertex = np.zeros((3, CELLS), np.int64)
        cost, hindrance, detour = np.zeros((3, CELLS))
        return cls(reached, steps, vertex, cost, np.zeros((CELLS, DIRECTIONS)), hindrance, detour)


@subkernel
def explore(map_tables: MapTables, vertex: int, local_paths: LocalPaths) -> int:
    """Walk out from the centre of the view. Return how many cells are reached."""
    for cell in range(CELLS):
        local_paths.steps[cell] = UNREACHED
    local_paths.reached[0] = CENTRE
    local_paths.steps[CENTRE] = 0
    local_paths.vertex[CENTRE] = vertex
    done, count = 0, 1
    while done < count and local_paths.steps[local_paths.reached[done]] < _DEPTH:
        cell = local_paths.reached[done]
        done += 1
        for action in range(1, DIRECTIONS):
            aim = map_tables.grid_tables.neighbours[local_paths.vertex[cell], action]
            aim_cell = NEIGHBOURS[cell, action]
            if aim >= 0 and aim_cell >= 0 and local_paths.steps[aim_cell] == UNREACHED:
                local_paths.steps[aim_cell] = local_paths.steps[cell] + 1
                local_paths.vertex[aim_cell] = aim
                local_paths.reached[count] = aim_cell
                count += 1
    return count


@subkernel
def regret_of(edge_cost: float, duration: float, before: float, after: float) -> float:
    regret = (edge_cost + after - before) / duration
    return regret if regret > _ROUNDING else 0.0


@subkernel
def plain_cost(view: FloatArray, cell: int) -> float:
    """Return the cost-to-go without highways, less that of the centre."""
    return _VIEW_UNIT * view[COST_TO_GO, cell]


@subkernel
def find_regrets(map_tables: MapTables, edge_costs: FloatArray, local_paths: LocalPaths, count: int) -> None:
    """Compute the regrets from `local_paths.cost`, which must match these `edge_costs`."""
    for cell in local_paths.reached[:count]:
        vertex = local_paths.vertex[cell]
        for action in range(1, DIRECTIONS):
            aim_cell = NEIGHBOURS[cell, action]
            if aim_cell >= 0 and local_paths.steps[aim_cell] != UNREACHED:
                edge_cost = edge_costs[vertex, action]
                duration = map_tables.durations[vertex, action]
                local_paths.regret[cell, action] = regret_of(
                    edge_cost, duration, local_paths.cost[cell], local_paths.cost[aim_cell]
                )
            else:
                local_paths.regret[cell, action] = _NO_PATH


@subkernel
def _hindrance(view: FloatArray, cell: int) -> float:
    if cell == CENTRE:
        return 0.0
    if view[AGENTS, cell] > 0:
        return _PASSING_ONE_AWAY if view[AGENTS, cell] == 1 else _PASSING_ONE_AT_GOAL
    return _PASSING_ONE_IN_TRANSIT if view[TRANSIT, cell] == 1 else 0.0


@subkernel
def _side_hindrance(map_tables: MapTables, local_paths: LocalPaths, cell: int, action: int) -> float:
    landings = map_tables.grid_tables.landings[local_paths.vertex[cell], action]
    total = 0.0
    for direction in range(1, DIRECTIONS):
        side = NEIGHBOURS[cell, direction]
        if direction != action and has(landings, direction) and local_paths.steps[side] != UNREACHED:
            total += _SIDE_SHARE * local_paths.hindrance[side]
    return total


@subkernel
def detour_by(local_paths: LocalPaths, cell: int, action: int) -> float:
    """Return the detour from a cell, if it begins with this move."""
    if local_paths.regret[cell, action] == _NO_PATH:
        return _NO_PATH
    aim_cell = NEIGHBOURS[cell, action]
    return local_paths.regret[cell, action] + local_paths.hindrance[aim_cell] + local_paths.detour[aim_cell]


@subkernel
def find_detours(
    map_tables: MapTables, view: FloatArray, goal: int, local_paths: LocalPaths, count: int
) -> None:
    """Compute the detours by value iteration, from the farthest cells inwards.

    No detour leads back through the centre.
    """
    for cell in local_paths.reached[:count]:
        is_an_end = local_paths.steps[cell] == _DEPTH or local_paths.vertex[cell] == goal
        for action in range(1, DIRECTIONS):
            is_an_end |= NEIGHBOURS[cell, action] < 0
        local_paths.detour[cell] = 0.0 if is_an_end else _NO_PATH
        local_paths.hindrance[cell] = _hindrance(view, cell)
    for _ in range(_SWEEPS):
        for cell in local_paths.reached[count - 1 : 0 : -1]:
            if local_paths.detour[cell] == 0:
                continue
            for action in range(1, DIRECTIONS):
                detour = detour_by(local_paths, cell, action)
                if map_tables.has_wrong_turns:
                    detour += _side_hindrance(map_tables, local_paths, cell, action)
                local_paths.detour[cell] = min(local_paths.detour[cell], detour)


@subkernel
def show_regrets(local_paths: LocalPaths, count: int, view: FloatArray) -> None:
    """Rewrite the view's cost-to-go so that a best move lowers it by a step, and none raises it by more.

    Highways then look to the network like the plain costs that the generalist was trained on.
    """
    costs = view[COST_TO_GO]
    for cell in range(CELLS):
        costs[cell] = 1.0
    costs[CENTRE] = 0.0
    for cell in local_paths.reached[1:count]:
        for action in range(1, DIRECTIONS):
            before = NEIGHBOURS[cell, action]
            if before >= 0 and local_paths.steps[before] == local_paths.steps[cell] - 1:
                rise = min(local_paths.regret[before, OPPOSITE[action]], STEP_BACK) - 1
                costs[cell] = min(costs[cell], costs[before] + rise / _VIEW_UNIT)
