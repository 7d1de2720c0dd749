"""Keeping bounds true in floating point."""

LEAST_POSITIVE = 1e-300
"""Stands for a probability that is not 0, but has underflowed."""


def padded(bound: float) -> float:
    """Return a bound, raised past the rounding of the sums that gave it."""
    return min(bound * (1 + 1e-9), 1.0)


def cost_tolerance(cost: float) -> float:
    """Return how far two computations of the same expected cost may differ by rounding."""
    return 1e-7 + 1e-9 * cost
