"""The two small comparisons of `ndmapf demo`."""

import textwrap
from typing import NamedTuple

from evaluation.comparison import Experiment
from evaluation.reporting.intervals import rate
from evaluation.reporting.tables import figure, plain
from evaluation.results import Results
from ndmapf_env import preset


class Showcase(NamedTuple):
    title: str
    preset: str
    instances: int
    episodes: int
    methods: dict[str, str]  # The others' costs are set against the first one's.

    def experiment(self, episodes: int | None, seed: int) -> Experiment:
        instances = [preset(self.preset, "test")(at) for at in range(self.instances)]
        episodes = self.episodes if episodes is None else episodes
        return Experiment(self.methods, instances, episodes, seed)


SHOWCASES = (
    Showcase(
        "The paper's task: 10 agents on 8x8, delayed with p = 0.2 at rows 3 and 5. A collision is a failure.",
        "grid-mixed",
        30,
        10,
        {"DeltaPolicyCBS": "dpcbs:time_limit=2", "Independent": "independent", "PPO": "ppo", "PIBT": "pibt"},
    ),
    Showcase(
        "32 agents on 32x32 with obstacles, and every move delayed with p = 0.2. A collision is a failure.",
        "random",
        20,
        2,
        {
            "DeltaPolicyCBS": "dpcbs:time_limit=0.15",
            "Careful": "careful",
            "Generalist": "generalist",
            "LaCAM": "lacam:iterations=100",
        },
    ),
)

LEGEND = textwrap.fill(
    "Brackets hold 95% intervals. Collisions are for an episode. Extra cost is paired, over the episodes "
    "that both methods won. While it plays, a method on the offline track knows its own cell and the time, "
    "on the local track its own view, and on the team track every agent's state.",
    100,
)


def table(showcase: Showcase, results: Results) -> str:
    reference = results.methods[0]
    jobs = results.jobs.groupby("method")
    rows = [["method", "track", "success", "collisions", f"extra cost over {reference}"]]
    for method, own in results.episodes.groupby("method", sort=False):
        if method == reference:
            extra = f"(its mean cost is {own['cost'].mean():.1f})"
        else:
            cost = results.paired(method, reference).loc["cost"]
            extra = figure(cost["difference"], cost["low"], cost["high"], digits=1)
        success = figure(*rate(own["success"], own["scenario"]))
        collisions = figure(own["collisions"].mean(), digits=1)
        rows.append([method, jobs["track"].first()[method], success, collisions, extra])
    episodes = len(results.episodes) // len(results.jobs)
    size = f"{showcase.instances} instances with {episodes} episodes each."
    if proven := jobs["optimal"].sum()[reference]:
        size += f" {reference} proved its policies optimal on {proven}."
    return "\n".join([showcase.title, size, "", plain(rows), ""])
