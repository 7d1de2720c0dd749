"""The maps, starts and goals that POGEMA 1.4.0 draws from a seed.

They come from NumPy's `default_rng`, whose streams NumPy may change. A test pins some.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray
from ndmapf_env.checks import InputError
from ndmapf_env.files.scenario import Cell

OBSTACLE = "#"
FREE = ".@$!"
PLAIN, FOR_STARTS, FOR_GOALS, FOR_NEITHER = list(FREE)
_DRAWS_AT_ONCE = 32


class Trips(NamedTuple):
    starts: list[Cell]
    goals: list[Cell]
    next_goals: list[list[Cell]] | None


def random_marks(height: int, width: int, density: float, seed: int) -> Array:
    return np.where(np.random.default_rng(seed).binomial(1, density, (height, width)), OBSTACLE, PLAIN)


def _cells(chosen: BoolArray) -> list[Cell]:
    return [(row, col) for row, col in np.argwhere(chosen).tolist()]


def _goal_after_goal(pool: list[Cell], seed: int, first: Cell, shift: int) -> Iterator[Cell]:
    """POGEMA draws again if it gets the present goal. It takes that to lie `shift` cells further on."""
    rng = np.random.default_rng(seed)
    row, col = first
    while True:
        for at in rng.integers(len(pool), size=_DRAWS_AT_ONCE).tolist():
            if pool[at] != (row + shift, col + shift):
                row, col = pool[at]
                yield pool[at]


def _enough_for(steps: int, goal: Cell, later: Iterator[Cell]) -> list[Cell]:
    """Return a number of goals that an agent could not use up even without walls."""
    goals = []
    while steps > 0:
        goals.append(next(later))
        steps -= max(abs(goals[-1][0] - goal[0]) + abs(goals[-1][1] - goal[1]), 1)
        goal = goals[-1]
    return goals


class Draws:
    """Repeats POGEMA's random draws on one map. `marks` has the map's characters."""

    def __init__(self, marks: Array, radius: int) -> None:
        from scipy.ndimage import label

        self._radius = radius
        self._part = label(marks != OBSTACLE)[0]
        self._free = _cells(marks != OBSTACLE)
        self._parts: dict[int, list[Cell]] = {}
        for cell in self._free:
            self._parts.setdefault(self._part[cell], []).append(cell)
        self._for_starts = _cells(np.isin(marks, (PLAIN, FOR_STARTS)))
        self._for_goals = _cells(np.isin(marks, (PLAIN, FOR_GOALS)))
        is_marked = np.isin(marks, (FOR_STARTS, FOR_GOALS, FOR_NEITHER)).any()
        self._goes_by_marks = bool(is_marked and self._for_starts and self._for_goals)

    def trips(self, seed: int, agents: int, lifelong_steps: int | None) -> Trips:
        starts, goals = self._by_marks(seed) if self._goes_by_marks else self._in_pairs(seed)
        room = min(len(starts), len(goals))
        if room < agents:
            raise InputError(f"{agents} agents were asked for, but the map has room for {room}.")
        if lifelong_steps is None:
            return Trips(starts[:agents], goals[:agents], None)
        seeds = np.random.default_rng(seed).integers(np.iinfo(np.int32).max, size=agents).tolist()
        next_goals = []
        for own_seed, goal in zip(seeds, goals):
            if self._goes_by_marks:  # Here POGEMA compares a cell of the map with one of the padded map.
                later = _goal_after_goal(goals, own_seed, goal, self._radius)
            else:
                later = _goal_after_goal(self._parts[self._part[goal]], own_seed, goal, 0)
            next_goals.append(_enough_for(lifelong_steps, goal, later))
        return Trips(starts[:agents], goals[:agents], next_goals)

    def _by_marks(self, seed: int) -> tuple[list[Cell], list[Cell]]:
        rng = np.random.default_rng(seed)
        starts = [self._for_starts[at] for at in rng.permutation(len(self._for_starts))]
        goals = [self._for_goals[at] for at in rng.permutation(len(self._for_goals))]
        return starts, goals

    def _in_pairs(self, seed: int) -> tuple[list[Cell], list[Cell]]:
        """The shuffled cells of each connected part are a start, its goal, a start, its goal and so on."""
        lone_start: dict[int, tuple[int, Cell]] = {}
        pairs = []
        for turn, at in enumerate(np.random.default_rng(seed).permutation(len(self._free))):
            cell = self._free[at]
            part = self._part[cell]
            if part in lone_start:
                pairs.append((*lone_start.pop(part), cell))
            else:
                lone_start[part] = turn, cell
        pairs.sort()
        return [start for _, start, _ in pairs], [goal for _, _, goal in pairs]
