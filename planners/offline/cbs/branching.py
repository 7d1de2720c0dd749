"""Branching rules: which conflict to split on, and how."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import IntArray
from planners.lowlevel.constraints import as_lookaheads
from planners.offline.cbs.barriers import Barriers
from planners.offline.cbs.corridors import Corridors
from planners.offline.cbs.low_level import ConstrainedSolver
from planners.offline.cbs.node import Branch, Node, NodeConflict, PairConflicts
from planners.offline.cbs.splits import (
    FIRST_OWNS_THE_GOAL,
    ONE_PLACE,
    SECOND_OWNS_THE_GOAL,
    Split,
    keep_off,
    likeliest_places,
    targets,
)

_SURE_CONFLICT = 0.2  # the gain that a certain conflict counts as
_LARGE_GAIN = 2.0  # the most that a gain counts as
_LEAST_BONUS = 1e-12  # for a conflict whose probability has underflowed
_NOISE = 1e-11
_PSEUDOCOST_POWER = 0.3  # how much it counts what a pair's earlier splits have cost
_BARRIER_THRESHOLD = 8  # futile splits for a try
_QUICK_NODES_FACTOR = 16  # Where nodes are quick, all tries but the first cost so many times that.


class EarliestConflict:
    """The paper's rule, which forbids the place of the first conflict to one agent or the other."""

    def split(self, node: Node) -> tuple[Branch, Branch]:
        pair = min(
            (node_conflict.pair for node_conflict in node.node_conflicts), key=lambda pair: pair.keys[0]
        )
        constraints = keep_off(pair.keys[0], 0)
        return Branch(pair.agents[0], constraints), Branch(pair.agents[1], constraints)


class _CandidateSplits(NamedTuple):
    """The candidate splits of a pair of agents, with two lookaheads for each."""

    splits: list[Split]
    lookaheads: IntArray
    bonus: float  # that each gain gets

    @classmethod
    def of(cls, pair: PairConflicts, splits: list[Split]) -> "_CandidateSplits":
        """Collect the lookaheads of the splits, and the pair's bonus.

        Likely conflicts get a bonus, so that the search does not keep branching on unlikely ones that barely
        raise the cost.
        """
        first, second = pair.agents
        lookaheads = as_lookaheads(
            lookahead
            for candidate in splits
            for lookahead in ((first, candidate.first), (second, candidate.second))
        )
        return cls(splits, lookaheads, _SURE_CONFLICT * math.sqrt(max(pair.probabilities)) + _LEAST_BONUS)


class _ScoredSplit(NamedTuple):
    merit: float
    candidate: Split
    first_gain: float
    second_gain: float

    def branches(self, first: int, second: int) -> tuple[Branch, Branch]:
        """Return the two branches.

        In a disjoint split, one branch reserves the place for the agent that needs it more.
        """
        kind, first_constraints, second_constraints = self.candidate
        second_needs_it = self.first_gain <= self.second_gain
        spares_second = kind == SECOND_OWNS_THE_GOAL or (kind == ONE_PLACE and second_needs_it)
        spares_first = kind == FIRST_OWNS_THE_GOAL or (kind == ONE_PLACE and not second_needs_it)
        one = Branch(first, first_constraints, self.first_gain, second if spares_second else None)
        other = Branch(second, second_constraints, self.second_gain, first if spares_first else None)
        return (one, other) if second_needs_it else (other, one)


def _best_split(
    node: Node, pair: PairConflicts, candidates: _CandidateSplits, values: Iterator[float]
) -> _ScoredSplit:
    """Choose a split by the product rule of integer programming.

    Both children should cost more, but one large rise counts too.
    """
    first, second = node.solutions[pair.agents[0]], node.solutions[pair.agents[1]]
    best = None
    bonus = candidates.bonus
    for candidate in candidates.splits:
        first_gain, second_gain = next(values) - first.value, next(values) - second.value
        if candidate.kind == FIRST_OWNS_THE_GOAL and candidate.first[0].last < first.settle:
            continue  # The owner already has that constraint.
        if candidate.kind == SECOND_OWNS_THE_GOAL and candidate.second[0].last < second.settle:
            continue
        first_gain = first_gain if first_gain > _NOISE else 0.0
        second_gain = second_gain if second_gain > _NOISE else 0.0
        merit = (min(first_gain, _LARGE_GAIN) + bonus) * (min(second_gain, _LARGE_GAIN) + bonus)
        if best is None or merit > best.merit + _NOISE * best.merit:
            best = _ScoredSplit(merit, candidate, first_gain, second_gain)
    assert best is not None
    return best


