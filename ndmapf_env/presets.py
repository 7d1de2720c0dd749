"""Named tasks, and the instances of Mestek and Barták (ICAART 2024) and of the POGEMA benchmark."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from ndmapf_env import draws
from ndmapf_env.checks import check_choice, check_int
from ndmapf_env.files.data import find
from ndmapf_env.files.movingai import read_map, read_scenario
from ndmapf_env.generators import InstanceSampler, empty_map, maze_map, random_map, room_map, warehouse_map
from ndmapf_env.model.actual import actual_on
from ndmapf_env.model.dynamics import Cell, Delay, Dynamics, Kind, Pause, WrongTurn
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import grid_for
from ndmapf_env.model.instance import FilePath, Instance

__all__ = ["FAMILIES", "PRESETS", "Family", "Preset", "paper_instances", "pogema_instances", "preset"]

_ROWS_3_AND_5 = tuple((row, col) for row in (3, 5) for col in range(8))
_CROSSROADS = tuple((row, col) for row in (16, 31, 46) for col in range(36, 125, 11))
_WAREHOUSE = "warehouse-10-20-10-2-1"


@dataclass(frozen=True)
class Family:
    """A MovingAI map, and where it is uncertain."""

    map: str
    cells: tuple[Cell, ...] | None
    wrong_turns: bool = False

    def dynamics(self, p: float) -> Delay | WrongTurn:
        return WrongTurn(p, self.cells) if self.wrong_turns else Delay(p, self.cells, "touching")


FAMILIES = {
    "grid": Family("empty-8-8", None),
    "grid-mixed": Family("empty-8-8", _ROWS_3_AND_5),
    "grid-turns": Family("empty-8-8", _ROWS_3_AND_5, wrong_turns=True),
    "warehouse": Family(_WAREHOUSE, None),
    "warehouse-mixed": Family(_WAREHOUSE, _CROSSROADS),
    "warehouse-turns": Family(_WAREHOUSE, _CROSSROADS, wrong_turns=True),
}


def random_scenarios(
    map_name: str, agents: int, dynamics: Dynamics, count: int, data: FilePath | None = None
) -> list[Instance]:
    """Return the MovingAI benchmark's first `count` random scenarios for a map."""
    grid = Grid(read_map(find(map_name, ".map", data)), dynamics)
    files = [find(f"{map_name}-random-{at}", ".scen", data) for at in range(1, count + 1)]
    return [
        Instance.from_scenario(grid, read_scenario(file, grid.obstacles, map_name, agents)) for file in files
    ]


def paper_instances(
    family: str, agents: int, p: float, *, data: FilePath | None = None, scenarios: int = 25
) -> list[Instance]:
    """Return the instances of one row of the paper's tables. It needs the MovingAI files.

    Args:
        family: "grid", "grid-mixed", "warehouse-mixed", "grid-turns", "warehouse-turns" or "warehouse".
        agents: How many of each scenario's first agents to use.
        p: The probability of a delay, or of each wrong turn.
        data: The folder with the MovingAI files. By default it is `NDMAPF_DATA`, and then the cache that
            `ndmapf fetch` fills.
        scenarios: How many of the map's 25 random scenarios to use.

    Raises:
        InputError: If a file is not found.
    """
    chosen = FAMILIES[check_choice(family, "family", FAMILIES)]
    return random_scenarios(
        chosen.map, agents, chosen.dynamics(p), check_int(scenarios, "scenarios", 1, 25), data
    )


def pogema_instances(
    file: FilePath,
    agents: int | None = None,
    dynamics: Dynamics = None,
    *,
    actual: Dynamics = None,
    headings: str | None = None,
) -> list[Instance]:
    """Return the instances of a POGEMA configuration, in the order of (map name, seed).

    Each instance has the file's rules as its `env_options`.

    Args:
        file: The YAML file. It lists its scenarios, or gives seeds whose draws are repeated here. Named maps
            are read from the maps.yaml beside it.
        agents: How many of each scenario's first agents to use. By default it uses all.
        dynamics: The uncertainty: a `Delay`, a `Pause`, a `WrongTurn` or a list of them. By default every
            move is certain, as in POGEMA.
        actual: The dynamics that the env draws from, if they differ from the model that methods are told.
            `[]` means no uncertainty.
        headings: For agents that must turn, the way that all face at first, or "random".

    Raises:
        InputError: If the file is missing or invalid.
    """
    from ndmapf_env.files.pogema import read_configuration

    configuration = read_configuration(file, agents)
    instances = []
    for obstacles, scenarios in configuration.maps:
        grid = grid_for(obstacles, dynamics, headings)
        drawn_from = actual_on(grid, actual)
        instances += [Instance.from_scenario(grid, scenario, drawn_from, headings) for scenario in scenarios]
    for instance in instances:
        instance.env_options = configuration.env_options
    return instances


