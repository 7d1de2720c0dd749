"""Train MAPPO with BenchMARL, briefly, and compare it with a baseline. Its critic reads `env.state()`."""

import sys
import tempfile
from collections.abc import Callable
from typing import Any

import pettingzoo
import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from tensordict import TensorDict
from torchrl.envs import PettingZooWrapper

from evaluation import BatchPolicy, compare
from ndmapf_env import preset

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 1024  # A good policy takes millions.


class PathFinding(PettingZooClass):
    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int, device: str
    ) -> Callable[[], Any]:
        def make() -> PettingZooWrapper:
            env = pettingzoo.make("parallel", f"ndmapf/{self.name}-v1", **self.config)
            return PettingZooWrapper(
                env, categorical_actions=True, return_state=True, seed=seed, device=device
            )

        return make

    def supports_continuous_actions(self) -> bool:
        return False

    def supports_discrete_actions(self) -> bool:
        return True

    def has_state(self) -> bool:
        return True


config = ExperimentConfig.get_from_yaml()
config.loggers, config.create_json, config.render, config.evaluation = [], False, False, False
config.on_policy_n_envs_per_worker, config.on_policy_collected_frames_per_batch = 2, 256
config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 128, 4
config.max_n_frames, config.lr, config.gamma = STEPS, 1e-3, 0.9
with tempfile.TemporaryDirectory() as config.save_folder:
    experiment = Experiment(
        task=PathFinding("tiny", {"max_cycles": 64, "shaping": 1.0, "charge_leaving": False}),
        algorithm_config=MappoConfig.get_from_yaml(),
        model_config=MlpConfig.get_from_yaml(),
        seed=0,
        config=config,
    )
    experiment.run()


def logits(flat: Any) -> torch.Tensor:
    agents = TensorDict({"observation": torch.as_tensor(flat), "action_mask": flat[:, -5:] > 0}, [len(flat)])
    return experiment.policy(TensorDict({"agent": agents}))["agent", "logits"]


mine = BatchPolicy(logits, observation="flat")
results = compare({"mappo": mine, "pibt": "pibt"}, [preset("tiny", "test")(0)], episodes=10, max_cycles=64)
print(results.summary()[["success", "home", "efficiency"]])
