"""What agents see: the observation space, and the kernels that fill it."""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, FloatArray, IntArray, Records
from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VERTICES
from ndmapf_env.jit import BLOCK, copy_block, kernel
from ndmapf_env.model.graph import Graph, outcome_range
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.transition import Board, State

OBSTACLES, AGENTS, TRANSIT, RISKY, BEARING, COST_TO_GO = range(6)
DURATION = BEARING  # What that channel holds on graphs that are not grids.
KEYS = ("action_mask", "agent", "goal_offset", "time", "vertex", "view")
LEARNER_KEYS = ("action_mask", "goal_offset", "view")
FAR = 1e9
"""The cost-to-go of walls, and of vertices with no way to the goal."""
_COMPASS = np.array([[8, 1, 2], [7, 0, 3], [6, 5, 4]], np.float32) / 8  # clockwise from "up"


class Observations(NamedTuple):
    """Each field is (episode, agent, ...). They are in the order of `KEYS`."""

    action_mask: Array
    agent: Array
    goal_offset: Array
    time: Array
    vertex: Array
    views: Array  # Numba reserves the name `view`.

    def as_dict(self) -> dict[str, Array]:
        return dict(zip(KEYS, self))


def observation_space(graph: Graph, radius: int) -> spaces.Dict:
    on_grid, side = isinstance(graph, Grid), 2 * radius + 1
    return spaces.Dict(
        {
            "action_mask": spaces.Box(0, 1, (graph.num_actions,), np.int8),
            "agent": spaces.Box(0, MAX_AGENTS, (1,), np.int32),
            "goal_offset": spaces.Box(-MAX_SIDE, MAX_SIDE, (2,)) if on_grid else spaces.Box(0, FAR, (1,)),
            "time": spaces.Box(0, MAX_CYCLES, (1,), np.int32),
            "vertex": spaces.Box(0, MAX_VERTICES, (1,), np.int32),
            "view": spaces.Box(-1, 1, (6, side, side) if on_grid else (6, graph.num_actions)),
        }
    )


class GridCanvas(NamedTuple):
    """The map, padded by the view radius and flattened, so that a view is rows of contiguous cells."""

    planes: FloatArray  # (channel, cell): the agents' channels are scratch, zero between uses
    vertex_at: IntArray  # (cell,): the number of vertices at walls
    cell_of: IntArray  # (vertex,)
    coordinates: IntArray  # (vertex, 2)
    width: int
    columns: tuple[int, ...]  # of a view. A tuple's length is part of its type, so rows compile unrolled.


class GraphCanvas(NamedTuple):
    planes: FloatArray  # (channel, vertex): AGENTS and TRANSIT are scratch, zero between uses
    cell_of: IntArray  # (vertex,): the identity
    mean_duration: FloatArray  # (vertex, action)
    scale: float


def canvas_for(graph: Graph, radius: int) -> GridCanvas | GraphCanvas:
    if not isinstance(graph, Grid):
        planes = np.zeros((3, graph.num_vertices), np.float32)
        return GraphCanvas(planes, np.arange(graph.num_vertices), graph.mean_duration, 1 / graph.longest)
    vertex_at = np.pad(graph.vertex_at, radius, constant_values=-1)
    cell_of = np.flatnonzero(vertex_at >= 0)
    planes = np.zeros((COST_TO_GO, vertex_at.size + BLOCK), np.float32)
    planes[OBSTACLES, :-BLOCK] = vertex_at.ravel() < 0
    planes[RISKY, cell_of] = graph.marked
    vertex_at[vertex_at < 0] = graph.num_vertices
    flat, columns = vertex_at.ravel().astype(np.uint32), tuple(range(2 * radius + 1))
    return GridCanvas(planes, flat, cell_of, graph.cells, vertex_at.shape[1], columns)


@kernel
def _paint(board: Board, planes: FloatArray, cell_of: IntArray, agents: Records, erase: bool) -> None:
    for agent in agents:
        here = cell_of[agent.vertex]
        if agent.elapsed == 0:
            shade = 0.5 if agent.vertex == agent.goal else 1.0
            planes[AGENTS, here] = 0.0 if erase else max(planes[AGENTS, here], shade)
        else:
            # The aim is shown, never the drawn target.
            aim = cell_of[board.outcomes.intended[agent.vertex, agent.action]]
            planes[TRANSIT, here] = 0.0 if erase else max(planes[TRANSIT, here], 0.5)
            planes[TRANSIT, aim] = 0.0 if erase else 1.0


