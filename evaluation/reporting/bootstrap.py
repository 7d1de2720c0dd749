"""The percentile bootstrap over scenarios, within each stratum.

It has two corrections. The percentiles are widened as in Student's interval, which a small sample needs
(Hesterberg, 2015). And each resample gets one more scenario, with the most extreme value and a random weight.
That scenario stands for a failure that is too rare to be in the sample, so equal values never give a point.

All samples of one size use the same resamples, so neither end of the interval rises when a value falls.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import stats

from evaluation.reporting.samples import TAIL, Sample
from ndmapf_env import draws
from ndmapf_env.arrays import FloatArray, matmul

FEWEST_SCENARIOS = 8
"""Resamples of fewer scenarios do not spread enough."""

_RESAMPLES = 2000
_MOST_UNITS = 400  # More scenarios than that are resampled in batches.
_LEVELS = (np.arange(_RESAMPLES) + 0.5) / _RESAMPLES
# The weight follows Gamma(2/3). With the shape 1/2 of Jeffreys' prior, a method that loses 2.5 scenarios on
# average shows no loss in 8% of the samples, and is then not covered. With 2/3 that share is 5%.
_UNSEEN_SCENARIOS = stats.gamma.isf(_LEVELS, 2 / 3)


@lru_cache(32)
def _counts(units: int, stratum: int) -> FloatArray:
    """Return how often each resample draws each unit, as (resample, unit)."""
    drawn = (units * draws.uniforms(0, stratum, _RESAMPLES * units)).astype(int).reshape(_RESAMPLES, units)
    cells = drawn + units * np.arange(_RESAMPLES)[:, None]
    return np.bincount(cells.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)


def _tail(scenarios: int, strata: int) -> float:
    freedom = max(scenarios - strata, 1)
    return float(stats.norm.sf(stats.t.isf(TAIL, freedom) * math.sqrt(scenarios / freedom)))


def between(strata: Sequence[Sample], bottom: float, top: float) -> tuple[float, float]:
    """Return the interval of the mean over all episodes, for values from `bottom` to `top`."""
    totals = np.zeros(_RESAMPLES)
    episodes = np.zeros(_RESAMPLES)
    for number, sample in enumerate(strata):
        unit = np.arange(len(sample.values)) % _MOST_UNITS
        counts = _counts(int(unit.max()) + 1, number)
        totals += matmul(counts, np.bincount(unit, sample.values * sample.weights))
        episodes += matmul(counts, np.bincount(unit, sample.weights))
    tail = _tail(sum(len(sample.values) for sample in strata), len(strata))
    scenario_size = max(sample.weights.max() for sample in strata)
    unseen = _UNSEEN_SCENARIOS * scenario_size

    def end(extreme: float, share: float) -> float:
        return float(np.quantile((totals + unseen * extreme) / (episodes + unseen), share))

    return end(bottom, tail), end(top, 1 - tail)
