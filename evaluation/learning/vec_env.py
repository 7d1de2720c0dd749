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
from ndmapf_env.envs.parallel import PathFindingEnv, given_instance
from ndmapf_env.render.screen import RENDER_MODES, fitted
from ndmapf_env.sim.forms import each_array, holds_bytes
from ndmapf_env.sim.observation import LEARNER_KEYS, with_any_heading
from ndmapf_env.sim.scoring import blank_result
from ndmapf_env.sim.simulator import Source

_MOST_ABSENCES = 64  # episodes in a row


class _InfoAfterAbsence(dict[str, Any]):
    """The last info of a slot that was absent before. VecMonitor has counted those steps into its length."""

    length = 0

    def copy(self) -> "_InfoAfterAbsence":
        copied = _InfoAfterAbsence(self)
        copied.length = self.length
        return copied

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "episode":
            value["l"] = self.length
        super().__setitem__(key, value)


class AgentVecEnv(VecEnv):
    """This Stable-Baselines3 `VecEnv` has a slot for each agent, so that all agents share one network.

    An agent's slot is `copy * agents + agent`. Different seeds share no episodes. To SB3's monitors an
    episode is one agent's, and the slot of an absent agent reports none. `evaluate_policy` waits for every
    slot, so one that is absent 64 times in a row then reports its team's mean reward for an episode.

    The slot of an agent that has vanished waits, without rewards, until its copy's episode ends.

    The form "bytes" comes as float32, since SB3 would store normalised values as whole numbers.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        copies: The number of episodes that are played in parallel.
        indices: Whether observations of the form "dict" keep the agent's number, its vertex and the time.
        render_mode: "ansi" for text, "rgb_array" for a picture, or "human" for a window.
        infos: "full" for nested infos, or "flat" for infos that hold only numbers and arrays.
        **options: Options of `BatchedEnv`, such as `mask="right_of_way"`.
    """

    _picture_shape: tuple[int, ...] = ()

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
        self._slots = batch.num_envs * batch.num_agents
        self._is_lifelong = batch.rules.lifelong
        space: Any = batch.observation_space
        has_indices = options.get("observation", "dict") == "dict"
        if check_bool(indices, "indices") and not has_indices:
            raise InputError('indices=True goes with observation="dict".')
        self._keys = with_any_heading(LEARNER_KEYS, list(space)) if has_indices and not indices else None
        self._has_bytes = holds_bytes(space)
        if self._keys:
            space = spaces.Dict({key: space[key] for key in self._keys})
        elif self._has_bytes:
            space = spaces.Box(space.low.astype(np.float32), space.high.astype(np.float32))
        self._absences = np.zeros((batch.num_envs, batch.num_agents), int)
        self._lengths = np.zeros(batch.num_envs, int)
        super().__init__(self._slots, space, batch.action_space)
        self.metadata = dict[str, Any](PathFindingEnv.metadata)

    def _chosen(self, observations: Any) -> Any:
        if self._has_bytes:
            return observations.astype(np.float32)
        return {key: observations[key] for key in self._keys} if self._keys else observations

    def _by_slot(self, observations: Any, details: dict[str, Any]) -> Any:
        self._masks = details["action_mask"].reshape(self._slots, -1).astype(bool)
        return each_array(
            lambda array: array.reshape(self._slots, *array.shape[2:]), self._chosen(observations)
        )

    def _infos(self, details: dict[str, Any]) -> list[dict[str, Any]]:
        others = {"TimeLimit.truncated": False}
        if self._has_flat_infos:
            others |= {**blank_result(self._is_lifelong), "is_success": False}  # type: ignore[dict-item]
        rows = zip(*(details[name].ravel().tolist() for name in (*FLAGS, "active")))
        infos = [
            {"in_transit": in_transit, "collided": collided, "blocked": blocked, "active": active, **others}
            for in_transit, collided, blocked, active in rows
        ]
        if self._has_flat_infos:
            for info, mask in zip(infos, details["action_mask"].reshape(self._slots, -1)):
                info["action_mask"] = mask
        for key in {"neighbours", "neighbour_offsets"} & details.keys():
            for info, own in zip(infos, np.concatenate(details[key])):
                info[key] = own
        return infos

    def _options_of_the_copies(self) -> list[Any]:
        agents = self.batch.num_agents
        if len(self._options) != self._slots:
            raise InputError(f"Give options for each of the {self._slots} slots, not {len(self._options)}.")
        given = [given_instance(options) for options in self._options]
        marks = [getattr(instance, "fingerprint", instance) for instance in given]
        for slot, mark in enumerate(marks):
            if mark != marks[slot - slot % agents]:
                raise InputError(f"The {agents} slots of copy {slot // agents} must get the same instance.")
        return list(self._options[::agents])

    def reset(self) -> Any:
        self._absences[:] = self._lengths[:] = 0
        seed = self._seeds[0]
        seeds = None
        if seed is not None:
            seeds = [
                draws.derive(seed % (MAX_SEED + 1), draws.COPIES, copy) for copy in range(self.batch.num_envs)
            ]
        observations, details = self.batch.reset(seeds, self._options_of_the_copies())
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
        vanished = details.get("vanished", np.zeros_like(details["active"]))
        for copy, result in details["result"].items():
            last = self._chosen(details["final_observation"][copy])
            ending = {"TimeLimit.truncated": bool(truncated[copy]), "is_success": result["success"]}
            ending |= result if self._has_flat_infos else {"result": result}
            for agent in range(agents):
                seen = each_array(itemgetter(agent), last)
                infos[copy * agents + agent] |= {**ending, "terminal_observation": seen}
                infos[copy * agents + agent]["TimeLimit.truncated"] &= not vanished[copy, agent]
        done = np.repeat(terminated | truncated, agents)
        self._lengths += 1
        takes_part = details["active"] | vanished
        if self._absences.any() or not takes_part.all():
            self._leave_out_the_absent(takes_part, rewards, done, infos)
        self._lengths[terminated | truncated] = 0
        if self.render_mode == "human":
            self.render()
        return self._by_slot(observations, details), rewards.ravel().astype(np.float32), done, infos

    def _leave_out_the_absent(self, active: Array, rewards: Array, done: Array, infos: list[Any]) -> None:
        stands_in = ~active & (self._absences >= _MOST_ABSENCES)
        means = rewards.sum(axis=1, keepdims=True) / active.sum(axis=1, keepdims=True)
        np.copyto(rewards, means, where=stands_in)
        for slot in np.flatnonzero(done).tolist():
            at = divmod(slot, self.batch.num_agents)
            if not (active[at] or stands_in[at]):
                done[slot] = False
                self._absences[at] += 1
                del infos[slot]["terminal_observation"]
                infos[slot]["TimeLimit.truncated"] = False
            elif self._absences[at]:
                self._absences[at] = 0
                infos[slot] = _InfoAfterAbsence(infos[slot])
                infos[slot].length = int(self._lengths[at[0]])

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
        """Return a picture for each copy, not for each slot. All have one size, as a video needs."""
        images: list[Any] = [self.batch.render(copy) for copy in range(self.batch.num_envs)]
        self._picture_shape = self._picture_shape or tuple(np.max([one.shape for one in images], 0).tolist())
        return [fitted(image, self._picture_shape) for image in images]

    def render(self, mode: str | None = None) -> Any:
        """Render all copies as tiles if the `mode` is "rgb_array", and otherwise the first copy."""
        mode = mode or self.render_mode
        if mode is None:
            warnings.warn(f"Pass render_mode to the env: one of {', '.join(RENDER_MODES)}.", stacklevel=2)
            return None
        if mode != "rgb_array":
            return self.batch.render(0, mode)
        return tile_images(self.get_images())
