"""Prints the tables of leaderboard.md, and draws leaderboard.png. It needs the MovingAI files."""

from pathlib import Path

from matplotlib.figure import Figure

from evaluation import compare, score
from evaluation.reporting.charts import bare, errors_of
from evaluation.scoring.page import TRACK_COLOURS
from ndmapf_env import Delay, InstanceSampler, paper_instances
from ndmapf_env.generators import random_map

DELAYS = (0, 0.1, 0.3, 0.5, 0.7, 0.9)
METHODS = {"LaCAM": "lacam:iterations=1000", "Careful": "careful", "Generalist": "generalist"}
LINES = {"Generalist": "--"}


def on_random_maps(p):
    return map(InstanceSampler(lambda seed: random_map(32, 32, seed=seed), 32, Delay(p)), range(20))


PANELS = {
    "The paper's grid: 10 agents on 8×8": (lambda p: paper_instances("grid", 10, p), "nodes=50000", 20),
    "32 agents on random 32×32 maps": (on_random_maps, "nodes=0", 5),
}

for suite, mode in (("standard", "count"), ("standard", "block"), ("robust", "count"), ("headings", "count")):
    card = score("independent", suite, on_collision=mode)  # Any method brings the baselines along.
    print(card.to_markdown())

figure = Figure(figsize=(10, 3.6), layout="constrained")
for axes, (title, (instances, nodes, episodes)) in zip(figure.subplots(1, 2, sharey=True), PANELS.items()):
    methods = {"DeltaPolicyCBS": f"dpcbs:iterations=200:{nodes}", **METHODS}
    runs = [compare(methods, list(instances(p)), episodes, max_cycles=512) for p in DELAYS]
    print(
        title, "proven:", [int(run.jobs.query("method == 'DeltaPolicyCBS'")["optimal"].sum()) for run in runs]
    )
    summaries = [run.summary()[["score", "score_low", "score_high"]] for run in runs]
    for method in methods:
        mean, errors = errors_of([summary.loc[method] for summary in summaries])
        track = runs[0].jobs.query("method == @method")["track"].iloc[0]
        style = {"color": TRACK_COLOURS[track], "linestyle": LINES.get(method, "-"), "elinewidth": 0.6}
        axes.errorbar(DELAYS, mean, errors, label=f"{method} ({track})", marker="o", markersize=4, **style)
        print(method, mean.round(3))
    axes.set(xlabel="delay probability p", ylim=(-0.02, 1.02))
    axes.set_title(title, fontsize=10)
    bare(axes)
figure.axes[0].set_ylabel("score, with collisions counted")
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
