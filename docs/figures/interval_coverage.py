"""Prints the worst coverage of the default intervals, for a method that loses whole scenarios."""

from itertools import product

import numpy as np
import pandas as pd

from evaluation.reporting.intervals import bounded

TRIALS = 1000
rng = np.random.default_rng(0)


def coverage(count, episodes, lost):
    """Return the coverage of the mean, and of the difference to a method that never fails."""
    scenarios = pd.Series(np.repeat(range(count), episodes))

    def scores(lost):
        return pd.Series((rng.random(count) >= lost)[scenarios] * rng.normal(0.9, 0.03, len(scenarios)))

    means = [bounded(scores(lost), scenarios, (0, 1)) for _ in range(TRIALS)]
    differences = [bounded(scores(lost) - scores(0), scenarios, (-1, 1)) for _ in range(TRIALS)]
    samples = ((means, 0.9 * (1 - lost)), (differences, -0.9 * lost))
    return [np.mean([one.low <= truth <= one.high for one in found]) for found, truth in samples]


settings = list(product((10, 25, 100, 440), (1, 3, 50), (0.01, 0.03, 0.05, 0.08, 0.125, 0.2)))
table = pd.DataFrame([coverage(*setting) for setting in settings], settings, ["mean", "difference"])
print(table.min(), table.idxmin(), sep="\n")
