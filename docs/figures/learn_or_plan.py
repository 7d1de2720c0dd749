"""Prints the differences of learn_or_plan.md and draws learn_or_plan.png, from the stored baselines."""

from itertools import chain, product
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from evaluation.reporting.charts import bare, errors_of
from evaluation.reporting.tables import figure
from evaluation.running.job import JobKey
from evaluation.scoring.scorecard import Entry
from evaluation.scoring.scoring import scorecard_of
from evaluation.scoring.standings import Standings, column_of
from evaluation.scoring.stored import StoredBaselines
from evaluation.scoring.suites import HEADINGS, ROBUST, STANDARD
from ndmapf_env.protocol import TRACKS

COLOURS = {"planned": "#8fb8de", "learned": "#f6b26b"}
PAIRS = [
    ("FollowPlan, local", "Careful"),
    ("Careful", "Reactive"),
    ("FollowPlan, messages", "Talker"),
    ("Talker", "Careful, handshake"),
    ("LaCAM", "Shielded generalist"),
    ("Shielded generalist", "PIBT"),
    ("LaCAM, no close following", "LaCAM"),
    ("LaCAM, replanning", "LaCAM"),
    ("PolicyLNS, risk 0.001", "DeltaPolicyCBS"),
]


def card_of(suite):
    """Return a scorecard without playing, with a copy of PIBT's stored episodes as the scored method."""
    stored, cases = StoredBaselines.load(suite), {task: suite.cases(task) for task in suite.tasks}
    records = [record for task, own in cases.items() for record in stored.records(task, own)["PIBT"]]
    keyed = {JobKey(0, at): record for at, record in enumerate(records)}
    return scorecard_of(suite, Entry("copy"), list(chain(*cases.values())), keyed)


def lead(suite, card, one, other, tasks):
    """Return one baseline's score minus another's, on the same episodes."""
    return figure(*Standings(suite, one, card.episodes, strict=False).lead(other, tasks, "score"), digits=2)


def show_part(axes, suite, card, part):
    column, tasks = column_of(part), [task.name for task in suite.tasks if task.part == part]
    for (row, track), (place, kind) in product(enumerate(TRACKS), enumerate(COLOURS)):
        method, height = card.best(kind, column, track), row + 0.4 * place - 0.2
        if method:
            mean, errors = errors_of([card.overall.loc[method, [column, f"{column}_low", f"{column}_high"]]])
            axes.barh(height, mean, 0.38, xerr=errors, color=COLOURS[kind])
        axes.text(0.01, height, method or "none", va="center", size=7.5, color="black" if method else "grey")
    axes.set(yticks=range(len(TRACKS)), yticklabels=TRACKS, xlim=(0, 1), ylim=(len(TRACKS) - 0.5, -0.5))
    axes.set_title(f"{suite.name}, {part}", fontsize=10)
    bare(axes)
    best = [tuple(card.best(kind, column, track) for kind in COLOURS) for track in TRACKS]
    for one, other in dict.fromkeys([*best, *PAIRS]):
        if {one, other} <= set(card.overall.index):
            print(f"{suite.name}, {part}: {one} - {other}: {lead(suite, card, one, other, tasks)}")


def show_task(suite, card, task):
    scores = card.tasks[task].episodes.query("status != 'unsupported'").groupby("method")["score"].mean()
    known = card.overall[card.overall.index.isin(scores.index)].assign(here=scores)
    best = known.groupby(["track", "kind"])["here"].idxmax()
    leaders = known[known["kind"] != "-"].groupby("track")["here"].idxmax()
    pairs = [(best.get((track, "planned")), best.get((track, "learned"))) for track in TRACKS]
    pairs += [(leaders.get("team"), leaders.get(track)) for track in ("local", "messages")]
    for one, other in dict.fromkeys([*pairs, *PAIRS]):
        if {one, other} <= set(scores.index):
            found = lead(suite, card, one, other, [task])
            print(f"    {task}: {one} {scores[one]:.2f} - {other} {scores[other]:.2f}: {found}")


picture = Figure(figsize=(10, 5.6), layout="constrained")
for panels, suite in zip(picture.subplots(2, 3, sharex=True, sharey=True).T, (STANDARD, ROBUST, HEADINGS)):
    card = card_of(suite)
    for axes, part in zip(panels, suite.parts):
        show_part(axes, suite, card, part)
    for task in card.tasks:
        show_task(suite, card, task)
    panels[-1].set_xlabel("score")
legend = [Patch(color=colour, label=f"the best {kind} method") for kind, colour in COLOURS.items()]
picture.legend(handles=legend, loc="outside lower center", ncols=2, frameon=False)
picture.savefig(Path(__file__).with_suffix(".png"), dpi=100)
