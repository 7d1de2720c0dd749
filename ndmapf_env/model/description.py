"""Between a graph and its description in an instance file."""

from collections.abc import Mapping
from typing import Any

from ndmapf_env.checks import InputError, check_choice
from ndmapf_env.files.instance_json import DynamicsEntry, EdgeEntry, InstanceFile
from ndmapf_env.files.map_text import as_rows
from ndmapf_env.model.dynamics import Delay, WrongTurn
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.named import named_graph
from ndmapf_env.model.names import plain, stored

_KINDS: dict[str, Any] = {"delay": Delay, "wrong_turn": WrongTurn}


def _dynamics(given: DynamicsEntry) -> Delay | WrongTurn:
    kind = _KINDS[check_choice(given.kind.replace("-", "_"), "kind of dynamics", _KINDS)]
    options = {
        name: getattr(given, name) for name in ("rule", "extra") if getattr(given, name) not in (None, "")
    }
    if options and kind is not Delay:
        raise InputError(f"only a delay has a {' or '.join(options)}.")
    return kind(given.p, given.cells, **options)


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
    return named_graph(map(_edge, file.edges or ()), vertices, positions or None)


def _described_dynamics(dynamics: Delay | WrongTurn) -> dict[str, Any]:
    if isinstance(dynamics, WrongTurn):
        return {"kind": "wrong_turn", "p": dynamics.p, "cells": dynamics.cells}
    described = {"kind": "delay", "p": dynamics.p, "cells": dynamics.cells, "rule": dynamics.rule}
    extra = dict(dynamics.extra) if isinstance(dynamics.extra, Mapping) else dynamics.extra
    return described if extra == 1 else described | {"extra": extra}


def described(graph: Graph) -> dict[str, Any]:
    if isinstance(graph, Grid):
        return {"grid": as_rows(graph.obstacles), "dynamics": list(map(_described_dynamics, graph.dynamics))}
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
