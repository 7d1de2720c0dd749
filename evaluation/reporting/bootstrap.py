"""The percentile bootstrap over scenarios, within each stratum.

Two corrections keep it honest. The percentiles are moved out as Student's are, which a small sample needs
(Hesterberg, 2015). And each resample gets half an episode, on average, of the most extreme value. That stands
for a failure that is too rare to have come up, so equal values never give a point.

The resamples are the same for all samples of a size. So no end rises when a value falls.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import stats

from evaluation.reporting.samples import TAIL, Sample
from ndmapf_env import draws
from ndmapf_env.arrays import FloatArray

FEWEST_SCENARIOS = 8
"""Resamples of fewer do not spread enough."""

_RESAMPLES = 2000
_MOST_UNITS = 400  # More scenarios than that are resampled in batches.
_UNSEEN_EPISODES = -0.5 * np.log((np.arange(_RESAMPLES) + 0.5) / _RESAMPLES)  # an exponential's quantiles


@lru_cache(32)
def _counts(units: int, stratum: int) -> FloatArray:
    """(resample, unit): how often it is drawn."""
    drawn = (units * draws.uniforms(0, stratum, _RESAMPLES * units)).astype(int).reshape(_RESAMPLES, units)
    cells = drawn + units * np.arange(_RESAMPLES)[:, None]
    return np.bincount(cells.ravel(), minlength=drawn.size).reshape(drawn.shape).astype(float)


def _tail(scenarios: int, strata: int) -> float:
    freedom = max(scenarios - strata, 1)
    return float(stats.norm.sf(stats.t.isf(TAIL, freedom) * math.sqrt(scenarios / freedom)))


def between(strata: Sequence[Sample], bottom: float, top: float) -> tuple[float, float]:
    """The interval of the mean over all episodes. `bottom` and `top` are the most extreme that one can be."""
    totals = np.zeros(_RESAMPLES)
    episodes = np.zeros(_RESAMPLES)
    for number, sample in enumerate(strata):
        unit = np.arange(len(sample.values)) % _MOST_UNITS
        counts = _counts(int(unit.max()) + 1, number)
        totals += counts @ np.bincount(unit, sample.values * sample.weights)
        episodes += counts @ np.bincount(unit, sample.weights)
    tail = _tail(sum(len(sample.values) for sample in strata), len(strata))

    def end(unseen: float, share: float) -> float:
        return float(np.quantile((totals + _UNSEEN_EPISODES * unseen) / (episodes + _UNSEEN_EPISODES), share))

    return end(bottom, tail), end(top, 1 - tail)
