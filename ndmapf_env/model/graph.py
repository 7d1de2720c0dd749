"""The core model: a directed graph whose actions have outcome tables."""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.checks import InputError
from ndmapf_env.jit import kernel

Vertex = Any
"""A vertex as users name it: (row, col) on a grid, any hashable on another graph."""

WAIT = 0


class Outcomes(NamedTuple):
    """Move `vertex * actions + action` has the outcomes `first[move] : first[move + 1]`.

    A *place* is a vertex or, numbered after the vertices, an undirected edge. An outcome begun at t holds
    `place` at t+1 ... t+duration and `target` at t+duration. An edge "at t" is the edge during step t-1.
    """

    intended: IntArray  # (vertex, action): where the action aims; -1 if masked, and then it has no outcomes
    first: IntArray  # (move + 1,)
    probability: FloatArray  # (outcome,)
    target: IntArray  # (outcome,)
    duration: IntArray  # (outcome,)
    place: IntArray  # (outcome,): the edge travelled, or the vertex if the agent stays


class Arrivals(NamedTuple):
    """The moves into vertex v are `move[first[v] : first[v + 1]]`."""

    first: IntArray  # (vertex + 1,)
    move: IntArray  # (arrival,)
    source: IntArray  # (arrival,)
    mean_duration: FloatArray  # (arrival,)


@kernel
def outcome_range(outcomes: Outcomes, vertex: int, action: int) -> tuple[int, int]:
    """Where an action's outcomes begin and end."""
    move = vertex * outcomes.intended.shape[1] + action
    return outcomes.first[move], outcomes.first[move + 1]


class Graph:
    """Vertices are numbered from 0, and `names` gives each one's name. Action 0 waits."""

    def __init__(
        self,
        names: Sequence[Vertex],
        intended: IntArray,
        rows: tuple[IntArray, FloatArray, IntArray, IntArray],
        positions: FloatArray | None = None,
    ) -> None:
        """`rows` are the columns (move, probability, target, duration) of all outcomes but the waits."""
        self.names = names
        self.positions = positions
        self.num_vertices, self.num_actions = count, actions = intended.shape
        everyone, ones = np.arange(count), np.ones(count, np.int32)
        waits: tuple[IntArray, ...] = (everyone * actions, ones, everyone, ones)
        move, probability, target, duration = (np.append(*pair) for pair in zip(waits, rows))
        order = np.argsort(move, kind="stable")
        move, target = move[order], target[order].astype(np.int64)
        source, place = move // actions, target.copy()
        leaves = source != target
        pairs = (np.minimum(source, target) * count + np.maximum(source, target))[leaves]
        edges, edge_of = np.unique(pairs, return_inverse=True)
        place[leaves] = count + edge_of
        self.edges: IntArray = np.stack(np.divmod(edges, count), axis=1).astype(np.int32)
        self.num_places = count + len(edges)
        self.outcomes = Outcomes(
            intended.astype(np.int32),
            np.searchsorted(move, np.arange(count * actions + 1)).astype(np.int32),
            probability[order].astype(np.float64),
            target.astype(np.int32),
            duration[order].astype(np.int32),
            place.astype(np.int32),
        )
        self.steered = bool((intended.ravel()[move] == target).all())
        """Whether every move ends where it aims, so that only durations are uncertain."""
        self.deterministic = bool(np.diff(self.outcomes.first).max() == 1)
        self.longest = int(duration.max())

    def index(self, vertex: Vertex) -> int:
        """The number of the vertex with this name."""
        if not isinstance(vertex, Hashable) or vertex not in self._numbers:
            raise InputError(f"{vertex!r} is not a vertex of the graph")
        return self._numbers[vertex]

    def outcomes_of(self, vertex: int, action: int) -> list[tuple[float, int, int]]:
        """(probability, target, duration) for each outcome, by vertex number. A masked action has none."""
        table, move = self.outcomes, vertex * self.num_actions + action
        span = slice(table.first[move], table.first[move + 1])
        columns = (table.probability, table.target, table.duration)
        return list(zip(*(column[span].tolist() for column in columns)))

    def moves(self) -> IntArray:
        """The move that each outcome belongs to."""
        counts = np.diff(self.outcomes.first)
        return np.repeat(np.arange(len(counts)), counts)

    def _arrivals(self, move: IntArray, target: IntArray) -> Arrivals:
        leaves = move // self.num_actions != target
        move, target = move[leaves], target[leaves]
        order = np.argsort(target, kind="stable")
        first = np.searchsorted(target[order], np.arange(self.num_vertices + 1)).astype(np.int32)
        move = move[order].astype(np.int32)
        return Arrivals(first, move, move // self.num_actions, self.mean_duration.ravel()[move])

    @cached_property
    def aimed_arrivals(self) -> Arrivals:
        """The moves that aim at each vertex."""
        intended = self.outcomes.intended.ravel()
        move = np.flatnonzero(intended >= 0)
        return self._arrivals(move, intended[move])

    @cached_property
    def arrivals(self) -> Arrivals:
        """The moves that can end on each vertex."""
        return self.aimed_arrivals if self.steered else self._arrivals(self.moves(), self.outcomes.target)

    @cached_property
    def mean_duration(self) -> FloatArray:
        """(vertex, action)"""
        table = self.outcomes
        total = np.bincount(self.moves(), table.probability * table.duration, table.intended.size)
        return total.reshape(table.intended.shape)

    @cached_property
    def evenly_paced(self) -> bool:
        """Whether all moves have the same mean duration."""
        return len(np.unique(self.aimed_arrivals.mean_duration)) <= 1

    @cached_property
    def risky(self) -> BoolArray:
        """(vertex,): whether an action there is uncertain."""
        return np.asarray((np.diff(self.outcomes.first).reshape(self.num_vertices, -1) > 1).any(axis=1))

    @cached_property
    def fastest(self) -> Any:
        """A sparse matrix of the least duration in which one vertex can follow another."""
        from scipy.sparse import csr_matrix

        table, count = self.outcomes, self.num_vertices
        order = np.argsort(table.duration, kind="stable")
        pairs, least = np.unique((self.moves() // self.num_actions * count + table.target)[order], True)
        return csr_matrix((table.duration[order][least], np.divmod(pairs, count)), (count, count), float)

    @cached_property
    def regions(self) -> IntArray:
        """(vertex,): a label for each strongly connected part that no move can leave; elsewhere -1.

        Inside such a part every vertex reaches every other with probability 1.
        """
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self.fastest, connection="strong")[1]
        source, target = (labels[ends] for ends in self.fastest.nonzero())
        return np.where(np.isin(labels, source[source != target]), -1, labels)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the vertex names and the outcome tables."""
        digest = hashlib.sha256(repr(list(self.names)).encode())
        for column in self.outcomes:
            # Rounded, so that a probability which went through a file or a division hashes alike.
            digest.update(np.round(column, 12).tobytes())
        return digest.hexdigest()

    @cached_property
    def _numbers(self) -> dict[Vertex, int]:
        return {name: number for number, name in enumerate(self.names)}

    def __getstate__(self) -> dict[str, Any]:
        derived = {name for name, value in vars(Graph).items() if isinstance(value, cached_property)}
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Arrays that came over a network can be read-only, which would compile every kernel a second time.
        self.outcomes = Outcomes(*(np.require(column, requirements=["W", "A"]) for column in self.outcomes))
