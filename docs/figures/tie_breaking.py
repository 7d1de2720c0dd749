"""Prints how far tie-breaking moves the success of k-robust plans. It needs the MovingAI files."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from evaluation import compare
from ndmapf_env import Instance, paper_instances
from ndmapf_env.model.dynamics import Cell
from ndmapf_env.presets import FAMILIES
from planners import KRobustCBS

P = 0.5
EPISODES = 600
SECONDS = 10
ROWS = [  # the family, its agents, k, and the variants of each instance
    ("grid-mixed", 10, 1, 16),
    ("grid", 10, 0, 16),
    ("warehouse-mixed", 20, 1, 8),
]


def mirrored(instance: Instance, family: str) -> Instance:
    """Left and right change places."""
    obstacles = instance.graph.obstacles

    def across(cells: Iterable[Cell]) -> list[Cell]:
        return [(row, obstacles.shape[1] - 1 - col) for row, col in cells]

    marked = FAMILIES[family].cells
    dynamics = replace(FAMILIES[family], cells=marked and across(marked)).dynamics(P)
    return Instance.on_grid(obstacles[:, ::-1], across(instance.starts), across(instance.goals), dynamics)


def shuffled(instance: Instance, seed: int) -> Instance:
    order = np.random.default_rng(seed).permutation(instance.num_agents)
    starts = [instance.starts[agent] for agent in order]
    goals = [instance.goals[agent] for agent in order]
    return Instance(instance.graph, starts, goals, f"shuffle-{seed}")


def successes(instance: Instance, family: str, k: int, count: int) -> pd.Series:
    """Of each variant that is solved. Every other one is mirrored."""
    sides = [instance, mirrored(instance, family)]
    variants = [shuffled(sides[seed % 2], seed) for seed in range(count)]
    episodes = compare({"plan": KRobustCBS(k, SECONDS)}, variants, EPISODES, progress=False).episodes
    return episodes[episodes["solved"]].groupby("instance")["success"].mean()


for family, agents, k, count in ROWS:
    found = [successes(instance, family, k, count) for instance in paper_instances(family, agents, P)]
    extremes = pd.DataFrame([own.agg(["min", "max"]) for own in found if len(own)])
    worst, best = extremes.mean()
    print(f"{family}, k = {k}, {len(extremes)} instances: worst {worst:.3f}, best {best:.3f}", flush=True)
