"""Shared-parameter PPO, with checkpoints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecMonitor

from evaluation.learning.loop import About, Recipe, describe
from evaluation.learning.network import POLICY_KWARGS, exported
from evaluation.learning.vec_env import AgentVecEnv
from ndmapf_env.arrays import Array
from ndmapf_env.checks import InputError, check_int
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import LEARNER_KEYS
from ndmapf_env.sim.sources import Source
from planners.local.learned import LearnedPolicy

_ROLLOUT = 32
_MINIBATCHES = 16
_LEARNING_RATE = 1e-3
_ENTROPY = 0.01
_PENALTY = 30.0


class _SmallRewards(VecEnvWrapper):
    """Keeps the critic's loss from swamping the actor's in the layers that they share."""

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards * 0.1, dones, infos


def _model(env: VecEnv, seed: int) -> MaskablePPO:
    return MaskablePPO(
        "MultiInputPolicy",
        _SmallRewards(VecMonitor(env)),
        n_steps=_ROLLOUT,
        batch_size=env.num_envs * _ROLLOUT // _MINIBATCHES,
        n_epochs=2,
        gamma=0.97,
        gae_lambda=0.6,
        stats_window_size=10_000,
        policy_kwargs=dict(POLICY_KWARGS),
        seed=seed % (1 << 32),
        device="cpu",
    )


def _imitate(model: MaskablePPO, shown: Mapping[str, Array], epochs: int = 5) -> None:
    """Clone the behaviour: raise the likelihood of the demonstrated actions.

    Stored demonstrations may hold an action that the mask refuses, which the policy cannot learn.
    """
    if missing := [key for key in (*LEARNER_KEYS, "action") if key not in shown]:
        raise InputError(
            f'The demonstrations lack {", ".join(missing)}. Record them with observation="dict".'
        )
    rows = np.flatnonzero(shown["action_mask"][np.arange(len(shown["action"])), shown["action"]])
    for _ in range(epochs):
        for batch in np.array_split(rows[np.random.permutation(len(rows))], len(rows) // 256 + 1):
            seen = {key: torch.as_tensor(shown[key][batch]) for key in LEARNER_KEYS}
            choice = model.policy.get_distribution(seen, action_masks=shown["action_mask"][batch])
            model.policy.optimizer.zero_grad()
            (-choice.log_prob(torch.as_tensor(shown["action"][batch])).mean()).backward()
            model.policy.optimizer.step()


class _PPORecipe(Recipe):
    def __init__(
        self, task: Source, steps: int, seed: int, copies: int, shown: Mapping[str, Array] | None
    ) -> None:
        self.steps = check_int(steps, "steps", 0)
        seed, copies = check_int(seed, "seed", 0), check_int(copies, "copies", 1)
        self._env = AgentVecEnv(task, copies, shaping=1.0, charge_leaving=False)
        self._shown = shown
        self.settings = {"task": describe(task), "seed": seed, "copies": copies}
        self.model = _model(self._env, seed)

    def begin(self, about: About, is_new: bool) -> None:
        self.model.num_timesteps = about["steps"]
        if not is_new:  # A resumed run must not replay its first episodes.
            self.model.set_random_seed((about["seed"] + about["steps"]) % (1 << 32))
        elif self._shown is not None:
            _imitate(self.model, self._shown)

    def learn(self, about: About, folder: Path) -> None:
        left = 1 - about["steps"] / self.steps
        self.model.lr_schedule = lambda _: _LEARNING_RATE * left
        self.model.ent_coef = _ENTROPY * left
        # Under the full penalty from the start, agents learn never to move.
        self._env.batch.set_collision_penalty(1 + (_PENALTY - 1) * min(2 * (1 - left), 1) ** 2)
        self.model.learn(self._env.num_envs * _ROLLOUT, reset_num_timesteps=False)
        about["steps"] = self.model.num_timesteps

    def exported(self, about: About) -> LearnedPolicy:
        return exported(self.model.policy, about)


def train(
    task: Source,
    out: FilePath,
    *,
    steps: int = 1_000_000,
    seed: int = 0,
    copies: int = 64,
    threads: int = 1,
    imitate: Mapping[str, Array] | None = None,
    progress: bool = True,
    command: str = "",
) -> LearnedPolicy:
    """Train a small shared network with MaskablePPO and a rising collision penalty. This is the recipe `ppo`.

    Args:
        task: The source of the episodes: an instance, the name of a preset, or a sampler.
        out: The folder for `policy.npz`, a checkpoint and TensorBoard logs. The same call resumes from it.
        steps: The total number of agent-steps to train for.
        seed: The seed of all random draws.
        copies: The number of episodes that are played in parallel.
        threads: The number of PyTorch threads.
        imitate: Arrays from `demonstrations`. If given, the training begins with behaviour cloning on them.
        progress: Whether to show a progress bar.
        command: A note that is stored in the policy's `about`.

    Returns:
        The trained policy.

    Raises:
        InputError: If `out` holds a training with other settings.
    """
    return _PPORecipe(task, steps, seed, copies, imitate).train(out, threads, progress, command)
