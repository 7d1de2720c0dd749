"""The kernels that the simulator calls. A call can cost as much as its work, so a step is one call.

Each that plays returns whether all goals have their costs-to-go. An episode cannot be observed until they
do. There is a kernel for each kind of observation, so that a user compiles only the one in use.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.compiled.handles import handles_of, matrix_at, vector_at
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Outcomes
from ndmapf_env.model.headings import turns
from ndmapf_env.sim.goals import GoalSource
from ndmapf_env.sim.handshake import shake_hands
from ndmapf_env.sim.neighbours import Neighbours, write_neighbours
from ndmapf_env.sim.observation import (
    VERTEX,
    GraphCanvas,
    GridCanvas,
    Observations,
    observe_graph,
    observe_grid,
)
from ndmapf_env.sim.right_of_way import GridTables, local_view_of, restrict
from ndmapf_env.sim.transition import State, StepArguments, WorldTables, advance

# An episode's handles, in their order: those of the outcomes, of the rest of the world,
_INTENDED, _FIRST, _PROBABILITY, _TARGET, _DURATION, _PLACE, _PLACE_OF = range(7)
_SPREAD, _COST_TO_GO, _COSTS_IN_VIEW, _ROW_OF, _CLAIMS = range(7, 12)
# of its canvas, which is of one kind or the other,
_PLANES, _VERTEX_AT, _CELL_OF, _COORDINATES, _VERTICES_BEFORE = range(12, 17)
_GRAPH_PLANES, _GRAPH_CELL_OF, _MEAN_DURATION, _SCALE, _MODEL_FIRST = range(12, 17)
# of any right of way, and of its goal source.
_NEIGHBOURS, _LANDINGS, _COLOURS = range(17, 20)
_GOAL_SPANS, _GOAL_VERTICES = range(20, 22)
HANDLES = 22
_WORLD_TYPES = ("i4", "i4", "f8", "i4", "i4", "i4", "i4", "f8", "f4", "f4", "i4", "i4")


class Batch(NamedTuple):
    state: State
    handles: IntArray  # (episode, HANDLES, HANDLE_SIZE)
    rows: IntArray  # the episodes to work on
    slots: IntArray  # for each of those, its place in the observations


def world_handles(world_arrays: list[Array], others: list[Array]) -> IntArray:
    """Return the handles of a graph's arrays. `others` are those of the canvas and of right of way."""
    world = zip(world_arrays, _WORLD_TYPES, strict=True)
    return handles_of([*world, *((array, array.dtype) for array in others)])


def set_handles(handles: IntArray, world: IntArray, goals: GoalSource) -> None:
    """Fill one episode's handles."""
    handles[: len(world)] = world
    if len(goals.spans):
        handles[_GOAL_SPANS:] = handles_of((array, np.int32) for array in goals)


@subkernel
def _world_tables(handles: IntArray) -> WorldTables:
    outcomes = Outcomes(
        matrix_at(handles[_INTENDED], np.int32),
        vector_at(handles[_FIRST], np.int32),
        vector_at(handles[_PROBABILITY], np.float64),
        vector_at(handles[_TARGET], np.int32),
        vector_at(handles[_DURATION], np.int32),
        vector_at(handles[_PLACE], np.int32),
        vector_at(handles[_PLACE_OF], np.int32),
    )
    return WorldTables(
        outcomes,
        vector_at(handles[_SPREAD], np.float64),
        matrix_at(handles[_COST_TO_GO], np.float32),
        matrix_at(handles[_COSTS_IN_VIEW], np.float32),
        vector_at(handles[_ROW_OF], np.int32),
        vector_at(handles[_CLAIMS], np.int32),
        GoalSource(matrix_at(handles[_GOAL_SPANS], np.int32), vector_at(handles[_GOAL_VERTICES], np.int32)),
    )


@subkernel
def _play(batch: Batch, row: int, step: StepArguments) -> bool:
    return not step.plays or advance(_world_tables(batch.handles[row]), batch.state, row, step)


@subkernel
def _observe_grid(batch: Batch, row: int, slot: int, out: Observations, columns: tuple[int, ...]) -> None:
    handles = batch.handles[row]
    canvas = GridCanvas(
        matrix_at(handles[_PLANES], out.rows.dtype),
        matrix_at(handles[_VERTEX_AT], np.uint32),
        vector_at(handles[_CELL_OF], np.int64),
        matrix_at(handles[_COORDINATES], np.int32),
        vector_at(handles[_VERTICES_BEFORE], np.int32),
        columns,
    )
    observe_grid(_world_tables(handles), canvas, batch.state, (row, slot), out)


