"""Prints the table of messages.md, and draws messages.png. It takes about 20 minutes, and resumes.

The trainings are kept in the folder that is its argument.
"""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from evaluation.reporting.charts import bare

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mappo.py"))
FOLDER = Path(sys.argv[1] if len(sys.argv) > 1 else "runs/messages-curves")
SETTINGS = {
    "right of way": {},
    "handshake": {"handshake": True},
    "handshake and messages": {"messages": True},
}
TRAININGS = [*((label, 10) for label in reversed(SETTINGS)), ("handshake and messages", 30)]  # million steps
SEEDS = range(3)


def folder_of(label: str, millions: int, seed: int) -> Path:
    return FOLDER / f"{label}-{millions}-{seed}"


def score_of(label: str, millions: int, seed: int) -> float:
    result = folder_of(label, millions, seed) / "score.json"
    if not result.exists():
        args = EXAMPLE["Args"](total_timesteps=millions * 10**6, seed=seed, **SETTINGS[label])
        torch.manual_seed(seed)
        with EXAMPLE["SummaryWriter"](result.parent, purge_step=0) as writer:
            method = EXAMPLE["as_method"](args, EXAMPLE["train"](args, writer))
        result.write_text(
            json.dumps(EXAMPLE["play"](args, {"mine": method}, args.view_radius)["score"].item())
        )
        print(result, result.read_text(), flush=True)
    return json.loads(result.read_text())


torch.set_num_threads(1)
scores = pd.DataFrame({training: [score_of(*training, seed) for seed in SEEDS] for training in TRAININGS})
print(scores.agg(["mean", "min", "max"]).T.round(3))

figure = Figure(figsize=(6, 3), layout="constrained")
axes = figure.subplots()
millions = np.linspace(0.5, 10, 39)
for label in SETTINGS:
    logs = [EventAccumulator(str(folder_of(label, 10, seed)), {"scalars": 0}).Reload() for seed in SEEDS]
    points = [[(one.step / 1e6, one.value) for one in log.Scalars("episodes/cost")] for log in logs]
    costs = np.array([np.interp(millions, *zip(*own)) for own in points])
    axes.plot(millions, costs.mean(axis=0), label=label)
    axes.fill_between(millions, costs.min(axis=0), costs.max(axis=0), alpha=0.2)
axes.set(xlabel="millions of agent-steps", ylabel="sum of costs in training")
axes.legend(frameon=False)
bare(axes)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
