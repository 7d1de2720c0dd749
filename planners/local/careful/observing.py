"""From the env's observations to a careful agent's input."""

from collections.abc import Mapping

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, TRANSIT
from planners.local.careful.features import Description, Sight, careful_surroundings, describe
from planners.local.careful.filling import Filling
from planners.local.careful.known_map import KnownMap
from planners.local.careful.ways import Ways
from planners.local.rule import other_map
from planners.local.surroundings import CELLS, CENTRE, Surroundings, usual_views

CAREFUL_KEYS = ("action_mask", "goal_offset", "time", "vertex", "view")


class Observer:
    """Of the instance it takes the map and the number of agents, and nothing else."""

    def __init__(self, instance: Instance) -> None:
        self._known = KnownMap(instance.graph)
        self._filling = Filling.if_needed(self._known, instance.num_agents)

    def _goals(self, vertices: IntArray, goal_offsets: Array) -> IntArray:
        grid = self._known.grid
        cells = grid.cells[vertices] + np.rint(goal_offsets).astype(int)
        if (cells < 0).any() or (cells >= grid.vertex_at.shape).any():
            raise other_map()
        goals = grid.vertex_at[cells[:, 0], cells[:, 1]]
        if (goals < 0).any():
            raise other_map()
        return goals

    def _sight(self, obs: Mapping[str, Array], views: Array, is_shielded: bool) -> Sight:
        vertices, times = (np.array(obs[key], np.int32).ravel() for key in ("vertex", "time"))
        self._known.check(views, vertices)
        planes = views.reshape(len(views), -1, CELLS)
        # One that stands where another has just left, and may only wait, passes for that other. It waits too.
        in_transit = ~obs["action_mask"][:, 1:].any(axis=1) & (planes[:, TRANSIT, CENTRE] > 0)
        goals = self._goals(vertices, obs["goal_offset"])
        return Sight(planes, vertices, goals, in_transit, times, is_shielded)

    def _while_filling(self, filling: Filling, sight: Sight) -> Sight:
        """Those who park head for their spots. The aisles are entered by the shortest way, lanes or not."""
        goals = filling.present_goals(sight.vertices, sight.goals, sight.times)
        parks = goals != sight.goals
        sight.views[parks, COST_TO_GO] = filling.costs_in_view(sight.vertices[parks], goals[parks])
        return sight._replace(goals=goals, lanes_until=filling.begins)

    def observe(self, obs: Mapping[str, Array], is_shielded: bool) -> Surroundings:
        """`obs` has one axis in front, for the agent. The env may have either mask."""
        views = usual_views(obs["view"]).copy()
        sight = self._sight(obs, views, is_shielded)
        is_lifelong = "goal" in obs
        if self._filling and not is_lifelong and not is_shielded:
            sight = self._while_filling(self._filling, sight)
        description = Description.blank(len(views))
        describe(self._known, sight, Ways.empty(), description)
        # The rule has read the view as others see it. The network is to take a parked agent for home.
        has_arrived = (sight.vertices == sight.goals) & ~sight.in_transit
        sight.views[has_arrived, AGENTS, CENTRE] = 0.5
        sight.views[has_arrived, BEARING, CENTRE] = 0.0
        cells = self._known.grid.cells
        usual = {
            "view": views,
            "goal_offset": cells[sight.goals] - cells[sight.vertices],
            "action_mask": (self._known.roads.neighbours[sight.vertices] >= 0) & ~sight.in_transit[:, None],
        }
        return careful_surroundings(usual, description)
