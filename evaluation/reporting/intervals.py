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
    legacy: bool = False,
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
    return _around(sample.mean, *bootstrap.between(strata, bottom, top, legacy))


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
    legacy: bool = False,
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
    return _around(sample.mean, *bootstrap.between([sample], min(ends), max(ends), legacy))


def over_trainings(found: Estimate, means: pd.Series, ends: tuple[float, float]) -> Estimate:
    """Widen an interval so that it covers other training seeds too. `means` has each training's.

    Trainings are mostly too few to resample, so Student's interval is taken for them.
    """
    if (count := means.count()) < 2:
        return found
    half = stats.t.isf(TAIL, count - 1) * means.sem()
    low = np.maximum(found.mean - math.hypot(found.mean - found.low, half), ends[0])
    high = np.minimum(found.mean + math.hypot(found.high - found.mean, half), ends[1])
    return _around(found.mean, min(low, found.low), max(high, found.high))
