"""Applying delays and pauses to the outcomes of any graph."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, spans
from ndmapf_env.checks import MAX_DURATION, MAX_OUTCOMES, InputError, check_int
from ndmapf_env.model.dynamics import Kind, WrongTurn
from ndmapf_env.model.marks import UNMARKED, Marks

Rows = tuple[IntArray, FloatArray, IntArray, IntArray]
"""The columns (move, probability, target, duration) of outcomes."""


def check_outcomes(count: int) -> int:
    return check_int(count, "The number of outcomes, over all moves,", 0, MAX_OUTCOMES)


def durations_of(dynamics: Sequence[Kind], marks: Marks, exists: BoolArray) -> list[dict[int, float]]:
    """Return each kind's durations, or none if it marks no move that `exists`, as (vertex, action - 1).

    Listing them can take gigabytes, so they are counted first.
    """
    counts = [0 if isinstance(kind, WrongTurn) else kind.duration_count for kind in dynamics]
    if sum(counts) * exists.size > MAX_OUTCOMES:
        used = marks.delay[exists], marks.pause[exists]
        check_outcomes(max(np.array([*counts, 0])[own].sum() for own in used))
        counts = list(np.isin(np.arange(len(counts)), used) * counts)
    return [kind.durations() if count else {} for kind, count in zip(dynamics, counts)]  # type: ignore[union-attr]


def _expanded(marks: IntArray, lengths: Sequence[dict[int, float]]) -> tuple[IntArray, IntArray, FloatArray]:
    """Return a row for each length of each mark's dynamics: the mark's index, the length and its share."""
    bounds = np.array([0, *accumulate(map(len, lengths))])
    begin, end = bounds[:-1][marks], bounds[1:][marks]
    check_outcomes((end - begin).sum())
    index, at = spans(begin, end)
    steps = np.array([steps for own in lengths for steps in own], int)
    return index, steps[at], np.array([share for own in lengths for share in own.values()], float)[at]


def _merged(rows: Rows) -> Rows:
    """Add up the outcomes of a move that have the same target and duration, and keep the order."""
    move, probability, target, duration = (column[rows[1] > 0] for column in rows)
    keys = (move * (target.max(initial=0) + np.int64(1)) + target) * (MAX_DURATION + 1) + duration
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    order = first.argsort(kind="stable")
    kept = first[order]
    return move[kept], np.bincount(number, probability)[order], target[kept], duration[kept]


def uncertain_rows(rows: Rows, dynamics: Sequence[Kind], marks: Marks) -> Rows:
    """Return the outcomes under these dynamics, without the waits.

    A delay adds its steps to whichever outcome the move has.
    """
    if any(isinstance(kind, WrongTurn) for kind in dynamics):
        raise InputError("WrongTurn needs a grid. On a graph, list a wrong turn among its edge's outcomes.")
    actions = marks.delay.shape[1] + 1
    move, probability, target, duration = (column[rows[0] % actions > 0] for column in rows)
    where = move // actions, move % actions - 1
    exists = np.zeros(marks.delay.shape, bool)
    exists[where] = True
    lengths = durations_of(dynamics, marks, exists)
    goes_on = 1 - np.array([*(kind.fixed_p for kind in dynamics), 0.0])[marks.pause[where]]
    row, steps, share = _expanded(marks.delay[where], [*lengths, {1: 1.0}])
    delayed = move[row], (goes_on * probability)[row] * share, target[row], duration[row] + steps - 1
    check_int(delayed[3].max(initial=1), "The longest duration of an edge with its delay", 1, MAX_DURATION)

    failing = np.unique(move[marks.pause[where] != UNMARKED])
    row, steps, share = _expanded(marks.pause[failing // actions, failing % actions - 1], lengths)
    paused = failing[row], share, failing[row] // actions, steps
    check_outcomes(len(paused[0]) + len(delayed[0]))
    move, probability, target, duration = (np.append(*pair) for pair in zip(paused, delayed))
    return _merged((move, probability, target, duration))
