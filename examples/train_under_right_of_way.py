"""Train plain MaskablePPO under right of way. It never collides, from its first step on. Needs the rl extra.

Give the number of steps as an argument.
"""

import sys

import torch
from sb3_contrib import MaskablePPO

from evaluation import AgentVecEnv, SB3Agent, compare
from ndmapf_env import preset
from planners import RightOfWay

torch.set_num_threads(1)  # On a busy machine, more threads can be ten times slower.
env = AgentVecEnv(
    "grid-mixed", copies=16, mask="right_of_way", observation="flat", shaping=1.0, charge_leaving=False
)
model = MaskablePPO(
    "MlpPolicy", env, n_steps=32, batch_size=512, n_epochs=4, gamma=0.9, learning_rate=1e-3, seed=0
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)

instances = [preset("grid-mixed", "test")(seed) for seed in range(10)]
mine = RightOfWay(SB3Agent(model, deterministic=False))  # Sampling gets agents out of deadlocks.
results = compare({"mine": mine, "careful": "careful"}, instances, 5, max_cycles=64)
print(results.summary()[["success", "efficiency", "collisions"]])
