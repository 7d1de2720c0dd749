"""A grid's outcome tables. They are built by kernels, for training may ask for a new map in every episode."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.dynamics import Kind
from ndmapf_env.model.graph import WAIT, Outcomes
from ndmapf_env.model.graph_outcomes import check_outcomes, durations_of
from ndmapf_env.model.marks import UNMARKED, Marks

UP, DOWN, LEFT, RIGHT = range(1, 5)
_SIDES = np.array([(0, 0), (LEFT, RIGHT), (RIGHT, LEFT), (DOWN, UP), (UP, DOWN)])  # of each action


class _Chances(NamedTuple):
    """The dynamics by their numbers. The last entry of `p` and `spans` is for unmarked moves."""

    marks: Marks
    p: FloatArray  # (dynamics + 1,)
    spans: IntArray  # (dynamics + 1, 2): where its durations begin and end
    durations: IntArray
    shares: FloatArray


@subkernel
def _add(out: Outcomes, count: int, probability: float, target: int, duration: int) -> int:
    """Outcomes past the end of the arrays are only counted."""
    if count < len(out.target):
        out.probability[count] = probability
        out.target[count] = target
        out.duration[count] = duration
    return count + 1


@subkernel
def _merge(out: Outcomes, pauses: tuple[int, int], probability: float, duration: int) -> bool:
    """Add a turn into a wall to the pause of the same length. Return whether there is one."""
    for at in range(pauses[0], min(pauses[1], len(out.target))):
        if out.duration[at] == duration:
            out.probability[at] += probability
            return True
    return False


@subkernel
def _add_move(chances: _Chances, out: Outcomes, count: int, vertex: int, action: int) -> int:
    pause = chances.marks.pause[vertex, action - 1]
    first = count
    if pause != UNMARKED:
        for at in range(chances.spans[pause, 0], chances.spans[pause, 1]):
            count = _add(out, count, chances.shares[at], vertex, chances.durations[at])
    pauses = first, count
    turn = chances.p[chances.marks.turn[vertex, action - 1]]
    left, right = out.intended[vertex, _SIDES[action, 0]], out.intended[vertex, _SIDES[action, 1]]
    is_walled_in = left < 0 and right < 0  # Both turns then come to the same.
    targets = out.intended[vertex, action], left, right
    headings = 1 - 2 * turn, 2 * turn if is_walled_in else turn, 0.0 if is_walled_in else turn
    delay = chances.marks.delay[vertex, action - 1]
    for way in range(3):
        heading = (1 - chances.p[pause]) * headings[way]
        if heading <= 0:
            continue
        target = targets[way] if targets[way] >= 0 else vertex
        for at in range(chances.spans[delay, 0], chances.spans[delay, 1]):
            share, duration = heading * chances.shares[at], chances.durations[at]
            if target != vertex or not _merge(out, pauses, share, duration):
                count = _add(out, count, share, target, duration)
    return count


@kernel
def _list_outcomes(chances: _Chances, out: Outcomes) -> int:
    count = 0
    vertices, actions = out.intended.shape
    for vertex in range(vertices):
        for action in range(actions):
            out.first[vertex * actions + action] = count
            if action == WAIT:
                count = _add(out, count, 1.0, vertex, 1)
            elif out.intended[vertex, action] >= 0:
                count = _add_move(chances, out, count, vertex, action)
    out.first[-1] = count
    return count


@subkernel
def _can_land(out: Outcomes, vertex: int, target: int) -> bool:
    actions = out.intended.shape[1]
    found = False
    for at in range(out.first[vertex * actions], out.first[(vertex + 1) * actions]):
        found |= out.target[at] == target
    return found


@kernel
def _number_places(out: Outcomes, edge_of: IntArray, edges: IntArray) -> int:
    """Edges are numbered in the order of their ends. `edge_of` is (vertex, to the right or down)."""
    count = 0
    vertices, actions = out.intended.shape
    for vertex in range(vertices):
        for way in range(2):
            other = out.intended[vertex, DOWN if way else RIGHT]
            if other >= 0 and (_can_land(out, vertex, other) or _can_land(out, other, vertex)):
                edge_of[vertex, way] = count
                edges[count, 0] = vertex
                edges[count, 1] = other
                count += 1
        for at in range(out.first[vertex * actions], out.first[(vertex + 1) * actions]):
            low, high = min(vertex, out.target[at]), max(vertex, out.target[at])
            out.place[at] = (
                vertex if low == high else vertices + edge_of[low, int(out.intended[low, DOWN] == high)]
            )
    return count


@kernel
def _find_neighbours(obstacles: BoolArray, vertex_at: IntArray, cells: IntArray, intended: IntArray) -> None:
    """A vertex above or to the left is numbered already, so each is linked with those."""
    vertex = 0
    for row in range(obstacles.shape[0]):
        for col in range(obstacles.shape[1]):
            vertex_at[row, col] = -1 if obstacles[row, col] else vertex
            if not obstacles[row, col]:
                above = vertex_at[row - 1, col] if row else -1
                before = vertex_at[row, col - 1] if col else -1
                cells[vertex, 0] = row
                cells[vertex, 1] = col
                intended[vertex, WAIT] = vertex
                intended[vertex, UP] = above
                intended[vertex, LEFT] = before
                intended[vertex, DOWN] = intended[vertex, RIGHT] = -1
                if above >= 0:
                    intended[above, DOWN] = vertex
                if before >= 0:
                    intended[before, RIGHT] = vertex
                vertex += 1


def lay_out(obstacles: BoolArray, vertices: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return each cell's vertex or -1; each vertex's cell; and where each action aims."""
    vertex_at = np.empty(obstacles.shape, np.int32)
    cells, intended = np.empty((vertices, 2), np.int32), np.empty((vertices, 5), np.int32)
    _find_neighbours(obstacles, vertex_at, cells, intended)
    return vertex_at, cells, intended


