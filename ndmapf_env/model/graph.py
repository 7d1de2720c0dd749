"""The core model: a directed graph whose actions have outcome tables."""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.checks import InputError
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.files.storage import encoded
from ndmapf_env.model.dynamics import Dynamics, Kind, kinds_of
from ndmapf_env.model.graph_outcomes import uncertain_rows
from ndmapf_env.model.marks import marks_of
from ndmapf_env.model.names import stored

Vertex = Any
"""A vertex as users name it: (row, col) on a grid, any hashable on another graph."""

WAIT = 0


class Outcomes(NamedTuple):
    """Move `vertex * actions + action` has the outcomes `first[move] : first[move + 1]`.

    A vertex is an agent's *state*, and agents collide on *places*. Several vertices may share a place, which
    has the number of the first of them. The other places, numbered after the vertices, are undirected edges.
    An outcome begun at t holds `place` at t+1 ... t+duration, and the place of `target` at t+duration. An
    edge "at t" is the edge during step t-1.
    """

    intended: IntArray  # (vertex, action): where the action aims; -1 if masked, and then it has no outcomes
    first: IntArray  # (move + 1,)
    probability: FloatArray  # (outcome,)
    target: IntArray  # (outcome,)
    duration: IntArray  # (outcome,)
    place: IntArray  # (outcome,): the edge travelled, or the agent's place if it stays there
    place_of: IntArray  # (vertex,)


class Arrivals(NamedTuple):
    """The moves into vertex v are `move[first[v] : first[v + 1]]`."""

    first: IntArray  # (vertex + 1,)
    move: IntArray  # (arrival,)
    source: IntArray  # (arrival,)
    mean_duration: FloatArray  # (arrival,)

    def are_uniform(self) -> bool:
        """Return whether all have the same mean duration."""
        return bool((self.mean_duration == self.mean_duration[:1]).all())


@subkernel
def outcome_range(outcomes: Outcomes, vertex: int, action: int) -> tuple[int, int]:
    """Return where an action's outcomes begin and end."""
    move = vertex * outcomes.intended.shape[1] + action
    return outcomes.first[move], outcomes.first[move + 1]


@kernel
def _sort_arrivals(moves: IntArray, targets: IntArray, mean_duration: FloatArray, out: Arrivals) -> None:
    """Sort the moves that leave their vertex by target, with a counting sort.

    `out.first` has a spare last entry.
    """
    actions = mean_duration.shape[1]
    for at, move in enumerate(moves):
        if targets[at] != move // actions:
            out.first[targets[at] + 2] += 1
    for vertex in range(2, len(out.first)):
        out.first[vertex] += out.first[vertex - 1]
    for at, move in enumerate(moves):
        source = move // actions
        slot = out.first[targets[at] + 1]
        if targets[at] != source:
            out.move[slot] = move
            out.source[slot] = source
            out.mean_duration[slot] = mean_duration[source, move - source * actions]
            out.first[targets[at] + 1] += 1


@kernel
def _sum_by_move(first: IntArray, values: FloatArray, totals: FloatArray) -> None:
    for move in range(len(totals)):
        for at in range(first[move], first[move + 1]):
            totals[move] += values[at]


