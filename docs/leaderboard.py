"""Draws leaderboard.png, and prints its figures. It needs the MovingAI files."""

from pathlib import Path

from matplotlib.figure import Figure

from evaluation import compare, score
from evaluation.reporting.charts import bare, errors_of
from evaluation.scoring.page import TRACK_COLOURS, draw_scores
from ndmapf_env import paper_instances

DELAYS = (0, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
METHODS = {
    "optimum": "dpcbs",
    "Generalist": "generalist",
    "PPO": "ppo",
    "Shielded generalist": "generalist:shield=true",
    "PIBT": "pibt",
    "LaCAM": "lacam:iterations=1000",
}

figure = Figure(figsize=(11, 3.8), layout="constrained")
board, knowing = figure.subplots(1, 2, width_ratios=(2, 3))

card = score("pibt", "standard")  # Any method brings the stored baselines along.
draw_scores(board, card.overall.drop(card.name))
board.set_title("The standard suite", fontsize=10)
print(card.to_text())

runs = [compare(METHODS, paper_instances("grid", 10, p), episodes=50, on_collision="block") for p in DELAYS]
print("proven optimal:", [int(run.jobs.query("method == 'optimum'")["optimal"].sum()) for run in runs])
for marker, method in zip("osD^v", list(METHODS)[1:]):
    percent = [
        100
        * run.paired(method, "optimum").loc["cost", ["difference", "low", "high"]]
        / run.episodes.query("method == 'optimum'")["cost"].mean()
        for run in runs
    ]
    mean, errors = errors_of(percent)
    track = runs[0].jobs.query("method == @method")["track"].iloc[0]
    style = {"color": TRACK_COLOURS[track], "marker": marker, "markersize": 5, "elinewidth": 0.6}
    knowing.errorbar(DELAYS, mean, errors, label=f"{method} ({track})", **style)
    success = min(run.episodes.query("method == @method")["success"].mean() for run in runs)
    print(f"{method}: {mean.round(1)} %, least success {success:.3f}")
knowing.axhline(0, color=TRACK_COLOURS["offline"], label="Proven optimum (offline)")
knowing.set(xlabel="delay probability p", ylabel="cost above the offline optimum, %")
knowing.set_title("What knowing the others is worth", fontsize=10)
knowing.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
bare(knowing)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
