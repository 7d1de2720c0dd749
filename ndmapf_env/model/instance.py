"""A problem: a graph, and a start and a goal for each agent."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import MAX_AGENTS, InputError, whole
from ndmapf_env.model.costs import proper_policy
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.graph import Graph, Vertex
from ndmapf_env.model.grid import Grid, GridLike
from ndmapf_env.model.named import from_networkx, named_graph, plain

FilePath = str | PathLike[str]


class AgentError(InputError):
    """A fault in the start or goal of one agent, so that a reader can add the line that it came from."""

    def __init__(self, message: str, agent: int = 0) -> None:
        super().__init__(message)
        self.agent = agent


def _numbered(graph: Graph, vertices: Iterable[Vertex], role: str) -> IntArray:
    if not isinstance(vertices, Iterable) or isinstance(vertices, str):
        raise InputError(f"{role}s must be a list with one vertex for each agent, not {vertices!r}.")
    vertices = list(vertices)
    whole(len(vertices), f"The number of agents ({role}s)", 1, MAX_AGENTS)
    owners: dict[int, int] = {}
    for agent, vertex in enumerate(vertices):
        try:
            at = graph.index(vertex if isinstance(graph, Grid) else plain(vertex))
        except InputError as error:
            raise AgentError(f"The {role} of agent {agent}: {error}.", agent) from None
        if owners.setdefault(at, agent) != agent:
            raise AgentError(f"Agents {owners[at]} and {agent} share the {role} {graph.names[at]!r}.", agent)
    return np.array(list(owners), np.int32)


class Instance:
    """Build one with `on_grid`, `on_graph`, `from_movingai` or `load`.

    `starts` and `goals` name vertices; `start_indices` and `goal_indices` number them as observations do.
    """

    def __init__(
        self, graph: Graph, starts: Iterable[Vertex], goals: Iterable[Vertex], name: str = ""
    ) -> None:
        self.graph, self.name = graph, name
        self.start_indices = _numbered(graph, starts, "start")
        self.goal_indices = _numbered(graph, goals, "goal")
        self.starts = [graph.names[at] for at in self.start_indices.tolist()]
        self.goals = [graph.names[at] for at in self.goal_indices.tolist()]
        self.num_agents = len(self.starts)
        if len(self.goals) != self.num_agents:
            raise InputError(f"There are {self.num_agents} starts but {len(self.goals)} goals.")
        self._check_reachable()

    def _check_reachable(self) -> None:
        here, there = self.graph.regions[self.start_indices], self.graph.regions[self.goal_indices]
        for agent in np.flatnonzero((here != there) | (here < 0)).tolist():
            policy = proper_policy(
                self.graph, int(self.goal_indices[agent]), np.zeros(self.graph.num_vertices)
            )
            if np.isinf(policy.value[self.start_indices[agent]]):
                raise AgentError(
                    f"The goal {self.goals[agent]!r} of agent {agent} is unreachable: it cannot be reached "
                    f"from {self.starts[agent]!r} with probability 1.",
                    agent,
                )

    @classmethod
    def on_grid(
        cls,
        grid: GridLike,
        starts: Iterable[Vertex],
        goals: Iterable[Vertex],
        dynamics: Dynamics = None,
        *,
        name: str = "",
    ) -> "Instance":
        """`grid` is rows of "." and "@", or an array that is true at obstacles. Cells are (row, col)."""
        return cls(Grid(grid, dynamics), starts, goals, name)

    @classmethod
    def on_graph(
        cls,
        edges: Any,
        starts: Iterable[Vertex],
        goals: Iterable[Vertex],
        *,
        vertices: Iterable[Vertex] | None = None,
        positions: Mapping[Vertex, Sequence[float]] | None = None,
        name: str = "",
    ) -> "Instance":
        """`edges` is a NetworkX graph, or a list of one-way edges in any of these forms:

            (from, to)    (from, to, duration)    (from, to, [(probability, vertex, duration), ...])

        A NetworkX edge gives its `duration` or `outcomes` as an attribute, and a node its `pos`.
        `positions` are (x, y) and serve drawing alone.
        """
        if hasattr(edges, "is_directed"):
            return cls(from_networkx(edges, positions), starts, goals, name)
        if isinstance(edges, Mapping):
            edges = [(*ends, outcomes) for ends, outcomes in edges.items()]
        return cls(named_graph(edges, vertices, positions), starts, goals, name)

    @classmethod
    def from_movingai(
        cls, map_file: FilePath, scenario_file: FilePath, agents: int | None = None, dynamics: Dynamics = None
    ) -> "Instance":
        """The first `agents` rows of a scenario, or all. Files are paths, or names in the data folders."""
        from ndmapf_env.files.movingai import read_map, read_scenario

        return read_scenario(scenario_file, Grid(read_map(map_file), dynamics), str(map_file), agents)

    @classmethod
    def load(cls, path: FilePath) -> "Instance":
        """Read an instance JSON file."""
        from ndmapf_env.files.instance_json import load

        return load(path)

    def save(self, path: FilePath) -> None:
        """Write an instance JSON file, atomically."""
        from ndmapf_env.files.instance_json import save

        save(self, path)

    def shows_goals(self, agents: IntArray, vertices: IntArray, goal_offsets: FloatArray) -> bool:
        """Whether these agents, on these vertices, could have observed these goal offsets."""
        goals = self.goal_indices[agents]
        if isinstance(self.graph, Grid):
            return np.array_equal(goal_offsets, self.graph.cells[goals] - self.graph.cells[vertices])
        return np.array_equal(goal_offsets == 0, (vertices == goals)[:, None])

    @property
    def fingerprint(self) -> str:
        """A hash that is equal for equal problems, whatever their names."""
        ends = self.start_indices.tobytes() + self.goal_indices.tobytes()
        return hashlib.sha256(self.graph.fingerprint.encode() + ends).hexdigest()[:24]

    def __repr__(self) -> str:
        return f"<Instance {self.name!r}: {self.num_agents} agents on {self.graph.num_vertices} vertices>"