class StrongBranching:
    """Evaluates a few splits for each conflicting pair and takes the best.

    It favours pairs whose splits were costly.
    """

    def __init__(self, constrained: ConstrainedSolver) -> None:
        self._constrained = constrained
        self._barriers = Barriers(constrained)
        self._corridors = Corridors(constrained.low_level)
        self._pseudocosts: dict[tuple[int, int], float] = {}
        self._barrier_threshold = _BARRIER_THRESHOLD * (
            _QUICK_NODES_FACTOR if constrained.repeats_routes else 1
        )
        self._credit = defaultdict[tuple[int, int], int](
            partial(int, self._barrier_threshold - _BARRIER_THRESHOLD)
        )

    def split(self, node: Node) -> tuple[Branch, Branch]:
        self._evaluate(
            node, [node_conflict for node_conflict in node.node_conflicts if node_conflict.split is None]
        )
        node_conflict = max(node.node_conflicts, key=self._priority)
        agents = node_conflict.pair.agents
        split = node_conflict.split
        self._pseudocosts[agents] = self._pseudocosts.get(agents, 1.0) + min(
            split.first_gain, split.second_gain, 1.0
        )
        return split.branches(*agents)

    def _priority(self, node_conflict: NodeConflict) -> float:
        return (
            node_conflict.split.merit
            * self._pseudocosts.get(node_conflict.pair.agents, 1.0) ** _PSEUDOCOST_POWER
        )

    def _candidates(self, node: Node, pair: PairConflicts) -> _CandidateSplits:
        if pair.splits is None:
            constrained = self._constrained
            splits = self._corridors.splits(node, pair)
            if not constrained.low_level.vanishes:
                splits += targets(pair, constrained.low_level.goals, constrained.k)
            pair.splits = _CandidateSplits.of(pair, splits + likeliest_places(pair, constrained.k))
        return pair.splits

    def _evaluate(self, node: Node, node_conflicts: Sequence[NodeConflict]) -> None:
        if not node_conflicts:
            return
        all_candidates = [self._candidates(node, node_conflict.pair) for node_conflict in node_conflicts]
        values = iter(
            self._constrained.values(
                node.constraint_set, np.concatenate([candidates.lookaheads for candidates in all_candidates])
            )
        )
        for node_conflict, candidates in zip(node_conflicts, all_candidates):
            node_conflict.split = _best_split(node, node_conflict.pair, candidates, values)
            if node_conflict.split.first_gain == 0 or node_conflict.split.second_gain == 0:
                self._try_barriers(node, node_conflict)

    def _try_barriers(self, node: Node, node_conflict: NodeConflict) -> None:
        """Try barrier constraints, which are slow to find.

        A pair earns a try with futile splits, and more tries by success.
        """
        pair = node_conflict.pair
        self._credit[pair.agents] += 1
        if self._credit[pair.agents] < self._barrier_threshold:
            return
        if splits := self._barriers.splits(node, pair):
            candidates = _CandidateSplits.of(pair, splits)
            split = _best_split(
                node,
                pair,
                candidates,
                iter(self._constrained.values(node.constraint_set, candidates.lookaheads)),
            )
            node_conflict.split = split if split.merit > node_conflict.split.merit else node_conflict.split
        has_paid = node_conflict.split.first_gain > 0 and node_conflict.split.second_gain > 0
        self._credit[pair.agents] += self._barrier_threshold if has_paid else -self._barrier_threshold
