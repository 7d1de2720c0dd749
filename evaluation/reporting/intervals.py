"""95% intervals for a mean over episodes: a bootstrap, or with `strict` one that holds in the worst case.

Each takes the episodes' values, of which it leaves out NaN, and their scenarios.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from evaluation.reporting import bootstrap, strict_intervals
from evaluation.reporting.samples import TAIL, Sample


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.mean, f"{name}_low": self.low, f"{name}_high": self.high}

    def within(self, bottom: float, top: float) -> "Estimate":
        """Cut the interval to the figure's range. It still holds the mean, which luck can put outside."""
        low, high = np.clip([self.low, self.high], np.fmin(bottom, self.mean), np.fmax(top, self.mean))
        return Estimate(self.mean, float(low), float(high))


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def _around(mean: float, low: float, high: float) -> Estimate:
    return Estimate(mean, min(float(low), mean), max(float(high), mean))


def _can_resample(sample: Sample, strict: bool) -> bool:
    return not strict and len(sample.values) >= bootstrap.FEWEST_SCENARIOS


def bounded(
    values: pd.Series,
    scenarios: pd.Series,
    ends: tuple[float, float],
    *,
    sole: bool = False,
    strict: bool = False,
    tasks: pd.Series | None = None,
) -> Estimate:
    """Estimate the mean of values that lie between the `ends`, except by luck.

    Each of the `tasks` is resampled separately.
    """
    sample = Sample.of(values, scenarios, sole)
    if len(sample.values) == 0:
        return UNKNOWN
    if not _can_resample(sample, strict):
        return _around(sample.mean, *strict_intervals.between(sample, *ends))
    strata = [sample]
    if tasks is not None:
        strata = [Sample.of(own, scenarios, sole) for _, own in values.dropna().groupby(tasks)]
    bottom = min(ends[0], sample.values.min())
    top = max(ends[1], sample.values.max())
    return _around(sample.mean, *bootstrap.between(strata, bottom, top))


def rate(flags: pd.Series, scenarios: pd.Series, *, sole: bool = False) -> Estimate:
    """Estimate a share, always with the exact interval."""
    return bounded(flags, scenarios, (0, 1), sole=sole, strict=True)


def estimate(
    values: pd.Series,
    scenarios: pd.Series,
    *,
    sole: bool = False,
    strict: bool = False,
    reach: float = 1.0,
    extremes: Sequence[float] = (),
) -> Estimate:
    """Estimate the mean of values that have no useful range.

    An unseen scenario may lie `reach` beyond the observed values, or at one of the `extremes`, such as the
    value of a failure.
    """
    sample = Sample.of(values, scenarios, sole)
    if not _can_resample(sample, strict):
        return Estimate(sample.mean, *strict_intervals.unbounded(sample, reach, extremes))
    known = values.astype(float)
    ends = [known.min() - reach, known.max() + reach, *extremes]
    return _around(sample.mean, *bootstrap.between([sample], min(ends), max(ends)))


def over_trainings(found: Estimate, means: pd.Series) -> Estimate:
    """Widen an interval so that it covers other training seeds too. `means` has each training's.

    Trainings are mostly too few to resample, so Student's interval is taken for them.
    """
    if (count := means.count()) < 2:
        return found
    half = stats.t.isf(TAIL, count - 1) * means.sem()
    low = found.mean - math.hypot(found.mean - found.low, half)
    return Estimate(found.mean, low, found.mean + math.hypot(found.high - found.mean, half))
