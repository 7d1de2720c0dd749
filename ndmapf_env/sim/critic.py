"""The state of an episode as one vector, for a central critic."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.checks import MAX_CYCLES, MAX_DEGREE, MAX_SIDE, MAX_VERTICES, InputError, check_choice
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import HEADINGS, has_headings
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.transition import State

_FREE, _RISKY, _AGENTS, _GOALS = range(4)
_FLAGS = 4  # columns of an agent in the form "world"


@kernel
def _write_agents(
    agents: Records, episodes: Records, rows: IntArray, positions: FloatArray, out: FloatArray
) -> None:
    axes = positions.shape[1]
    columns = (out.shape[1] - 1) // agents.shape[1]
    for row in rows:
        for number in range(episodes[row].agents):
            agent = agents[row, number]
            first = number * columns
            if columns > 2 * axes + 2:
                out[row, first + columns - 1] = agent.state // len(positions) + 1
            for axis in range(axes):
                out[row, first + axis] = positions[agent.vertex, axis]
                out[row, first + axes + axis] = positions[agent.goal, axis]
            out[row, first + 2 * axes] = agent.action if agent.elapsed > 0 else 0
            out[row, first + 2 * axes + 1] = agent.elapsed
        out[row, -1] = episodes[row].time


class _WorldTables(NamedTuple):
    positions: FloatArray  # (vertex, axis), scaled
    intended: IntArray  # (vertex, action)
    planes: FloatArray  # flattened, and without agents and goals
    marks: IntArray  # (2, vertex): where in them an agent is marked, and where a goal
    longest: int


@kernel
def _write_world(
    agents: Records, episodes: Records, rows: IntArray, tables: _WorldTables, out: FloatArray
) -> None:
    axes = tables.positions.shape[1]
    planes = out.shape[1] - len(tables.planes)
    columns = (planes - 1) // agents.shape[1]
    for row in rows:
        out[row, planes - 1] = min(episodes[row].time / episodes[row].max_cycles, 1.0)
        for at, value in enumerate(tables.planes):
            out[row, planes + at] = value
        for number in range(episodes[row].agents):
            agent = agents[row, number]
            if agent.gone:
                continue
            in_transit = agent.elapsed > 0
            aim = tables.intended[agent.vertex, agent.action if in_transit else 0]
            first = number * columns
            if columns > _FLAGS + 3 * axes:
                out[row, first + columns - 1] = (agent.state // len(tables.positions) + 1) / 4
            out[row, first] = 1.0
            out[row, first + 1] = agent.vertex == agent.goal and not in_transit
            out[row, first + 2] = in_transit
            out[row, first + 3] = min(agent.elapsed / tables.longest, 1.0)
            for axis in range(axes):
                out[row, first + _FLAGS + axis] = tables.positions[agent.vertex, axis]
                out[row, first + _FLAGS + axes + axis] = tables.positions[agent.goal, axis]
                out[row, first + _FLAGS + 2 * axes + axis] = tables.positions[aim, axis]
            out[row, planes + tables.marks[0, agent.vertex]] = 1.0
            out[row, planes + tables.marks[1, agent.goal]] = 1.0


def _positions(graph: Graph) -> FloatArray:
    """Return each vertex's row and column on a grid, and otherwise its number, as (vertex, axis)."""
    return np.array(
        graph.cells if isinstance(graph, Grid) else np.arange(graph.num_vertices)[:, None], float, order="C"
    )


class _CentralState(ABC):
    """Computes the states of a batch of episodes. It keeps its tables for each graph that is alive."""

    space: spaces.Box
    _tables: "WeakKeyDictionary[Graph, Any] | None" = None

    @abstractmethod
    def _tables_of(self, graph: Graph) -> Any: ...

    @abstractmethod
    def _write(self, state: State, rows: IntArray, tables: Any, out: FloatArray) -> None: ...

    def __call__(self, instances: Sequence[Instance], state: State) -> FloatArray:
        """Return the states as (episode, entry)."""
        if self._tables is None:
            self._tables = WeakKeyDictionary()
        rows_on: dict[Graph, list[int]] = {}
        for row, instance in enumerate(instances):
            rows_on.setdefault(instance.graph.plain, []).append(row)
        out = np.zeros((len(instances), *self.space.shape), np.float32)
        for graph, rows in rows_on.items():
            if graph not in self._tables:
                self._tables[graph] = self._tables_of(graph)
            self._write(state, np.array(rows, np.int64), self._tables[graph], out)
        return out

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tables": None}


