"""Plans as paths, with a vertex for each agent and step: reading, checking and writing them."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import InputTypeError, check_int
from ndmapf_env.files.storage import FilePath, numbered_lines, read_text
from ndmapf_env.model.graph import WAIT, Graph, Vertex
from planners.classical.instance import MoveTables
from planners.classical.plan import Plan, TemporalPlanGraph, without_following

Paths = list[list[Vertex]]

_MOST_ENTRIES = 20_000_000
_LINE = re.compile(r"\s*(agent\s*)?(\d{1,9})\s*:(.*)", re.IGNORECASE)
_PAIR = re.compile(r"\(\s*(\d{1,9})\s*,\s*(\d{1,9})\s*\)")


def _read(path: FilePath) -> Paths:
    """Read the lines `Agent 0: (row,col)->...` of EECBS, or the lines `0:(x,y),...` of LaCAM."""
    rows: list[list[tuple[int, int]]] = []
    by_agent = False
    for number, line in numbered_lines(read_text(path)):
        if not rows and re.match(r"\s*\w+\s*=", line):  # LaCAM's header
            continue
        found = _LINE.fullmatch(line)
        is_next = found and int(found[2]) == len(rows) and (not rows or by_agent == bool(found[1]))
        if not (found and is_next) or re.search(r"[^\s,>-]", _PAIR.sub("", found[3])):
            raise InputError(
                f"{path}, line {number}: expected `Agent {len(rows)}: (row,col)->...` as EECBS writes it, or "
                f"`{len(rows)}:(x,y),...` as LaCAM does."
            )
        by_agent = bool(found[1])
        rows.append([(int(one), int(other)) for one, other in _PAIR.findall(found[3])])
        if not by_agent and len(rows[-1]) != len(rows[0]):
            raise InputError(f"{path}, line {number}: it has {len(rows[-1])} agents, not {len(rows[0])}.")
    if not rows:
        raise InputError(f"{path}: it has no paths. Did the solver find a plan?")
    return list(rows) if by_agent else [[(y, x) for x, y in own] for own in zip(*rows)]


def as_paths(given: Any) -> Paths:
    """Return a copy of paths that are given as lists or arrays, or read them from a file."""
    if isinstance(given, str | os.PathLike):
        return _read(given)
    is_listed = isinstance(given, Iterable) and not isinstance(given, Mapping)
    paths = [own.tolist() if isinstance(own, np.ndarray) else own for own in (given if is_listed else [])]
    if not (is_listed and all(isinstance(own, list | tuple) for own in paths)):
        raise InputTypeError(f"paths takes a list of vertices for each agent, or a file, not {given!r:.80}.")
    return [[tuple(vertex) if isinstance(vertex, list) else vertex for vertex in own] for own in paths]


def _fault(agent: int, step: int, fault: str) -> InputError:
    return InputError(f"The plan cannot be followed: at step {step}, agent {agent} {fault}.")


def _table(instance: Instance, paths: Paths) -> IntArray:
    """Return the vertices as (step, agent). An agent stays where its path ends."""
    if len(paths) != instance.num_agents:
        raise InputError(f"The plan has paths for {len(paths)} agents, but {instance!r} has another number.")
    steps = max(map(len, paths))
    check_int(steps * len(paths), "The plan's steps × agents", 0, _MOST_ENTRIES)
    table = np.empty((steps, len(paths)), np.int32)
    for agent, own in enumerate(paths):
        for step, vertex in enumerate(own):
            try:
                table[step, agent] = instance.graph.index(vertex)
            except InputError as error:
                raise _fault(agent, step, f"is off the free vertices: {str(error).rstrip('.')}") from None
        if not own or table[0, agent] != instance.start_indices[agent]:
            raise _fault(agent, 0, f"is not on its start {instance.starts[agent]}")
        if table[len(own) - 1, agent] != instance.goal_indices[agent]:
            raise _fault(agent, len(own) - 1, f"ends on {own[-1]}, not on its goal {instance.goals[agent]}")
        goal = instance.goal_indices[agent]
        table[(table[: len(own), agent] == goal).argmax() if instance.vanishes else len(own) :, agent] = goal
    return table


def _actions(graph: Graph, tables: MoveTables, before: IntArray, after: IntArray, step: int) -> IntArray:
    """Return the actions that lead to this step, and refuse a jump or a collision."""
    moves = tables.moves[before]
    means = np.where(moves["aim"] == after[:, None], moves["mean"], np.inf)
    for agent in np.flatnonzero(np.isinf(means.min(axis=1)))[:1]:
        raise _fault(
            agent,
            step,
            "jumps from {} to {}".format(*graph.names_of(np.array([before[agent], after[agent]]))),
        )
    places: dict[frozenset[int], int] = {}
    for agent in np.flatnonzero(~tables.gone(before)).tolist():
        origin, aim = before.item(agent), after.item(agent)
        for place in (frozenset([aim]), frozenset([origin, aim])):
            if (other := places.setdefault(place, agent)) != agent:
                raise _fault(agent, step, f"collides with agent {other} at {graph.names[aim]}")
    return np.where(before == after, WAIT, means.argmin(axis=1))


def _refuse_wrong_turns(graph: Graph, tables: MoveTables, plan: Plan, table: IntArray) -> None:
    move, landing = plan.reservations(tables)
    steps, agents = plan.begin[move].astype(int) + 1, plan.agent[move]
    beside = np.flatnonzero(table[steps, agents] != landing)
    for step, agent, vertex in zip(steps[beside].tolist(), agents[beside].tolist(), landing[beside].tolist()):
        for other in np.flatnonzero((table[step] == vertex) & ~tables.gone(table[step - 1])):
            advice = 'On the tracks "local" and "messages", agents wait for room'
            raise _fault(agent, step, f"could turn into agent {other} at {graph.names[vertex]}. {advice}")


def _refuse_rotations(tables: MoveTables, plan: Plan) -> None:
    """Refuse moves that await each other, unless they can all begin together without two trading places."""
    order = TemporalPlanGraph.of(tables, plan)
    count = len(plan.begin)
    waiting, awaited = np.repeat(np.arange(count), np.diff(order.first)), order.awaited // 2
    cycle = connected_components(
        coo_matrix((np.ones(len(waiting)), (waiting, awaited)), (count, count)), connection="strong"
    )[1]
    is_unsafe = (order.awaited % 2 == 1) | (np.bincount(cycle)[cycle[waiting]] == 2)
    stuck = waiting[(cycle[waiting] == cycle[awaited]) & is_unsafe & (waiting != awaited)]
    for move in stuck[plan.begin[stuck].argsort(kind="stable")][:1]:
        fault = (
            "is in a rotation, which is safe only on the team track, and only if no move in it can go wrong"
        )
        raise _fault(plan.agent[move], int(plan.begin[move]) + 1, fault)


def plan_from(instance: Instance, tables: MoveTables, paths: Paths) -> Plan:
    """Return the plan with these paths, or raise if its temporal plan graph could collide or never end."""
    graph = instance.graph.plain
    table = _table(instance, paths)
    actions = np.zeros(table[1:].shape, np.int32)
    for step in range(1, len(table)):
        actions[step - 1] = _actions(graph, tables, table[step - 1], table[step], step)
    plan = Plan.of_steps(table[:-1], actions)
    if len(plan.begin):
        _refuse_wrong_turns(graph, tables, plan, table)
        _refuse_rotations(tables, plan)
    return without_following(tables, plan)
