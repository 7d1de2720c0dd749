"""Grids on which agents face one way, and take a step for each quarter turn.

A heading is numbered as the action that would move the agent.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ndmapf_env import draws
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import MAX_VERTICES, InputError, check_choice, check_int
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.graph import WAIT, Arrivals, Graph
from ndmapf_env.model.grid import Grid, GridLike

HEADINGS = ("up", "down", "left", "right")
NO_HEADING = 0
"""The heading of an agent that never has to turn."""

TURNED = np.array([[0, 0, 0, 0, 0], [1, 1, 4, 3, 4], [2, 3, 2, 3, 4], [3, 1, 2, 3, 1], [4, 1, 2, 2, 4]])
"""(heading, action): the heading afterwards. A reversal turns right first."""
TURNS = np.array([[0, 0, 0, 0, 0], [0, 0, 2, 1, 1], [0, 2, 0, 1, 1], [0, 1, 1, 0, 2], [0, 1, 1, 2, 0]])
"""(heading, action): the quarter turns before the action moves the agent."""


@subkernel
def turns(heading: int, action: int) -> int:
    """As `TURNS`, but also for the actions of other graphs."""
    return TURNS[heading, action] if heading else 0


class HeadingGrid(Grid):
    """Its vertices are the cells of the `plain` grid, once for each heading."""

    def __init__(self, grid: Grid) -> None:
        count = check_int(grid.num_vertices, "With headings, the number of free cells", 1, MAX_VERTICES // 4)
        table, actions = grid.outcomes, grid.num_actions
        heading, cell = np.divmod(np.arange(4 * count), count)
        heading += 1
        aims = np.where(TURNS[heading] > 0, cell[:, None], table.intended[cell])
        intended = np.where(table.intended[cell] >= 0, aims + (TURNED[heading] - 1) * count, -1)
        turning = np.flatnonzero((TURNS[heading] > 0) & (intended >= 0))
        ones = np.ones(len(turning), int)

        moving = np.flatnonzero(grid.moves() % actions != WAIT)
        origin, action = np.divmod(grid.moves()[moving], actions)
        target = table.target[moving]
        went = (table.intended[origin] == target[:, None]).argmax(axis=1)
        moves = (
            ((action - 1) * count + origin) * actions + action,
            table.probability[moving],
            (np.where(went == WAIT, action, went) - 1) * count + target,
            table.duration[moving],
        )
        rows: Any = tuple(map(np.append, moves, (turning, ones, intended.ravel()[turning], ones)))
        self.obstacles, self.vertex_at, self.dynamics = grid.obstacles, grid.vertex_at, grid.dynamics
        self.cells, self.marked = grid.cells[cell], grid.marked[cell]
        if grid.pause_probabilities is not None:
            self.pause_probabilities = grid.pause_probabilities[cell]
        Graph.__init__(self, grid.names * 4, intended, rows, self.cells.astype(float), grid)

    def with_dynamics(self, dynamics: Dynamics) -> "HeadingGrid":
        return HeadingGrid(Grid(self.obstacles, dynamics))

    @cached_property
    def has_wrong_turns(self) -> bool:
        return self.plain.has_wrong_turns

    @cached_property
    def aimed_arrivals(self) -> Arrivals:
        return self._aimed_arrivals(by_state(self, self.plain.aimed_duration))

    def _find_regions(self) -> IntArray:
        return self.plain.regions[self.place_of]


def has_headings(graph: Graph) -> bool:
    return graph.plain is not graph


def with_headings(graph: Graph) -> HeadingGrid:
    if not isinstance(graph, Grid):
        raise InputError("headings needs a grid: on another graph, an action has no direction.")
    return graph if isinstance(graph, HeadingGrid) else HeadingGrid(graph)


def grid_for(rows: GridLike, dynamics: Dynamics, headings: str | None) -> Grid:
    """Return a grid, with headings unless they are None."""
    grid = Grid(rows, dynamics)
    return grid if headings is None else HeadingGrid(grid)


def heading_number(name: Any) -> int:
    return HEADINGS.index(check_choice(name, "heading", HEADINGS)) + 1


def drawn_headings(rule: str, seed: int, agents: int) -> IntArray:
    """Return the heading of each agent. The `rule` is "random", or the heading of all."""
    if check_choice(rule, "value of headings", ("random", *HEADINGS)) != "random":
        return np.full(agents, heading_number(rule))
    return 1 + (draws.uniforms(seed, draws.HEADINGS, agents) * len(HEADINGS)).astype(int)


def headings_of(graph: Graph, states: Any) -> IntArray:
    """Return the heading in each of these states."""
    return (states // graph.plain.num_vertices + 1) * has_headings(graph)


def states_of(graph: Graph, places: Any, headings: Any) -> IntArray:
    return places + graph.plain.num_vertices * np.maximum(headings - 1, 0)


def by_state(graph: Graph, steps: Array) -> Array:
    """Extend a (place, action) table of steps to (state, action). A turn takes one."""
    if not has_headings(graph):
        return steps
    return np.where(TURNS[headings_of(graph, np.arange(graph.num_vertices))] > 0, 1, steps[graph.place_of])
