"""From the env's observations to a careful agent's input."""

from collections.abc import Mapping

import numpy as np

from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.sim.observation import TRANSIT
from planners.local.careful.features import Description, Sight, careful_surroundings, describe
from planners.local.careful.known_map import KnownMap
from planners.local.careful.ways import Ways
from planners.local.rule import other_map
from planners.local.surroundings import CELLS, CENTRE, Surroundings, usual_views

CAREFUL_KEYS = ("action_mask", "goal_offset", "time", "vertex", "view")


def _goals(known: KnownMap, vertices: IntArray, goal_offsets: Array) -> IntArray:
    cells = known.grid.cells[vertices] + np.rint(goal_offsets).astype(int)
    if (cells < 0).any() or (cells >= known.grid.vertex_at.shape).any():
        raise other_map()
    goals = known.grid.vertex_at[cells[:, 0], cells[:, 1]]
    if (goals < 0).any():
        raise other_map()
    return goals


def observe(known: KnownMap, obs: Mapping[str, Array], is_shielded: bool) -> Surroundings:
    """`obs` has one axis in front, for the agent. The env may have either mask."""
    views = usual_views(obs["view"]).copy()
    vertices, times = (np.array(obs[key], np.int32).ravel() for key in ("vertex", "time"))
    known.check(views, vertices)
    planes = views.reshape(len(views), -1, CELLS)
    # One that stands where another has just left, and may only wait, passes for that other. It waits anyway.
    in_transit = ~obs["action_mask"][:, 1:].any(axis=1) & (planes[:, TRANSIT, CENTRE] > 0)
    description = Description.blank(len(views))
    goals = _goals(known, vertices, obs["goal_offset"])
    describe(known, Sight(planes, vertices, goals, in_transit, times, is_shielded), Ways.empty(), description)
    masks = (known.roads.neighbours[vertices] >= 0) & ~in_transit[:, None]
    usual = {"view": views, "goal_offset": obs["goal_offset"], "action_mask": masks}
    return careful_surroundings(usual, description)
