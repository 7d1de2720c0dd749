"""Bounds on the probability of a collision, and keeping bounds true in floating point."""

from typing import NamedTuple

LEAST_POSITIVE = 1e-300
"""Stands for a probability that is not 0, but has underflowed."""


def padded(bound: float) -> float:
    """Return a bound, raised past the rounding of the sums that gave it."""
    return min(bound * (1 + 1e-9), 1.0)


def cost_tolerance(cost: float) -> float:
    """Return how far two computations of the same expected cost may differ by rounding."""
    return 1e-7 + 1e-9 * cost


class Risk(NamedTuple):
    """Two upper bounds for a set of policies. Both include the probability of the runs that were cut off."""

    total: float  # the expected number of conflicts, which bounds the probability of a collision
    likeliest: float  # the probability of the likeliest conflict


class RiskLimit(NamedTuple):
    """What a solution may risk. With the probability 0 it must be safe.

    If it is `per_conflict`, each conflict must be less probable, which is the paper's pruning rule. Otherwise
    the probability of any collision must be no higher.
    """

    probability: float = 0.0
    per_conflict: bool = False

    def share_used(self, risk: Risk) -> float:
        """Return how much of the limit is used. It is met if that is at most 1."""
        if self.per_conflict:
            return risk.likeliest * (1 + 1e-9) / self.probability
        return padded(risk.total) / self.probability
