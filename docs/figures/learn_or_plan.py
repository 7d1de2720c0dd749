"""Draws learn_or_plan.png: each track's score as the actual dynamics move away from the model."""

from pathlib import Path

from matplotlib.figure import Figure

from evaluation import compare
from evaluation.reporting.charts import bare, errors_of
from evaluation.scoring.page import TRACK_COLOURS
from ndmapf_env import Delay, InstanceSampler, Pause
from ndmapf_env.generators import random_map

MODEL = Delay(0.1)
METHODS = {
    "LaCAM, replanning": "lacam:iterations=1600:replan=true",
    "Careful": "careful",
    "DeltaPolicyCBS": "dpcbs:iterations=50:nodes=0",
    "PolicyLNS, risk 0.001": "lns:iterations=50:risk=0.001",
}
LINES = {"PolicyLNS, risk 0.001": "--"}
PANELS = {  # In each, the model is right at the first value.
    "Delays are likelier": ("actual probability of a delay", (0.1, 0.2, 0.3, 0.4, 0.5), Delay),
    "Delays are longer": (
        "share of the delays that add 4 steps",
        (0, 0.05, 0.1, 0.2, 0.4),
        lambda share: Delay(0.1, extra={1: 1 - share, 4: share}) if share else MODEL,
    ),
    "Moves fail, which the model lacks": (
        "probability that a move fails",
        (0, 0.005, 0.01, 0.02, 0.04),
        lambda p: [MODEL, Pause(p)] if p else MODEL,
    ),
}


def played(actual):
    sampler = InstanceSampler(lambda seed: random_map(32, 32, seed=seed), 32, MODEL, actual=actual)
    return compare(METHODS, list(map(sampler, range(20))), 5, max_cycles=512)


figure = Figure(figsize=(10, 3.5), layout="constrained")
for axes, (title, (label, values, actual)) in zip(figure.subplots(1, 3, sharey=True), PANELS.items()):
    runs = [played(actual(value)) for value in values]
    summaries = [run.summary()[["score", "score_low", "score_high"]] for run in runs]
    for method in METHODS:
        mean, errors = errors_of([summary.loc[method] for summary in summaries])
        track = runs[0].jobs.query("method == @method")["track"].iloc[0]
        style = {"color": TRACK_COLOURS[track], "linestyle": LINES.get(method, "-"), "elinewidth": 0.6}
        axes.errorbar(values, mean, errors, label=f"{method} ({track})", marker="o", markersize=4, **style)
        print(title, method, mean.round(2), flush=True)
    axes.set(xlabel=label, ylim=(-0.02, 1.02))
    axes.set_title(title, fontsize=10)
    bare(axes)
figure.axes[0].set_ylabel("score")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
