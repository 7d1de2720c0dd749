"""PPO under right of way. There are no collisions to punish, so there is no curriculum either."""

import numpy as np
from numpy.random import Generator

from evaluation.learning.careful.maps import MapPool
from evaluation.learning.careful.rollout_env import CarefulRolloutEnv, KnownMaps
from evaluation.learning.generalist.model import GeneralistPolicy
from evaluation.learning.rounds.ppo import ppo_update
from evaluation.learning.rounds.recipe import RoundsRecipe, drawn, horizon_for, rules_of
from ndmapf_env import Instance
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.sources import Source, resolved
from planners.local.careful.features import SIZE
from planners.local.learned import CAREFUL, LearnedPolicy

DEFAULT_STEPS = 110_000_000
_MAPS = 2  # a further stream of random numbers
_ROUNDS_TO_A_POOL = 8
_ONE_SHOT_MAPS = 150  # in a pool
_LIFELONG_MAPS = 12  # in a pool
_ONE_SHOT_HORIZON = 128
_LIFELONG_HORIZON = 64
_ONE_SHOT_SHARE = 2.8  # of the usual agents in a round, because many of these are idle
_LIFELONG_SHARE = 0.2
_SMALL_TEAM = 20  # These get their own env, because each episode takes the memory of the largest.


class CarefulPolicy(GeneralistPolicy):
    inputs = SIZE
    input_names = (*GeneralistPolicy.input_names, CAREFUL)


class CarefulRecipe(RoundsRecipe):
    name = "careful"
    policy_class = CarefulPolicy
    rollout_env_class = CarefulRolloutEnv
    shielded_shares = (0.06, 0.35)  # of the one-shot episodes without wrong turns, and with them
    learning_rate = 1.5e-3
    first_entropy = 0.025
    last_entropy = 0.008

    def __init__(self, task: Source | None, steps: int, seed: int, start: LearnedPolicy) -> None:
        super().__init__(task, steps, seed, start)
        self._task = None if task is None else resolved(task)
        self._horizon = _ONE_SHOT_HORIZON if self._task is None else horizon_for(self._task, self.seed)
        self._on_goal = "stay" if self._task is None else rules_of(self._task).on_goal
        self._known = KnownMaps()
        self._pool_number = -1

    def _renew_maps(self, pool_number: int) -> None:
        if pool_number != self._pool_number:
            self._pool_number = pool_number
            self._known.clear()
            rng = np.random.default_rng([self.seed, _MAPS, pool_number])
            self._one_shot_maps = MapPool(rng, _ONE_SHOT_MAPS, lifelong=False)
            self._lifelong_maps = MapPool(rng, _LIFELONG_MAPS, lifelong=True)

    def _rollout_env(
        self, instances: list[Instance], steps: int, rng: Generator, on_goal: str
    ) -> CarefulRolloutEnv:
        shares = [self.shielded_shares[one.graph.has_wrong_turns] for one in instances]
        shielded = (rng.random(len(instances)) < shares) & (on_goal == "stay")
        return self.rollout_env_class(instances, self._known, steps + 1, rng, shielded, on_goal)

    def _generated_rollout_envs(self, rng: Generator) -> list[CarefulRolloutEnv]:
        one_shot = drawn(self._one_shot_maps, rng, _ONE_SHOT_SHARE)
        small = [instance for instance in one_shot if instance.num_agents <= _SMALL_TEAM]
        large = [instance for instance in one_shot if instance.num_agents > _SMALL_TEAM]
        rollout_envs = [
            self._rollout_env(teams, self._horizon, rng, "stay") for teams in (small, large) if teams
        ]
        lifelong = drawn(self._lifelong_maps, rng, _LIFELONG_SHARE)
        return [*rollout_envs, self._rollout_env(lifelong, _LIFELONG_HORIZON, rng, "next")]

    def play_round(self, number: int, done: int, rng: Generator) -> int:
        self._renew_maps(number // _ROUNDS_TO_A_POOL)
        self.anneal(done)
        if self._task is None:
            rollout_envs = self._generated_rollout_envs(rng)
        else:
            rollout_envs = [self._rollout_env(drawn(self._task, rng), self._horizon, rng, self._on_goal)]
        return ppo_update(self.model, self.policy.network, rollout_envs)

    def test_round(self, rng: Generator, shielded: bool) -> float:
        task = MapPool(rng, _ONE_SHOT_MAPS, lifelong=False) if self._task is None else self._task
        instances, steps = drawn(task, rng), self._horizon * 4 // 3
        rollout_env = self.rollout_env_class(instances, KnownMaps(), steps, rng, shielded, self._on_goal)
        return float(rollout_env.play_out(self.policy.network)["success"].mean())


def train_careful(
    out: FilePath,
    task: Source | None = None,
    *,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    start: LearnedPolicy | None = None,
    threads: int = 1,
    progress: bool = True,
    command: str = "",
) -> LearnedPolicy:
    """Fine-tune the generalist with the right-of-way action mask. This is the recipe `careful`.

    Args:
        out: The folder for `policy.npz`, a checkpoint and the learning curve. The same call resumes from it.
        task: An instance, the name of a preset, or a sampler. By default it trains on generated maps of every
            kind.
        steps: The total number of decisions to train on.
        seed: The seed of all random draws.
        start: The generalist or careful network to start from. By default it is the shipped generalist.
        threads: The number of PyTorch threads.
        progress: Whether to show a progress bar.
        command: A note that is stored in the policy's `about`.

    Returns:
        The trained policy.

    Raises:
        InputError: If the task is not on a grid, or `out` holds a training with other settings.
    """
    start = LearnedPolicy.generalist() if start is None else start
    return CarefulRecipe(task, steps, seed, start).train(out, threads, progress, command)
