"""The state of an episode as one vector, for a central critic."""

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, FloatArray, Records
from ndmapf_env.checks import MAX_CYCLES, MAX_DEGREE, MAX_SIDE, MAX_VERTICES, InputError
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid


class AgentsState:
    """For each agent its vertex, goal, action under way and steps in transit; then the time."""

    def __init__(self, graph: Graph, agents: int) -> None:
        ends = [MAX_SIDE] * 4 if isinstance(graph, Grid) else [MAX_VERTICES] * 2
        high = np.array([*ends, MAX_DEGREE, MAX_CYCLES] * agents + [MAX_CYCLES], np.float32)
        self.space = spaces.Box(np.zeros_like(high), high)

    def __call__(self, graph: Graph, agents: Records, episode: Records, max_cycles: int) -> FloatArray:
        ends = [
            graph.cells[agents[end]] if isinstance(graph, Grid) else agents[end] for end in ("vertex", "goal")
        ]
        table = np.column_stack(
            [*ends, np.where(agents["elapsed"] > 0, agents["action"], 0), agents["elapsed"]]
        )
        table[episode["agents"] :] = 0
        return np.append(table, episode["time"]).astype(np.float32)


class WorldState:
    """The agents' state scaled into [0, 1], followed by the map.

    It has room for the graph that it is made with.
    """

    def __init__(self, graph: Graph, agents: int) -> None:
        self._shape = self._planes(graph, np.zeros(0, int), np.zeros(0, int)).shape
        columns = 4 + 3 * (2 if isinstance(graph, Grid) else 1)
        self.space = spaces.Box(0, 1, (agents * columns + 1 + int(np.prod(self._shape)),))

    @staticmethod
    def _planes(graph: Graph, vertices: Array, goals: Array) -> FloatArray:
        """On a grid (plane, row, col): free, risky, agents, goals. On a graph, a row for each vertex."""
        marks = np.zeros((4, graph.num_vertices), np.float32)
        marks[0] = 1
        marks[1] = graph.marked if isinstance(graph, Grid) else graph.risky
        marks[2, vertices] = marks[3, goals] = 1
        if isinstance(graph, Grid):
            return np.where(graph.obstacles, 0, marks[:, graph.vertex_at])
        aims = (graph.outcomes.intended[:, 1:] + 1) / graph.num_vertices
        return np.column_stack([marks.T, aims, np.minimum(graph.mean_duration[:, 1:] / graph.longest, 1)])

    def __call__(self, graph: Graph, agents: Records, episode: Records, max_cycles: int) -> FloatArray:
        playing = agents[: episode["agents"]]
        vertices = playing["vertex"]
        goals = playing["goal"]
        in_transit = playing["elapsed"] > 0
        planes = self._planes(graph, vertices, goals)
        if any(size > room for size, room in zip(planes.shape, self._shape)):
            raise InputError(
                "state() has room for the env's first map, and this one is larger. Begin with the largest."
            )
        aims = graph.outcomes.intended[vertices, playing["action"] * in_transit]
        ends = [
            graph.cells[at] / self._shape[1:] if isinstance(graph, Grid) else at / self._shape[0]
            for at in (vertices, goals, aims)
        ]
        is_at_goal = (vertices == goals) & ~in_transit
        waited = np.minimum(playing["elapsed"] / graph.longest, 1)
        table = np.column_stack([np.ones(len(playing)), is_at_goal, in_transit, waited, *ends])
        parts = (
            np.pad(table, ((0, len(agents) - len(playing)), (0, 0))),
            np.minimum(episode["time"] / max_cycles, 1),
            np.pad(planes, [(0, room - size) for size, room in zip(planes.shape, self._shape)]),
        )
        return np.concatenate([np.ravel(part) for part in parts], dtype=np.float32)
