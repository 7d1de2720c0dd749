"""Aisle staging, a hand-written rule for crowded warehouses: aisles fill from the inside, by the clock.

Two agents in an aisle cannot change places, and neither sees where the other's goal is. With several goals in
each aisle, some always end up in the wrong order. So an agent whose goal is in an aisle first parks on the
open floor, near the entrance that is closest to its goal. It enters at a time that follows from the goal's
depth, the deepest first, and so never has to pass an agent at its goal.

It is slow, and applies only where the aisles are that full and the floor has room to park.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import binary_opening
from scipy.sparse.csgraph import connected_components, dijkstra

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.model.cost_cache import CostToGoCache
from ndmapf_env.sim.observation import FAR
from planners.local.egocentric import CELLS, SIDE
from planners.local.rule import RightOfWayRule

_FULL_AISLE = 1.0  # goals in an aisle, on average
_FLOOR = np.ones((3, 3), bool)  # The floor is every free square of this size.
_CROSSINGS = 1.4  # times the longest trip: until then the aisles stay open, for all to get to their sides
# The time between two goals that lie one behind the other. Congestion eases as the aisles fill.
_FIRST_INTERVAL = 13  # moves
_LAST_INTERVAL = 5  # moves
_MOVES_TO_GET_READY = 20
_DOORWAY = 1  # steps from an aisle: a goal this near would block it, and counts as in it


class _Zone(NamedTuple):
    """A zone in which agents wait. Its sizes are in steps."""

    clearance: int  # from the aisles, for the traffic
    reach: int  # from an agent's own spot, within which any cell of the zone will do


_PARKING = _Zone(clearance=5, reach=14)
_READY = _Zone(clearance=2, reach=2)


class _Nearest(NamedTuple):
    """The distance to the nearest chosen vertex, and that vertex, for each vertex."""

    steps: FloatArray
    vertex: IntArray


def _nearest(rule: RightOfWayRule, chosen: BoolArray) -> _Nearest:
    sources = np.flatnonzero(chosen)
    steps, _, vertex = dijkstra(
        rule.grid.fastest, indices=sources, unweighted=True, min_only=True, return_predecessors=True
    )
    return _Nearest(steps, vertex)


def _aisle_length(rule: RightOfWayRule, is_floor: BoolArray) -> float:
    """Return the mean length of the corridor in which a goal off the open floor lies."""
    in_a_corridor = np.flatnonzero(((rule.grid_tables.neighbours[:, 1:] >= 0).sum(axis=1) <= 2) & ~is_floor)
    corridor = connected_components(rule.grid.fastest[in_a_corridor][:, in_a_corridor])[1]
    return float((np.bincount(corridor) ** 2).sum() / np.count_nonzero(~is_floor))


def _longest_trip(rule: RightOfWayRule, start: int) -> float:
    """Return the longest trip, in steps, from the vertex that is farthest from `start`."""
    for _ in range(2):
        steps = np.nan_to_num(dijkstra(rule.grid.fastest, indices=start, unweighted=True), posinf=0)
        start = steps.argmax()
    return float(steps.max())


class AisleStaging:
    """Gives each agent its intermediate goals.

    `clearance` is each vertex's distance from the aisles, and 0 in them.
    """

    def __init__(self, rule: RightOfWayRule, clearance: FloatArray) -> None:
        self._cells = rule.grid.cells
        self._clearance = clearance
        self._costs = CostToGoCache(rule.grid, unreachable=FAR)
        padded = np.pad(rule.grid.vertex_at, SIDE // 2, constant_values=-1)
        self._windows = sliding_window_view(padded, (SIDE, SIDE))
        door = _nearest(rule, clearance > _DOORWAY)
        parking = _nearest(rule, clearance >= _PARKING.clearance)
        ready = _nearest(rule, clearance >= _READY.clearance + 1)
        parks = (door.steps > 0) & np.isfinite(parking.steps)
        doors = np.where(parks, door.vertex, 0)
        self._spots = {_PARKING: parking.vertex[doors], _READY: ready.vertex[doors]}
        self._mean_duration = rule.grid.arrivals.mean_duration.mean()
        self.begins = int(self._mean_duration * _CROSSINGS * _longest_trip(rule, int(clearance.argmax())))
        """The time at which the first agents go in."""
        depth = np.where(parks, door.steps, 0).astype(int)
        intervals = self._mean_duration * np.linspace(_FIRST_INTERVAL, _LAST_INTERVAL, depth.max())
        deepest_first = self.begins + np.append(0, intervals.cumsum())
        self._release = np.where(parks, deepest_first[depth.max() - depth], 0)

    @classmethod
    def if_needed(cls, rule: RightOfWayRule, agents: int) -> "AisleStaging | None":
        grid = rule.grid
        is_floor = binary_opening(~grid.obstacles, _FLOOR)[tuple(grid.cells.T)]
        if grid.has_wrong_turns or is_floor.all() or not is_floor.any():
            return None
        density = agents / grid.num_vertices
        if density * _aisle_length(rule, is_floor) < _FULL_AISLE:
            return None
        clearance = np.nan_to_num(_nearest(rule, ~is_floor).steps, posinf=0)
        room = np.count_nonzero(clearance >= _PARKING.clearance) * (1 - density)
        return cls(rule, clearance) if room >= density * np.count_nonzero(~is_floor) else None

    def _places_in(self, zone: _Zone, vertices: IntArray, goals: IntArray) -> IntArray:
        spots = self._spots[zone][goals]
        is_near = np.abs(self._cells[vertices] - self._cells[spots]).sum(axis=1) <= zone.reach
        return np.where(is_near & (self._clearance[vertices] >= zone.clearance), vertices, spots)

    def present_goals(self, vertices: IntArray, goals: IntArray, times: IntArray) -> IntArray:
        """Return where each agent is to be for now."""
        time_left = self._release[goals] - times
        return np.select(
            [time_left <= 0, time_left <= self._mean_duration * _MOVES_TO_GET_READY],
            [goals, self._places_in(_READY, vertices, goals)],
            self._places_in(_PARKING, vertices, goals),
        ).astype(np.int32)

    def costs_in_view(self, vertices: IntArray, goals: IntArray) -> FloatArray:
        """Return the view's cost-to-go, if these were the agents' goals, as (agent, cell)."""
        rows = self._costs.rows_of(goals)
        seen = self._windows[tuple(self._cells[vertices].T)].reshape(len(vertices), CELLS)
        relative = self._costs.table[rows[:, None], seen] - self._costs.table[rows, vertices][:, None]
        return np.where(seen >= 0, relative / (SIDE - 1), 1).clip(-1, 1)
