"""What agents see: the observation space, and the kernels that fill it."""

from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray, Records, unsigned
from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VERTICES
from ndmapf_env.compiled.cost_row import BYTE_ONE as BYTE_ONE
from ndmapf_env.compiled.cost_row import write_cost_row
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.compiled.vectors import BLOCK, copy_block
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import HEADINGS, has_headings
from ndmapf_env.sim.transition import State, WorldTables

OBSTACLES, AGENTS, TRANSIT, RISKY, BEARING, COST_TO_GO, HEADING = range(7)
DURATION = BEARING  # What that channel holds on graphs that are not grids.
KEYS = ("action_mask", "agent", "goal_offset", "time", "vertex", "view")
LEARNER_KEYS = ("action_mask", "goal_offset", "view")
"""Where agents have headings, "heading" goes with both of these."""
FAR = 1e9
"""The cost-to-go of walls, and of vertices with no way to the goal."""
_COMPASS = np.array([[8, 1, 2], [7, 0, 3], [6, 5, 4]], np.float32) / 8  # clockwise from "up"


AGENT_INDEX, TIME, VERTEX, GOAL, OWN_HEADING = range(5)
IN_TRANSIT = 1
COLLIDED = 2
BLOCKED = 4


class Observations(NamedTuple):
    action_mask: Array  # (episode, agent, action)
    goal_offset: Array  # (episode, agent, 2 on a grid and 1 on a graph)
    indices: Array  # (AGENT_INDEX ... OWN_HEADING, episode, agent, 1)
    rows: Array  # (episode, agent, size): the view, and in the flat forms room for the rest
    flags: Array  # (episode, agent): the sum of IN_TRANSIT, COLLIDED and BLOCKED as they apply


def with_any_heading(keys: Iterable[str], present: Container[str]) -> tuple[str, ...]:
    """Return the keys, and "heading" too if that is `present`."""
    return (*keys, "heading") if "heading" in present else tuple(keys)


