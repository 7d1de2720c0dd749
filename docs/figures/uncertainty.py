"""Measures LaCAM under pauses for benchmarks.md. It needs the MovingAI files, and it resumes."""

import pandas as pd

from evaluation import compare
from ndmapf_env import InstanceSampler, Pause
from ndmapf_env.generators import random_map

FIRST_SEED = (1 << 40) + 1  # far from the small seeds on which the planners were tuned
TASKS = {
    "random-0.03": (
        InstanceSampler(lambda seed: random_map(32, 32, 0.2, seed=seed), 96, Pause(0.03, steps=(10, 20))),
        ["lacam", "lacam:replan=true"],
    ),
    **{
        name: (InstanceSampler(f"{name}.map", agents, Pause(0.2)), ["lacam:time_limit=10"])
        for name, agents in (("maze-32-32-2", 100), ("room-32-32-4", 150), ("random-32-32-20", 300))
    },
}

if __name__ == "__main__":
    for task, (sampler, methods) in TASKS.items():
        instances = [sampler(FIRST_SEED + 2 * at) for at in range(20)]
        named = {name: name for name in methods}
        results = compare(named, instances, 5, workers=2, out=f"build/uncertainty/{task}", progress=False)
        table = results.summary()[["score", "score_low", "score_high", "success", "collisions"]]
        played = results.episodes.merge(results.jobs[["method", "instance", "action_seconds"]])
        seconds = played["action_seconds"] * played["agents"] * played["steps"]
        table["acting s"], table["at most"] = (
            seconds.groupby(played["method"]).agg(how) for how in ("median", "max")
        )
        print(pd.concat({task: table}).astype(float).round(3).to_string(), flush=True)
