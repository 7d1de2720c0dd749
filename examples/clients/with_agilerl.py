"""Train one DQN for all agents with AgileRL, briefly, and compare it with a baseline.

AgileRL needs a PettingZoo that has no ids yet, so the env comes from `parallel_env`.
"""

import sys

import numpy as np
from agilerl.algorithms import DQN
from agilerl.components.data import Transition
from agilerl.components.replay_buffer import ReplayBuffer
from agilerl.vector.pz_async_vec_env import AsyncPettingZooVecEnv

from evaluation import BatchPolicy, compare
from ndmapf_env import parallel_env, preset

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 200  # A good policy takes a million.
COPIES = 2


def make_env():
    return parallel_env("tiny", observation="flat", infos="flat", shaping=1.0, charge_leaving=False)


def joined(by_agent):
    """One row for each agent of each copy."""
    return np.concatenate(list(by_agent.values())).astype(np.float32)


if __name__ == "__main__":
    env = AsyncPettingZooVecEnv([make_env] * COPIES)
    learner = DQN(env.single_observation_space("agent_0"), env.single_action_space("agent_0"), gamma=0.9)
    memory = ReplayBuffer(20_000)
    obs, _ = env.reset(seed=0)
    for _ in range(STEPS):
        actions = learner.get_action(joined(obs), epsilon=0.2)
        after, rewards, ended, _, _ = env.step(dict(zip(obs, actions.reshape(len(obs), COPIES))))
        step = Transition(
            obs=joined(obs),
            action=actions,
            next_obs=joined(after),
            reward=joined(rewards),
            done=joined(ended),
        ).to_tensordict()
        step.batch_size = [len(actions)]
        memory.add(step)
        if len(memory) >= learner.batch_size:
            learner.learn(memory.sample(learner.batch_size))
        obs = after
    env.close()

    mine = BatchPolicy(learner.get_action, observation="flat")
    results = compare({"dqn": mine, "pibt": "pibt"}, [preset("tiny", "test")(0)], episodes=10, max_cycles=64)
    print(results.summary()[["success", "home", "efficiency"]])
    sys.exit(bool(results.errors()))
