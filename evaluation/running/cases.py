"""Turning instances into cases: their names, their episodes' seeds and their env options."""

import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from evaluation.running.job import Case
from ndmapf_env import Delay, Instance, WrongTurn
from ndmapf_env.checks import MAX_CYCLES
from ndmapf_env.model.costs import cost_to_go
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.options import Options


def _digest(*parts: Any) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _labels(instance: Instance) -> dict[str, Any]:
    graph = instance.graph
    kinds = graph.dynamics if isinstance(graph, Grid) else ()
    delay, turn = (
        max((one.p for one in kinds if isinstance(one, kind)), default=0.0) for kind in (Delay, WrongTurn)
    )
    # Instances with one map and the same first two trips are not independent, whatever else differs.
    layout = graph.obstacles.tobytes() if isinstance(graph, Grid) else graph.outcomes.intended.tobytes()
    scenario = _digest(layout, instance.starts[:2], instance.goals[:2]).hex()[:8]
    return {
        "scenario": f"s{scenario}",
        "map": "",
        "agents": instance.num_agents,
        "delay": delay,
        "wrong_turn": turn,
    }


def make_cases(
    instances: Sequence[Instance], episodes: int, seed: int, options: dict[str, Any], maps: Sequence[str] = ()
) -> list[Case]:
    """An episode's seed follows from `seed` and the instance itself, not from its place in the list."""
    cases, names, repeats = [], set(), Counter[str]()
    for at, instance in enumerate(instances):
        name = instance.name or f"instance-{at}"
        while name in names:
            name += f" #{at}"
        names.add(name)
        fingerprint = instance.fingerprint
        repeats[fingerprint] += 1
        # 48 bits survive a trip through a spreadsheet.
        seeds = [
            int.from_bytes(_digest(seed, fingerprint, repeats[fingerprint], episode)[:6])
            for episode in range(episodes)
        ]
        ends = zip(instance.start_indices.tolist(), instance.goal_indices.tolist())
        trips = [float(cost_to_go(instance.graph, goal).value[start]) for start, goal in ends]
        defaults = {"max_cycles": min(max(256, math.ceil(4 * max(trips))), MAX_CYCLES)}
        labels = {"instance": name, **_labels(instance), **({"map": maps[at]} if maps else {})}
        cases.append(Case(instance, labels, seeds, asdict(Options.of(None, defaults | options)), sum(trips)))
    return cases