def outcomes_of(intended: IntArray, dynamics: Sequence[Kind], marks: Marks) -> tuple[Outcomes, IntArray]:
    """Return the outcomes, and the edges that they travel."""
    lengths = [*durations_of(dynamics, marks, intended[:, 1:] >= 0), {1: 1.0}]
    bounds = [0, *accumulate(map(len, lengths))]
    chances = _Chances(
        marks,
        np.array([*(kind.fixed_p for kind in dynamics), 0.0]),
        np.array(list(pairwise(bounds))),
        np.array([duration for own in lengths for duration in own]),
        np.array([share for own in lengths for share in own.values()]),
    )

    place_of = np.arange(len(intended), dtype=np.int32)

    def with_room(count: int) -> Outcomes:
        first = np.empty(intended.size + 1, np.int32)
        target, duration, place = (np.empty(count, np.int32) for _ in range(3))
        return Outcomes(intended, first, np.empty(count), target, duration, place, place_of)

    room = with_room(check_outcomes(_list_outcomes(chances, with_room(0))))
    count = _list_outcomes(chances, room)  # It is less than the room if some were merged.
    outcomes = Outcomes._make((*room[:2], *(column[:count] for column in room[2:-1]), place_of))
    edge_of = np.empty((len(intended), 2), np.int32)
    edges = np.empty((2 * len(intended), 2), np.int32)
    return outcomes, edges[: _number_places(outcomes, edge_of, edges)]


@kernel
def flood(intended: IntArray, labels: IntArray, stack: IntArray) -> None:
    """Label the connected components in the order of their first vertices. `labels` must be -1 beforehand."""
    label = -1
    for first in range(len(labels)):
        size = 0
        if labels[first] < 0:
            label += 1
            labels[first] = label
            stack[0] = first
            size = 1
        while size:
            size -= 1
            for neighbour in intended[stack[size]]:
                if neighbour >= 0 and labels[neighbour] < 0:
                    labels[neighbour] = label
                    stack[size] = neighbour
                    size += 1
