"""The suites. Nothing here may change once it is released: a new task needs a new version."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from typing import Any

from evaluation.running.cases import Case, make_cases
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause, WrongTurn
from ndmapf_env.checks import MAX_SEED, check_choice
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map, warehouse_map
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.named import named_graph
from ndmapf_env.presets import FAMILIES

VIEW_RADIUS = 5
"""That of the baselines."""

ONE_SHOT = "one-shot"
LIFELONG = "lifelong"
GRAPH = "graph"
"""The parts of the standard suite. Not every method can play all, so their scores stand apart."""

KNOWN_MODEL = "known-model"
WRONG_MODEL = "wrong-model"
"""The parts of the robust suite."""

_SEEDS_IN_A_BLOCK = 1000


@dataclass(frozen=True)
class Task:
    """One task of a suite. `map` takes the keyword `seed` if it `varies`: then each instance has its own."""

    name: str
    about: str
    map: Callable[..., list[str] | Graph]
    agents: int
    dynamics: Dynamics
    max_cycles: int
    varies: bool = True
    part: str = ONE_SHOT
    block: int = 0  # of seeds
    left_out: tuple[int, ...] = ()  # the draws in which agents start in a deadlock
    actual: Dynamics = None  # if the model is wrong
    headings: str | None = None

    @property
    def on_goal(self) -> str:
        return "next" if self.part == LIFELONG else "stay"

    def seeds(self, instances: int) -> list[int]:
        """Return the seeds of the first instances.

        They are odd and above 2⁶³. Training splits draw even ones, and the envs smaller ones.
        """
        draws = islice((draw for draw in count() if draw not in self.left_out), instances)
        return [MAX_SEED - 2 * (_SEEDS_IN_A_BLOCK * self.block + draw) for draw in draws]

    def sampler(self) -> InstanceSampler:
        world: Any = (lambda seed: self.map(seed=seed)) if self.varies else self.map()
        return InstanceSampler(world, self.agents, self.dynamics, actual=self.actual, headings=self.headings)

    def instances(self, count: int) -> list[Instance]:
        """Return the first instances. Methods read their names, which must not say how the model is wrong."""
        instances = list(map(self.sampler(), self.seeds(count)))
        for number, instance in enumerate(instances):
            instance.name = f"{'robust' if self.part in ROBUST.parts else self.name}-{number}"
        return instances


def _ring_roads() -> Graph:
    """Return two one-way rings in opposite directions, and two-way roads between them.

    Any road may take longer.
    """
    rings = {"outer": (24, 2.0), "inner": (12, 1.0)}  # how many vertices, and the radius
    roads = [(f"outer {at}", f"outer {(at + 1) % 24}", 1) for at in range(24)]
    roads += [(f"inner {(at + 1) % 12}", f"inner {at}", 1) for at in range(12)]
    for at in range(12):
        steps = 1 + at % 3
        roads += [(f"inner {at}", f"outer {2 * at}", steps), (f"outer {2 * at}", f"inner {at}", steps)]
    edges = [(start, end, [(0.8, end, steps), (0.2, end, steps + 1)]) for start, end, steps in roads]
    positions = {
        f"{ring} {at}": (radius * math.cos(math.tau * at / size), radius * math.sin(math.tau * at / size))
        for ring, (size, radius) in rings.items()
        for at in range(size)
    }
    return named_graph(edges, positions=positions)


_EIGHT = partial(empty_map, 8, 8)
_RANDOM = partial(random_map, 32, 32, 0.2)
_ROOMS = partial(room_map, 23, 23)
_SMALL_RANDOM = partial(random_map, 16, 16, 0.2)
_MAZE = partial(maze_map, 21, 21, 1, loops=0.4)
_DEPOT = partial(warehouse_map, 12, 4, 10, 6)
_SHORT = Delay(0.2)
_LONG = Delay(0.05, extra=(2, 8))
_MIXED = FAMILIES["grid-mixed"].dynamics(0.5)
_TURNS = FAMILIES["grid-turns"].dynamics(0.1)
_CROSSROADS = FAMILIES["warehouse-mixed"].dynamics(0.2)

_FIRST_KINDS = (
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
    Task("maze-lifelong", "mazes with loops 21x21, short delays", _MAZE, 24, _SHORT, 128, part=LIFELONG),
    Task("random-lifelong", "random 32x32, long delays", _RANDOM, 96, _LONG, 256, part=LIFELONG),
    Task("warehouse-lifelong", "39x57, short delays", _DEPOT, 200, _SHORT, 256, varies=False, part=LIFELONG),
)
_SECOND_KINDS = (
    *(task for task in _FIRST_KINDS if task.part == ONE_SHOT),
    Task("random-small", "random 16x16, short delays", _SMALL_RANDOM, 5, _SHORT, 128),
    Task("rooms-small", "rooms 11x11, short delays", partial(room_map, 11, 11), 4, _SHORT, 128),
    *(task for task in _FIRST_KINDS if task.part == LIFELONG),
    Task("ring-roads", "a graph of one-way roads, short delays", _ring_roads, 6, None, 128, False, GRAPH),
)
_SECOND_CHANGES: dict[str, dict[str, Any]] = {
    "random-turns": {"left_out": (14,)},
    "rooms": {"max_cycles": 512},  # With long delays, safe policies take that long.
}
_FIRST_TASKS = tuple(replace(task, block=block) for block, task in enumerate(_FIRST_KINDS))
_SECOND_TASKS = tuple(
    replace(task, block=block, **_SECOND_CHANGES.get(task.name, {}))
    for block, task in enumerate(_SECOND_KINDS, len(_FIRST_TASKS))
)

_FAILURES = Pause(0.2)
_PAUSES = Pause(0.01, steps=(10, 20))
_BREAKDOWNS = Pause(1 / 540, steps=(20, 50))
_known = partial(Task, part=KNOWN_MODEL)
_wrong = partial(Task, part=WRONG_MODEL)
# Each step limit is above the longest episode that a baseline finished on 40 training instances. The large
# ones are for `careful`, whose sampled actions can take thousands of steps to leave a livelock.
# fmt: off
_ROBUST_KINDS = (
    _known("grid-failures", "empty 8x8, moves fail", _EIGHT, 10, _FAILURES, 128, varies=False),
    _known("maze-failures", "mazes with loops 21x21, moves fail", _MAZE, 24, _FAILURES, 2048),
    _known("random-failures", "random 32x32, moves fail", _RANDOM, 96, _FAILURES, 4096),
    _known("rooms-pauses", "rooms 23x23, pauses of 10 to 20 steps", _ROOMS, 16, _PAUSES, 1024),
    _known("random-pauses", "random 32x32, pauses of 10 to 20 steps", _RANDOM, 96, _PAUSES, 8192),
    _known("warehouse-breakdowns", "63x161, rare breakdowns of 20 to 50 steps",
           warehouse_map, 20, _BREAKDOWNS, 4096, varies=False),
    _wrong("maze-hidden-rates", "mazes with loops 21x21, each agent's moves fail at a hidden rate",
           _MAZE, 24, Pause(0.25), 2048, actual=Pause((0.0, 0.5))),
    _wrong("rooms-likelier-delays", "rooms 23x23, delays are likelier than in the model",
           _ROOMS, 16, Delay(0.05), 512, actual=Delay(0.4)),
    _wrong("random-longer-delays", "random 32x32, delays are longer than in the model",
           _RANDOM, 96, _SHORT, 4096, actual=Delay(0.2, extra=(1, 4))),
    _wrong("grid-unexpected-delays", "empty 8x8, delays where the model has none",
           _EIGHT, 10, None, 128, varies=False, actual=_SHORT),
    _wrong("random-unexpected-failures", "random 16x16, moves fail where the model has delays",
           _SMALL_RANDOM, 5, _SHORT, 128, actual=_FAILURES),
    _wrong("rooms-unexpected-turns", "rooms 23x23, rare wrong turns that the model lacks",
           _ROOMS, 16, _SHORT, 512, actual=(_SHORT, WrongTurn(0.005))),
)
# fmt: on
_ROBUST_TASKS = tuple(
    replace(task, block=block) for block, task in enumerate(_ROBUST_KINDS, _SECOND_TASKS[-1].block + 1)
)

_turning = partial(Task, headings="random")
# The step limits were chosen as for the robust suite.
# fmt: off
_HEADINGS_KINDS = (
    _turning("grid-headings", "empty 8x8, short delays", _EIGHT, 10, _SHORT, 128, varies=False),
    _turning("random-small-headings", "random 16x16, short delays", _SMALL_RANDOM, 5, _SHORT, 128),
    _turning("maze-headings", "mazes with loops 21x21, short delays", _MAZE, 24, _SHORT, 1024),
    _turning("random-headings", "random 32x32, short delays", _RANDOM, 96, _SHORT, 1024),
    _turning("rooms-pauses-headings", "rooms 23x23, pauses of 10 to 20 steps", _ROOMS, 16, _PAUSES, 2048),
    _turning("random-lifelong-headings", "random 32x32, short delays",
             _RANDOM, 96, _SHORT, 256, part=LIFELONG),
)
# fmt: on
_HEADINGS_TASKS = tuple(
    replace(task, block=block) for block, task in enumerate(_HEADINGS_KINDS, _ROBUST_TASKS[-1].block + 1)
)


@dataclass(frozen=True)
class Suite:
    """A frozen benchmark. It has the first `instances` of each task, and their first `episodes`."""

    kind: str
    version: int
    tasks: tuple[Task, ...]
    instances: int
    episodes: int
    on_collision: str
    baselines: str  # the name of the suite whose stored episodes include this one's
    collision_modes: tuple[str, ...] = ("count", "block")  # for which baselines are stored
    measure: str = "score"  # the column whose mean is the suite's score
    parts: tuple[str, ...] = (ONE_SHOT, LIFELONG)  # that have a score of their own
    headline_parts: tuple[str, ...] = (ONE_SHOT,)  # that the suite's `score` covers
    has_one_score: bool = False  # If so, it covers all tasks, and a task that a method cannot play counts 0.
    counts_unfinished_trips: bool = True  # with lifelong goals
    has_strict_intervals: bool = False
    is_whole: bool = True  # whether it has all its tasks

    @property
    def name(self) -> str:
        return f"{self.kind}-v{self.version}"

    @property
    def counts_collisions(self) -> bool:
        return "count" in self.collision_modes

    def with_collisions(self, on_collision: str | None) -> "Suite":
        if on_collision is None:
            return self
        if check_choice(on_collision, "on_collision mode", ["count", "block"]) not in self.collision_modes:
            if self.counts_collisions:
                raise InputError(f"{self.name} always counts collisions. To block them, use standard-v2.")
            raise InputError(f"{self.name} always blocks collisions. To count them, use {self.kind}-v2.")
        return replace(self, on_collision=on_collision)

    def only(self, names: Sequence[str] | None) -> "Suite":
        """Return the suite with only these tasks, in its own order. None keeps it whole."""
        if names is None:
            return self
        if isinstance(names, str) or not isinstance(names, Sequence) or not names:
            raise InputError(f'tasks takes a list of at least one name, such as ["maze"], not {names!r}.')
        for name in names:
            check_choice(name, f"task of {self.name}:", [task.name for task in self.tasks])
        tasks = tuple(task for task in self.tasks if task.name in names)
        if tasks == self.tasks:
            return self
        parts = tuple(dict.fromkeys(task.part for task in tasks))
        headline = tuple(part for part in self.headline_parts if part in parts) or parts[:1]
        return replace(self, tasks=tasks, parts=parts, headline_parts=headline, is_whole=False)

    def cases(self, task: Task, view_radius: int = VIEW_RADIUS) -> list[Case]:
        options = {"on_collision": self.on_collision, "max_cycles": task.max_cycles, "on_goal": task.on_goal}
        options["view_radius"] = view_radius
        cases = make_cases(task.instances(self.instances), self.episodes, 0, options)
        for number, case in enumerate(cases):
            case.labels |= {"instance": f"{task.name}-{number}", "map": task.name}
        return cases


def _quick(standard: Suite, *more: str) -> Suite:
    names = ("grid-mixed", "grid-turns", "random-turns", "rooms", "maze", "maze-lifelong", *more)
    tasks = tuple(task for task in standard.tasks if task.name in names)
    return replace(standard, kind="quick", tasks=tasks, instances=20, episodes=2)


FIRST_STANDARD = Suite(
    "standard",
    1,
    _FIRST_TASKS,
    40,
    3,
    "block",
    baselines="standard-v1",
    collision_modes=("block",),
    measure="efficiency",
    headline_parts=(ONE_SHOT, LIFELONG),
    has_one_score=True,
    counts_unfinished_trips=False,
    has_strict_intervals=True,
)
FIRST_QUICK = _quick(FIRST_STANDARD)
STANDARD = Suite("standard", 2, _SECOND_TASKS, 40, 3, "count", baselines="standard-v2")
QUICK = _quick(STANDARD, "random-small")
ROBUST = Suite(
    "robust",
    1,
    _ROBUST_TASKS,
    40,
    3,
    "count",
    baselines="robust-v1",
    collision_modes=("count",),
    parts=(KNOWN_MODEL, WRONG_MODEL),
    headline_parts=(KNOWN_MODEL, WRONG_MODEL),
)
HEADINGS = Suite(
    "headings", 1, _HEADINGS_TASKS, 40, 3, "count", baselines="headings-v1", collision_modes=("count",)
)
SUITES = {"quick": QUICK, "standard": STANDARD, "robust": ROBUST, "headings": HEADINGS}
SUITES |= {suite.name: suite for suite in (*SUITES.values(), FIRST_QUICK, FIRST_STANDARD)}


def suite_named(name: str) -> Suite:
    return SUITES[check_choice(name, "suite", SUITES)]


def suite_instances(suite: str, task: str) -> list[Instance]:
    """Return the instances of one task of a suite. They are for testing, so train on others.

    Each has the task's rules as its `env_options`. With the suite's number of episodes, `compare` plays the
    suite's own episodes on them.

    Args:
        suite: The name of a suite, as for `score`.
        task: The name of one of its tasks, such as "maze".
    """
    chosen = suite_named(suite).only([task])
    [own] = chosen.tasks
    instances = own.instances(chosen.instances)
    for instance in instances:
        instance.env_options = {
            "on_collision": chosen.on_collision,
            "max_cycles": own.max_cycles,
            "on_goal": own.on_goal,
        }
    return instances
