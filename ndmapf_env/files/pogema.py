"""The configurations of the POGEMA benchmark (Skrynnik et al., 2025), with the maps.yaml beside them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field

from ndmapf_env.arrays import Array, BoolArray
from ndmapf_env.checks import MAX_AGENTS, InputError, check_int, suggest
from ndmapf_env.files.map_text import check_free_cells, check_size
from ndmapf_env.files.pogema_draws import FREE, OBSTACLE, Draws, random_marks
from ndmapf_env.files.pogema_environment import Environment, Name
from ndmapf_env.files.scenario import Scenario, origin_of
from ndmapf_env.files.schema import Section, Whole, parse
from ndmapf_env.files.storage import FilePath
from ndmapf_env.files.yaml_files import read_yaml

MAPS_FILE = "maps.yaml"
_MOST_DRAWS = 100_000_000  # cells of all maps to draw on, and steps of all agents to draw goals for

_Cell = tuple[Whole, Whole]  # POGEMA calls it (x, y), but it is (row, col).


def _as_list(goals: Any) -> Any:
    """An agent has one goal, or in a lifelong scenario a list of them."""
    is_one = isinstance(goals, list) and goals and not isinstance(goals[0], list)
    return [goals] if is_one else goals


class _Scenario(Section):
    """POGEMA lets a scenario override any setting. Here an unknown key is refused."""

    map_name: Name
    num_agents: Whole | None = None
    seed: Whole = 0
    agents_xy: list[_Cell]
    targets_xy: list[Annotated[list[_Cell], BeforeValidator(_as_list), Field(min_length=1)]]


class _File(Section):
    model_config = ConfigDict(extra="allow")  # The rest is about POGEMA's own runs.
    scenarios: dict[Name, _Scenario] | None = None
    environment: Environment | None = None


class Configuration(NamedTuple):
    maps: list[tuple[BoolArray, list[Scenario]]]  # each with its scenarios, in the order of (name, seed)
    env_options: dict[str, Any]


def _marks(text: Any, where: str) -> Array:
    """Return the characters of a map."""
    if not isinstance(text, str) or not text.split():
        raise InputError(f"{where}: a map is a block of text, after `|-`, with one row on each line.")
    rows = [row.strip() for row in text.splitlines() if row.strip()]
    try:
        check_size(len(rows), len(rows[0]))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    for at, row in enumerate(rows):
        if unknown := set(row) - set(OBSTACLE + FREE):
            raise InputError(
                f"{where}, row {at}: unknown character {min(unknown)!r}; {OBSTACLE} is an obstacle, and "
                f"{' '.join(FREE)} are free."
            )
        if len(row) != len(rows[0]):
            raise InputError(
                f"{where}, row {at}: it has {len(row)} cells, but the first row has {len(rows[0])}."
            )
    return np.array(rows).view("U1").reshape(len(rows), -1)


class _Maps:
    """The maps in the maps.yaml beside a configuration."""

    def __init__(self, configuration: Path) -> None:
        self._path = path = configuration.with_name(MAPS_FILE)
        if not path.is_file():
            raise InputError(f"{path}: no such file. POGEMA keeps a configuration's maps there, beside it.")
        maps = read_yaml(path)
        if not isinstance(maps, dict):
            raise InputError(f"{path}: expected each map's name, a colon and its rows.")
        self._texts = {str(name).strip(): text for name, text in maps.items()}

    def marks(self, name: str, where: str) -> Array:
        if name not in self._texts:
            nearest = suggest(name, list(self._texts)[:200])
            raise InputError(f"{where}: {self._path} has no map {name!r}. {nearest}")
        return _marks(self._texts[name], f"{self._path}, map {name}")


def _scenario(given: _Scenario, agents: int | None, where: str) -> Scenario:
    starts, lists = given.agents_xy, given.targets_xy
    if len(starts) != len(lists):
        raise InputError(f"{where}: agents_xy is for {len(starts)} agents, but targets_xy for {len(lists)}.")
    if given.num_agents not in (None, len(starts)):
        raise InputError(f"{where}: num_agents is {given.num_agents}, but agents_xy is for {len(starts)}.")
    if len(starts) < (agents or 1):
        raise InputError(f"{where}: {agents or 1} agents were asked for, but it has only {len(starts)}.")
    is_lifelong = any(len(goals) > 1 for goals in lists)
    return Scenario(
        f"{given.map_name}-{given.seed}",
        origin_of(starts),
        starts[:agents],
        [goals[0] for goals in lists[:agents]],
        [where] * len(starts),
        [goals[1:] for goals in lists[:agents]] if is_lifelong else None,
    )


def _listed(
    path: Path, scenarios: dict[str, _Scenario], agents: int | None
) -> list[tuple[BoolArray, list[Scenario]]]:
    maps = _Maps(path)
    found = dict[str, tuple[BoolArray, list[Scenario]]]()
    for label, given in sorted(scenarios.items(), key=lambda pair: (pair[1].map_name, pair[1].seed)):
        where = f"{path}, scenario {label}"
        if given.map_name not in found:
            found[given.map_name] = maps.marks(given.map_name, where) == OBSTACLE, []
        found[given.map_name][1].append(_scenario(given, agents, where))
    return list(found.values())


def _maps_to_draw_on(
    path: Path, given: Environment, seeds: list[int]
) -> Iterator[tuple[str, Array, list[int]]]:
    """Return the name, the characters and the seeds of each."""
    if given.map is not None:
        yield (given.map_name or ["map"])[0], _marks(given.map, f"{path}, map"), seeds
    elif given.map_name:
        maps = _Maps(path)
        for name in sorted(set(given.map_name)):
            yield name, maps.marks(name, str(path)), seeds
    else:
        shape = given.height or given.size, given.width or given.size
        _require_few_draws(path, len(seeds) * shape[0] * shape[1])
        for seed in seeds:
            yield "random", random_marks(*shape, given.density, seed), [seed]


def _require_few_draws(path: Path, count: int) -> None:
    check_int(count, f"{path}: seeds × (cells + agents × lifelong steps)", 0, _MOST_DRAWS)


def _drawn(path: Path, given: Environment, agents: int | None) -> list[tuple[BoolArray, list[Scenario]]]:
    if not given.seed:
        raise InputError(
            f"{path}: there are no `scenarios`, and no `seed` in `environment` to draw them from."
        )
    agents = agents or max(given.num_agents or [1])
    maps = []
    for name, marks, seeds in _maps_to_draw_on(path, given, sorted(set(given.seed))):
        check_free_cells(int(np.count_nonzero(marks != OBSTACLE)), f"{path}, map {name}")
        maps.append((name, marks, seeds))
    goal_draws = agents * (given.lifelong_steps or 0)
    _require_few_draws(path, sum(len(seeds) * (marks.size + goal_draws) for _, marks, seeds in maps))
    found = []
    for name, marks, seeds in maps:
        draws = Draws(marks, given.obs_radius)
        scenarios = []
        for seed in seeds:
            where = f"{path}, map {name}, seed {seed}"
            try:
                starts, goals, next_goals = draws.trips(seed, agents, given.lifelong_steps)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            origin = f"POGEMA's seed {seed}"
            scenarios.append(Scenario(f"{name}-{seed}", origin, starts, goals, [where] * agents, next_goals))
        found.append((marks == OBSTACLE, scenarios))
    return found


def read_configuration(file: FilePath, agents: int | None) -> Configuration:
    if agents is not None:
        agents = check_int(agents, "agents", 1, MAX_AGENTS)
    path = Path(file).expanduser()
    given = parse(_File, read_yaml(path), path)
    environment = given.environment or Environment()
    maps = _listed(path, given.scenarios, agents) if given.scenarios else _drawn(path, environment, agents)
    if settings := environment.unplayable():
        raise InputError(f"{path}: ndmapf cannot play this as POGEMA does: {'; '.join(settings)}.")
    return Configuration(maps, environment.env_options())
