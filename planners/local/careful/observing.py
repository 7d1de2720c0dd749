"""Converting the env's observations to the input of `careful`."""

from collections.abc import Mapping

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, TRANSIT
from planners.local.careful.aisle_staging import AisleStaging
from planners.local.careful.features import (
    SHIELD,
    LocalObservations,
    MoveFeatures,
    careful_features,
    describe,
)
from planners.local.careful.known_map import KnownMap
from planners.local.careful.local_paths import LocalPaths
from planners.local.egocentric import CELLS, CENTRE, EgocentricFeatures, usual_views

CAREFUL_KEYS = ("action_mask", "goal_offset", "time", "vertex", "view")


class Observer:
    """Computes the input of `careful`. From the instance it takes only the map and the number of agents."""

    def __init__(self, instance: Instance) -> None:
        self._known = KnownMap(instance.graph)
        self.cells = self._known.grid.cells
        self._staging = (
            None if instance.vanishes else AisleStaging.if_needed(self._known, instance.num_agents)
        )

    def _observed(self, obs: Mapping[str, Array], views: Array, guard: int) -> LocalObservations:
        vertices, times = (np.array(obs[key], np.int32).ravel() for key in ("vertex", "time"))
        self._known.check(views, vertices)
        planes = views.reshape(len(views), -1, CELLS)
        # An agent that may only wait, where another has just left, is mistaken for that one. It waits too.
        in_transit = ~obs["action_mask"][:, 1:].any(axis=1) & (planes[:, TRANSIT, CENTRE] > 0)
        goals = self._known.goals_at(vertices, obs["goal_offset"])
        return LocalObservations(planes, vertices, goals, in_transit, times, guard)

    def _while_staging(self, staging: AisleStaging, observed: LocalObservations) -> LocalObservations:
        """Replace the goals of the agents that park.

        The aisles are entered by the shortest path, not by the highways.
        """
        goals = staging.present_goals(observed.vertices, observed.goals, observed.times)
        parks = goals != observed.goals
        observed.views[parks, COST_TO_GO] = staging.costs_in_view(observed.vertices[parks], goals[parks])
        return observed._replace(goals=goals, highways_until=staging.begins)

    def observe(self, obs: Mapping[str, Array], guard: int) -> EgocentricFeatures:
        """Return the network's input.

        `obs` has one axis in front, for the agent. The env may have either mask.
        """
        views = usual_views(obs["view"]).copy()
        observed = self._observed(obs, views, guard)
        is_lifelong = "goal" in obs
        if self._staging and not is_lifelong and guard != SHIELD:
            observed = self._while_staging(self._staging, observed)
        move_features = MoveFeatures.blank(len(views))
        describe(self._known, observed, LocalPaths.empty(), move_features)
        # The rule has read the view as others see it. The network must see a parked agent as at its goal.
        has_arrived = (observed.vertices == observed.goals) & ~observed.in_transit
        observed.views[has_arrived, AGENTS, CENTRE] = 0.5
        observed.views[has_arrived, BEARING, CENTRE] = 0.0
        usual = {
            "view": views,
            "goal_offset": self.cells[observed.goals] - self.cells[observed.vertices],
            "action_mask": (self._known.grid_tables.neighbours[observed.vertices] >= 0)
            & ~observed.in_transit[:, None],
        }
        return careful_features(usual, move_features)
