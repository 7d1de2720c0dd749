"""Instances as JSON that a person can write. docs/files.md describes the format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from ndmapf_env.checks import InputError, choice
from ndmapf_env.files.archive import VERSION, check_version
from ndmapf_env.files.schema import Extra, Number, Section, Whole, Word, parse
from ndmapf_env.files.storage import read_text, write_atomically
from ndmapf_env.model.dynamics import Delay, WrongTurn
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid, as_rows
from ndmapf_env.model.instance import FilePath, Instance
from ndmapf_env.model.named import plain

_FORMAT = "ndmapf-instance"
_KINDS: dict[str, Any] = {"delay": Delay, "wrong_turn": WrongTurn}


class _Dynamics(Section):
    kind: Word
    p: Number
    cells: list[tuple[Whole, Whole]] | None = None
    rule: Word | None = None
    extra: Extra | None = None


class _Vertex(Section):
    name: Any
    position: tuple[Number, Number] | None = None


class _Edge(Section):
    source: Any = Field(alias="from")
    to: Any
    duration: Whole | None = None
    outcomes: list[tuple[Number, Any, Whole]] | None = None


class _Agent(Section):
    start: Any
    goal: Any


class _Cells(Section):
    start: tuple[Whole, Whole]
    goal: tuple[Whole, Whole]


class _File(Section):
    format: Word = _FORMAT
    version: Whole
    name: str | None = None
    grid: list[str] | None = None
    dynamics: list[_Dynamics] = Field(default_factory=list)
    vertices: list[_Vertex] | None = None
    edges: list[_Edge] | None = None
    agents: list[_Agent]


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise ValueError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)


def _dynamics(given: _Dynamics) -> Delay | WrongTurn:
    kind = _KINDS[choice(given.kind.replace("-", "_"), "kind of dynamics", _KINDS)]
    options = given.model_dump(include={"rule", "extra"}, exclude_none=True)
    if options and kind is not Delay:
        raise InputError(f"only a delay has a {' or '.join(options)}.")
    return kind(given.p, given.cells, **options)


def _described(dynamics: Delay | WrongTurn) -> dict[str, Any]:
    if isinstance(dynamics, WrongTurn):
        return {"kind": "wrong_turn", "p": dynamics.p, "cells": dynamics.cells}
    described = {"kind": "delay", "p": dynamics.p, "cells": dynamics.cells, "rule": dynamics.rule}
    extra = dict(dynamics.extra) if isinstance(dynamics.extra, Mapping) else dynamics.extra
    return described if extra == 1 else described | {"extra": extra}


def _edge(given: _Edge) -> tuple[Any, Any, Any]:
    if given.outcomes is not None and given.duration is not None:
        raise InputError(f"Edge {given.source!r} -> {given.to!r} has both a duration and outcomes; give one.")
    return (
        given.source,
        given.to,
        next(value for value in (given.outcomes, given.duration, 1) if value is not None),
    )


def _build(file: _File, name: str) -> Instance:
    choice(file.format, "format", [_FORMAT])
    starts, goals = [agent.start for agent in file.agents], [agent.goal for agent in file.agents]
    if file.grid is not None and file.edges is None and file.vertices is None:
        rows = [row.strip() for row in file.grid]
        cells = [parse(_Cells, agent.model_dump(), f"agents[{at}]") for at, agent in enumerate(file.agents)]
        starts, goals = [agent.start for agent in cells], [agent.goal for agent in cells]
        return Instance.on_grid(rows, starts, goals, [_dynamics(given) for given in file.dynamics], name=name)
    if file.edges is None or file.grid is not None or file.dynamics:
        raise InputError("give either a grid with its dynamics, or edges with their vertices.")
    vertices = file.vertices and [vertex.name for vertex in file.vertices]
    positions = {plain(vertex.name): vertex.position for vertex in file.vertices or () if vertex.position}
    return Instance.on_graph(
        map(_edge, file.edges), starts, goals, vertices=vertices, positions=positions or None, name=name
    )


def load(path: FilePath) -> Instance:
    text = read_text(path)
    try:
        data = json.loads(text, object_pairs_hook=_once)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON: {error.msg}. Quotes are straight, no comma comes "
            "before a closing bracket, and a number takes a point, not a decimal comma."
        ) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}.") from None
    if isinstance(data, dict) and isinstance(data.get("version"), int):
        check_version(path, data["version"])  # Before the keys, which a later version may have more of.
    file = parse(_File, data, path)
    check_version(path, file.version)
    try:
        return _build(file, Path(path).stem if file.name is None else file.name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _world(graph: Graph) -> dict[str, Any]:
    if isinstance(graph, Grid):
        return {"grid": as_rows(graph.obstacles), "dynamics": list(map(_described, graph.dynamics))}
    names, edges = graph.names, []
    vertices: list[dict[str, Any]] = [{"name": name} for name in names]
    for vertex, (row, col) in zip(vertices, [] if graph.positions is None else graph.positions.tolist()):
        vertex["position"] = col, -row
    for source, aims in enumerate(graph.outcomes.intended.tolist()):
        for action, aim in enumerate(aims):
            if action and aim >= 0:
                outcomes = [
                    (p, names[target], duration) for p, target, duration in graph.outcomes_of(source, action)
                ]
                edges.append({"from": names[source], "to": names[aim], "outcomes": outcomes})
    return {"vertices": vertices, "edges": edges}


def save(instance: Instance, path: FilePath) -> None:
    agents = [{"start": start, "goal": goal} for start, goal in zip(instance.starts, instance.goals)]
    content = {
        "format": _FORMAT,
        "version": VERSION,
        "name": instance.name,
        **_world(instance.graph),
        "agents": agents,
    }

    def laid_out(value: Any) -> str:  # One item of each list to a line.
        if not isinstance(value, list) or not value:
            return json.dumps(value, ensure_ascii=False)
        return "[\n" + ",\n".join(f"    {json.dumps(item, ensure_ascii=False)}" for item in value) + "\n  ]"

    try:
        text = "{\n" + ",\n".join(f'  "{key}": {laid_out(value)}' for key, value in content.items()) + "\n}\n"
    except TypeError as error:
        raise InputError(
            f"To be saved, vertices must be named by strings, numbers or tuples of them. {error}."
        ) from None
    write_atomically(path, text)
