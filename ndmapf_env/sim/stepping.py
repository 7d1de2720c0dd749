"""The kernels that the simulator calls. A call can cost as much as its work, so a step is one call."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.jit import kernel, subkernel
from ndmapf_env.model.graph import Outcomes
from ndmapf_env.sim.goals import GoalSource
from ndmapf_env.sim.handles import handles_of, matrix_at, vector_at
from ndmapf_env.sim.observation import GraphCanvas, GridCanvas, Observations, observe_graph, observe_grid
from ndmapf_env.sim.right_of_way import Roads, restrict, scene_of
from ndmapf_env.sim.transition import Board, State, Turn, advance

# An episode's handles: the board's, then its canvas's, any roads', and those of its goal source.
_CANVAS, _ROADS, _GOALS, HANDLES = 9, 13, 16, 18
_BOARD_TYPES = (np.int32, np.int32, np.float64, np.int32, np.int32, np.int32, np.float32, np.int32, np.int32)


class Batch(NamedTuple):
    state: State
    handles: IntArray  # (episode, HANDLES, HANDLE_SIZE)
    rows: IntArray  # the episodes to work on
    slots: IntArray  # for each of those, its place in the observations


def world_handles(
    outcomes: Outcomes, cost_to_go: FloatArray, row_of: IntArray, claims: IntArray, others: list[Array]
) -> IntArray:
    """`others` are the arrays of the canvas, and with right of way those of the roads."""
    board = zip((*outcomes, cost_to_go, row_of, claims), _BOARD_TYPES, strict=True)
    return handles_of([*board, *((array, array.dtype) for array in others)])


def set_handles(handles: IntArray, world: IntArray, goals: GoalSource) -> None:
    """Fill one episode's handles."""
    handles[: len(world)] = world
    if len(goals.spans):
        handles[_GOALS:] = handles_of((array, np.int32) for array in goals)


@subkernel
def _board(handles: IntArray) -> Board:
    outcomes = Outcomes(
        matrix_at(handles[0], np.int32),
        vector_at(handles[1], np.int32),
        vector_at(handles[2], np.float64),
        vector_at(handles[3], np.int32),
        vector_at(handles[4], np.int32),
        vector_at(handles[5], np.int32),
    )
    goals = GoalSource(matrix_at(handles[_GOALS], np.int32), vector_at(handles[_GOALS + 1], np.int32))
    cost_to_go, row_of = matrix_at(handles[6], np.float32), vector_at(handles[7], np.int32)
    return Board(outcomes, cost_to_go, row_of, vector_at(handles[8], np.int32), goals)


@subkernel
def _play(batch: Batch, row: int, turn: Turn) -> bool:
    """Returns whether the episode can be observed. It cannot until each new goal has its costs-to-go."""
    return not turn.plays or advance(_board(batch.handles[row]), batch.state, row, turn)


@kernel
def play_unseen(batch: Batch, turn: Turn) -> bool:
    """Each of these kernels returns whether all goals have their costs-to-go."""
    complete = True
    for row in batch.rows:
        complete &= _play(batch, row, turn)
    return complete


@kernel
def play_on_grids(batch: Batch, turn: Turn, out: Observations, columns: tuple[int, ...]) -> bool:
    complete = True
    for at, row in enumerate(batch.rows):
        if _play(batch, row, turn):
            own = batch.handles[row, _CANVAS:]
            planes, vertex_at = matrix_at(own[0], np.float32), matrix_at(own[1], np.uint32)
            canvas = GridCanvas(
                planes, vertex_at, vector_at(own[2], np.int64), matrix_at(own[3], np.int32), columns
            )
            observe_grid(_board(batch.handles[row]), canvas, batch.state, (row, batch.slots[at]), out)
        else:
            complete = False
    return complete


@kernel
def play_on_graphs(batch: Batch, turn: Turn, out: Observations, columns: tuple[int, ...]) -> bool:
    complete = True
    for at, row in enumerate(batch.rows):
        if _play(batch, row, turn):
            own = batch.handles[row, _CANVAS:]
            planes, cell_of = matrix_at(own[0], np.float32), vector_at(own[1], np.int64)
            canvas = GraphCanvas(
                planes, cell_of, matrix_at(own[2], np.float64), vector_at(own[3], np.float64)[0]
            )
            observe_graph(_board(batch.handles[row]), canvas, batch.state, (row, batch.slots[at]), out)
        else:
            complete = False
    return complete


@kernel
def give_right_of_way(batch: Batch, out: Observations, side: int) -> None:
    """Restrict the masks of observations that are otherwise complete. `side` is that of a view."""
    for at, row in enumerate(batch.rows):
        slot, episode = batch.slots[at], batch.state.episodes[row]
        neighbours, landings, colours = batch.handles[row, _ROADS:_GOALS]
        roads = Roads(
            matrix_at(neighbours, np.int32), matrix_at(landings, np.uint8), vector_at(colours, np.uint8)
        )
        for index, agent in enumerate(batch.state.agents[row, : episode.agents]):
            if agent.elapsed == 0:
                scene = scene_of(roads, out.rows[slot, index], side, episode.time)
                restrict(scene, agent.vertex, out.action_mask[slot, index])
