"""The small comparisons of `ndmapf demo`."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

from evaluation.comparison import Experiment
from evaluation.reporting.estimator import Estimator
from evaluation.reporting.tables import figure, plain
from evaluation.results import Results
from ndmapf_env import Delay, Instance, InstanceSampler, preset
from ndmapf_env.generators import random_map


class Showcase(NamedTuple):
    title: str
    folder: str  # inside the output folder
    sampler: Callable[[int], Instance]
    instances: int
    episodes: int
    methods: dict[str, str]  # The others' costs are set against the first one's.

    def experiment(self, episodes: int | None, seed: int) -> Experiment:
        instances = list(map(self.sampler, range(self.instances)))
        episodes = self.episodes if episodes is None else episodes
        return Experiment(self.methods, instances, episodes, seed)


SHOWCASES = (
    Showcase(
        "The paper's task: 10 agents on 8x8, delayed with p = 0.2 at rows 3 and 5. A collision is a failure.",
        "",
        preset("grid-mixed", "test"),
        20,
        10,
        {"DeltaPolicyCBS": "dpcbs:time_limit=1", "Independent": "independent", "PPO": "ppo", "PIBT": "pibt"},
    ),
    Showcase(
        "32 agents on 32x32 with obstacles, and every move delayed with p = 0.2. DeltaPolicyCBS gets 0.15 s.",
        "obstacles",
        preset("random", "test"),
        10,
        2,
        {
            "DeltaPolicyCBS": "dpcbs:time_limit=0.15",
            "Careful": "careful",
            "Generalist": "generalist",
            "LaCAM": "lacam:iterations=100",
        },
    ),
    Showcase(
        "A wrong model: 16 agents on 16x16 are told that a delay adds 1 step, but it adds 1 to 4.",
        "wrong-model",
        InstanceSampler(random_map(16, 16, 0.2), 16, Delay(0.2), actual=Delay(0.2, extra=(1, 4))),
        10,
        3,
        {"LaCAM": "lacam:iterations=100", "Careful": "careful", "DeltaPolicyCBS": "dpcbs:time_limit=0.1"},
    ),
)

LEGEND = textwrap.fill(
    "Quote the score: it is 1 if every agent is as quick as it would be alone, and 0 for a failure. "
    "Brackets hold 95% intervals. Collisions are per episode. The extra cost covers the episodes in which "
    "both methods succeeded. On the offline track (policies computed in advance), an agent knows only its "
    "own cell and the time. On the local track it sees its surroundings, and on the team track every agent. "
    "The planners find cheaper solutions with more time than they get here.",
    100,
)


def table(showcase: Showcase, results: Results) -> str:
    reference = results.methods[0]
    jobs = results.jobs.groupby("method")
    rows = [["method", "track", "score", "success", "collisions", f"extra cost over {reference}"]]
    for method, own in results.episodes.groupby("method", sort=False):
        if method == reference:
            extra = f"(its mean cost is {own['cost'].mean():.1f})"
        else:
            cost = results.paired(method, reference).loc["cost"]
            extra = figure(cost["difference"], cost["low"], cost["high"], digits=1)
        score, success = (figure(*Estimator(False, False).mean(own, name)) for name in ("score", "success"))
        collisions = figure(own["collisions"].mean(), digits=1)
        rows.append([method, jobs["track"].first()[method], score, success, collisions, extra])
    episodes = len(results.episodes) // len(results.jobs)
    size = f"{showcase.instances} instances with {episodes} episodes each."
    if proven := jobs["optimal"].sum()[reference]:
        size += f" {reference} proved its policies optimal on {proven}."
    return "\n".join([showcase.title, size, "", plain(rows), ""])