@kernel
def _indices(board: Board, state: State, row: int, out: Observations) -> None:
    intended = board.outcomes.intended
    for index, agent in enumerate(state.agents[row]):
        out.agent[row, index, 0] = index
        out.vertex[row, index, 0] = agent.vertex
        out.time[row, index, 0] = state.episodes[row].time
        for action in range(intended.shape[1]):
            free = agent.elapsed == 0 and intended[agent.vertex, action] >= 0
            out.action_mask[row, index, action] = action == 0 or free


@kernel
def _window(canvas: GridCanvas, costs: FloatArray, vertex: int, view: FloatArray) -> None:
    """`view` is (channel, row, column)."""
    side, cells = len(canvas.columns), canvas.planes.shape[1]
    corner = canvas.cell_of[vertex] - (side // 2) * (canvas.width + 1)
    for channel in range(COST_TO_GO):
        for y in range(side):
            source, to = channel * cells + corner + y * canvas.width, (channel * side + y) * side
            if side * side >= BLOCK:
                # Each copy runs past its row, into what is written next.
                for x in range(0, side, BLOCK):
                    copy_block(canvas.planes, source + x, view, to + x)
            else:
                for x in range(side):
                    view[channel, y, x] = canvas.planes[channel, corner + y * canvas.width + x]
    relative = view[COST_TO_GO].flat
    for y in range(side):
        for x in range(side):  # Unsigned indices spare the check for negative ones.
            relative[y * side + x] = costs[canvas.vertex_at[np.uint64(corner + y * canvas.width + x)]]
    here, scale, one = costs[vertex], np.float32(1 / max(side - 1, 1)), np.float32(1)
    for at in range(side * side):
        value = (relative[at] - here) * scale
        value = value if value < one else one
        relative[at] = value if value > -one else -one


@kernel
def observe_grid(board: Board, canvas: GridCanvas, state: State, rows: IntArray, out: Observations) -> None:
    for row in rows:
        agents = state.agents[row]
        _indices(board, state, row, out)
        _paint(board, canvas.planes, canvas.cell_of, agents, False)
        for index, agent in enumerate(agents):
            down = canvas.coordinates[agent.goal, 0] - canvas.coordinates[agent.vertex, 0]
            right = canvas.coordinates[agent.goal, 1] - canvas.coordinates[agent.vertex, 1]
            out.goal_offset[row, index, 0], out.goal_offset[row, index, 1] = down, right
            bearing = _COMPASS[1 + (down > 0) - (down < 0), 1 + (right > 0) - (right < 0)]
            here = canvas.cell_of[agent.vertex]
            canvas.planes[BEARING, here] = max(canvas.planes[BEARING, here], bearing)
        for index, agent in enumerate(agents):
            _window(canvas, board.cost_to_go[agent.costs], agent.vertex, out.views[row, index])
        for agent in agents:
            canvas.planes[BEARING, canvas.cell_of[agent.vertex]] = 0.0
        _paint(board, canvas.planes, canvas.cell_of, agents, True)


@kernel
def observe_graph(board: Board, canvas: GraphCanvas, state: State, rows: IntArray, out: Observations) -> None:
    """A view has one column for each action, which describes the vertex that the action aims at."""
    for row in rows:
        agents = state.agents[row]
        _indices(board, state, row, out)
        _paint(board, canvas.planes, canvas.cell_of, agents, False)
        for index, agent in enumerate(agents):
            costs, view = board.cost_to_go[agent.costs], out.views[row, index]
            out.goal_offset[row, index, 0] = costs[agent.vertex]
            for action in range(view.shape[1]):
                aim = board.outcomes.intended[agent.vertex, action]
                begin, end = outcome_range(board.outcomes, agent.vertex, action)
                view[OBSTACLES, action] = aim < 0
                view[AGENTS, action] = canvas.planes[AGENTS, aim] if aim >= 0 else 0.0
                view[TRANSIT, action] = canvas.planes[TRANSIT, aim] if aim >= 0 else 0.0
                view[RISKY, action] = end - begin > 1
                view[COST_TO_GO, action] = min(max((costs[aim] - costs[agent.vertex]) * canvas.scale, -1), 1)
                view[DURATION, action] = min(canvas.mean_duration[agent.vertex, action] * canvas.scale, 1)
        _paint(board, canvas.planes, canvas.cell_of, agents, True)