class Graph:
    """Vertices are numbered from 0, and `names` gives each one's name. Action 0 waits.

    A goal is a place. It is reached on any of its vertices.
    """

    _plain: Any = None
    dynamics: tuple[Kind, ...] = ()
    base: "Graph | None" = None
    """The graph as it was before the `dynamics` were applied, if it has any and is not a grid."""
    pause_probabilities: FloatArray | None = None
    """(vertex,): the probability that a `Pause` makes a move from there fail."""

    def __init__(
        self,
        names: Sequence[Vertex],
        intended: IntArray,
        rows: tuple[IntArray, FloatArray, IntArray, IntArray],
        positions: FloatArray | None = None,
        plain: "Graph | None" = None,
    ) -> None:
        """`rows` are the columns (move, probability, target, duration) of all outcomes but the waits.

        With a `plain` graph, the vertices are some copies of its vertices, one copy after the other.
        """
        self._plain = plain
        self.names = names
        self.positions = positions
        count, actions = intended.shape
        everyone = np.arange(count)
        ones = np.ones(count, np.int32)
        waits: tuple[IntArray, ...] = (everyone * actions, ones, everyone, ones)
        move, probability, target, duration = (np.append(*pair) for pair in zip(waits, rows))
        order = np.argsort(move, kind="stable")
        move = move[order]
        target = target[order].astype(np.int64)
        place_of = everyone.astype(np.int64) % (plain.num_vertices if plain else count)
        source, place = place_of[move // actions], place_of[target]
        leaves = source != place
        pairs = (np.minimum(source, place) * count + np.maximum(source, place))[leaves]
        edges, edge_of = np.unique(pairs, return_inverse=True)
        place[leaves] = count + edge_of
        outcomes = Outcomes(
            intended.astype(np.int32),
            np.searchsorted(move, np.arange(count * actions + 1)).astype(np.int32),
            probability[order].astype(np.float64),
            target.astype(np.int32),
            duration[order].astype(np.int32),
            place.astype(np.int32),
            place_of.astype(np.int32),
        )
        self._hold(outcomes, np.stack(np.divmod(edges, count), axis=1).astype(np.int32))

    def _hold(self, outcomes: Outcomes, edges: IntArray) -> None:
        self.outcomes = outcomes
        self.edges = edges
        self.num_vertices, self.num_actions = outcomes.intended.shape
        self.num_places = self.num_vertices + len(edges)

    @property
    def plain(self) -> Self:
        """The graph without headings. Any run here is also one there, with waits in place of the turns."""
        return self._plain or self

    @property
    def place_of(self) -> IntArray:
        """(vertex,): the place that an agent in this state occupies."""
        return self.outcomes.place_of

    @cached_property
    def states_at(self) -> IntArray:
        """The vertices on each place that is not an edge, as (place, copy)."""
        return np.arange(self.num_vertices, dtype=np.int32).reshape(-1, self.plain.num_vertices).T.copy()

    def ends_of(self, place: int) -> list[int]:
        """Return the two places that an edge joins, or else the place itself."""
        return [place] if place < self.num_vertices else self.edges[place - self.num_vertices].tolist()

    def with_dynamics(self, dynamics: Dynamics) -> "Graph":
        """Return the same map with these dynamics in place of its own. Its edges keep their outcomes."""
        base = self.base or self
        if not (kinds := kinds_of(dynamics)):
            return base
        table = base.outcomes
        marks = marks_of(kinds, table.intended, base._marked_vertex)
        rows = base.moves(), table.probability, table.target, table.duration
        graph = Graph(base.names, table.intended, uncertain_rows(rows, kinds, marks), base.positions)
        graph.dynamics = kinds
        graph.base = base
        graph.pause_probabilities = marks.pause_probabilities(kinds)
        return graph

    def _marked_vertex(self, vertex: Vertex, what: str) -> int:
        try:
            return self.index(vertex)
        except InputError as error:
            raise InputError(f"{what}{error}.") from None

    def _can_miss(self, stays: bool) -> bool:
        moves = self.moves()
        misses = self.outcomes.target != self.outcomes.intended.ravel()[moves]
        return bool((misses & ((self.outcomes.target == moves // self.num_actions) == stays)).any())

    @cached_property
    def has_wrong_turns(self) -> bool:
        """Whether a move can end on a third vertex, which is neither its origin nor where it aims."""
        return self._can_miss(stays=False)

    @cached_property
    def moves_can_fail(self) -> bool:
        """Whether a move can end on its origin. It must then be tried again, so its time has no bound."""
        return self._can_miss(stays=True)

    @property
    def moves_always_succeed(self) -> bool:
        """Whether every move ends where it aims, so that only durations are uncertain."""
        return not (self.has_wrong_turns or self.moves_can_fail)

    @cached_property
    def deterministic(self) -> bool:
        return bool(np.diff(self.outcomes.first).max() == 1)

    @cached_property
    def longest(self) -> int:
        return int(self.outcomes.duration.max())

    def index(self, vertex: Vertex) -> int:
        """Return the number of the vertex with this name."""
        if not isinstance(vertex, Hashable) or vertex not in self._numbers:
            raise InputError(f"{vertex!r} is not a vertex of the graph")
        return self._numbers[vertex]

    def names_of(self, vertices: IntArray) -> list[Vertex]:
        return [self.names[at] for at in vertices.tolist()]

    def outcomes_of(self, vertex: int, action: int) -> list[tuple[float, int, int]]:
        """Return (probability, target, duration) for each outcome, by vertex number.

        A masked action has none.
        """
        table = self.outcomes
        move = vertex * self.num_actions + action
        span = slice(table.first[move], table.first[move + 1])
        columns = (table.probability, table.target, table.duration)
        return list(zip(*(column[span].tolist() for column in columns)))

    def moves(self) -> IntArray:
        """Return the move that each outcome belongs to."""
        counts = np.diff(self.outcomes.first)
        return np.repeat(np.arange(len(counts)), counts)

    def edge_of(self, moves: IntArray) -> IntArray:
        """Return the place of the edge that each of these moves travels. There must be no wrong turns."""
        return np.maximum.reduceat(np.append(self.outcomes.place, 0), self.outcomes.first)[moves]

    def _arrivals(self, move: IntArray, target: IntArray, mean_duration: FloatArray) -> Arrivals:
        first = np.zeros(self.num_vertices + 2, np.int32)
        columns = np.empty((2, len(move)), np.int32)
        room = Arrivals(first, columns[0], columns[1], np.empty(len(move)))
        _sort_arrivals(move, target, mean_duration, room)
        return Arrivals(first[:-1], *(column[: first[-1]] for column in room[1:]))

    def _aimed_arrivals(self, mean_duration: FloatArray) -> Arrivals:
        intended = self.outcomes.intended.ravel()
        move = np.flatnonzero((intended >= 0) & (mean_duration.ravel() < np.inf))
        return self._arrivals(move, intended[move], mean_duration)

    @property
    def aimed_duration(self) -> FloatArray:
        """The mean duration of each move with the retries after a `Pause`, as (vertex, action)."""
        if self.pause_probabilities is None:
            return self.mean_duration
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.mean_duration / (1 - self.pause_probabilities[:, None])

    @cached_property
    def aimed_arrivals(self) -> Arrivals:
        """The moves that aim at each vertex, with their `aimed_duration`."""
        return self._aimed_arrivals(self.aimed_duration)

    @cached_property
    def arrivals(self) -> Arrivals:
        """The moves that can end on each vertex, with their `mean_time`."""
        if self.has_wrong_turns:
            return self._arrivals(self.moves(), self.outcomes.target, self.mean_duration)
        return self._aimed_arrivals(self.mean_time) if self.moves_can_fail else self.aimed_arrivals

    def expected(self, values: Any) -> FloatArray:
        """Return the mean of a value of each outcome, as (vertex, action)."""
        table = self.outcomes
        _sum_by_move(table.first, table.probability * values, total := np.zeros(table.intended.size))
        return total.reshape(table.intended.shape)

    @cached_property
    def arrives(self) -> BoolArray:
        """(outcome,): whether it ends where its move aims."""
        return self.outcomes.target == self.outcomes.intended.ravel()[self.moves()]

    @property
    def has_retries(self) -> bool:
        """Whether moves can fail but cannot turn the wrong way, so that a failed move is repeated."""
        return not self.has_wrong_turns and self.moves_can_fail

    @cached_property
    def mean_time(self) -> FloatArray:
        """The mean duration of each move, as (vertex, action). If it `has_retries`, they are included."""
        if not self.has_retries:
            return self.mean_duration
        success = np.where(self.outcomes.intended >= 0, self.expected(self.arrives), 1)
        with np.errstate(divide="ignore"):
            return self.mean_duration / success

    @cached_property
    def time_deviation(self) -> FloatArray:
        """The standard deviation that goes with `mean_time`, where that is finite."""
        if not self.has_retries:
            return self.duration_deviation
        # The time T is a duration D, plus after a failure another T. That gives an equation for E[T²].
        duration = self.outcomes.duration.astype(float)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = (
                self.expected(duration**2) + 2 * self.expected(duration * ~self.arrives) * self.mean_time
            )
            return np.sqrt((squares / self.expected(self.arrives) - self.mean_time**2).clip(0))

    @cached_property
    def mean_duration(self) -> FloatArray:
        """(vertex, action)"""
        return self.expected(self.outcomes.duration)

    @cached_property
    def duration_deviation(self) -> FloatArray:
        """The standard deviation of each move's duration, as (vertex, action)."""
        return np.sqrt((self.expected(self.outcomes.duration**2.0) - self.mean_duration**2).clip(0))

    @cached_property
    def has_uniform_duration(self) -> bool:
        """Whether all `aimed_arrivals` have the same mean duration."""
        return self.aimed_arrivals.are_uniform()

    @cached_property
    def has_uniform_time(self) -> bool:
        """Whether all `arrivals` have the same mean duration."""
        return self.arrivals.are_uniform()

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
        return self._find_regions()

    def _find_regions(self) -> IntArray:
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self.fastest, connection="strong")[1]
        source, target = (labels[ends] for ends in self.fastest.nonzero())
        return np.where(np.isin(labels, source[source != target]), -1, labels)

    @cached_property
    def largest_region(self) -> IntArray:
        """Its vertices."""
        return np.flatnonzero(self.regions == np.bincount(self.regions[self.regions >= 0]).argmax())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the vertex names and the outcome tables."""
        return self.hashed_with(self._stored_names())

    def _stored_names(self) -> Iterable[Vertex]:
        return map(stored, self.names)

    def hashed_with(self, names: Iterable[Vertex]) -> str:
        digest = hashlib.sha256(encoded(repr(list(names))))
        for column in self.outcomes[:-1]:  # The names tell the places.
            # Rounded, so that a probability which went through a file or a division hashes alike.
            digest.update(np.round(column, 12).tobytes())
        return digest.hexdigest()

    @cached_property
    def _numbers(self) -> dict[Vertex, int]:
        return {name: number for number, name in enumerate(self.names)}

    def __getstate__(self) -> dict[str, Any]:
        derived = {
            name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)
        }
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Arrays that came over a network can be read-only, which would compile every kernel a second time.
        self.outcomes = Outcomes(*(np.require(column, requirements=["W", "A"]) for column in self.outcomes))
