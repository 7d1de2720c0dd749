"""The agents that a single learner plays among, unless it is given others."""

from ndmapf_env.arrays import Array
from ndmapf_env.envs.parallel import Observation
from ndmapf_env.model.costs import cost_to_go
from ndmapf_env.model.headings import NO_HEADING, states_of
from ndmapf_env.model.instance import Instance

_CACHED_GOALS = 1024


class ShortestPaths:
    """Each agent heads for its present goal as if it were alone."""

    def plan(self, instance: Instance) -> None:
        self._instance = instance
        self._actions = dict[int, Array]()

    def _towards(self, goal: int) -> Array:
        if goal not in self._actions:
            if len(self._actions) > _CACHED_GOALS + self._instance.num_agents:
                self._actions.clear()
            self._actions[goal] = cost_to_go(self._instance.graph, goal).action
        return self._actions[goal]

    def act(self, obs: dict[str, Observation]) -> dict[str, int]:
        actions = {}
        for name, seen in obs.items():
            goal = seen["goal"][0] if "goal" in seen else self._instance.goal_indices[seen["agent"][0]]
            state = states_of(self._instance.graph, seen["vertex"][0], seen.get("heading", [NO_HEADING])[0])
            actions[name] = int(self._towards(int(goal))[state])
        return actions
