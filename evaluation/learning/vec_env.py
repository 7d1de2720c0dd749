"""A Stable-Baselines3 VecEnv on the batched env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ndmapf_env import BatchedEnv, InputError
from ndmapf_env.arrays import Array
from ndmapf_env.sim.observation import KEYS, LEARNER_KEYS
from ndmapf_env.sim.simulator import Source


class AgentVecEnv(VecEnv):
    """One slot for each agent of each of `copies` episodes, so that one network learns for them all.

    Slot `copy * agents + agent`. `indices=True` adds the agent's number, vertex and time to the observation.
    Other options go to `BatchedEnv`.
    """

    render_mode = None

    def __init__(self, instance: Source, copies: int = 8, *, indices: bool = False, **options: Any) -> None:
        self.batch = batch = BatchedEnv(instance, copies, **options)
        self._keys = KEYS if indices else LEARNER_KEYS
        self._slots = copies * batch.num_agents
        space = spaces.Dict({key: batch.observation_space[key] for key in self._keys})
        super().__init__(self._slots, space, batch.action_space)

    def _flat(self, observations: dict[str, Array]) -> dict[str, Array]:
        flat = {
            key: observations[key].reshape(self._slots, *observations[key].shape[2:]) for key in self._keys
        }
        self._masks = flat["action_mask"].astype(bool)
        return flat

    def reset(self) -> dict[str, Array]:
        observations, _ = self.batch.reset(self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return self._flat(observations)

    def step_async(self, actions: Array) -> None:
        if np.size(actions) != self._slots:
            raise InputError(f"Give one action for each of the {self._slots} slots, not {np.size(actions)}.")
        self._actions = np.reshape(actions, (self.batch.num_envs, -1))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, details = self.batch.step(self._actions)
        agents = self.batch.num_agents
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in range(self._slots)]
        for copy, result in details["result"].items():
            last = details["final_observation"][copy]
            for agent in range(agents):
                infos[copy * agents + agent] = {
                    "TimeLimit.truncated": bool(truncated[copy]),
                    "terminal_observation": {key: last[key][agent] for key in self._keys},
                    "is_success": result["success"],
                    "result": result,
                }
        done = np.repeat(terminated | truncated, agents)
        return self._flat(observations), rewards.ravel().astype(np.float32), done, infos

    def action_masks(self) -> Array:
        """(slot, action), for sb3-contrib's MaskablePPO."""
        return self._masks

    def close(self) -> None:
        self.batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(
            f"The slots share one simulator, so {attr_name} cannot be set; pass it as an option."
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"The slots have the method action_masks alone, not {method_name}.")
        return list(self._masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[None]:
        return [None] * self._slots
