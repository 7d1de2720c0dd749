"""Train plain Stable-Baselines3 PPO briefly, and compare it with planners. Needs the rl extra.

Give the number of steps as an argument. A good policy takes millions, and `ndmapf train`.
"""

import sys

import torch
from stable_baselines3 import PPO

from evaluation import AgentVecEnv, compare
from ndmapf_env import preset
from planners import DeltaPolicyCBS, Independent

torch.set_num_threads(1)  # On a busy machine, more threads can be ten times slower.
env = AgentVecEnv("tiny", copies=16, shaping=1.0, charge_leaving=False, collision_penalty=1.0)
model = PPO(
    "MultiInputPolicy", env, n_steps=32, batch_size=256, n_epochs=4, gamma=0.9, learning_rate=1e-3, seed=0
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)

instances = [preset("tiny", "test")(seed) for seed in range(5)]
results = compare(
    {"dpcbs": DeltaPolicyCBS(), "independent": Independent(), "ppo": model}, instances, 10, max_cycles=64
)
print(results.summary()[["success", "collisions", "penalised_cost"]])
