"""Barrier constraints forbid many states at once, where two agents must cross and every crossing collides.

A solution is safe only if every pair of runs is. So if each run through one set of states collides with each
run through another, no safe solution enters both sets. That holds for policies as it does for paths, provided
that "each run" covers all outcomes. It generalises the rectangle reasoning of CBS to any graph.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records, spans
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Graph
from planners.lowlevel.constraints import Constraint
from planners.offline.cbs.low_level import ConstrainedSolver
from planners.offline.cbs.node import Node, PairConflicts
from planners.offline.cbs.splits import PAIRWISE, Split
from planners.policy import PLACE_MASK, TIME_SHIFT, is_among

_WIDEST = 100  # positions in a layer
_MOST_STEPS = 1000  # into a layer
_MOST_POSITIONS = 1 << 21
_MOST_LAYERS = 4096

_STEP = np.dtype([("origin", "i4"), ("to", "i4"), ("place", "i4"), ("vertex", "i4")])
_COUNTS = np.dtype([("positions", "i8"), ("steps", "i8"), ("barrier", "i8")])


class _Motion(NamedTuple):
    """A *position* is a vertex, or a number after those for each step of an outcome that is not its last."""

    first: IntArray  # (position + 1,): its steps are first[position] : first[position + 1]
    steps: Records  # A step holds `place`, and `vertex` if it lands; otherwise that is the place again.
    target: IntArray  # (position,): where it will next stand
    left: IntArray  # (position,): in how many steps

    @classmethod
    def of(cls, states: Graph) -> "_Motion":
        graph = states.plain
        table, vertices = graph.outcomes, graph.num_vertices
        places = np.where(table.place < vertices, table.place, table.place - vertices + states.num_vertices)
        outcome, done = spans(np.ones_like(table.duration), table.duration + 1)
        goes_on = done < table.duration[outcome]
        steps = np.empty(len(outcome), _STEP)
        target = table.target[outcome]
        steps["to"] = np.where(goes_on, vertices + goes_on.cumsum() - 1, target)
        steps["origin"] = np.where(
            done == 1, graph.moves()[outcome] // graph.num_actions, np.roll(steps["to"], 1)
        )
        steps["place"] = places[outcome]
        steps["vertex"] = np.where(goes_on, places[outcome], target)
        steps = steps[steps["origin"].argsort(kind="stable")]
        left = np.append(np.zeros(vertices, int), (table.duration[outcome] - done)[goes_on])
        first = steps["origin"].searchsorted(np.arange(len(left) + 1))
        return cls(first, steps, np.append(np.arange(vertices), target[goes_on]), left)


class _Side(NamedTuple):
    """One agent's layer: its positions at one time from which it can be at the goal by the deadline.

    A run that gets to one of them has passed through such positions alone.
    """

    deadline: float
    to_go: FloatArray  # (vertex,): the least time to the goal
    forbidden: IntArray  # keys, ascending
    visited: IntArray  # the keys of its route
    positions: IntArray
    steps: Records  # into the layer. Here `origin` and `to` are places in the layers.
    chosen: BoolArray  # for each position: whether it is in the barrier that is being tried
    barrier: IntArray  # the vertices of the best one
    counts: Records  # (1,) of _COUNTS


@subkernel
def _advance(motion: _Motion, side: _Side, time: int) -> bool:
    """Go on to the layer of this time. Return whether it has positions, and not too many."""
    counts = side.counts[0]
    steps = 0
    for origin in range(counts.positions):
        for step in motion.steps[
            motion.first[side.positions[origin]] : motion.first[side.positions[origin] + 1]
        ]:
            is_in_time = time + motion.left[step.to] + side.to_go[motion.target[step.to]] <= side.deadline
            now = time << TIME_SHIFT
            if is_in_time and not (
                is_among(now | step.place, side.forbidden) or is_among(now | step.vertex, side.forbidden)
            ):
                if steps == len(side.steps):
                    return False
                side.steps[steps] = step
                side.steps[steps].origin = origin
                steps += 1
    counts.steps = steps
    counts.positions = 0
    for step in side.steps[:steps]:
        at = 0
        while at < counts.positions and side.positions[at] != step.to:
            at += 1
        if at == len(side.positions):
            return False
        side.positions[at] = step.to
        step.to = at
        counts.positions = max(counts.positions, at + 1)
    return steps > 0


@subkernel
def _find_compatible(one: _Side, other: _Side, before: BoolArray, now: BoolArray) -> bool:
    """Find the pairs of positions that two runs can reach without colliding. Return whether there are any."""
    for row in range(one.counts[0].positions):
        for column in range(other.counts[0].positions):
            now[row, column] = False
    found = False
    for mine in one.steps[: one.counts[0].steps]:
        for theirs in other.steps[: other.counts[0].steps]:
            are_apart = mine.place != theirs.place and mine.vertex != theirs.vertex
            if before[mine.origin, theirs.origin] and are_apart:
                now[mine.to, theirs.to] = found = True
    return found


@subkernel
def _is_on_route(side: _Side, at: int, time: int) -> bool:
    return side.positions[at] < len(side.to_go) and is_among(
        time << TIME_SHIFT | side.positions[at], side.visited
    )


@subkernel
def _choose_around(one: _Side, other: _Side, compatible: BoolArray, seed: int, time: int) -> float:
    """Choose the vertices in conflict with the other's position `seed`, and its own in conflict with all.

    Returns the smaller of the two shares of a layer, or 0 if the first agent's route is not cut.
    """
    rows = one.counts[0].positions
    columns = other.counts[0].positions
    vertices = len(one.to_go)
    mine = 0
    theirs = 0
    cuts_the_route = False
    for row in range(rows):
        one.chosen[row] = one.positions[row] < vertices and not compatible[row, seed]
        mine += one.chosen[row]
        cuts_the_route = cuts_the_route or (one.chosen[row] and _is_on_route(one, row, time))
    if not cuts_the_route:
        return 0.0
    for column in range(columns):
        other.chosen[column] = other.positions[column] < vertices
        for row in range(rows):
            other.chosen[column] &= not (one.chosen[row] and compatible[row, column])
        theirs += other.chosen[column]
    return min(mine / rows, theirs / columns)


@subkernel
def _keep_chosen(side: _Side) -> None:
    counts = side.counts[0]
    counts.barrier = 0
    for at in range(counts.positions):
        if side.chosen[at]:
            side.barrier[counts.barrier] = side.positions[at]
            counts.barrier += 1


@kernel
def _widest_barriers(motion: _Motion, one: _Side, other: _Side, compatible: BoolArray, earliest: int) -> int:
    """Keep the widest pair that cuts both routes. Return its time, which is not before `earliest`; or 0."""
    best_time = 0
    widest = 0.0
    compatible[0, 0, 0] = True
    for time in range(1, _MOST_LAYERS):
        if not (_advance(motion, one, time) and _advance(motion, other, time)):
            break
        can_pass = _find_compatible(one, other, compatible[(time - 1) % 2], compatible[time % 2])
        if time < earliest:
            continue
        for seed in range(other.counts[0].positions):
            if _is_on_route(other, seed, time):
                width = _choose_around(one, other, compatible[time % 2], seed, time)
                if width > widest:
                    best_time = time
                    widest = width
                    _keep_chosen(one)
                    _keep_chosen(other)
        if not can_pass:
            break
    return best_time


class Barriers:
    def __init__(self, constrained: ConstrainedSolver) -> None:
        self._constrained = constrained
        self._low_level = constrained.low_level
        self._graph = self._low_level.graph.plain  # A constraint is on a place, whatever the state there.
        self._to_go: dict[int, FloatArray] = {}

    @cached_property
    def _motion(self) -> _Motion | None:
        is_small = self._graph.outcomes.duration.sum(dtype=np.int64) <= _MOST_POSITIONS
        return _Motion.of(self._low_level.graph) if is_small else None

    def _side(self, node: Node, agent: int, key: int) -> _Side:
        """Return an agent's first layer.

        Its deadline is the earliest arrival at its goal from the conflict at `key`.
        """
        low_level = self._low_level
        if agent not in self._to_go:
            self._to_go[agent] = dijkstra(self._graph.fastest.T, indices=low_level.goals[agent])
        ends = low_level.graph.ends_of(key & PLACE_MASK)
        return _Side(
            float((key >> TIME_SHIFT) + self._to_go[agent][ends].min()),
            self._to_go[agent],
            np.array(sorted(self._constrained.constraints_of(agent, node.constraint_set).keys), np.int64),
            node.solutions[agent].route.presence.keys,
            np.full(_WIDEST, int(low_level.graph.place_of[low_level.starts[agent]])),
            np.empty(_MOST_STEPS, _STEP),
            np.empty(_WIDEST, bool),
            np.empty(_WIDEST, np.int64),
            np.array([(1, 0, 0)], _COUNTS),
        )

    def splits(self, node: Node, pair: PairConflicts) -> list[Split]:
        if self._motion is None:
            return []
        key = pair.keys[0]
        one, other = (self._side(node, agent, key) for agent in pair.agents)
        time = _widest_barriers(
            self._motion, one, other, np.empty((2, _WIDEST, _WIDEST), bool), key >> TIME_SHIFT
        )
        first, second = (
            tuple(
                Constraint(vertex, time, time)
                for vertex in side.barrier[: side.counts["barrier"][0]].tolist()
            )
            for side in (one, other)
        )
        return [Split(PAIRWISE, first, second)] if time else []
