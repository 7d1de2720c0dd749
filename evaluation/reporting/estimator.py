"""The mean of each measure over a table of episodes, with the kind of interval that suits the measure."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from evaluation.reporting.intervals import UNKNOWN, Estimate, bounded, estimate, over_trainings, rate

SHARES = ("success", "home")
RATIOS = ("efficiency", "score")
_WORST_SHARE = 0.1  # of the episodes
_OTHER_THRESHOLDS = (0.5, 0.75)  # quantiles of the costs
_MOVES = 1000


def episode_values(episodes: pd.DataFrame, measure: str) -> pd.Series:
    """Return a measure for each episode.

    A score is a ratio of means. Each episode gets its first-order effect on that ratio (the delta method), so
    that the values have the right spread.
    """
    values = episodes[measure].astype(float)
    if measure != "score":
        return values
    means = episodes[["score", "cost"]].groupby(episodes["instance"]).transform("mean")
    return values + means["score"] * (1 - episodes["cost"] / means["cost"]).fillna(0.0)


def _failure_costs(episodes: pd.DataFrame) -> pd.Series:
    return (episodes["agents"] * episodes["max_cycles"]).where(episodes["penalised_cost"].notna())


def has_trainings(episodes: pd.DataFrame) -> bool:
    return "training" in episodes and episodes["training"].nunique() > 1


def _with_trainings(found: Estimate, values: pd.Series, rows: pd.DataFrame) -> Estimate:
    return over_trainings(found, values.groupby(rows["training"]).mean()) if has_trainings(rows) else found


def _top(rows: pd.DataFrame, measure: str) -> float:
    """Return the highest value that a measure can have. The lowest is 0."""
    if measure in (*SHARES, *RATIOS):
        return 1.0
    if measure in ("cost", "penalised_cost"):
        return _failure_costs(rows).max()
    limit = {"makespan": "max_cycles", "throughput": "agents"}.get(measure)
    return rows[limit].max() if limit else math.inf


class Estimator(NamedTuple):
    """Estimates means and paired differences. Its intervals cover a method's training seeds too."""

    sole: bool  # whether there is a single scenario, so that its episodes are the observations
    strict: bool

    @classmethod
    def of(cls, episodes: pd.DataFrame, strict: bool = False) -> "Estimator":
        return cls(episodes["scenario"].nunique() == 1, strict)

    def _interval(
        self, kind: Callable[..., Estimate], values: pd.Series, rows: pd.DataFrame, **options: object
    ) -> Estimate:
        if self.sole and rows["seed"].duplicated().any():  # Several trainings have played each episode.
            return kind(values, rows["seed"], **options)
        return kind(values, rows["scenario"], sole=self.sole, **options)

    def _bounded(self, values: pd.Series, rows: pd.DataFrame, *ends: float) -> Estimate:
        return self._interval(bounded, values, rows, ends=ends, tasks=rows.get("task"), strict=self.strict)

    def _unbounded(self, values: pd.Series, rows: pd.DataFrame, extremes: Sequence[float] = ()) -> Estimate:
        extremes = (values.min() - 1, values.max() + 1, *extremes)
        return self._interval(estimate, values, rows, extremes=extremes, strict=self.strict)

    def mean(self, rows: pd.DataFrame, measure: str) -> Estimate:
        values = episode_values(rows, measure)
        if measure in SHARES:
            found = self._interval(rate, values, rows)
        elif measure in (*RATIOS, "penalised_cost"):
            found = self._bounded(values, rows, 0, _top(rows, measure))
        else:
            found = self._unbounded(values, rows, [0.0] if measure == "throughput" else [])
        return _with_trainings(found, rows[measure].astype(float), rows).within(0, _top(rows, measure))

    def difference(self, one: pd.DataFrame, other: pd.DataFrame, measure: str) -> Estimate:
        """Estimate `one` minus `other`. The two tables have the same episodes, under the same index."""
        values = episode_values(one, measure) - episode_values(other, measure)
        top = _top(one, measure)
        if measure in (*SHARES, *RATIOS, "penalised_cost"):
            found = self._bounded(values, one, -top, top)
        else:
            lost = [-other[measure].max(), one[measure].max()] if measure == "throughput" else []
            found = self._unbounded(values, one, lost)
        plain = one[measure].astype(float) - other[measure].astype(float)
        for side in (one, other):
            found = _with_trainings(found, plain, side)
        return found.within(-top, top)

    def regret(self, rows: pd.DataFrame) -> Estimate:
        values = rows["penalised_cost"] - rows["bound"]
        top = (_failure_costs(rows) - rows["bound"]).max()
        found = _with_trainings(self._unbounded(values, rows, [top]), values, rows)
        return found.within(-rows["bound"].max(), top)

    def collision_rate(self, rows: pd.DataFrame) -> Estimate:
        """Estimate the number of collisions in 1,000 moves."""
        moves = rows["moves"].mean()
        if not moves > 0:
            return UNKNOWN
        values = rows["collisions"] - rows["collisions"].mean() / moves * (rows["moves"] - moves)
        found = _with_trainings(self._unbounded(values, rows), values, rows).within(0, math.inf)
        return Estimate(*(_MOVES * end / moves for end in found))

    def worst_tenth(self, rows: pd.DataFrame) -> Estimate:
        """Estimate the mean of the highest tenth of the penalised costs (CVaR).

        It is the minimum over thresholds t of t + E[max(cost - t, 0)] / 0.1 (Rockafellar and Uryasev, 2000).
        """
        costs = rows["penalised_cost"]
        if costs.count() == 0:
            return UNKNOWN
        failure = float(_failure_costs(rows).max())

        def at(threshold: float) -> Estimate:
            values = threshold + (costs - threshold).clip(0) / _WORST_SHARE
            found = self._unbounded(values, rows, [threshold + (failure - threshold) / _WORST_SHARE])
            return _with_trainings(found, values, rows)

        found = at(costs.nlargest(math.ceil(_WORST_SHARE * costs.count())).min())
        if math.isnan(found.low):
            return found
        # If the sample has more failures than is usual, the true threshold is much lower than the sample's.
        low = min(found.low, *(at(costs.quantile(level)).low for level in _OTHER_THRESHOLDS))
        return found._replace(low=low).within(0, failure)
