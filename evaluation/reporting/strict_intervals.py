"""95% intervals that hold in the worst case. For shares they are the exact ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize, stats

from evaluation.reporting.samples import TAIL, Sample
from ndmapf_env.arrays import FloatArray, matmul

_SEARCHED_DEVIATIONS = 7  # By Cantelli's inequality, less than TAIL lies beyond them.
_UNSEEN_DEVIATIONS = 2  # With fewer, five scenarios of skewed costs are covered less than 95% of the time.
_STEP = 0.1
_FREQUENCIES = np.exp(np.arange(-16, 16, _STEP))[:, None]
_MOST_DISTINCT = 400  # More values than that are rounded outwards, to a grid of that many.


def _chance_positive(slopes: FloatArray, counts: FloatArray) -> float:
    """Return P(a sum of slopes × exponential variables > 0), by inverting its characteristic function
    (Imhof).
    """
    scaled = _FREQUENCIES * slopes / math.sqrt(matmul(counts, slopes**2))
    integrand = np.sin(matmul(np.arctan(scaled), counts)) * np.exp(matmul(-0.5 * np.log1p(scaled**2), counts))
    return 0.5 + _STEP * float(integrand.sum()) / math.pi


def _upper_end(values: FloatArray, weights: FloatArray, top: float) -> float:
    """Return Gaffke's bound: a quantile of the mean under random weights, with one more scenario at `top`.

    It never falls when a value rises. For values of 0 and 1 it is the exact binomial bound.
    """
    bottom = float(values.min())
    if bottom >= top:
        return top
    if len(np.unique(values)) > _MOST_DISTINCT:
        unit = (top - bottom) / _MOST_DISTINCT / math.sqrt(len(values))
        values = top - np.floor((top - values) / unit) * unit
    rows, counts = np.unique([[*values, top], [*weights, weights.max()]], axis=1, return_counts=True)
    values, weights = rows
    total = matmul(counts, rows[1])
    centre = matmul(counts, weights * values) / total
    deviation = math.sqrt(matmul(counts, (weights * (values - centre)) ** 2)) / total

    def excess(end: float) -> float:
        return _chance_positive(weights * (values - end), counts) - TAIL

    farthest = min(centre + _SEARCHED_DEVIATIONS * deviation, top)
    if excess(farthest) >= 0:
        return top
    return float(optimize.brentq(excess, centre - deviation / 2, farthest, xtol=1e-9 * (top - bottom)))


def _within(sample: Sample, bottom: float, top: float) -> tuple[float, float]:
    low = -_upper_end(-sample.values, sample.weights, -bottom) + 0.0
    return min(low, sample.mean), max(_upper_end(sample.values, sample.weights, top), sample.mean)


def between(sample: Sample, bottom: float, top: float) -> tuple[float, float]:
    """Return the interval for scenarios whose means lie between `bottom` and `top`.

    It allows for a kind of scenario that is too rare to be in the sample.
    """
    return _within(sample, min(bottom, sample.values.min()), max(top, sample.values.max()))


def unbounded(sample: Sample, reach: float, extremes: Sequence[float]) -> tuple[float, float]:
    """Return the interval for values without a range.

    It covers Student's interval, and Gaffke's for ends somewhat outside the values, which allows for skew.

    One episode may be `reach` further out still, so the interval is never a point. The ends also include the
    `extremes`.
    """
    if (count := len(sample.values)) < 2:
        return math.nan, math.nan
    residuals = sample.weights * (sample.values - sample.mean) / sample.weights.sum()
    half = float(stats.t.ppf(1 - TAIL, count - 1)) * math.sqrt(
        matmul(residuals, residuals) * count / (count - 1)
    )
    reach = reach / sample.weights.mean() + _UNSEEN_DEVIATIONS * float(sample.values.std(ddof=1))
    ends = [float(sample.values.min() - reach), float(sample.values.max() + reach), *extremes]
    low, high = _within(sample, min(ends), max(ends))
    return min(low, sample.mean - half), max(high, sample.mean + half)
