"""Measures the tables of uncertainty.md. It needs the MovingAI files, and resumes in build/uncertainty."""

from functools import partial

import pandas as pd

from evaluation import compare
from ndmapf_env import Delay, InstanceSampler, Pause, WrongTurn
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map

FIRST_SEED = (1 << 40) + 1  # far from the small seeds on which the planners were tuned
FAILURES = Pause(0.2)
EVERY_TRACK = ("careful", "pibt", "generalist:shield=true", "lacam")
BOTH_LACAMS = ("lacam", "lacam:replan=true")
SURPRISED = (
    "lns:iterations=50",
    "careful",
    "pibt",
    "lacam:iterations=2000",
    "lacam:iterations=2000:replan=true",
)


def seeded(maker, *arguments, **options):
    return lambda seed: maker(*arguments, seed=seed, **options)


def long(p):
    return Pause(p, steps=(10, 20))


EMPTY = partial(InstanceSampler, empty_map(8, 8))
MAZES = partial(InstanceSampler, seeded(maze_map, 21, 21, 1, loops=0.4))
RANDOM = partial(InstanceSampler, seeded(random_map, 32, 32, 0.2))
ROOMS = partial(InstanceSampler, seeded(room_map, 23, 23))
TASKS = {
    "empty": (EMPTY(10, FAILURES), EVERY_TRACK),
    "mazes": (MAZES(24, FAILURES), EVERY_TRACK),
    "random": (RANDOM(96, FAILURES), EVERY_TRACK),
    "mazes-delays": (MAZES(24, Delay(0.2)), ["pibt"]),
    "random-delays": (RANDOM(96, Delay(0.2)), ["pibt"]),
    **{f"rooms-{p}": (ROOMS(24, long(p)), BOTH_LACAMS) for p in (0.01, 0.03)},
    **{f"random-{p}": (RANDOM(96, long(p)), BOTH_LACAMS) for p in (0.01, 0.03)},
    "wrong-rate": (RANDOM(32, Delay(0.05), actual=Delay(0.4)), SURPRISED),
    "wrong-length": (RANDOM(32, Delay(0.2), actual=Delay(0.2, extra=(1, 4))), SURPRISED),
    "wrong-kind": (RANDOM(32, Delay(0.2), actual=long(0.002)), SURPRISED),
    "wrong-turns": (RANDOM(32, Delay(0.2), actual=[Delay(0.2), WrongTurn(0.005)]), SURPRISED),
    **{
        name: (InstanceSampler(f"{name}.map", agents, FAILURES), ["lacam:time_limit=10"])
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
