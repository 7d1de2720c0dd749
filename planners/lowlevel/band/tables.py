"""The graph and the tables over its cells. Cell `place * times + time` keeps a place's times side by side."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records
from ndmapf_env.model.graph import WAIT, Graph

USUAL = -1
"""In place of an action: that of the stationary policy."""

NO_BRANCH = -1

_MOST_CELLS = 20_000_000  # The tables then take up to half a GB.
_MOST_ACTIONS = 31  # Each takes a bit.

# A *branch* is the outcomes of one move that end on the same vertex.
_BRANCH_FIELDS = [
    ("target", "i4"),  # a vertex
    ("lands_on", "i4"),  # its place
    ("edge", "i4"),  # a place
    ("first", "u4"),  # Its steps are first : first + longest.
    ("longest", "u4"),  # 0 if it has no outcomes
]
_BRANCH = np.dtype(_BRANCH_FIELDS)
# A move is itself the branch that ends where it aims. The wait has no branches.
_MOVE = np.dtype(
    [
        ("mean", "f8"),
        *_BRANCH_FIELDS,
        ("failure", "i4"),  # the branch that ends on its origin, or NO_BRANCH. Equal ones are shared.
        ("first_turn", "i4"),  # Its wrong turns are the branches first_turn : first_turn + turns.
        ("turns", "i4"),
        ("usable", "i4"),  # 0 if it is masked, or the wait
    ]
)
# The probabilities that a branch holds its edge in this step, and that it lands. A failure holds its vertex
# instead, and only before it lands.
_STEP = np.dtype([("holds", "f8"), ("lands", "f8")])


def _branches(graph: Graph) -> tuple[IntArray, Records, Records]:
    """Return the move of each branch in ascending order, the branches, and their steps."""
    table = graph.outcomes
    own = np.flatnonzero(graph.moves() % graph.num_actions != WAIT)
    pairs, branch_of = np.unique(
        graph.moves()[own] * graph.num_vertices + table.target[own], return_inverse=True
    )
    moves, targets = np.divmod(pairs, graph.num_vertices)
    branches = np.zeros(len(pairs), _BRANCH)
    branches["target"] = targets
    branches["lands_on"] = table.place_of[targets]
    branches["edge"][branch_of] = table.place[own]
    np.maximum.at(branches["longest"], branch_of, table.duration[own].astype(np.uint32))

    rows = np.zeros((len(pairs), 1 + graph.longest))  # whether it stays on its place, and then its landings
    rows[:, 0] = branches["edge"] == branches["lands_on"]
    np.add.at(rows, (branch_of, table.duration[own]), table.probability[own])
    kinds, kind_of = np.unique(rows, axis=0, return_inverse=True)
    branches["first"] = kind_of.ravel() * graph.longest
    still_under_way = np.pad(kinds[:, :0:-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    steps = np.empty(len(kinds) * graph.longest, _STEP)
    steps["lands"] = kinds[:, 1:].ravel()
    steps["holds"] = np.where(kinds[:, :1], still_under_way[:, 1:], still_under_way[:, :-1]).ravel()
    return moves, branches, steps


def _move_tables(graph: Graph) -> tuple[Records, Records, Records]:
    """Return the moves, the branches that they name, and the steps of both."""
    move_of, branches, steps = _branches(graph)
    intended = graph.outcomes.intended
    fails = branches["target"] == move_of // graph.num_actions
    arrives = (branches["target"] == intended.ravel()[move_of]) & ~fails
    turns = ~(fails | arrives)
    failures, failure_of = np.unique(branches[fails], return_inverse=True)

    moves = np.zeros(intended.size, _MOVE)
    moves["mean"] = graph.mean_duration.ravel()
    moves["usable"][move_of[~fails]] = 1
    moves["target"] = intended.ravel().clip(0)
    for field, _ in _BRANCH_FIELDS:
        moves[field][move_of[arrives]] = branches[field][arrives]
    moves["failure"] = NO_BRANCH
    moves["failure"][move_of[fails]] = np.count_nonzero(turns) + failure_of.ravel()
    moves["turns"] = np.bincount(move_of[turns], minlength=len(moves))
    moves["first_turn"] = moves["turns"].cumsum() - moves["turns"]
    return moves.reshape(intended.shape), np.append(branches[turns], failures), steps


class CellTables(NamedTuple):
    moves: Records  # (vertex, action) of _MOVE
    branches: Records  # of _BRANCH
    steps: Records  # of _STEP
    place_of: IntArray  # (vertex,)
    stride: int  # from one vertex of a place to the next
    vanishes: bool
    times: int
    longest: int
    weight: FloatArray  # (cell,): the other agents' presence
    mass: FloatArray  # (cell,): scratch, 0 between uses
    paused: FloatArray  # (cell of a vertex,): scratch, 0 between uses; empty if no move can fail
    value: FloatArray  # (cell of a vertex,): scratch
    action: IntArray  # (cell of a vertex,): USUAL between uses
    marked: IntArray  # (cell of a vertex,): scratch, 0 between uses

    @staticmethod
    def suit(graph: Graph, times: int) -> bool:
        is_small = graph.num_places * (times + graph.longest) <= _MOST_CELLS
        return is_small and graph.num_actions <= _MOST_ACTIONS

    @classmethod
    def of(cls, graph: Graph, times: int, vanishes: bool) -> "CellTables":
        moves, branches, steps = _move_tables(graph)
        cells = graph.num_places * times
        states = graph.num_vertices * times
        return cls(
            moves,
            branches,
            steps,
            graph.place_of,
            graph.plain.num_vertices,
            vanishes,
            times,
            graph.longest,
            weight=np.zeros(cells),
            mass=np.zeros(cells),
            paused=np.zeros(states if (moves["failure"] != NO_BRANCH).any() else 0),
            value=np.zeros(states),
            action=np.full(states, USUAL, np.int8),
            marked=np.zeros(states, np.uint8),
        )
