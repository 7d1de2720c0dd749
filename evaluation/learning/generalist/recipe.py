"""The stages of the generalist's training: imitation, DAgger and PPO."""

from numpy.random import Generator

from evaluation.learning.generalist.dagger import demonstrated, imitate, stuck_states
from evaluation.learning.generalist.maps import generated, with_more_aisles
from evaluation.learning.generalist.model import GeneralistPolicy
from evaluation.learning.generalist.rollout_env import BlockingRolloutEnv
from evaluation.learning.rounds.ppo import ppo_update
from evaluation.learning.rounds.recipe import RoundsRecipe, drawn, horizon_for, rules_of
from ndmapf_env import InputError
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.sources import Source, resolved
from planners.local.learned import LearnedPolicy

DEFAULT_STEPS = 110_000_000
_IMITATION_SHARE = 0.2  # of the steps, for imitation and again for DAgger
_MOST_IMITATION_STEPS = 700_000
_IMITATION_RATE = 3e-3
_RESCUE_STEPS = 12  # that the expert shows from a stuck state
_SHIELDED_SHARE = 0.3  # of PPO's episodes
_AISLES_FROM = 0.43  # of the steps; from then on the generated maps have more long aisles


class GeneralistRecipe(RoundsRecipe):
    name = "generalist"
    policy_class = GeneralistPolicy
    learning_rate = 1.5e-3
    first_entropy = 0.035
    last_entropy = 0.015

    def __init__(self, task: Source | None, steps: int, seed: int, start: LearnedPolicy | None) -> None:
        super().__init__(task, steps, seed, start)
        self._task = generated if task is None else resolved(task)
        if rules_of(self._task).lifelong:
            raise InputError("The recipe generalist needs one-shot goals. For lifelong ones, use careful.")
        self._late_task = with_more_aisles if task is None else self._task
        self._imitation_steps = 0 if start else min(_IMITATION_SHARE * self.steps, _MOST_IMITATION_STEPS)
        self._horizon = horizon_for(self._task, self.seed)

    def stage(self, done: int) -> str:
        if done < self._imitation_steps:
            return "imitation"
        return "DAgger" if done < 2 * self._imitation_steps else "PPO"

    def play_round(self, number: int, done: int, rng: Generator) -> int:
        instances = drawn(self._late_task if done >= _AISLES_FROM * self.steps else self._task, rng)
        network = self.policy.network
        stage = self.stage(done)
        if stage == "PPO":
            self.anneal(done)
            shielded = rng.random(len(instances)) < _SHIELDED_SHARE
            return ppo_update(
                self.model, network, [BlockingRolloutEnv(instances, self._horizon + 1, rng, shielded)]
            )
        if stage == "imitation":
            demonstrations = demonstrated(instances, self._horizon, rng)
        else:
            stuck = stuck_states(network, instances, self._horizon, rng)
            demonstrations = demonstrated(stuck, _RESCUE_STEPS, rng)
            demonstrations += demonstrated(instances[::4], self._horizon, rng)
        self.policy.optimizer.param_groups[0]["lr"] = _IMITATION_RATE
        return imitate(network, self.policy.optimizer, demonstrations)

    def test_round(self, rng: Generator, shielded: bool) -> float:
        rollout_env = BlockingRolloutEnv(drawn(self._task, rng), self._horizon * 4 // 3, rng, shielded)
        return float(rollout_env.play_out(self.policy.network)["success"].mean())


def train_generalist(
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
    """Train a generalist by imitation, DAgger and PPO, with collisions blocked.

    Args:
        out: The folder for `policy.npz`, a checkpoint and the learning curve. The same call resumes from it.
        task: An instance, the name of a preset, or a sampler. By default it trains on generated maps of every
            kind.
        steps: The total number of decisions to train on.
        seed: The seed of all random draws.
        start: A generalist to fine-tune. If it is given, only PPO runs.
        threads: The number of PyTorch threads.
        progress: Whether to show a progress bar.
        command: A note that is stored in the policy's `about`.

    Returns:
        The trained policy.

    Raises:
        InputError: If the task is not on a grid, or `out` holds a training with other settings.
    """
    return GeneralistRecipe(task, steps, seed, start).train(out, threads, progress, command)
