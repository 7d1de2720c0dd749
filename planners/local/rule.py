"""The rule of right of way, worked out from observations and the map."""

from collections.abc import Mapping

import numpy as np

from ndmapf_env import InputError
from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import Graph
from ndmapf_env.sim.observation import AGENTS, OBSTACLES, RISKY
from ndmapf_env.sim.right_of_way import (
    GridTables,
    grid_tables_of,
    local_view_of,
    require_grid,
    require_radius,
    restrict,
)
from planners.local.egocentric import MOVES

RULE_KEYS = ("action_mask", "time", "vertex", "view")


@kernel
def _restrict_all(
    grid_tables: GridTables, views: FloatArray, side: int, vertices: IntArray, times: IntArray, masks: Array
) -> None:
    for agent in range(len(views)):
        restrict(local_view_of(grid_tables, views[agent], side, times[agent]), vertices[agent], masks[agent])


class RightOfWayRule:
    """Computes the masks on one map. Each agent's mask follows from its own observation alone."""

    def __init__(self, graph: Graph) -> None:
        self.grid = require_grid(graph)
        self.grid_tables = grid_tables_of(graph)

    def check(self, views: FloatArray, vertices: IntArray) -> None:
        """Raise unless the views, (agent, channel, row, column), fit these vertices of the map."""
        if views.ndim != 4 or vertices.min() < 0 or vertices.max() >= self.grid.num_vertices:
            raise other_map()
        centre = views.shape[-1] // 2
        require_radius(centre)
        rows, columns = (centre + MOVES).T
        walls_fit = (views[:, OBSTACLES, rows, columns] > 0.5) == (self.grid_tables.neighbours[vertices] < 0)
        marks_fit = (views[:, RISKY, centre, centre] > 0.5) == self.grid.marked[vertices]
        if not (walls_fit.all() and marks_fit.all()):
            raise other_map()

    def masks(self, seen: Mapping[str, Array]) -> Array:
        """Return the action masks under the rule, for observations with any axes in front."""
        masks = np.array(seen["action_mask"], np.int8, order="C")
        vertices, times = (np.array(seen[key], np.int64).ravel() for key in ("vertex", "time"))
        views = np.require(seen["view"], np.float32, ["C", "W"])
        views = views.reshape(len(vertices), *views.shape[masks.ndim - 1 :])
        self.check(views, vertices)
        flat_views, flat_masks = views.reshape(len(views), -1), masks.reshape(len(views), -1)
        _restrict_all(self.grid_tables, flat_views, views.shape[-1], vertices, times, flat_masks)
        return masks


def breaks_the_rule(seen: Mapping[str, Array]) -> bool:
    """Return whether a mask allows a move onto another agent, which shows without the map."""
    rows, columns = (seen["view"].shape[-1] // 2 + MOVES[1:]).T
    is_allowed = seen["action_mask"][..., 1:] != 0
    if "heading" in seen:
        is_allowed &= seen["heading"] == np.arange(1, len(MOVES))
    return bool(((seen["view"][..., AGENTS, rows, columns] > 0.25) & is_allowed).any())


def other_map() -> InputError:
    return InputError(
        "These observations are not from the map that was planned, or noise has changed the walls in them. "
        "Call plan() on theirs."
    )