def has_vanished(seen: Mapping[str, Array]) -> BoolArray:
    """Return which observations, with any axes in front, are of agents that have vanished.

    Such an agent is at its goal, may only wait, and sees no agent there, not even itself.
    """
    found: Any = ~(seen["goal_offset"].any(axis=-1) | seen["action_mask"][..., 1:].any(axis=-1))
    if not found.any():
        return found
    view = seen["view"]
    on_grid = view.ndim == found.ndim + 3
    own = view[..., view.shape[-1] // 2, view.shape[-1] // 2] if on_grid else view[..., WAIT]
    return found & (own[..., AGENTS] + own[..., TRANSIT] < 0.25)


def observation_space(graph: Graph, radius: int, lifelong: bool = False) -> spaces.Dict:
    """Return one agent's observation space in the form "dict"."""
    on_grid = isinstance(graph, Grid)
    side = 2 * radius + 1
    channels = HEADING + has_headings(graph)
    return spaces.Dict(
        {
            "action_mask": spaces.Box(0, 1, (graph.num_actions,), np.int8),
            "agent": spaces.Box(0, MAX_AGENTS, (1,), np.int32),
            **({"goal": spaces.Box(0, MAX_VERTICES, (1,), np.int32)} if lifelong else {}),
            "goal_offset": spaces.Box(-MAX_SIDE, MAX_SIDE, (2,)) if on_grid else spaces.Box(0, FAR, (1,)),
            **({"heading": spaces.Box(0, len(HEADINGS), (1,), np.int32)} if has_headings(graph) else {}),
            "time": spaces.Box(0, MAX_CYCLES, (1,), np.int32),
            "vertex": spaces.Box(0, MAX_VERTICES, (1,), np.int32),
            "view": spaces.Box(-1, 1, (channels, side, side) if on_grid else (channels, graph.num_actions)),
        }
    )


class GridCanvas(NamedTuple):
    """The map, padded by the view radius and flattened, so that a view is rows of contiguous cells."""

    # (channel, cell), floats or bytes. The agents' channels are scratch, and zero between uses. It has none
    # for the cost-to-go, so any headings are last.
    planes: Array
    vertex_at: IntArray  # (row, column): the number of vertices at walls
    cell_of: IntArray  # (vertex,)
    coordinates: IntArray  # (vertex, 2)
    vertices_before: IntArray  # (cell,), in reading order; for bytes alone
    columns: tuple[int, ...]  # of a view. A tuple's length is part of its type, so rows compile unrolled.


class GraphCanvas(NamedTuple):
    planes: FloatArray  # (channel, vertex): AGENTS and TRANSIT are scratch, zero between uses
    cell_of: IntArray  # (vertex,): the identity
    mean_duration: FloatArray  # (vertex, action)
    scale: float
    first: IntArray  # (move + 1,): of the model's outcomes, since the world has the actual ones


def canvas_arrays(graph: Graph, radius: int, in_bytes: bool) -> list[Array]:
    """Return the arrays of a new GridCanvas or GraphCanvas, in order."""
    if not isinstance(graph, Grid):
        planes = np.zeros((3, graph.num_vertices), np.float32)
        scale = np.array([1 / graph.longest])
        cell_of = np.arange(graph.num_vertices, dtype=np.int64)
        return [planes, cell_of, graph.mean_duration, scale, graph.outcomes.first]
    channels, graph = COST_TO_GO + has_headings(graph), graph.plain
    height, width = graph.obstacles.shape
    vertex_at = np.full((height + 2 * radius, width + 2 * radius), graph.num_vertices, np.uint32)
    cell_of = (graph.cells[:, 0] + np.int64(radius)) * vertex_at.shape[1] + graph.cells[:, 1] + radius
    cell_of = cell_of.astype(np.int64, copy=False)
    vertex_at.ravel()[cell_of] = np.arange(graph.num_vertices)
    planes = np.zeros((channels, vertex_at.size + BLOCK), np.int8 if in_bytes else np.float32)
    one = planes.dtype.type(BYTE_ONE if in_bytes else 1)
    planes[OBSTACLES, :-BLOCK] = np.where(vertex_at.ravel() == graph.num_vertices, one, 0)
    planes[RISKY, cell_of] = np.where(graph.marked, one, 0)
    vertices_before = np.zeros(planes.shape[1] if in_bytes else 1, np.int32)
    if in_bytes:
        vertices_before[cell_of + 1] = 1
        vertices_before.cumsum(out=vertices_before)
    return [planes, vertex_at, cell_of, np.ascontiguousarray(graph.cells, np.int32), vertices_before]


@subkernel
def as_stored(array: Array, value: Any) -> Any:
    """Return a value from -1 to 1, as an array of floats or of bytes holds it."""
    return np.rint(np.float32(BYTE_ONE) * np.float32(value)) if array.itemsize == 1 else np.float32(value)


@subkernel
def _paint(world: WorldTables, planes: FloatArray, cell_of: IntArray, agents: Records, erase: bool) -> None:
    half = as_stored(planes, 0.5)
    one = as_stored(planes, 1.0)
    for agent in agents:
        here = cell_of[agent.vertex]
        if agent.gone:
            continue
        if agent.elapsed == 0:
            shade = half if agent.vertex == agent.goal else one
            planes[AGENTS, here] = 0.0 if erase else max(planes[AGENTS, here], shade)
        else:
            # The aim is shown, never the drawn target.
            aim = cell_of[world.outcomes.place_of[world.outcomes.intended[agent.state, agent.action]]]
            planes[TRANSIT, here] = 0.0 if erase else max(planes[TRANSIT, here], half)
            planes[TRANSIT, aim] = 0.0 if erase else one


@subkernel
def _indices(world: WorldTables, agents: Records, time: int, slot: int, out: Observations) -> None:
    """Write all of the observation except the view and the goal offset.

    Idle rows are blank, and may only wait.
    """
    intended = world.outcomes.intended
    for index in range(out.flags.shape[1]):
        out.indices[AGENT_INDEX, slot, index, 0] = index
        out.indices[TIME, slot, index, 0] = time
        if index < len(agents):
            agent = agents[index]
            out.indices[VERTEX, slot, index, 0] = agent.vertex
            out.indices[GOAL, slot, index, 0] = agent.goal
            out.flags[slot, index] = (
                IN_TRANSIT * (agent.elapsed > 0)
                + COLLIDED * agent.collided
                + BLOCKED * (agent.held | agent.forbidden & 1)
            )
            for action in range(intended.shape[1]):
                is_free = agent.elapsed == 0 and not agent.gone and intended[agent.vertex, action] >= 0
                out.action_mask[slot, index, action] = action == WAIT or is_free
        else:
            _blank(out, slot, index)


@subkernel
def _blank(out: Observations, slot: int, index: int) -> None:
    out.indices[VERTEX, slot, index, 0] = out.indices[GOAL, slot, index, 0] = out.flags[slot, index] = 0
    for action in range(out.action_mask.shape[2]):
        out.action_mask[slot, index, action] = action == WAIT
    for at in range(out.goal_offset.shape[2]):
        out.goal_offset[slot, index, at] = 0
    for at in range(out.rows.shape[2]):
        out.rows[slot, index, at] = 0


@subkernel
def _window(canvas: GridCanvas, costs: FloatArray, vertex: int, view: FloatArray) -> None:
    """Copy an agent's window into `view`, which is (channel, row, column), flattened."""
    side = len(canvas.columns)
    cells = canvas.planes.shape[1]
    width = canvas.vertex_at.shape[1]
    corner = canvas.cell_of[vertex] - (side // 2) * (width + 1)
    for channel in range(COST_TO_GO):
        for y in range(side):
            source = channel * cells + corner + y * width
            to = (channel * side + y) * side
            if side * side >= BLOCK:
                # Each copy runs past its row, into what is written next.
                for x in range(0, side, BLOCK):
                    copy_block(canvas.planes, source + x, view, to + x)
            else:
                for x in range(side):
                    view[to + x] = canvas.planes[channel, corner + y * width + x]
    _costs_in_view(canvas, costs, vertex, corner, view[COST_TO_GO * side * side :])


@subkernel
def _costs_in_view(canvas: GridCanvas, costs: FloatArray, vertex: int, corner: int, out: Array) -> None:
    side = len(canvas.columns)
    width = canvas.vertex_at.shape[1]
    vertex_at = canvas.vertex_at.flat
    here = costs[vertex]
    scale = np.float32(1 / max(side - 1, 1))
    in_bytes = canvas.planes.itemsize == 1
    overrun = -side % BLOCK
    if in_bytes and side * side + overrun <= len(out):
        for y in range(side):
            for x in range(0, side, BLOCK):
                cell = corner + y * width + x
                write_cost_row(
                    costs, canvas.vertices_before, canvas.planes, out, cell, y * side + x, here, scale
                )
    elif in_bytes:
        for y in range(side):
            for x in range(side):
                cost = costs[vertex_at[unsigned(corner + y * width + x)]]
                out[y * side + x] = as_stored(canvas.planes, _clipped((cost - here) * scale))
    else:  # In two passes, so that the second is vectorised.
        for y in range(side):
            for x in range(side):
                out[y * side + x] = costs[vertex_at[unsigned(corner + y * width + x)]]
        for at in range(side * side):
            out[at] = _clipped((out[at] - here) * scale)


@subkernel
def _clipped(value: Any) -> Any:
    one = np.float32(1)
    value = value if value < one else one
    return value if value > -one else -one


@subkernel
def _hide_the_agents(view: Array, area: int) -> None:
    for channel in (AGENTS, TRANSIT, BEARING):
        for at in range(channel * area, (channel + 1) * area):
            view[at] = 0


@subkernel
def _show_headings(canvas: GridCanvas, agents: Records, slot: int, out: Observations) -> None:
    """Write the views' last channel. On a shared cell an agent sees itself, or else the one that stands."""
    plane, side, width = canvas.planes[COST_TO_GO], len(canvas.columns), canvas.vertex_at.shape[1]
    for index in range(out.flags.shape[1]):
        out.indices[OWN_HEADING, slot, index, 0] = 0
    for index, agent in enumerate(agents):
        heading = out.indices[OWN_HEADING, slot, index, 0] = agent.state // len(canvas.cell_of) + 1
        if not agent.gone and (agent.elapsed == 0 or plane[canvas.cell_of[agent.vertex]] == 0):
            plane[canvas.cell_of[agent.vertex]] = as_stored(plane, heading / 4)
    for index, agent in enumerate(agents):
        corner = canvas.cell_of[agent.vertex] - (side // 2) * (width + 1)
        view = out.rows[slot, index, HEADING * side * side :]
        for y in range(side):
            for x in range(side):
                view[y * side + x] = 0 if agent.gone else plane[unsigned(corner + y * width + x)]
        view[side * side // 2] = as_stored(plane, out.indices[OWN_HEADING, slot, index, 0] / 4)
    for agent in agents:
        plane[canvas.cell_of[agent.vertex]] = 0


@subkernel
def observe_grid(
    world: WorldTables, canvas: GridCanvas, state: State, where: tuple[int, int], out: Observations
) -> None:
    """Write one episode's observations on a grid.

    `where` is the episode's row in the state, and its slot in the observations.
    """
    row, slot = where
    agents = state.agents[row, : state.episodes[row].agents]
    _indices(world, agents, state.episodes[row].time, slot, out)
    _paint(world, canvas.planes, canvas.cell_of, agents, False)
    for index, agent in enumerate(agents):
        down = canvas.coordinates[agent.goal, 0] - canvas.coordinates[agent.vertex, 0]
        right = canvas.coordinates[agent.goal, 1] - canvas.coordinates[agent.vertex, 1]
        out.goal_offset[slot, index, 0] = down
        out.goal_offset[slot, index, 1] = right
        bearing = as_stored(canvas.planes, _COMPASS[1 + np.sign(down), 1 + np.sign(right)])
        here = canvas.cell_of[agent.vertex]
        canvas.planes[BEARING, here] = max(canvas.planes[BEARING, here], bearing)
    for index, agent in enumerate(agents):
        _window(canvas, world.costs_in_view[agent.costs], agent.vertex, out.rows[slot, index])
        if agent.gone:
            _hide_the_agents(out.rows[slot, index], len(canvas.columns) ** 2)
    if len(canvas.planes) > COST_TO_GO:
        _show_headings(canvas, agents, slot, out)
    for agent in agents:
        canvas.planes[BEARING, canvas.cell_of[agent.vertex]] = 0.0
    _paint(world, canvas.planes, canvas.cell_of, agents, True)


@subkernel
def observe_graph(
    world: WorldTables, canvas: GraphCanvas, state: State, where: tuple[int, int], out: Observations
) -> None:
    """Write one episode's observations on a graph.

    A view has one column for each action, which describes the vertex that the action aims at.
    """
    row, slot = where
    agents = state.agents[row, : state.episodes[row].agents]
    actions = world.outcomes.intended.shape[1]
    _indices(world, agents, state.episodes[row].time, slot, out)
    _paint(world, canvas.planes, canvas.cell_of, agents, False)
    for index, agent in enumerate(agents):
        costs = world.costs_in_view[agent.costs]
        out.goal_offset[slot, index, 0] = costs[agent.vertex]
        for action in range(actions):
            aim = world.outcomes.intended[agent.vertex, action]
            column = out.rows[slot, index, action::actions]
            move = agent.vertex * actions + action
            column[OBSTACLES] = aim < 0
            column[AGENTS] = canvas.planes[AGENTS, aim] if aim >= 0 and not agent.gone else 0.0
            column[TRANSIT] = canvas.planes[TRANSIT, aim] if aim >= 0 and not agent.gone else 0.0
            column[RISKY] = canvas.first[move + 1] - canvas.first[move] > 1
            column[COST_TO_GO] = min(max((costs[aim] - costs[agent.vertex]) * canvas.scale, -1), 1)
            column[DURATION] = min(canvas.mean_duration[agent.vertex, action] * canvas.scale, 1)
    _paint(world, canvas.planes, canvas.cell_of, agents, True)
