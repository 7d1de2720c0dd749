"""Expected totals in an absorbing Markov chain, accurate even where it is left only very rarely."""

from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray

ABSORBED = -1
_REFINEMENTS = 8
_ACCURACY = 1e-13


class Transitions(NamedTuple):
    source: IntArray
    target: IntArray  # a state, or ABSORBED
    probability: FloatArray


def expected_totals(transitions: Transitions, cost: FloatArray) -> FloatArray:
    """Return the expected sum of `cost` over the states visited, as (state,).

    Every state must lead to absorption.

    The equations use the chance of leaving a state, for 1 minus that of staying would lose digits.
    """
    from scipy.sparse import csc_matrix, diags
    from scipy.sparse.linalg import splu

    leaves = transitions.source != transitions.target
    source, target, share = moving = Transitions(*(column[leaves] for column in transitions))
    count = len(cost)
    inner = target != ABSORBED
    onward = csc_matrix((share[inner], (source[inner], target[inner])), (count, count))
    with suppress(RuntimeError):  # In floats the matrix can be singular.
        factors = splu(csc_matrix(diags(np.bincount(source, share, count)) - onward))
        totals = np.zeros(count + 1)  # The last entry answers for ABSORBED.
        for _ in range(_REFINEMENTS):
            residual = cost - np.bincount(source, share * (totals[source] - totals[target]), count)
            correction = factors.solve(residual)
            totals[:-1] += correction
            if (np.abs(correction) <= _ACCURACY * totals[:-1]).all():
                return totals[:-1]
    return _by_elimination(moving, cost)


def _by_elimination(transitions: Transitions, cost: FloatArray) -> FloatArray:
    """Take the states out one by one (Grassmann, Taksar and Heyman). It is slow, but never subtracts."""
    onward: list[defaultdict[int, float]] = [defaultdict(float) for _ in cost]
    sources = defaultdict(set)
    for source, target, share in zip(*(column.tolist() for column in transitions)):
        onward[source][target] += share
        sources[target].add(source)
    totals = np.append(cost, 0.0)
    for state, ways in enumerate(onward):
        ways.pop(state, None)
        leaving = sum(ways.values())
        totals[state] /= leaving
        for target in ways:
            ways[target] /= leaving
        for source in (source for source in sources[state] if source > state):
            share = onward[source].pop(state)
            totals[source] += share * totals[state]
            for target, then in ways.items():
                onward[source][target] += share * then
                sources[target].add(source)
    for state in reversed(range(len(cost))):
        totals[state] += sum(share * totals[target] for target, share in onward[state].items())
    return totals[:-1]
