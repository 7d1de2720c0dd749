"""Instances as JSON that a person can write. docs/files.md describes the format."""

import json
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import Field

from ndmapf_env.checks import (
    MAX_AGENTS,
    MAX_FILE_BYTES,
    MAX_SIDE,
    MAX_VERTICES,
    InputError,
    check_choice,
    check_int,
)
from ndmapf_env.files.archive import VERSION, check_version
from ndmapf_env.files.schema import Extra, Number, Probability, Section, Whole, Word, parse
from ndmapf_env.files.storage import FilePath, encoded, read_text
from ndmapf_env.garbage_collection import collector_paused

_FORMAT = "ndmapf-instance"
_OUR_OPENING = f'{{\n  "format": "{_FORMAT}",'.encode()
_MAX_OWN_BYTES = 2 << 30  # A graph within the limits can need more than other text files may have.
_COUNTED_KEYS = {"start": ("agents", MAX_AGENTS), "name": ("vertices", MAX_VERTICES)}
_LIST_LIMITS = {"agents": MAX_AGENTS, "vertices": MAX_VERTICES, "grid": MAX_SIDE}


class DynamicsEntry(Section):
    kind: Word
    p: Probability
    cells: list[Any] | None = None
    rule: Word | None = None
    extra: Extra | None = None
    steps: Extra | None = None


class _MarkedCells(Section):
    cells: list[tuple[Whole, Whole]] | None


class _Vertex(Section):
    name: Any
    position: tuple[Number, Number] | None = None


class EdgeEntry(Section):
    source: Any = Field(alias="from")
    to: Any
    duration: Whole | None = None
    outcomes: list[tuple[Number, Any, Whole]] | None = None


class _Agent(Section):
    start: Any
    goal: Any
    heading: Word | None = None
    next_goals: list[Any] | None = None


class _Cells(Section):
    start: tuple[Whole, Whole]
    goal: tuple[Whole, Whole]
    heading: Word | None = None
    next_goals: list[tuple[Whole, Whole]] | None = None


class RulesEntry(Section):
    on_collision: Word | None = None
    on_goal: Word | None = None
    max_cycles: Whole | None = None
    ties: Word | None = None
    stop_at_goals: bool | None = None
    view_radius: Whole | None = None


class _InstanceRules(RulesEntry):
    mask: Word | None = None
    collision_penalty: Number | None = None
    charge_leaving: bool | None = None
    shaping: Number | None = None


class InstanceFile(Section):
    format: Word = _FORMAT
    version: Whole
    name: Any = None
    origin: str = ""
    env_options: _InstanceRules = _InstanceRules()
    grid: list[str] | None = None
    dynamics: list[DynamicsEntry] = Field(default_factory=list)
    actual: list[DynamicsEntry] | None = None
    vertices: list[_Vertex] | None = None
    edges: list[EdgeEntry] | None = None
    agents: list[_Agent]


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {Counter(keys).most_common(1)[0][0]!r} is given twice")
    return dict(pairs)


def _size_limit(path: FilePath) -> int:
    with suppress(OSError), open(path, "rb") as file:
        if file.seekable() and file.read(len(_OUR_OPENING)) == _OUR_OPENING:
            return _MAX_OWN_BYTES
    return MAX_FILE_BYTES


def _json(path: FilePath) -> Any:
    text = read_text(path, _size_limit(path))
    for key, (what, limit) in _COUNTED_KEYS.items():  # Parsing a huge file would take long.
        if next(islice(re.finditer(f'"{key}"\\s*:', text), limit + 1, None), None):
            raise InputError(f"{path}: its {what} are past the limit of {limit}.")
    try:
        with collector_paused():
            return json.loads(text, object_pairs_hook=_once)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON: {error.msg}. Quotes are straight, no comma comes "
            "before a closing bracket, and a number takes a point, not a decimal comma."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None


def read(path: FilePath) -> InstanceFile:
    data = _json(path)
    if isinstance(data, dict) and isinstance(data.get("version"), int):
        check_version(path, data["version"])  # Before the keys, which a later version may have more of.
    for key, limit in _LIST_LIMITS.items():
        if isinstance(data, dict) and isinstance(data.get(key), list):
            check_int(len(data[key]), f"{path}: the length of {key}", 0, limit)
    file = parse(InstanceFile, data, path)
    check_version(path, file.version)
    check_choice(file.format, f"format in {path}:", [_FORMAT])
    is_grid = file.grid is not None and file.edges is None and file.vertices is None
    is_graph = file.edges is not None and file.grid is None
    if not (is_grid or is_graph):
        raise InputError(f"{path}: give either a grid, or edges with their vertices.")
    if isinstance(file.name, list | dict):
        raise InputError(f"{path}: name: expected some text.")
    if not is_grid:
        return file
    for key in ("dynamics", "actual"):
        for at, entry in enumerate(getattr(file, key) or ()):
            entry.cells = parse(_MarkedCells, {"cells": entry.cells}, f"{path}: {key}[{at}]").cells
    for at, agent in enumerate(file.agents):
        cells = parse(_Cells, dict(agent), f"{path}: agents[{at}]")
        agent.start = cells.start
        agent.goal = cells.goal
        agent.next_goals = cells.next_goals
    return file


def _laid_out(value: Any) -> str:
    """Format JSON with one item of each list on a line."""
    if not isinstance(value, list) or not value:
        return json.dumps(value, ensure_ascii=False)
    return "[\n" + ",\n".join(f"    {json.dumps(item, ensure_ascii=False)}" for item in value) + "\n  ]"


def as_bytes(content: dict[str, Any]) -> bytes:
    entries = {"format": _FORMAT, "version": VERSION, **content}
    data = encoded(
        "{\n" + ",\n".join(f'  "{key}": {_laid_out(value)}' for key, value in entries.items()) + "\n}\n"
    )
    if len(data) > _MAX_OWN_BYTES:
        raise InputError(f"As a file this instance is past the limit of {_MAX_OWN_BYTES >> 30} GB.")
    return data
