"""The stages of the generalist's training, in rounds that each follow from the seed and the checkpoint."""

import time
from collections.abc import Iterator
from typing import Any, cast

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator
from sb3_contrib import MaskablePPO
from stable_baselines3.common.logger import configure

from evaluation.learning.folder import CHECKPOINT_SECONDS, TrainingFolder, describe
from evaluation.learning.generalist.arena import Arena
from evaluation.learning.generalist.curve import write_curve
from evaluation.learning.generalist.lessons import demonstrated, imitate, stuck_states
from evaluation.learning.generalist.maps import generated, with_more_aisles
from evaluation.learning.generalist.model import GeneralistPolicy
from evaluation.learning.generalist.muon import Muon
from evaluation.learning.generalist.practice import practise
from evaluation.learning.network import restore, snapshot
from evaluation.progress import progress_bar
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import whole
from ndmapf_env.files.archive import unless_damaged
from ndmapf_env.files.storage import FilePath
from ndmapf_env.model.costs import costs_alone
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.sources import Source, draw, resolved
from planners.local.learned import LearnedPolicy
from planners.local.surroundings import ACTIONS, SIZE

DEFAULT_STEPS = 110_000_000
_LESSON_SHARE, _MOST_LESSONS = 0.2, 700_000  # of the steps, for imitation and again for DAgger
_AGENTS_IN_A_ROUND, _MOST_EPISODES = 1000, 256
_LEAST_HORIZON, _TRIPS_IN_A_HORIZON, _MOST_AGENT_STEPS = 96, 3, 500_000
_RESCUE_STEPS = 12  # that the teacher shows from a stuck state
_SHIELDED_SHARE = 0.3  # of PPO's episodes
_LESSON_RATE, _PRACTICE_RATE = 3e-3, 1.5e-3
_COOLING_SHARE = 0.8  # of the steps, at the end, over which PPO's rate falls to 0
_AISLES_FROM = 0.43  # of the steps; from then on the generated maps have more long aisles
_FIRST_ENTROPY, _LAST_ENTROPY = 0.035, 0.015  # Without chance, agents go round in circles.
_MOST_TESTS, _LEAST_STEPS_TO_A_TEST = 24, 1_000_000  # for the learning curve, besides those at a stage's end
_MOST_TEST_ROUNDS = 6
_TRAINING, _TESTING = range(2)  # streams of random numbers


class _Spaces(gymnasium.Env[Any, Any]):
    """PPO takes its spaces from an env. It never steps this one, for it is given its rollouts."""

    observation_space = spaces.Box(-np.inf, np.inf, (SIZE,))
    action_space = spaces.Discrete(ACTIONS)


