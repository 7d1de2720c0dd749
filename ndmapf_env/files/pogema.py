"""The configurations of the POGEMA benchmark (Skrynnik et al., 2025), with the maps.yaml beside them."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict

from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import MAX_AGENTS, InputError, suggest, whole
from ndmapf_env.files.schema import Section, Whole, parse
from ndmapf_env.files.yaml_files import read_yaml
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.grid import Grid, check_size
from ndmapf_env.model.instance import FilePath, Instance

MAPS_FILE = "maps.yaml"
_OBSTACLE, _FREE = "#", ".@$!"  # The last three say where POGEMA may draw starts and goals.

_Name = Annotated[
    str, BeforeValidator(lambda value: str(value).strip() if isinstance(value, int | str) else value)
]
_Cell = tuple[Whole, Whole]  # POGEMA calls it (x, y), but it is (row, col).


class _Scenario(Section):
    model_config = ConfigDict(extra="allow")
    map_name: _Name
    seed: Whole = 0
    agents_xy: list[_Cell]
    targets_xy: list[_Cell]


class _File(Section):
    model_config = ConfigDict(extra="allow")  # The rest is about POGEMA's own runs.
    scenarios: dict[_Name, _Scenario] | None = None


def _obstacles(text: Any, where: str) -> BoolArray:
    if not isinstance(text, str) or not text.split():
        raise InputError(f"{where}: a map is a block of text, after `|-`, with one row on each line.")
    rows = [row.strip() for row in text.splitlines() if row.strip()]
    try:
        check_size(len(rows), len(rows[0]))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    for at, row in enumerate(rows):
        if unknown := set(row) - set(_OBSTACLE + _FREE):
            raise InputError(
                f"{where}, row {at}: unknown character {min(unknown)!r}; {_OBSTACLE} is an obstacle, and "
                f"{' '.join(_FREE)} are free."
            )
        if len(row) != len(rows[0]):
            raise InputError(
                f"{where}, row {at}: it has {len(row)} cells, but the first row has {len(rows[0])}."
            )
    return np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1) == ord(_OBSTACLE)


def _read_maps(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: no such file. POGEMA keeps a configuration's maps there, beside it.")
    maps = read_yaml(path)
    if not isinstance(maps, dict):
        raise InputError(f"{path}: expected each map's name, a colon and its rows.")
    return {str(name).strip(): text for name, text in maps.items()}


def _instance(scenario: _Scenario, grid: Grid, agents: int | None) -> Instance:
    starts, goals = scenario.agents_xy, scenario.targets_xy
    if len(starts) != len(goals):
        raise InputError(f"agents_xy has {len(starts)} cells, but targets_xy has {len(goals)}.")
    if agents is not None and agents > len(starts):
        raise InputError(f"{agents} agents were asked for, but it has only {len(starts)}.")
    return Instance(grid, starts[:agents], goals[:agents], f"{scenario.map_name}-{scenario.seed}")


def read_configuration(file: FilePath, agents: int | None, dynamics: Dynamics) -> list[Instance]:
    if agents is not None:
        whole(agents, "agents", 1, MAX_AGENTS)
    path = Path(file).expanduser()
    scenarios = parse(_File, read_yaml(path), path).scenarios
    if not scenarios:
        raise InputError(
            f"{path}: there are no `scenarios`. Give a configuration that lists each one's agents_xy and "
            "targets_xy; POGEMA's own random draws cannot be repeated here."
        )
    maps_path = path.with_name(MAPS_FILE)
    maps, grids, instances = _read_maps(maps_path), dict[str, Grid](), []
    for label, scenario in sorted(scenarios.items(), key=lambda pair: (pair[1].map_name, pair[1].seed)):
        name, where = scenario.map_name, f"{path}, scenario {label}"
        if name not in maps:
            raise InputError(f"{where}: {maps_path} has no map {name!r}. {suggest(name, list(maps)[:1000])}")
        obstacles = None if name in grids else _obstacles(maps[name], f"{maps_path}, map {name}")
        try:
            if obstacles is not None:
                grids[name] = Grid(obstacles, dynamics)
            instances.append(_instance(scenario, grids[name], agents))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return instances