@subkernel
def _observe_graph(batch: Batch, row: int, slot: int, out: Observations) -> None:
    handles = batch.handles[row]
    canvas = GraphCanvas(
        matrix_at(handles[_GRAPH_PLANES], np.float32),
        vector_at(handles[_GRAPH_CELL_OF], np.int64),
        matrix_at(handles[_MEAN_DURATION], np.float64),
        vector_at(handles[_SCALE], np.float64)[0],
        vector_at(handles[_MODEL_FIRST], np.int32),
    )
    observe_graph(_world_tables(handles), canvas, batch.state, (row, slot), out)


@subkernel
def _grid_tables(handles: IntArray) -> GridTables:
    return GridTables(
        matrix_at(handles[_NEIGHBOURS], np.int32),
        matrix_at(handles[_LANDINGS], np.uint8),
        vector_at(handles[_COLOURS], np.uint8),
    )


@subkernel
def _restrict_masks(batch: Batch, row: int, slot: int, out: Observations, side: int) -> None:
    handles = batch.handles[row]
    episode = batch.state.episodes[row]
    grid_tables = _grid_tables(handles)
    for index, agent in enumerate(batch.state.agents[row, : episode.agents]):
        if agent.elapsed == 0:
            local_view = local_view_of(grid_tables, out.rows[slot, index], side, episode.time)
            mask = out.action_mask[slot, index]
            restrict(local_view, agent.vertex, mask)
            agent.forbidden = 0
            for action in range(len(mask)):
                agent.forbidden |= (mask[action] == 0) << action


@kernel
def negotiate(batch: Batch, actions: IntArray) -> None:
    """Forbid the moves that the handshake refuses, ahead of the step in which they are played."""
    for row in batch.rows:
        handles, episode = batch.handles[row], batch.state.episodes[row]
        agents = batch.state.agents[row, : episode.agents]
        for index, agent in enumerate(agents):
            agent.action = agent.action if agent.elapsed else actions[row, index]
        grid_tables = _grid_tables(handles)
        if len(vector_at(handles[_PLACE_OF], np.int32)) > len(grid_tables.colours):
            for agent in agents:  # A turn needs no grant.
                agent.action *= not turns(agent.state // len(grid_tables.colours) + 1, agent.action)
        shake_hands(grid_tables, vector_at(handles[_CLAIMS], np.int32), agents, episode.time)


@kernel
def find_neighbours(
    batch: Batch, seen: Observations, radius: int, scratch: IntArray, out: Neighbours
) -> None:
    for row in batch.rows:
        cells = matrix_at(batch.handles[row, _COORDINATES], np.int32)
        vertices = seen.indices[VERTEX, row, : batch.state.episodes[row].agents, 0]
        gone = batch.state.agents[row]["gone"]
        write_neighbours(cells, vertices, gone, radius, scratch, out.indices[row], out.offsets[row])


@kernel
def play_unseen(batch: Batch, step: StepArguments) -> bool:
    complete = True
    for row in batch.rows:
        complete &= _play(batch, row, step)
    return complete


@kernel
def play_on_grids(batch: Batch, step: StepArguments, out: Observations, columns: tuple[int, ...]) -> bool:
    complete = True
    for at, row in enumerate(batch.rows):
        if _play(batch, row, step):
            _observe_grid(batch, row, batch.slots[at], out, columns)
        else:
            complete = False
    return complete


@kernel
def play_by_right_of_way(
    batch: Batch, step: StepArguments, out: Observations, columns: tuple[int, ...]
) -> bool:
    complete = True
    for at, row in enumerate(batch.rows):
        if _play(batch, row, step):
            _observe_grid(batch, row, batch.slots[at], out, columns)
            _restrict_masks(batch, row, batch.slots[at], out, len(columns))
        else:
            complete = False
    return complete


@kernel
def play_on_graphs(batch: Batch, step: StepArguments, out: Observations, columns: tuple[int, ...]) -> bool:
    complete = True
    for at, row in enumerate(batch.rows):
        if _play(batch, row, step):
            _observe_graph(batch, row, batch.slots[at], out)
        else:
            complete = False
    return complete
