"""Prints the table of `careful` in right_of_way.md: standard-v1, with collisions counted."""

import pandas as pd

from evaluation import compare
from evaluation.scoring.suites import FIRST_STANDARD as SUITE

OTHERS = {"grid": ["ppo"], "grid-mixed": ["ppo"], "grid-turns": ["ppo"]}

rows = {}
for task in SUITE.tasks:
    methods = {name: name for name in ["careful", *OTHERS.get(task.name, [])]}
    options = {"max_cycles": task.max_cycles, "on_goal": task.on_goal}
    episodes = compare(methods, task.instances(SUITE.instances), SUITE.episodes, **options).episodes
    for method, own in episodes.groupby("method"):
        rows[method, task.name] = own[["success", "home", "efficiency", "collisions"]].astype(float).mean()
table = pd.DataFrame(rows).T.sort_index(level=0, sort_remaining=False)
print(table.round(3), table.loc["careful"].mean().round(3), sep="\n")