@dataclass(frozen=True)
class _Definition:
    map: Callable[[], list[str]]
    agents: int
    dynamics: Kind
    max_cycles: int
    on_goal: str = "stay"
    headings: str | None = None


# The registered ids are versioned. A change to a task needs a new version, with the old ones kept.
_DEFINITIONS = {
    "tiny": _Definition(lambda: empty_map(8, 8), 4, Delay(0.2), 64),
    "grid-mixed": _Definition(lambda: empty_map(8, 8), 10, FAMILIES["grid-mixed"].dynamics(0.2), 64),
    "grid-turns": _Definition(lambda: empty_map(8, 8), 7, FAMILIES["grid-turns"].dynamics(0.1), 64),
    "random": _Definition(lambda: random_map(32, 32, 0.2), 32, Delay(0.2), 256),
    "rooms": _Definition(lambda: room_map(31, 31), 32, Delay(0.2), 256),
    "maze": _Definition(lambda: maze_map(32, 32), 32, Delay(0.2), 512),
    "warehouse": _Definition(warehouse_map, 100, FAMILIES["warehouse-mixed"].dynamics(0.2), 512),
}
_PLAIN = tuple(_DEFINITIONS)
_DEFINITIONS |= {
    f"{name}-lifelong": replace(_DEFINITIONS[name], max_cycles=256, on_goal="next")
    for name in ("tiny", "random", "maze", "warehouse")
}
_DEFINITIONS |= {
    f"{name}-{ending}": replace(_DEFINITIONS[name], dynamics=pause, max_cycles=max_cycles)
    for name, max_cycles in (("tiny", 128), ("random", 512), ("rooms", 512))
    for ending, pause in (("failures", Pause(0.2)), ("pauses", Pause(0.01, steps=(10, 20))))
}
_DEFINITIONS |= {
    f"{name}-headings": replace(own, max_cycles=own.max_cycles * (1 + (name in _PLAIN)), headings="random")
    for name, own in _DEFINITIONS.items()
    if name in (*_PLAIN, "tiny-lifelong", "random-lifelong")
}
PRESETS = tuple(_DEFINITIONS)
SPLITS = ("train", "test")


@cache
def _grid(name: str) -> Grid:
    own = _DEFINITIONS[name]
    return grid_for(own.map(), own.dynamics, own.headings)


@dataclass(frozen=True)
class Preset:
    """A sampler for a named task. The train split draws from even seeds and the test split from odd ones."""

    name: str
    split: str

    def __post_init__(self) -> None:
        check_choice(self.name, "preset", PRESETS)
        check_choice(self.split, "split", SPLITS)

    @property
    def max_cycles(self) -> int:
        return _DEFINITIONS[self.name].max_cycles

    @property
    def on_goal(self) -> str:
        return _DEFINITIONS[self.name].on_goal

    def __call__(self, seed: int) -> Instance:
        own = _DEFINITIONS[self.name]
        sampler = InstanceSampler(_grid(self.name), own.agents, headings=own.headings)
        even = 2 * draws.derive(seed, draws.SPLIT)
        instance = sampler(even + 1 if self.split == "test" else even)
        instance.name = f"{self.name}-{self.split}-{seed}"
        if self.on_goal == "next":
            instance.env_options = {"on_goal": self.on_goal, "max_cycles": self.max_cycles}
        return instance


def preset(name: str, split: str = "train") -> Preset:
    """Return the sampler of a built-in task. Pass it to an env, or call it with a seed to get one instance.

    Args:
        name: The name of the task, which is one of `PRESETS`.
        split: "train" or "test". The two splits draw from disjoint seeds.

    Raises:
        InputError: If the name or the split is unknown.
    """
    return Preset(name, split)
