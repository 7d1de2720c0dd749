"""Any directed graph, from named vertices and edges with outcome lists."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ndmapf_env.checks import (
    MAX_ACTION_TABLE,
    MAX_DEGREE,
    MAX_DURATION,
    MAX_VERTICES,
    InputError,
    check_float,
    check_int,
)
from ndmapf_env.model.graph import Graph, Vertex
from ndmapf_env.model.listing import listed
from ndmapf_env.model.names import plain

Edge = Sequence[Any]
"""(from, to), (from, to, duration) or (from, to, [(probability, vertex, duration), ...])."""

Duration = str | Callable[[Mapping[str, Any]], int] | None
"""The attribute of a NetworkX edge that holds its duration, or a function of its attributes."""


def _outcomes(edge: Edge, numbers: Mapping[Vertex, int]) -> dict[tuple[int, int], float]:
    """Return the probability of each (target, duration)."""
    where = f"Edge {edge[0]!r} -> {edge[1]!r}"
    given = edge[2] if len(edge) == 3 else 1
    merged: dict[tuple[int, int], float] = {}
    for outcome in given if isinstance(given, list | tuple) else [(1.0, edge[1], given)]:
        if not isinstance(outcome, list | tuple) or len(outcome) != 3:
            raise InputError(f"{where}: an outcome is (probability, vertex, duration), not {outcome!r}.")
        probability, target, duration = outcome
        probability = check_float(probability, f"{where}: a probability", 0, 1)
        if isinstance(duration, float) and duration.is_integer():
            duration = int(duration)
        duration = check_int(duration, f"{where}: a duration", 1, MAX_DURATION)
        if plain(target) not in numbers:
            raise InputError(f"{where}: the outcome's vertex {target!r} is not in the graph.")
        if probability > 0:
            key = numbers[plain(target)], duration
            merged[key] = merged.get(key, 0.0) + probability
    total = math.fsum(merged.values())
    if abs(total - 1) > 1e-9:
        raise InputError(f"{where}: the probabilities sum to {total:.12g}, not 1.")
    return merged if abs(total - 1) < 1e-15 else {key: share / total for key, share in merged.items()}


def _positions(names: list[Vertex], positions: Mapping[Vertex, Sequence[float]]) -> Any:
    try:
        points = np.array([positions[name] for name in names], float).reshape(len(names), 2)
    except KeyError as missing:
        raise InputError(f"positions lacks vertex {missing}; give all of them or none.") from None
    except (TypeError, ValueError):
        raise InputError("Each position must be two numbers, (x, y).") from None
    if not np.isfinite(points).all():
        raise InputError("Each position must be finite.")
    return np.stack([-points[:, 1], points[:, 0]], axis=1)  # As (row, col): y points up.


def named_graph(
    edges: Iterable[Edge],
    vertices: Iterable[Vertex] | None = None,
    positions: Mapping[Vertex, Sequence[float]] | None = None,
) -> Graph:
    """Build a graph from named edges. Action k of a vertex is the k-th edge given that leaves it."""
    edges = list(edges)
    for edge in edges:
        if not isinstance(edge, list | tuple) or len(edge) not in (2, 3):
            raise InputError(f"An edge is (from, to) or (from, to, outcomes), not {edge!r}.")
    ends = [plain(end) for edge in edges for end in edge[:2]]
    names = list(dict.fromkeys(ends)) if vertices is None else [plain(name) for name in vertices]
    check_int(len(names), "The number of vertices", 1, MAX_VERTICES)
    numbers = {name: at for at, name in enumerate(names)}
    if twice := [name for at, name in enumerate(names) if numbers[name] != at]:
        raise InputError(f"Vertex {twice[0]!r} is listed twice.")
    if unknown := [end for end in ends if end not in numbers]:
        raise InputError(f"An edge ends at {unknown[0]!r}, which is not among the vertices.")
    sources = [numbers[end] for end in ends[::2]]
    actions = 1 + check_int(np.bincount(sources or [0]).max(), "The largest out-degree", 0, MAX_DEGREE)
    check_int(len(names) * actions, "Vertices × actions", 1, MAX_ACTION_TABLE)
    intended = np.full((len(names), actions), -1, np.int32)
    intended[:, 0] = np.arange(len(names))
    degree = [0] * len(names)
    rows: list[tuple[int, float, int, int]] = []
    for edge, source, aim in zip(edges, sources, ends[1::2]):
        degree[source] += 1
        intended[source, degree[source]] = numbers[aim]
        move = source * actions + degree[source]
        rows += [(move, share, *key) for key, share in _outcomes(edge, numbers).items()]
    table = np.array(rows, float).reshape(-1, 4).T
    columns = table[0].astype(int), table[1], table[2].astype(int), table[3].astype(int)
    return Graph(names, intended, columns, None if positions is None else _positions(names, positions))


def _length(data: Mapping[str, Any], duration: Duration, where: str) -> Any:
    """Return a NetworkX edge's outcomes, or else its duration."""
    if "outcomes" in data:
        return data["outcomes"]
    if callable(duration):
        return duration(data)
    if duration in (None, "duration"):
        return data.get("duration", 1)
    if duration not in data:
        raise InputError(f"{where} has no attribute {duration!r} to take its duration from.")
    if isinstance(length := data[duration], float) and not length.is_integer():
        raise InputError(
            f"{where}: its {duration} is {length}, but a duration is a whole number of steps. Choose a unit, "
            f"as in duration=lambda edge: math.ceil(edge[{duration!r}] / 10)."
        )
    return length


