"""Keeping a bound on a probability true in floating point."""

LEAST_POSITIVE = 1e-300
"""Stands for a probability that is not 0, but has underflowed."""


def padded(bound: float) -> float:
    """A bound, raised past the rounding of the sums that gave it."""
    return min(bound * (1 + 1e-9), 1.0)
