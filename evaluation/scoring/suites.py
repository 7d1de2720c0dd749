"""The suites. Nothing here may change once it is released: a new task needs a new version."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from evaluation.running.cases import Case, make_cases
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn
from ndmapf_env.checks import MAX_SEED, choice
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map, warehouse_map
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.presets import FAMILIES

COLLISION_MODE = "block"
_SEEDS_FOR_A_TASK = 1000


@dataclass(frozen=True)
class Task:
    """`map` takes the keyword `seed` if it `varies`: then each instance has its own."""

    name: str
    about: str
    map: Callable[..., list[str]]
    agents: int
    dynamics: Dynamics
    max_cycles: int
    varies: bool = True
    on_goal: str = "stay"

    def seeds(self, count: int) -> range:
        """They are odd and above 2⁶³. Training splits draw even ones, and the envs smaller ones."""
        first = MAX_SEED - 2 * _SEEDS_FOR_A_TASK * TASKS.index(self)
        return range(first, first - 2 * count, -2)

    def instances(self, count: int) -> list[Instance]:
        world: Any = (lambda seed: self.map(seed=seed)) if self.varies else self.map()
        instances = list(map(InstanceSampler(world, self.agents, self.dynamics), self.seeds(count)))
        for number, instance in enumerate(instances):
            instance.name = f"{self.name}-{number}"
        return instances


_EIGHT = partial(empty_map, 8, 8)
_RANDOM = partial(random_map, 32, 32, 0.2)
_ROOMS = partial(room_map, 23, 23)
_MAZE = partial(maze_map, 21, 21, 1, loops=0.4)
_DEPOT = partial(warehouse_map, 12, 4, 10, 6)
_SHORT = Delay(0.2)
_LONG = Delay(0.05, extra=(2, 8))
_MIXED = FAMILIES["grid-mixed"].dynamics(0.5)
_TURNS = FAMILIES["grid-turns"].dynamics(0.1)
_CROSSROADS = FAMILIES["warehouse-mixed"].dynamics(0.2)

TASKS = (
    Task("grid", "empty 8x8, short delays", _EIGHT, 10, _SHORT, 64, varies=False),
    Task("grid-mixed", "empty 8x8, p = 0.5 at two rows", _EIGHT, 10, _MIXED, 64, varies=False),
    Task("grid-turns", "empty 8x8, wrong turns from two rows", _EIGHT, 8, _TURNS, 64, varies=False),
    Task(
        "warehouse-mixed", "63x161, short delays at 27 crossroads", warehouse_map, 20, _CROSSROADS, 384, False
    ),
    Task("random-turns", "random 32x32, wrong turns everywhere", _RANDOM, 8, WrongTurn(0.05), 160),
    Task("random", "random 32x32, short delays", _RANDOM, 96, _SHORT, 256),
    Task("rooms", "rooms 23x23, long delays", _ROOMS, 16, _LONG, 384),
    Task("maze", "mazes with loops 21x21, short delays", _MAZE, 24, _SHORT, 192),
    Task("warehouse", "39x57, short delays", _DEPOT, 200, _SHORT, 512, varies=False),
    Task("maze-lifelong", "mazes with loops 21x21, short delays", _MAZE, 24, _SHORT, 128, on_goal="next"),
    Task("random-lifelong", "random 32x32, long delays", _RANDOM, 96, _LONG, 256, on_goal="next"),
    Task("warehouse-lifelong", "39x57, short delays", _DEPOT, 200, _SHORT, 256, varies=False, on_goal="next"),
)


@dataclass(frozen=True)
class Suite:
    """It has the first `instances` of each task, and their first `episodes`."""

    name: str
    tasks: tuple[Task, ...]
    instances: int
    episodes: int

    def cases(self, task: Task, view_radius: int = 5) -> list[Case]:
        options = {"on_collision": COLLISION_MODE, "max_cycles": task.max_cycles, "on_goal": task.on_goal}
        options["view_radius"] = view_radius
        return make_cases(
            task.instances(self.instances), self.episodes, 0, options, [task.name] * self.instances
        )


_QUICK_TASKS = ("grid-mixed", "grid-turns", "random-turns", "rooms", "maze", "maze-lifelong")
STANDARD = Suite("standard-v1", TASKS, 40, 3)
QUICK = Suite("quick-v1", tuple(task for task in TASKS if task.name in _QUICK_TASKS), 20, 2)
_SUITES = {"quick": QUICK, "standard": STANDARD, QUICK.name: QUICK, STANDARD.name: STANDARD}


def suite_named(name: str) -> Suite:
    return _SUITES[choice(name, "suite", _SUITES)]
