"""Prints the figures of own_loop.md, and draws mappo.png. It takes about 35 minutes, and resumes.

The trainings are kept in the folder that is its argument.
"""

import json
import runpy
import sys
import time
from itertools import product
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from sb3_contrib import MaskablePPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from evaluation import AgentVecEnv
from evaluation.reporting.charts import bare

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mappo.py"))
FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/mappo-curves")
ALGORITHMS = ("ippo", "mappo")
SECONDS = (60, 240)
SEEDS = range(3)
CURVES = {"success": "share of the training episodes won", "cost": "their sum of costs"}


def rate_of_maskable_ppo() -> float:
    """Return the agent-steps a second of train_under_right_of_way.py, with the example's view."""
    options = {"observation": "flat", "mask": "right_of_way", "shaping": 1.0, "charge_leaving": False}
    env = AgentVecEnv("grid-mixed", 16, view_radius=2, **options)
    model = MaskablePPO("MlpPolicy", env, n_steps=32, batch_size=512, n_epochs=4).learn(1)
    began = time.perf_counter()
    return model.learn(50_000).num_timesteps / (time.perf_counter() - began)


def curve(folder: Path, name: str) -> pd.Series:
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload().Scalars(name)
    return pd.Series({event.wall_time - events[0].wall_time: event.value for event in events})


def trained(algorithm: str, seconds: int, seed: int) -> dict:
    folder = FOLDER / f"{algorithm}-{seconds}-{seed}"
    if not (folder / "result.json").exists():
        for stale in folder.glob("events.*"):
            stale.unlink()
        args = EXAMPLE["Args"](algorithm=algorithm, seconds=seconds, seed=seed)
        torch.manual_seed(seed)
        with EXAMPLE["SummaryWriter"](folder) as writer:
            agent = EXAMPLE["train"](args, writer)
        summary = EXAMPLE["play"](args, {"mine": EXAMPLE["as_method"](args, agent)}, args.view_radius).iloc[0]
        rate = curve(folder, "charts/SPS").iloc[-1]
        result = {"score": summary["score"], "success": summary["success"], "rate": rate}
        (folder / "result.json").write_text(json.dumps(result | {"ratio": rate / rate_of_maskable_ppo()}))
    return {"algorithm": algorithm, "seconds": seconds, **json.loads((folder / "result.json").read_text())}


torch.set_num_threads(1)
runs = pd.DataFrame([trained(algorithm, *run) for *run, algorithm in product(SECONDS, SEEDS, ALGORITHMS)])
print(runs.groupby(["algorithm", "seconds"])[["score", "success"]].agg(["mean", "min", "max"]).round(3))
print(runs.groupby("algorithm")[["rate", "ratio"]].median().round(1))
print(EXAMPLE["play"](EXAMPLE["Args"](), {"careful": "careful"}, 5)["score"])

figure = Figure(figsize=(9, 3), layout="constrained")
for axes, (measure, label) in zip(figure.subplots(1, 2), CURVES.items()):
    for algorithm in ALGORITHMS:
        curves = [
            curve(FOLDER / f"{algorithm}-{SECONDS[-1]}-{seed}", f"episodes/{measure}") for seed in SEEDS
        ]
        binned = pd.concat([one.groupby(one.index // 5 * 5 + 2.5).mean() for one in curves], axis=1)
        axes.plot(binned.mean(axis=1), label=algorithm.upper())
        axes.fill_between(binned.index, binned.min(axis=1), binned.max(axis=1), alpha=0.2)
    axes.set(xlabel="seconds of training", ylabel=label)
    bare(axes)
axes.legend(frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