class _Recipe:
    def __init__(self, task: Source, steps: int, seed: int, start: LearnedPolicy | None) -> None:
        self._task, self._steps, self._seed = resolved(task), steps, seed
        self._lessons = 0 if start else min(_LESSON_SHARE * steps, _MOST_LESSONS)
        self.model = MaskablePPO(
            GeneralistPolicy,
            _Spaces(),
            n_epochs=1,
            max_grad_norm=1.0,
            policy_kwargs={"shipped": False, "optimizer_class": Muon},
            seed=seed % (1 << 32),
            device="cpu",
        )
        self.policy = cast(GeneralistPolicy, self.model.policy)
        if start:
            self.policy.start_from(start)
        self._steps_to_a_test = max(steps // _MOST_TESTS, _LEAST_STEPS_TO_A_TEST)
        sample = self._instances(np.random.default_rng([seed, _TESTING]))
        if not all(isinstance(instance.graph, Grid) for instance in sample):
            raise InputError("The generalist plays on grids. For other graphs use the recipe ppo.")
        trips = [costs_alone(one.graph, one.start_indices, one.goal_indices).max() for one in sample]
        horizon = max(_TRIPS_IN_A_HORIZON * int(np.median(trips)), _LEAST_HORIZON)
        self._horizon = min(horizon, _MOST_AGENT_STEPS // sum(instance.num_agents for instance in sample))

    def _instances(self, rng: Generator, is_late: bool = False) -> list[Instance]:
        instances: list[Instance] = []
        task = with_more_aisles if is_late and self._task is generated else self._task
        while (
            sum(one.num_agents for one in instances) < _AGENTS_IN_A_ROUND and len(instances) < _MOST_EPISODES
        ):
            instances.append(draw(task, int(rng.integers(1 << 62))))
        return instances

    def stage(self, done: int) -> str:
        return "imitation" if done < self._lessons else "DAgger" if done < 2 * self._lessons else "PPO"

    def play_round(self, number: int, done: int) -> int:
        """Returns how many decisions it learnt from."""
        rng = np.random.default_rng([self._seed, _TRAINING, number])
        self.model.set_random_seed(int(rng.integers(1 << 32)))
        instances = self._instances(rng, is_late=done >= _AISLES_FROM * self._steps)
        network, stage = self.policy.network, self.stage(done)
        if stage == "PPO":
            left = 1 - done / self._steps
            self.model.lr_schedule = lambda _: _PRACTICE_RATE * min(left / _COOLING_SHARE, 1)
            self.model.ent_coef = _LAST_ENTROPY + (_FIRST_ENTROPY - _LAST_ENTROPY) * left
            arena = Arena(instances, self._horizon + 1, rng, rng.random(len(instances)) < _SHIELDED_SHARE)
            return practise(self.model, network, arena, self._horizon)
        if stage == "imitation":
            lessons = demonstrated(instances, self._horizon, rng)
        else:
            stuck = stuck_states(network, instances, self._horizon, rng)
            lessons = demonstrated(stuck, _RESCUE_STEPS, rng)
            lessons += demonstrated(instances[::4], self._horizon, rng)
        self.policy.optimizer.param_groups[0]["lr"] = _LESSON_RATE
        return imitate(network, self.policy.optimizer, lessons)

    def test(self) -> Iterator[float]:
        """The success alone and under a shield, always on the same episodes, which it never trains on."""
        for shielded in (False, True):
            shares = []
            for part in range(
                min(self._steps_to_a_test * 3 // 2 // _LEAST_STEPS_TO_A_TEST, _MOST_TEST_ROUNDS)
            ):
                rng = np.random.default_rng([self._seed, _TESTING, part])
                arena = Arena(self._instances(rng), self._horizon * 4 // 3, rng, shielded)
                shares.append(arena.success(self.policy.network))
            yield round(float(np.mean(shares)), 4)

    def calls_for_a_test(self, before: int, after: int) -> bool:
        """For a round that took the count of steps from `before` to `after`."""
        ends_a_stage = self.stage(before) != self.stage(after) or after >= self._steps
        return ends_a_stage or before // self._steps_to_a_test != after // self._steps_to_a_test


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
    """Train for `steps` decisions in all, on a `task` or else on generated maps of every kind.

    `out` gets `policy.npz`, a checkpoint and the learning curve, and the same call resumes. To fine-tune,
    give the generalist to `start` from: then only PPO runs.
    """
    steps, seed = whole(steps, "steps", 1), whole(seed, "seed", 0)
    torch.set_num_threads(whole(threads, "threads", 1))
    recipe = _Recipe(generated if task is None else task, steps, seed, start)
    settings = {"recipe": "generalist", "task": "generated" if task is None else describe(task), "seed": seed}
    folder = TrainingFolder(out, settings | {"start": start and start.fingerprint})
    with folder.opened() as stored:
        about, weights = stored or (
            {**folder.settings, "steps": 0, "seconds": 0.0, "rounds": 0, "curve": []},
            None,
        )
        if weights is not None:
            with unless_damaged(folder.checkpoint):
                restore(recipe.policy, weights)
        began = time.perf_counter() - about["seconds"]
        recipe.model.set_logger(logger := configure(str(folder.path / "tensorboard"), ["tensorboard"]))

        def note_a_test(stage: str) -> None:
            alone, shielded = recipe.test()
            point = {"steps": about["steps"], "seconds": round(time.perf_counter() - began), "stage": stage}
            about["curve"].append(point | {"alone": alone, "shielded": shielded})
            logger.record("test/alone", alone)
            logger.record("test/shielded", shielded)
            write_curve(folder.path, about["curve"])

        def save() -> LearnedPolicy:
            about.update(seconds=round(time.perf_counter() - began, 1), command=command, threads=threads)
            policy = recipe.policy.exported(about)
            folder.save(about, snapshot(recipe.policy), policy)
            return policy

        with progress_bar("training", steps, progress) as advance:
            advance(about["steps"])
            while (done := about["steps"]) < steps:
                # A round without decisions counts too, so that even a task with nothing to learn ends.
                decisions = max(recipe.play_round(about["rounds"], done), _AGENTS_IN_A_ROUND)
                about.update(steps=done + decisions, rounds=about["rounds"] + 1)
                advance(decisions)
                if recipe.calls_for_a_test(done, about["steps"]):
                    note_a_test(recipe.stage(done))
                logger.dump(about["steps"])
                if time.perf_counter() - began > about["seconds"] + CHECKPOINT_SECONDS:
                    save()
        logger.close()
        return save()
