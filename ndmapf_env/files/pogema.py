"""The configurations of the POGEMA benchmark (Skrynnik et al., 2025), with the maps.yaml beside them."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, Field

from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import MAX_AGENTS, InputError, suggest, whole
from ndmapf_env.files.formats import POGEMA, expecting
from ndmapf_env.files.map_text import check_size
from ndmapf_env.files.scenario import Scenario, origin_of
from ndmapf_env.files.schema import Section, Whole, parse
from ndmapf_env.files.storage import FilePath
from ndmapf_env.files.yaml_files import read_yaml

MAPS_FILE = "maps.yaml"
_OBSTACLE, _FREE = "#", ".@$!"  # The last three say where POGEMA may draw starts and goals.

_Name = Annotated[
    str, BeforeValidator(lambda value: str(value).strip() if isinstance(value, int | str) else value)
]
_Cell = tuple[Whole, Whole]  # POGEMA calls it (x, y), but it is (row, col).


def _as_list(goals: Any) -> Any:
    """An agent has one goal, or in a lifelong scenario a list of them."""
    is_one = isinstance(goals, list) and goals and not isinstance(goals[0], list)
    return [goals] if is_one else goals


class _Scenario(Section):
    model_config = ConfigDict(extra="allow")
    map_name: _Name
    seed: Whole = 0
    agents_xy: list[_Cell]
    targets_xy: list[Annotated[list[_Cell], BeforeValidator(_as_list), Field(min_length=1)]]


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


def _scenario(given: _Scenario, agents: int | None, where: str) -> Scenario:
    starts, lists = given.agents_xy, given.targets_xy
    if len(starts) != len(lists):
        raise InputError(f"{where}: agents_xy is for {len(starts)} agents, but targets_xy for {len(lists)}.")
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


def _read_scenarios(path: Path) -> dict[str, _Scenario]:
    with expecting(POGEMA, path):
        if scenarios := parse(_File, read_yaml(path), path).scenarios:
            return scenarios
        raise InputError(
            f"{path}: there are no `scenarios`. Give a configuration that lists each one's agents_xy and "
            "targets_xy; POGEMA's own random draws cannot be repeated here."
        )


def read_configuration(file: FilePath, agents: int | None) -> list[tuple[BoolArray, list[Scenario]]]:
    """Each map with its scenarios, in the order of (map name, seed)."""
    if agents is not None:
        whole(agents, "agents", 1, MAX_AGENTS)
    path = Path(file).expanduser()
    scenarios = _read_scenarios(path)
    maps_path = path.with_name(MAPS_FILE)
    maps = _read_maps(maps_path)
    found = dict[str, tuple[BoolArray, list[Scenario]]]()
    for label, given in sorted(scenarios.items(), key=lambda pair: (pair[1].map_name, pair[1].seed)):
        name = given.map_name
        where = f"{path}, scenario {label}"
        if name not in maps:
            raise InputError(f"{where}: {maps_path} has no map {name!r}. {suggest(name, list(maps)[:200])}")
        if name not in found:
            found[name] = _obstacles(maps[name], f"{maps_path}, map {name}"), []
        found[name][1].append(_scenario(given, agents, where))
    return list(found.values())