class AgentsState(_CentralState):
    """For each agent its vertex, goal, action under way, steps in transit and any heading; then the time."""

    def __init__(self, graph: Graph, agents: int) -> None:
        ends = [MAX_SIDE] * 4 if isinstance(graph, Grid) else [MAX_VERTICES] * 2
        high = np.array(
            [*ends, MAX_DEGREE, MAX_CYCLES, *[len(HEADINGS)] * has_headings(graph)] * agents + [MAX_CYCLES],
            np.float32,
        )
        self.space = spaces.Box(np.zeros_like(high), high)

    def _tables_of(self, graph: Graph) -> FloatArray:
        return _positions(graph)

    def _write(self, state: State, rows: IntArray, tables: Any, out: FloatArray) -> None:
        _write_agents(*state, rows, tables, out)


class WorldState(_CentralState):
    """The agents' state scaled into [0, 1], the time, and the map.

    An agent has four flags (present, at its goal, in transit, how long so far), and then its position, its
    goal, where it aims and any heading. It has room for the graph that it is made with.
    """

    def __init__(self, graph: Graph, agents: int) -> None:
        self._shape = self._planes(graph.plain).shape
        columns = _FLAGS + 3 * _positions(graph).shape[1] + has_headings(graph)
        self.space = spaces.Box(0, 1, (agents * columns + 1 + int(np.prod(self._shape)),))

    @staticmethod
    def _planes(graph: Graph) -> FloatArray:
        """On a grid (plane, row, col): free, risky, agents, goals. On a graph, a row for each vertex."""
        marks = np.zeros((4, graph.num_vertices), np.float32)
        marks[_FREE] = 1
        marks[_RISKY] = graph.marked if isinstance(graph, Grid) else graph.risky
        if isinstance(graph, Grid):
            return np.where(graph.obstacles, 0, marks[:, graph.vertex_at])
        aims = (graph.outcomes.intended[:, 1:] + 1) / graph.num_vertices
        return np.column_stack([marks.T, aims, np.minimum(graph.mean_duration[:, 1:] / graph.longest, 1)])

    def _no_room(self, graph: Graph) -> str:
        if isinstance(graph, Grid):
            both = np.maximum(graph.obstacles.shape, self._shape[1:])
            fix = f"Pad that map with walls to at least {both[0]} rows and {both[1]} columns"
        else:
            fix = f"Give that graph at least {graph.num_vertices} vertices"
        return (
            "state() has the size of the env's first map, which a sampler gives for the seed 0, and this one "
            f'does not fit. {fix}, or use state="agents".'
        )

    def _tables_of(self, graph: Graph) -> _WorldTables:
        planes = self._planes(graph)
        if any(size > room for size, room in zip(planes.shape, self._shape)):
            raise InputError(self._no_room(graph))
        padded = np.pad(planes, [(0, room - size) for size, room in zip(planes.shape, self._shape)])
        kinds = np.array([[_AGENTS], [_GOALS]])
        if isinstance(graph, Grid):
            marks = np.ravel_multi_index((kinds, *graph.cells.T), self._shape)
            extent = self._shape[1:]
        else:
            marks = np.ravel_multi_index((np.arange(graph.num_vertices), kinds), self._shape)
            extent = self._shape[:1]
        return _WorldTables(
            np.ascontiguousarray(_positions(graph) / extent),
            graph.outcomes.intended,
            padded.ravel().astype(np.float32),
            marks.astype(np.int64),
            graph.longest,
        )

    def _write(self, state: State, rows: IntArray, tables: Any, out: FloatArray) -> None:
        _write_world(*state, rows, tables, out)


def state_form(form: str | None, observation: str) -> str:
    """Return the form of state. The default goes with the form of the observations."""
    usual = "agents" if observation == "dict" else "world"
    return check_choice(usual if form is None else form, "form of state", ["agents", "world"])
