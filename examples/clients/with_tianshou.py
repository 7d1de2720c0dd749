"""Train one DQN for all agents with Tianshou, briefly, and compare it with a baseline."""

import logging
import sys

import pettingzoo
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.multiagent.marl import MultiAgentOffPolicyAlgorithm
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, PettingZooEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from evaluation import BatchPolicy, compare
from ndmapf_env import preset

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 4000  # A good policy takes millions.
COPIES = 4
logging.getLogger("tianshou").setLevel(logging.ERROR)  # It warns of each return that is a vector.


def make_env() -> PettingZooEnv:
    options = {"observation": "masked", "shaping": 1.0, "charge_leaving": False}
    return PettingZooEnv(pettingzoo.make("aec", "ndmapf/tiny-v1", **options))


env = make_env()
network = Net(state_shape=env.observation_space["observation"].shape, action_shape=5, hidden_sizes=[128])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.2)
learner = DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9, target_update_freq=100)
team = MultiAgentOffPolicyAlgorithm(algorithms=[learner] * len(env.agents), env=env)
copies, buffer = DummyVectorEnv([make_env] * COPIES), VectorReplayBuffer(20_000, COPIES)
team.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(team, copies, buffer, exploration_noise=True),
        max_epochs=1,
        epoch_num_steps=STEPS,
        collection_step_num_env_steps=64,
        update_step_num_gradient_steps_per_sample=0.05,
        batch_size=128,
        show_progress=False,
    )
)

mine = BatchPolicy(lambda obs: network(obs["observation"])[0], observation="masked")
results = compare({"dqn": mine, "pibt": "pibt"}, [preset("tiny", "test")(0)], episodes=10, max_cycles=64)
print(results.summary()[["success", "home", "efficiency"]])
