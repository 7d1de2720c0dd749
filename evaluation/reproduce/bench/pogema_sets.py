"""The rows of the benchmarks on POGEMA's sets."""

from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from evaluation.reproduce.bench.rows import Row, Settings
from ndmapf_env import Delay, InputError, Instance, pogema_instances
from ndmapf_env.envs.teammates import ShortestPaths
from planners import PIBT, DeltaPolicyCBS, LaCAM, PolicyLNS, Shielded
from planners.local.learned import LearnedPolicy

_RANDOM = "01-random"
_MAZES = "02-mazes"
_WAREHOUSE = "03-warehouse"
_PUZZLES = "05-puzzles"
_AGENTS = dict.fromkeys([_RANDOM, _MAZES], (8, 16, 24, 32, 48, 64)) | {_WAREHOUSE: range(32, 193, 32)}
_LEARNERS_AGENTS = {_RANDOM: (32, 64), _MAZES: (32, 64), _WAREHOUSE: (128,)}
_ONE_SHOT = {"max_cycles": 128, "on_collision": "block"}
_LIFELONG = {"max_cycles": 256, "on_collision": "block", "on_goal": "next"}
_STEPS_OF_RHCR_IN_MAZES = 128


def _folder(settings: Settings) -> Path:
    if settings.pogema is None:
        raise InputError(f"This suite needs --pogema, the folder with {_RANDOM} and POGEMA's other sets.")
    return settings.pogema


def _load(folder: Path, name: str, mode: str, agents: int, p: float) -> list[Instance]:
    """The published results in the warehouse are on the draws of its seeds, not on its listed scenarios."""
    ending = "-seeds.yaml" if name == _WAREHOUSE else ".yaml"
    return pogema_instances(folder / name / f"{name}-{mode}{ending}", agents, Delay(p))


def _puzzles(folder: Path, p: float) -> list[Instance]:
    instances = [instance for agents in (2, 3, 4) for instance in _load(folder, _PUZZLES, "mapf", agents, p)]
    for instance in instances:
        instance.name += f"-{instance.num_agents}"
    return instances


def _learners() -> dict[str, Any]:
    generalist = LearnedPolicy.generalist()
    return {"generalist": generalist, "shielded": Shielded(generalist), "careful": LearnedPolicy.careful()}


def one_shot(settings: Settings) -> list[Row]:
    folder = _folder(settings)
    limit = settings.time_limit or 1
    planners = [("dpcbs", DeltaPolicyCBS(limit), 0), ("lns", PolicyLNS(limit), 0), ("lacam", LaCAM(limit), 3)]
    rows = [
        Row(f"puzzles/2-4/{p:g}/{method}", partial(_puzzles, folder, p), planner, episodes)
        for p in (0, 0.2)
        for method, planner, episodes in planners
    ]
    for name, counts in _AGENTS.items():
        for agents in counts:
            is_crowded = agents in _LEARNERS_AGENTS[name]
            methods = {"lacam": LaCAM(limit)} if is_crowded or name != _WAREHOUSE else dict[str, Any]()
            methods |= {"pibt": PIBT(), **_learners()} if is_crowded else {}
            load = partial(_load, folder, name, "mapf", agents, 0)
            rows += [
                Row(f"{name[3:]}/{agents}/0/{method}", load, agent, 1, _ONE_SHOT)
                for method, agent in methods.items()
            ]
    return rows


def lifelong(settings: Settings) -> list[Row]:
    """`alone` lets the agents pass through each other, so without delays no method can do better."""
    folder = _folder(settings)
    rows = []
    load_once = lru_cache(1)(partial(_load, folder))  # These files take seconds to parse.
    for p in (0, 0.2):
        for name, counts in _AGENTS.items():
            for agents in counts:
                label = f"{name[3:]}/{agents}/{p:g}"
                load = partial(load_once, name, "lmapf", agents, p)
                methods = {"lacam": LaCAM(), "pibt": PIBT()} | (_learners() if agents == counts[-1] else {})
                rows += [
                    Row(f"{label}/{method}", load, agent, 1, _LIFELONG) for method, agent in methods.items()
                ]
                if p == 0:
                    rows.append(
                        Row(f"{label}/alone", load, ShortestPaths(), 1, _LIFELONG | {"on_collision": "count"})
                    )
    short = _LIFELONG | {"max_cycles": _STEPS_OF_RHCR_IN_MAZES}
    return rows + [
        Row(
            f"mazes-128-steps/{agents}/0/{method}",
            partial(load_once, _MAZES, "lmapf", agents, 0),
            agent,
            1,
            short,
        )
        for agents in _AGENTS[_MAZES]
        for method, agent in (("lacam", LaCAM()), ("pibt", PIBT()))
    ]
