"""Draws right_of_way_curves.png: the example's MaskablePPO with and without the mask."""

from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO

from evaluation import AgentVecEnv, SB3Agent, compare
from evaluation.reporting.charts import bare
from ndmapf_env import preset

SETTINGS = {
    'mask="right_of_way"': {"mask": "right_of_way", "collision_penalty": 0.0},
    "usual mask, collision penalty 5": {"mask": "walls", "collision_penalty": 5.0},
    "usual mask, collision penalty 1": {"mask": "walls", "collision_penalty": 1.0},
}
SEEDS = range(3)
STEPS, STEPS_TO_A_TEST = 1_024_000, 102_400
INSTANCES = [preset("grid-mixed", "test")(seed) for seed in range(50)]


def curve(label: str, seed: int) -> list[dict]:
    options = SETTINGS[label]
    env = AgentVecEnv("grid-mixed", 16, observation="flat", shaping=1.0, charge_leaving=False, **options)
    model = MaskablePPO(
        "MlpPolicy", env, n_steps=32, batch_size=512, n_epochs=4, gamma=0.9, learning_rate=1e-3, seed=seed
    )
    points = []
    while model.num_timesteps < STEPS:
        model.learn(STEPS_TO_A_TEST, reset_num_timesteps=False)
        methods = {"mine": SB3Agent(model, deterministic=False)}
        episodes = compare(
            methods, INSTANCES, 2, max_cycles=64, mask=options["mask"], progress=False
        ).episodes
        figures = episodes[["success", "efficiency", "collisions"]].mean().to_dict()
        points.append({"setting": label, "steps": model.num_timesteps, **figures})
    return points


torch.set_num_threads(1)
runs = pd.DataFrame([point for label in SETTINGS for seed in SEEDS for point in curve(label, seed)])
print(runs[runs["steps"] == STEPS].groupby("setting").mean())

figure = Figure(figsize=(9, 3), layout="constrained")
for axes, measure in zip(figure.subplots(1, 2), ("success", "collisions")):
    for label, own in runs.groupby("setting", sort=False):
        by_steps = own.groupby(own["steps"] / 1e6)[measure]
        axes.plot(by_steps.mean(), marker=".", label=label)
        axes.fill_between(by_steps.mean().index, by_steps.min(), by_steps.max(), alpha=0.2)
    axes.set(
        xlabel="millions of agent-steps", ylabel=measure if measure == "success" else "collisions an episode"
    )
    bare(axes)
axes.legend(frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
