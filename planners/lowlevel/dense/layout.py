"""A small graph, laid out so that backward induction does nothing but read it in order."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray, Records, spans
from ndmapf_env.model.graph import Graph

# Beyond these, visiting fewer states is faster:
_MOST_OUTCOMES = 1500
_LONGEST = 8
_MOST_ACTIONS = 32

_OUTCOME = np.dtype(
    [
        ("probability", "f8"),
        ("onward", "i4"),  # duration × vertices + target: where it lands in a table over (time, vertex)
        ("duration", "i4"),
        ("target", "i4"),
        ("place", "i4"),
        ("lands_on", "i4"),  # the target's place
    ]
)
_MOVE = np.dtype([("mean", "f8"), ("first", "u4"), ("last", "u4")])  # Its outcomes are first : last.
_TOUCH = np.dtype([("move", "i4"), ("lead", "i4")])  # The move may hold a place this long after it begins.


class Layout(NamedTuple):
    moves: Records  # (vertex × action,) of _MOVE
    outcomes: Records
    first_touch: IntArray  # (place + 1,)
    touches: Records
    vertices: int
    stride: int  # from one vertex of a place to the next
    actions: int
    longest: int

    @staticmethod
    def suits(graph: Graph) -> bool:
        is_small = len(graph.outcomes.target) <= _MOST_OUTCOMES and graph.num_actions <= _MOST_ACTIONS
        return graph.moves_always_succeed and is_small and graph.longest <= _LONGEST

    @classmethod
    def of(cls, graph: Graph) -> "Layout":
        table, vertices = graph.outcomes, graph.num_vertices
        moves = np.empty(table.intended.size, _MOVE)
        moves["mean"] = graph.mean_duration.ravel()
        moves["first"] = table.first[:-1]
        moves["last"] = table.first[1:]
        outcomes = np.empty(len(table.target), _OUTCOME)
        for field in ("probability", "duration", "target", "place"):
            outcomes[field] = getattr(table, field)
        outcomes["lands_on"] = table.place_of[table.target]
        outcomes["onward"] = table.duration * vertices + table.target
        places, touches = _touches(graph)
        first_touch = places.searchsorted(np.arange(graph.num_places + 1))
        sizes = vertices, graph.plain.num_vertices, graph.num_actions, int(graph.longest)
        return cls(moves, outcomes, first_touch, touches, *sizes)


def _touches(graph: Graph) -> tuple[IntArray, Records]:
    """Return which moves can hold each place, sorted by place.

    An outcome holds its place in each of its steps, and its target at the end.
    """
    table = graph.outcomes
    moves = graph.moves()
    outcome, step = spans(np.ones_like(table.duration), table.duration + 1)
    under_way = np.stack([table.place[outcome], moves[outcome], step])
    landing = [table.place_of[table.target], moves, table.duration]
    places, *columns = np.unique(np.hstack([under_way, landing]), axis=1)
    touches = np.empty(len(places), _TOUCH)
    touches["move"], touches["lead"] = columns
    return places, touches
