"""Conflict detection (Algorithm 4), and the bound on collisions that follows from it."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from planners.bounds import LEAST_POSITIVE, padded
from planners.lowlevel.presence import Presence
from planners.policy import PLACE_MASK, TIME_SHIFT, is_among


class Conflicts(NamedTuple):
    """All places and times that two agents may share.

    Past the end of an endless presence only its tail is known, so such a conflict may be spurious. Its
    probability is given as -1, and the tail mass bounds it.
    """

    keys: IntArray
    probability: FloatArray


@subkernel
def _note(out: Conflicts, count: int, key: int, probability: float) -> int:
    if count < len(out.keys):
        out.keys[count] = key
        out.probability[count] = probability
    return count + 1


@kernel
def _intersect(one: Presence, other: Presence, out: Conflicts) -> tuple[int, float]:
    """Write the conflicts that fit in `out`, and return the count and the sum of all.

    `one` must not end before `other`.
    """
    count = 0
    at = 0
    total = 0.0
    for index, key in enumerate(one.keys):
        if key >> TIME_SHIFT <= other.end:
            while at < len(other.keys) - 1 and other.keys[at] < key:
                at += 1
            if other.keys[at] == key:
                count = _note(out, count, key, one.mass[index] * other.mass[at])
                total += one.mass[index] * other.mass[at]
        elif key & PLACE_MASK == other.goal:
            count = _note(out, count, key, one.mass[index])
            total += one.mass[index]
        elif other.tail_mass > 0 and is_among(key & PLACE_MASK, other.tail):
            count = _note(out, count, key, -1.0)
    for place in one.tail:
        if is_among(place, other.tail):
            count = _note(out, count, (one.end + 1) << TIME_SHIFT | place, -1.0)
    return count, total


_pinned_intersect = Pinned(_intersect)
_COUNT_ONLY = Conflicts(np.empty(0, np.int64), np.empty(0))


def find_conflicts(one: Presence, other: Presence) -> Conflicts | None:
    if one.end < other.end:
        one, other = other, one
    count, _ = _pinned_intersect(one, other, _COUNT_ONLY)
    if count == 0:
        return None
    out = Conflicts(np.empty(count, np.int64), np.empty(count))
    _pinned_intersect(one, other, out)
    return out


def expected_conflicts(one: Presence, other: Presence) -> float:
    """Return the expected number of conflicts of two agents, without their tail masses."""
    count, total = _pinned_intersect(*((one, other) if one.end >= other.end else (other, one)), _COUNT_ONLY)
    return max(total, LEAST_POSITIVE) if count else 0.0


def collision_bound(presences: Sequence[Presence]) -> float:
    """Return an upper bound on the probability of any collision, which is 0 only if there can be none.

    Agents draw independently, so the sum of the presence products is the expected number of conflicts. They
    take each agent to be at the goal after its end, which fails with the probability of its tail mass.
    """
    total = sum(expected_conflicts(*pair) for pair in combinations(presences, 2))
    return padded(total + sum(presence.tail_mass for presence in presences)) if total else 0.0
