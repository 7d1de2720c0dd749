"""The graph as the classical kernels read it: each move's intended vertex, and the vertices it reserves."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, spans
from ndmapf_env.model.graph import WAIT, Graph

NOWHERE = -1

MOVE = np.dtype(
    [
        ("mean", "f8"),  # as `Graph.mean_time`
        ("aim", "i4"),  # where a plan takes it to end; NOWHERE if it is masked or never leaves
        ("first", "i4"),  # its landings are first : last
        ("last", "i4"),
        ("shortest", "i4"),  # duration
        ("longest", "i4"),
        ("may_stay", "?"),  # whether its origin is among its landings
    ],
    align=True,
)
LANDING = np.dtype([("vertex", "i4"), ("share", "f4")])


class _Landings(NamedTuple):
    """The vertices on which moves can end, sorted by move and then by vertex."""

    move: IntArray
    vertex: IntArray
    share: FloatArray


def _merged(graph: Graph, move: IntArray, vertex: IntArray, share: FloatArray) -> _Landings:
    pairs, number = np.unique(move * graph.num_vertices + vertex, return_inverse=True)
    return _Landings(*np.divmod(pairs, graph.num_vertices), np.bincount(number, share))


def _aims(graph: Graph, landings: _Landings) -> IntArray:
    """Return the likeliest landing other than the origin, and among equals the intended one, as (move,)."""
    move, vertex, share = landings
    elsewhere = np.flatnonzero(vertex != move // graph.num_actions)
    if graph.has_wrong_turns:
        is_wrong_turn = vertex != graph.outcomes.intended.ravel()[move]
        elsewhere = elsewhere[np.lexsort((is_wrong_turn[elsewhere], -share[elsewhere]))]
    leaving, likeliest = np.unique(move[elsewhere], return_index=True)
    aims = np.full(graph.outcomes.intended.size, NOWHERE)
    aims[leaving] = vertex[elsewhere[likeliest]]
    return aims


def _deadlock_pairs(graph: Graph, landings: _Landings, aims: IntArray) -> tuple[IntArray, IntArray]:
    """Return the pairs of vertices, in both orders, such that every move from either may end on the other."""
    count = graph.num_vertices
    origin = landings.move // graph.num_actions
    pairs, moves = np.unique(
        (origin * count + landings.vertex)[origin != landings.vertex], return_counts=True
    )
    degree = (aims != NOWHERE).reshape(count, -1).sum(axis=1)
    pairs = pairs[moves == degree[pairs // count]]
    one, other = np.divmod(pairs, count)
    mutual = np.isin(other * count + one, pairs)
    return one[mutual], other[mutual]


def deadlock_pairs(graph: Graph) -> tuple[IntArray, IntArray]:
    landings = _merged(graph, graph.moves(), graph.outcomes.target, graph.outcomes.probability)
    return _deadlock_pairs(graph, landings, _aims(graph, landings))


def _with_paired_vertices(graph: Graph, landings: _Landings, aims: IntArray, goals: IntArray) -> _Landings:
    """Add the other vertex of a deadlock pair to each move that can end on one of the two.

    Two agents on such a pair could never move again without a risk. Only where both vertices are goals may an
    agent aim at one while the other is taken.
    """
    one, other = _deadlock_pairs(graph, landings, aims)
    half, at = spans(one.searchsorted(landings.vertex), one.searchsorted(landings.vertex, "right"))
    move = landings.move[half]
    reaches_goal = (aims[move] == one[at]) & np.isin(one[at], goals) & np.isin(other[at], goals)
    kept = (aims[move] != NOWHERE) & ~reaches_goal
    shadows = move[kept], other[at][kept], np.zeros(kept.sum())
    return _merged(graph, *map(np.append, landings, shadows))


def repeats_failed_moves(graph: Graph) -> bool:
    """Return whether moves fail in the open too. Turns into a wall alone still leave room to push."""
    return graph.has_retries or (graph.moves_can_fail and graph.pause_probabilities is not None)


def move_tables(graph: Graph, goals: IntArray, follows_closely: bool = True) -> tuple[Records, Records]:
    """Return the moves, (vertex, action), and their landings.

    A move *reserves* its landings, the vertices on which it can end. If it always succeeds, it has just one.
    Unless an agent `follows_closely`, every move reserves its origin too, as if it could fail.
    """
    table = graph.outcomes
    landings = _merged(graph, graph.moves(), table.target, table.probability)
    aims = _aims(graph, landings)
    if graph.has_wrong_turns:
        landings = _with_paired_vertices(graph, landings, aims, goals)
    if not follows_closely:
        allowed = np.flatnonzero(aims != NOWHERE)
        origins = allowed, allowed // graph.num_actions, np.zeros(len(allowed))
        landings = _merged(graph, *map(np.append, landings, origins))
    moves: Records = np.zeros(table.intended.size, MOVE)
    bounds = landings.move.searchsorted(np.arange(len(moves) + 1))
    moves["first"] = bounds[:-1]
    moves["last"] = bounds[1:]
    moves["aim"] = aims
    moves["mean"] = graph.mean_time.ravel()
    allowed = np.flatnonzero(table.intended.ravel() >= 0)
    moves["shortest"][allowed] = np.minimum.reduceat(table.duration, table.first[allowed])
    moves["longest"][allowed] = np.maximum.reduceat(table.duration, table.first[allowed])
    moves["may_stay"][landings.move[landings.vertex == landings.move // graph.num_actions]] = True
    moves = moves.reshape(table.intended.shape)
    moves["aim"][:, WAIT] = np.arange(graph.num_vertices)
    records = np.empty(len(landings.move), LANDING)
    records["vertex"] = landings.vertex
    # With retries a move always gets to its aim in the end, and its mean time covers the failures.
    records["share"] = (
        landings.vertex == moves["aim"].ravel()[landings.move] if graph.has_retries else landings.share
    )
    return moves, records
