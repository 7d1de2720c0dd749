"""A digest of what each built-in method does with fixed work. It runs on every release from the second on."""

import hashlib

import numpy as np

from evaluation import compare
from evaluation.running.methods import parse_method
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn
from ndmapf_env.generators import empty_map, maze_map, random_map, warehouse_map

_RING = [(v, (v + 1) % 6, [(0.7, (v + 1) % 6, 1), (0.3, (v + 1) % 6, 3)]) for v in range(6)]
TASKS = {
    "floor": InstanceSampler(empty_map(6, 6), 6, Delay(0.2)),
    "maze": InstanceSampler(maze_map(9, 9, 1, loops=0.5), 4, Delay(0.1, extra=(1, 3))),
    "wide": InstanceSampler(random_map(24, 24, 0.15), 4, Delay(0.2)),
    "crowd": InstanceSampler(warehouse_map(4, 2, 6, 3), 30, Delay(0.2)),
    "turns": InstanceSampler(empty_map(5, 5), 3, WrongTurn(0.1, [(2, col) for col in range(5)])),
    "ring": lambda seed: Instance.on_graph([*_RING, (0, 3), (4, 1, 2)], [0, 2 + seed], [3, 1]),
}


def digest(task, on_goal, method):
    instances = [TASKS[task](seed) for seed in range(2)]
    results = compare({"m": method}, instances, 2, max_cycles=40, on_goal=on_goal, progress=False)
    assert results.episodes["solved"].all()
    played = results.episodes[["instance", "episode"]].itertuples(index=False)
    frames = [frame for name, episode in played for frame in results.frames("m", name, episode)]
    moves = [(frame.origin, frame.target) for frame in frames]
    return hashlib.sha256(np.array(moves, np.int64).tobytes()).hexdigest()[:12]


def plan_digest(task, method):
    """Hash the policies and the claims of an offline planner's solution."""
    solution = parse_method(method).build().plan(TASKS[task](0))
    tables = [np.asarray(table, np.int64).tobytes() for policy in solution.policies for table in policy]
    claims = solution.expected_cost, solution.lower_bound, solution.collision_bound
    text = " ".join(f"{claim:.8g}" for claim in claims)
    return hashlib.sha256(b"".join(tables) + text.encode()).hexdigest()[:12]
