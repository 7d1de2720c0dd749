"""Many episodes at once, with arrays in and out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, BoolArray, FloatArray
from ndmapf_env.checks import InputError
from ndmapf_env.draws import checked_seed
from ndmapf_env.envs.parallel import EpisodeError
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.simulator import Simulator, Source
from ndmapf_env.sim.transition import TERMINATED, TRUNCATED


class BatchedEnv:
    """`num_envs` copies of `parallel_env(instance, **options)`. Arrays are (env, agent, ...).

    Copy i plays exactly the episodes of a parallel env that is reset with its seed once, and without a
    seed after each episode. A finished copy is reset in the same step. The spaces are those of one agent.
    """

    def __init__(self, instance: Source, num_envs: int, *, threads: int = 1, **options: Any) -> None:
        self._sim = Simulator(instance, num_envs, options, threads)
        self.num_envs, self.num_agents = num_envs, self._sim.num_agents
        self.observation_space = self._sim.space
        self.action_space: spaces.Discrete = spaces.Discrete(self._sim.num_actions)

    @property
    def instances(self) -> list[Instance]:
        """The instance that each copy is playing."""
        return self._sim.instances.copy()

    def set_collision_penalty(self, penalty: float) -> None:
        """Change the penalty from the next step on, for a curriculum."""
        self._sim.rules = replace(self._sim.options, collision_penalty=penalty).rules()

    def reset(self, seed: int | Sequence[int] | None = None) -> tuple[dict[str, Array], dict[str, Any]]:
        """`seed` is one for each copy, or a number: then copy i gets `seed + i`."""
        rows = range(self.num_envs)
        if seed is None:
            seeds = [self._sim.next_seed(row) for row in rows]
        elif isinstance(seed, Sequence | np.ndarray):
            seeds = [checked_seed(one) for one in seed]
        else:
            seeds = [checked_seed(checked_seed(seed) + row) for row in rows]
        if len(seeds) != self.num_envs:
            raise InputError(f"There are {len(seeds)} seeds for {self.num_envs} envs.")
        for row in rows:
            self._sim.start(row, seeds[row])
        self._sim.started = True
        return self._sim.observe(np.arange(self.num_envs)).as_dict(), self._infos()

    def step(
        self, actions: Array
    ) -> tuple[dict[str, Array], FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        """Returns observations, rewards (env, agent), terminated (env,), truncated (env,) and infos.

        Infos hold `collided` and `in_transit` for the step just played. `result` and `final_observation`
        are dicts from the number of each env that has just finished.
        """
        if not self._sim.started:
            raise EpisodeError("The episodes have not begun; call reset().")
        seen, rewards = self._sim.step(self._checked(np.asarray(actions)))
        status, infos = self._sim.state.episodes["status"].copy(), self._infos()
        observations, finished = seen.as_dict(), np.flatnonzero(status)
        for row in finished.tolist():
            infos["result"][row] = self._sim.result(row)
            infos["final_observation"][row] = {key: value[row].copy() for key, value in observations.items()}
            self._sim.start(row, self._sim.next_seed(row))
        if len(finished):
            self._sim.observe(finished, into=seen)
        return observations, rewards, status == TERMINATED, status == TRUNCATED, infos

    def _checked(self, actions: Array) -> Array:
        shape, count = (self.num_envs, self.num_agents), self._sim.num_actions
        if actions.shape != shape or actions.dtype.kind not in "iu":
            raise InputError(
                f"actions must be whole numbers of shape {shape}, not {actions.dtype} {actions.shape}."
            )
        if actions.min() < 0 or actions.max() >= count:
            env, agent = np.argwhere((actions < 0) | (actions >= count))[0]
            raise InputError(
                f"The action {actions[env, agent]} of env {env}, agent {agent} is not in 0..{count - 1}."
            )
        return np.require(actions, np.int64, ["C", "W"])

    def _infos(self) -> dict[str, Any]:
        agents = self._sim.state.agents
        flags = {"collided": agents["collided"].copy(), "in_transit": agents["elapsed"] > 0}
        return {**flags, "result": {}, "final_observation": {}}

    def close(self) -> None:
        self._sim.close()
