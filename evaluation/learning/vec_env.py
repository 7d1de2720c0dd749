"""A Stable-Baselines3 VecEnv on the batched env."""

import warnings
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn, tile_images

from ndmapf_env import BatchedEnv, InputError, draws
from ndmapf_env.arrays import Array
from ndmapf_env.checks import MAX_SEED, check_bool, check_choice
from ndmapf_env.envs.infos import FLAGS
from ndmapf_env.envs.parallel import PathFindingEnv
from ndmapf_env.render.screen import RENDER_MODES
from ndmapf_env.sim.forms import each_array
from ndmapf_env.sim.observation import LEARNER_KEYS
from ndmapf_env.sim.scoring import blank_result
from ndmapf_env.sim.simulator import Source


class AgentVecEnv(VecEnv):
    """This Stable-Baselines3 `VecEnv` has a slot for each agent, so that all agents share one network.

    An agent's slot is `copy * agents + agent`. Different seeds share no episodes.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        copies: The number of episodes that are played in parallel.
        indices: Whether observations of the form "dict" keep the agent's number, its vertex and the time.
        render_mode: "ansi" for text, "rgb_array" for a picture, or "human" for a window.
        infos: "full" for nested infos, or "flat" for infos that hold only numbers and arrays.
        **options: Options of `BatchedEnv`, such as `mask="right_of_way"`.
    """

    def __init__(
        self,
        instance: Source,
        copies: int = 8,
        *,
        indices: bool = False,
        render_mode: str | None = None,
        infos: str = "full",
        **options: Any,
    ) -> None:
        self.render_mode = (
            None if render_mode is None else check_choice(render_mode, "render_mode", RENDER_MODES)
        )
        self._has_flat_infos = check_choice(infos, "form of infos", ["full", "flat"]) == "flat"
        if not options.get("copy", True):
            raise InputError(
                "SB3 stores an observation only after the next step, so copy=False would spoil it."
            )
        self.batch = batch = BatchedEnv(instance, copies, **options)
        self._slots = copies * batch.num_agents
        space = batch.observation_space
        has_indices = options.get("observation", "dict") == "dict"
        if check_bool(indices, "indices") and not has_indices:
            raise InputError('indices=True goes with observation="dict".')
        self._keys = LEARNER_KEYS if has_indices and not indices else None
        space = spaces.Dict(self._chosen(space)) if self._keys else space
        super().__init__(self._slots, space, batch.action_space)
        self.metadata = dict[str, Any](PathFindingEnv.metadata)

    def _chosen(self, observations: Any) -> Any:
        return {key: observations[key] for key in self._keys} if self._keys else observations

    def _by_slot(self, observations: Any, details: dict[str, Any]) -> Any:
        self._masks = details["action_mask"].reshape(self._slots, -1).astype(bool)
        return each_array(
            lambda array: array.reshape(self._slots, *array.shape[2:]), self._chosen(observations)
        )

    def _infos(self, details: dict[str, Any]) -> list[dict[str, Any]]:
        others = {"TimeLimit.truncated": False}
        if self._has_flat_infos:
            others |= {**blank_result(self.batch.rules), "is_success": False}  # type: ignore[dict-item]
        rows = zip(*(details[name].ravel().tolist() for name in (*FLAGS, "active")))
        infos = [
            {"in_transit": in_transit, "collided": collided, "blocked": blocked, "active": active, **others}
            for in_transit, collided, blocked, active in rows
        ]
        if self._has_flat_infos:
            for info, mask in zip(infos, details["action_mask"].reshape(self._slots, -1)):
                info["action_mask"] = mask
        return infos

    def reset(self) -> Any:
        seed = self._seeds[0]
        seeds = None
        if seed is not None:
            seeds = [
                draws.derive(seed % (MAX_SEED + 1), draws.COPIES, copy) for copy in range(self.batch.num_envs)
            ]
        observations, details = self.batch.reset(seeds, self._options[0])
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._infos(details)
        return self._by_slot(observations, details)

    def step_async(self, actions: Array) -> None:
        if np.size(actions) != self._slots:
            raise InputError(f"Give one action for each of the {self._slots} slots, not {np.size(actions)}.")
        self._actions = np.reshape(actions, (self.batch.num_envs, -1))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, details = self.batch.step(self._actions)
        agents = self.batch.num_agents
        infos = self._infos(details)
        for copy, result in details["result"].items():
            last = self._chosen(details["final_observation"][copy])
            ending = {"TimeLimit.truncated": bool(truncated[copy]), "is_success": result["success"]}
            ending |= result if self._has_flat_infos else {"result": result}
            for agent in range(agents):
                seen = each_array(itemgetter(agent), last)
                infos[copy * agents + agent] |= {**ending, "terminal_observation": seen}
        done = np.repeat(terminated | truncated, agents)
        if self.render_mode == "human":
            self.render()
        return self._by_slot(observations, details), rewards.ravel().astype(np.float32), done, infos

    def action_masks(self) -> Array:
        """Return the allowed actions as (slot, action), for sb3-contrib's MaskablePPO."""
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

    def get_images(self) -> Sequence[Any]:
        """Return a picture for each copy, not for each slot."""
        return [self.batch.render(copy) for copy in range(self.batch.num_envs)]

    def render(self, mode: str | None = None) -> Any:
        """Render all copies as tiles if the `mode` is "rgb_array", and otherwise the first copy."""
        mode = mode or self.render_mode
        if mode is None:
            warnings.warn(f"Pass render_mode to the env: one of {', '.join(RENDER_MODES)}.", stacklevel=2)
            return None
        if mode != "rgb_array":
            return self.batch.render(0, mode)
        images = self.get_images()
        height, width, _ = np.max([image.shape for image in images], axis=0)
        margins = [((0, height - len(image)), (0, width - image.shape[1]), (0, 0)) for image in images]
        return tile_images([np.pad(*pair, constant_values=255) for pair in zip(images, margins)])
