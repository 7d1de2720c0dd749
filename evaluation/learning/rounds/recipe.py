"""A training in rounds, each of which follows from the seed and the checkpoint. So it resumes exactly."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from sb3_contrib import MaskablePPO

from evaluation.learning.generalist.model import GeneralistPolicy
from evaluation.learning.loop import About, Recipe, describe
from evaluation.learning.rounds.curve import write_curve
from evaluation.learning.rounds.muon import Muon
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import check_int
from ndmapf_env.model.costs import costs_alone
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.sources import Source, draw, resolved
from planners.local.egocentric import ACTIONS
from planners.local.learned import LearnedPolicy

TRAINING, TESTING = range(2)  # streams of random numbers
AGENTS_IN_A_ROUND = 1000
LEAST_HORIZON = 96
_MOST_EPISODES = 256
_TRIPS_IN_A_HORIZON = 3
_MOST_AGENT_STEPS = 500_000  # in a round
_ANNEALING_SHARE = 0.8  # of the steps, at the end, over which PPO's rate falls to 0
_MOST_TESTS = 24  # for the learning curve, besides those at a stage's end
_LEAST_STEPS_TO_A_TEST = 1_000_000
_MOST_TEST_ROUNDS = 6


class _Spaces(gymnasium.Env[Any, Any]):
    """PPO takes its spaces from an env. It never steps this one, because it is given its rollouts."""

    def __init__(self, inputs: int) -> None:
        self.observation_space = spaces.Box(-np.inf, np.inf, (inputs,))
        self.action_space = spaces.Discrete(ACTIONS)


def drawn(task: Source, rng: Generator, share: float = 1.0) -> list[Instance]:
    """Return instances with this share of a round's agents."""
    instances: list[Instance] = []
    agents = 0
    while agents < share * AGENTS_IN_A_ROUND and len(instances) < _MOST_EPISODES:
        instances.append(draw(resolved(task), int(rng.integers(1 << 62))))
        agents += instances[-1].num_agents
    return instances


def rules_of(task: Source) -> Options:
    """Return a task's own rules. It refuses those that a recipe's network cannot be trained under."""
    source = resolved(task)
    rules = Options.of({}, draw(source, 0), source)
    if rules.view_radius != Options.view_radius or rules.mask != Options.mask:
        raise InputError(
            f"This recipe needs view_radius={Options.view_radius} and the usual mask, and the task has "
            f"view_radius={rules.view_radius} and mask={rules.mask!r}. Change its env_options, or use the "
            "recipe ppo."
        )
    if rules.on_goal == "vanish":
        raise InputError("This recipe's network plays where agents vanish, but trains elsewhere. Use ppo.")
    return rules


def horizon_for(task: Source, seed: int) -> int:
    """Return how many steps of an episode to play. It refuses a task that is not on grids."""
    sample = drawn(task, np.random.default_rng([seed, TESTING]))
    if not all(isinstance(instance.graph, Grid) for instance in sample):
        raise InputError("This recipe's network plays on grids. For other graphs use the recipe ppo.")
    if any(instance.headings for instance in sample):
        raise InputError("This recipe's network plays with headings, but trains without. Use the recipe ppo.")
    trips = [costs_alone(one.graph, one.start_indices, one.goal_indices).max() for one in sample]
    horizon = max(_TRIPS_IN_A_HORIZON * int(np.median(trips)), LEAST_HORIZON)
    return min(horizon, _MOST_AGENT_STEPS // sum(instance.num_agents for instance in sample))


class RoundsRecipe(Recipe):
    """The base class of the recipes that train in rounds.

    `task` is None for generated maps. `start` is the network to begin with, if any.
    """

    name: str
    policy_class: type[GeneralistPolicy]
    learning_rate: float
    first_entropy: float
    last_entropy: float  # Without sampling, agents get into livelocks.

    def __init__(self, task: Source | None, steps: int, seed: int, start: LearnedPolicy | None) -> None:
        self.steps = check_int(steps, "steps", 1)
        self.seed = check_int(seed, "seed", 0)
        self.model = MaskablePPO(
            self.policy_class,
            _Spaces(self.policy_class.inputs),
            n_epochs=1,
            max_grad_norm=1.0,
            policy_kwargs={"shipped": False, "optimizer_class": Muon},
            seed=self.seed % (1 << 32),
            device="cpu",
        )
        self.policy = cast(GeneralistPolicy, self.model.policy)
        if start:
            self.policy.start_from(start)
        self.settings = {
            "recipe": self.name,
            "task": "generated" if task is None else describe(task),
            "seed": self.seed,
            "start": start and start.fingerprint,
        }
        self._steps_to_a_test = max(self.steps // _MOST_TESTS, _LEAST_STEPS_TO_A_TEST)

    @abstractmethod
    def play_round(self, number: int, done: int, rng: Generator) -> int:
        """Return how many decisions it learnt from. `done` is how many there were before."""

    @abstractmethod
    def test_round(self, rng: Generator, shielded: bool) -> float:
        """Return its success rate on some episodes."""

    def stage(self, done: int) -> str:
        return "PPO"

    def anneal(self, done: int) -> None:
        """Set PPO's learning rate and its reward for entropy."""
        left = 1 - done / self.steps
        self.model.lr_schedule = lambda _: self.learning_rate * min(left / _ANNEALING_SHARE, 1)
        self.model.ent_coef = self.last_entropy + (self.first_entropy - self.last_entropy) * left

    def _test(self, shielded: bool) -> float:
        """Return the success rate on a fixed set of episodes that it never trains on."""
        rounds = min(self._steps_to_a_test * 3 // 2 // _LEAST_STEPS_TO_A_TEST, _MOST_TEST_ROUNDS)
        generators = [np.random.default_rng([self.seed, TESTING, part]) for part in range(rounds)]
        return round(float(np.mean([self.test_round(rng, shielded) for rng in generators])), 4)

    def _calls_for_a_test(self, before: int, after: int) -> bool:
        """Return whether to test after a round that took the count of steps from `before` to `after`."""
        ends_a_stage = self.stage(before) != self.stage(after) or after >= self.steps
        return ends_a_stage or before // self._steps_to_a_test != after // self._steps_to_a_test

    def begin(self, about: About, is_new: bool) -> None:
        if is_new:
            about |= {"rounds": 0, "curve": []}

    def learn(self, about: About, folder: Path) -> None:
        done = about["steps"]
        rng = np.random.default_rng([self.seed, TRAINING, about["rounds"]])
        self.model.set_random_seed(int(rng.integers(1 << 32)))
        # A round without decisions counts too, so that even a task with nothing to learn ends.
        about["steps"] += max(self.play_round(about["rounds"], done, rng), AGENTS_IN_A_ROUND)
        about["rounds"] += 1
        if self._calls_for_a_test(done, about["steps"]):
            shares = {"alone": self._test(shielded=False), "shielded": self._test(shielded=True)}
            point = {"steps": about["steps"], "seconds": round(about["seconds"]), "stage": self.stage(done)}
            about["curve"].append(point | shares)
            for name, share in shares.items():
                self.model.logger.record(f"test/{name}", share)
            write_curve(folder, about["curve"])
        self.model.logger.dump(about["steps"])

    def exported(self, about: About) -> LearnedPolicy:
        return self.policy.exported(about)
