"""The graph and the tables over its cells. Cell `place * times + time` keeps a place's times side by side."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.model.graph import Graph

USUAL = -1
"""In place of an action: that of the stationary policy."""

_MOST_CELLS = 20_000_000  # The tables then take up to half a GB.
_MOST_ACTIONS = 31  # Each takes a bit.

_MOVE = np.dtype(
    [
        ("mean", "f8"),
        ("target", "i4"),  # a vertex
        ("edge", "i4"),  # a place
        ("first", "u4"),  # Its steps are first : first + longest.
        ("longest", "u4"),  # 0 if it is masked, or the wait
    ]
)
_STEP = np.dtype([("holds", "f8"), ("lands", "f8")])  # the chances that a move lasts to this step, and ends


def _steps(graph: Graph) -> FloatArray:
    """Return the chance that the move lands in that step, as (move, step)."""
    lands = np.zeros((graph.outcomes.intended.size, graph.longest))
    np.add.at(lands, (graph.moves(), graph.outcomes.duration - 1), graph.outcomes.probability)
    return lands


class CellTables(NamedTuple):
    moves: Records  # (vertex, action) of _MOVE
    steps: Records  # of _STEP
    times: int
    longest: int
    weight: FloatArray  # (cell,): the other agents' presence
    mass: FloatArray  # (cell,): scratch, 0 between uses
    value: FloatArray  # (cell of a vertex,): scratch
    action: IntArray  # (cell of a vertex,): USUAL between uses
    marked: IntArray  # (cell of a vertex,): scratch, 0 between uses

    @staticmethod
    def suit(graph: Graph, times: int) -> bool:
        is_small = graph.num_places * (times + graph.longest) <= _MOST_CELLS
        waits_alone_stay = np.count_nonzero(graph.outcomes.place < graph.num_vertices) == graph.num_vertices
        return (
            graph.moves_always_succeed
            and waits_alone_stay
            and is_small
            and graph.num_actions <= _MOST_ACTIONS
        )

    @classmethod
    def of(cls, graph: Graph, times: int) -> "CellTables":
        table = graph.outcomes
        lands = _steps(graph)
        kinds, kind_of = np.unique(lands, axis=0, return_inverse=True)
        steps = np.empty(kinds.size, _STEP)
        steps["lands"] = kinds.ravel()
        steps["holds"] = kinds[:, ::-1].cumsum(axis=1)[:, ::-1].ravel()

        moves = np.zeros(len(lands), _MOVE)
        travels = table.place >= graph.num_vertices
        own = graph.moves()[travels]
        moves["mean"] = graph.mean_duration.ravel()
        moves["first"] = kind_of.ravel() * graph.longest
        moves["target"][own] = table.target[travels]
        moves["edge"][own] = table.place[travels]
        np.maximum.at(moves["longest"], own, table.duration[travels].astype(np.uint32))

        cells = graph.num_places * times
        states = graph.num_vertices * times
        return cls(
            moves.reshape(table.intended.shape),
            steps,
            times,
            graph.longest,
            weight=np.zeros(cells),
            mass=np.zeros(cells),
            value=np.zeros(states),
            action=np.full(states, USUAL, np.int8),
            marked=np.zeros(states, np.uint8),
        )
