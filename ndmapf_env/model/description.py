"""Between a graph and its description in an instance file."""

from collections.abc import Mapping, Sequence
from typing import Any

from ndmapf_env.checks import InputError, check_choice
from ndmapf_env.files.instance_json import DynamicsEntry, EdgeEntry, InstanceFile
from ndmapf_env.files.map_text import as_rows
from ndmapf_env.model.dynamics import Delay, Kind, Pause, WrongTurn
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.named import named_graph
from ndmapf_env.model.names import plain, stored

_KINDS: dict[str, Any] = {"delay": Delay, "pause": Pause, "wrong_turn": WrongTurn}
_OWNERS = {"rule": "delay", "extra": "delay", "steps": "pause"}


def _dynamics(given: DynamicsEntry) -> Kind:
    kind = check_choice(given.kind.replace("-", "_"), "kind of dynamics", _KINDS)
    options = {name: getattr(given, name) for name in _OWNERS if getattr(given, name) not in (None, "")}
    if foreign := [name for name in options if _OWNERS[name] != kind]:
        raise InputError(f"only a {_OWNERS[foreign[0]]} has the key {foreign[0]!r}, and this is a {kind}.")
    return _KINDS[kind](given.p, given.cells, **options)


def _edge(given: EdgeEntry) -> tuple[Any, Any, Any]:
    if given.outcomes is not None and given.duration is not None:
        raise InputError(f"Edge {given.source!r} -> {given.to!r} has both a duration and outcomes; give one.")
    length = next(value for value in (given.outcomes, given.duration, 1) if value is not None)
    return given.source, given.to, length


def graph_of(file: InstanceFile) -> Graph:
    if file.grid is not None:
        return Grid([row.strip() for row in file.grid], list(map(_dynamics, file.dynamics)))
    vertices = file.vertices and [vertex.name for vertex in file.vertices]
    positions = {plain(vertex.name): vertex.position for vertex in file.vertices or () if vertex.position}
    graph = named_graph(map(_edge, file.edges or ()), vertices, positions or None)
    return graph.with_dynamics(list(map(_dynamics, file.dynamics)))


def actual_of(file: InstanceFile) -> list[Kind] | None:
    return None if file.actual is None else list(map(_dynamics, file.actual))


def _described_dynamics(kind: Kind) -> dict[str, Any]:
    name = next(name for name, base in _KINDS.items() if isinstance(kind, base))
    cells = None if kind.cells is None else list(map(stored, kind.cells))
    described: dict[str, Any] = {"kind": name, "p": kind.p, "cells": cells}
    for key in (key for key, owner in _OWNERS.items() if owner == name):
        if (value := getattr(kind, key)) != 1:
            described[key] = dict(value) if isinstance(value, Mapping) else value
    return described


def described(graph: Graph, actual: Sequence[Kind] | None) -> dict[str, Any]:
    """Return the keys of an instance file that describe the map and its dynamics."""
    on_grid = isinstance(graph, Grid)
    found: dict[str, Any] = (
        {"grid": as_rows(graph.obstacles)} if isinstance(graph, Grid) else _edges(graph.base or graph)
    )
    if on_grid or graph.dynamics:
        found["dynamics"] = list(map(_described_dynamics, graph.dynamics))
    if actual is not None:
        found["actual"] = list(map(_described_dynamics, actual))
    return found


def _edges(graph: Graph) -> dict[str, Any]:
    names = list(map(stored, graph.names))
    edges = []
    if len(set(names)) < len(names):
        raise InputError("Two vertices would have the same name in a file. Name them by strings or numbers.")
    vertices: list[dict[str, Any]] = [{"name": name} for name in names]
    if graph.positions is not None:
        for vertex, (row, col) in zip(vertices, graph.positions.tolist()):
            vertex["position"] = col, -row
    for source, aims in enumerate(graph.outcomes.intended.tolist()):
        for action, aim in enumerate(aims):
            if action and aim >= 0:
                outcomes = [(p, names[end], steps) for p, end, steps in graph.outcomes_of(source, action)]
                edges.append({"from": names[source], "to": names[aim], "outcomes": outcomes})
    return {"vertices": vertices, "edges": edges}
