"""Train MAPPO and QMIX with BenchMARL, briefly, and compare them with a baseline.

MAPPO's critic and QMIX's mixer read `env.state()`. QMIX needs one reward for the team, and takes the mean.
"""

import sys
import tempfile
from collections.abc import Callable
from typing import Any

import pettingzoo
import torch
from benchmarl.algorithms import MappoConfig, QmixConfig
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


def trained(algorithm: Any, scores: str) -> BatchPolicy:
    """Train, and return the policy. `scores` is the key under which it gives each action's score."""
    config = ExperimentConfig.get_from_yaml()
    config.loggers, config.create_json, config.render, config.evaluation = [], False, False, False
    config.on_policy_n_envs_per_worker, config.on_policy_collected_frames_per_batch = 2, 256
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 128, 4
    config.off_policy_n_envs_per_worker, config.off_policy_collected_frames_per_batch = 2, 256
    config.off_policy_n_optimizer_steps, config.off_policy_memory_size = 16, 20_000
    config.max_n_frames, config.lr, config.gamma = STEPS, 1e-3, 0.9
    with tempfile.TemporaryDirectory() as config.save_folder:
        experiment = Experiment(
            task=PathFinding("tiny", {"max_cycles": 64, "shaping": 1.0, "charge_leaving": False}),
            algorithm_config=algorithm.get_from_yaml(),
            model_config=MlpConfig.get_from_yaml(),
            seed=0,
            config=config,
        )
        experiment.run()

    def action_scores(flat: Any) -> torch.Tensor:
        seen = {"observation": torch.as_tensor(flat), "action_mask": flat[:, -5:] > 0}
        return experiment.policy(TensorDict({"agent": TensorDict(seen, [len(flat)])}))["agent", scores]

    return BatchPolicy(action_scores, observation="flat")


methods = {
    "mappo": trained(MappoConfig, "logits"),
    "qmix": trained(QmixConfig, "action_value"),
    "pibt": "pibt",
}
results = compare(methods, [preset("tiny", "test")(0)], episodes=10, max_cycles=64)
print(results.summary()[["success", "home", "score"]])
sys.exit("\n".join(results.errors()) or 0)