def _is_a_number_but_one(value: Any) -> bool:
    """GraphML files often hold their numbers as text."""
    with suppress(TypeError, ValueError):
        return not isinstance(value, bool) and float(value) != 1
    return False


def _refuse_possible_lengths(network: Any) -> None:
    """Any number on an edge without a duration may be its length, and only the user knows."""
    for source, target, data in network.edges(data=True):
        numbers = [name for name, value in data.items() if _is_a_number_but_one(value)]
        if numbers and "duration" not in data and "outcomes" not in data:
            raise InputError(
                f"Edge {source!r} -> {target!r} has the {numbers[0]} {data[numbers[0]]}, but no duration. "
                f"Pass duration={numbers[0]!r} to Instance.on_graph to use that, or duration='duration' if "
                "such edges take one step."
            )


def from_networkx(
    network: Any, positions: Mapping[Vertex, Sequence[float]] | None, duration: Duration
) -> Graph:
    """Convert a NetworkX graph.

    Edges give `outcomes` or a duration, nodes `pos`. An undirected edge can be travelled both ways.
    """
    if duration is None:
        _refuse_possible_lengths(network)
    edges = []
    for source, target, data in network.edges(data=True):
        given = _length(data, duration, f"Edge {source!r} -> {target!r}")
        edges.append((source, target, given))
        if not network.is_directed() and source != target:
            if isinstance(given, list | tuple):
                edges[-1:] = _both_ways(source, target, given)
            else:
                edges.append((target, source, given))
    placed = dict(network.nodes(data="pos"))
    if positions is None and all(position is not None for position in placed.values()):
        positions = placed
    return named_graph(edges, network.nodes, positions)


def _both_ways(one: Vertex, other: Vertex, outcomes: Sequence[Any]) -> list[tuple[Vertex, Vertex, Any]]:
    if not all(isinstance(row, list | tuple) and len(row) == 3 for row in outcomes) or (
        {plain(row[1]) for row in outcomes} not in ({one}, {other})
    ):
        raise InputError(
            f"Edge {one!r} - {other!r} is undirected, so its outcomes (probability, vertex, duration) must "
            "all name the same end. Use a DiGraph for moves that can end elsewhere."
        )
    return [(a, b, [(p, b, steps) for p, _, steps in outcomes]) for a, b in ((one, other), (other, one))]


def graph_from(
    edges: Any,
    vertices: Iterable[Vertex] | None = None,
    positions: Mapping[Vertex, Sequence[float]] | None = None,
    duration: Duration = None,
) -> Graph:
    """Build a graph from a NetworkX graph, a list of edges, or a dict from (from, to) to the outcomes."""
    if hasattr(edges, "is_directed"):
        return from_networkx(edges, positions, duration)
    if duration is not None:
        raise InputError("duration names an attribute of a NetworkX graph's edges; a list gives its own.")
    if isinstance(edges, Mapping):
        return named_graph([(*ends, outcomes) for ends, outcomes in edges.items()], vertices, positions)
    in_order = list(edges) if isinstance(edges, set | frozenset) else edges
    return named_graph(listed(in_order, "edges", "(from, to) or (from, to, outcomes)"), vertices, positions)
