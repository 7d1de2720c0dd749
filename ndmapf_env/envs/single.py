"""Gymnasium views of the parallel env. Their observations are flat vectors, as SB3's checker asks."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array
from ndmapf_env.checks import InputError, whole
from ndmapf_env.envs.parallel import Infos, Observation, PathFindingEnv
from ndmapf_env.model.costs import cost_to_go
from ndmapf_env.model.instance import Instance
from ndmapf_env.protocol import Agent, begin_episode
from ndmapf_env.sim.observation import LEARNER_KEYS
from ndmapf_env.sim.simulator import Source

Step = tuple[Observation, float, bool, bool, dict[str, Any]]


class _View(gymnasium.Env[Any, Any]):
    metadata = PathFindingEnv.metadata

    def __init__(self, instance: Source, indices: bool, options: dict[str, Any]) -> None:
        self._env = PathFindingEnv(instance, **options)
        self.render_mode = self._env.render_mode
        self._indices = indices
        self._seen: dict[str, Observation] = {}

    def _control(self, names: list[str]) -> None:
        self._names = names
        boxes: Any = self._env.observation_space(names[0])
        self._keys = list(boxes) if self._indices else LEARNER_KEYS
        bounds = {
            key: [np.tile(bound.ravel(), len(names)) for bound in (boxes[key].low, boxes[key].high)]
            for key in self._keys
        }
        self.observation_space = spaces.Dict(
            {key: spaces.Box(low, high, dtype=low.dtype) for key, (low, high) in bounds.items()}
        )

    def _begin(self, seed: int | None) -> Infos:
        super().reset(seed=seed)
        self._seen, infos = self._env.reset(seed=seed)
        return infos

    def _observation(self) -> Observation:
        return {
            key: np.concatenate([self._seen[name][key].ravel() for name in self._names]) for key in self._keys
        }

    def _play(self, actions: dict[str, Any]) -> tuple[float, bool, bool, Infos]:
        self._seen, rewards, terminations, truncations, infos = self._env.step(actions)
        first = self._names[0]
        if "result" in infos[first]:
            infos[first]["is_success"] = infos[first]["result"]["success"]
        return sum(rewards[name] for name in self._names), terminations[first], truncations[first], infos

    def action_masks(self) -> Array:
        """For sb3-contrib's MaskablePPO."""
        return np.concatenate([self._seen[name]["action_mask"] for name in self._names]).astype(bool)

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()


class TeamEnv(_View):
    """One controller for the whole team. It gets all observations end to end, and the summed reward."""

    def __init__(self, instance: Source = "tiny", *, indices: bool = False, **options: Any) -> None:
        super().__init__(instance, indices, options)
        self._control(self._env.possible_agents)
        self.action_space = spaces.MultiDiscrete([self._env.instance.graph.num_actions] * len(self._names))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        self._begin(seed)
        return self._observation(), {}

    def step(self, action: Array) -> Step:
        if np.shape(action) != (len(self._names),):
            raise InputError(f"Give one action for each of the {len(self._names)} agents, not {action!r}.")
        reward, terminated, truncated, infos = self._play(dict(zip(self._names, action)))
        info = {key: value for key, value in infos[self._names[0]].items() if key in ("result", "is_success")}
        return self._observation(), reward, terminated, truncated, info


class _ShortestPaths:
    def plan(self, instance: Instance) -> None:
        self._actions = [cost_to_go(instance.graph, goal).action for goal in instance.goal_indices.tolist()]

    def act(self, obs: dict[str, Observation]) -> dict[str, int]:
        return {name: int(self._actions[seen["agent"][0]][seen["vertex"][0]]) for name, seen in obs.items()}


class SoloEnv(_View):
    """Agent number `learner` learns. `teammates`, any object with `act(obs)`, drives the others.

    By default they follow their shortest paths. Their `plan`, if any, is called for each new instance.
    """

    def __init__(
        self,
        instance: Source = "tiny",
        *,
        teammates: Agent | None = None,
        learner: int = 0,
        indices: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(instance, indices, options)
        names = self._env.possible_agents
        self._control([names[whole(learner, "learner", 0, len(names) - 1)]])
        self.action_space = self._env.action_space(self._names[0])
        self._teammates = _ShortestPaths() if teammates is None else teammates
        self._planned: Instance | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        infos = self._begin(seed)
        if self._planned is not self._env.instance and hasattr(self._teammates, "plan"):
            self._teammates.plan(self._env.instance)
        self._planned = self._env.instance
        begin_episode(self._teammates, int(self.np_random.integers(1 << 32)))
        return self._observation(), infos[self._names[0]]

    def step(self, action: int) -> Step:
        others = self._teammates.act(self._seen) if self._env.agents else {}
        reward, terminated, truncated, infos = self._play({**others, self._names[0]: action})
        return self._observation(), reward, terminated, truncated, infos[self._names[0]]
