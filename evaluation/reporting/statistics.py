"""The summary of each method's episodes, and paired differences."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluation.reporting.intervals import UNKNOWN, Estimate, bounded, estimate, rate

__all__ = ["NOT_RUN", "estimate", "paired", "rate", "summary"]

NOT_RUN = ("pending", "lost")
"""The statuses that say nothing about the method. Such jobs are left out of every figure."""

_SHARES = ("success", "home")
_RATIOS = ("efficiency", "score")
EPISODE_KEY = ["instance", "episode"]
_WORST = 0.1  # of the episodes
_MOVES = 1000


def ran(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["status"].isin(NOT_RUN)]


def has_collided(episodes: pd.DataFrame) -> pd.Series:
    return episodes["collisions"] > 0


def is_cut_off(episodes: pd.DataFrame) -> pd.Series:
    """Which episodes the step limit alone has failed."""
    return (episodes["collisions"] == 0) & ~episodes["finished"].fillna(True).astype(bool)


def _common(episodes: pd.DataFrame) -> pd.Series:
    """Which rows are of episodes that every method won, of those methods that won any."""
    won = episodes["success"].fillna(False).astype(bool)
    has_won = won.groupby(episodes["method"]).transform("any")
    return has_won & (won | ~has_won).groupby([episodes[key] for key in EPISODE_KEY]).transform("all")


def _values(episodes: pd.DataFrame, measure: str) -> pd.Series:
    """A score is a ratio of means. Each episode gets its effect on that, so that the spread is right."""
    values = episodes[measure].astype(float)
    if measure != "score":
        return values
    means = episodes[["score", "cost"]].groupby(episodes["instance"]).transform("mean")
    return values + means["score"] * (1 - episodes["cost"] / means["cost"]).fillna(0.0)


def _most_penalised(episodes: pd.DataFrame) -> float:
    return float((episodes["agents"] * episodes["max_cycles"]).max())


class Estimator(NamedTuple):
    """Gives each measure its kind of interval."""

    sole: bool
    strict: bool

    @classmethod
    def of(cls, episodes: pd.DataFrame, strict: bool = False) -> "Estimator":
        return cls(episodes["scenario"].nunique() == 1, strict)

    def _bounded(self, values: pd.Series, rows: pd.DataFrame, ends: tuple[float, float]) -> Estimate:
        tasks = rows.get("task")
        return bounded(values, rows["scenario"], ends, sole=self.sole, strict=self.strict, tasks=tasks)

    def unbounded(self, values: pd.Series, rows: pd.DataFrame) -> Estimate:
        return estimate(values, rows["scenario"], sole=self.sole, strict=self.strict)

    def mean(self, rows: pd.DataFrame, measure: str) -> Estimate:
        values = _values(rows, measure)
        if measure in _SHARES:
            return rate(values, rows["scenario"], sole=self.sole)
        if measure in _RATIOS:
            return self._bounded(values, rows, (0, 1))
        if measure == "penalised_cost":
            return self._bounded(values, rows, (0, _most_penalised(rows)))
        return self.unbounded(values, rows)

    def difference(self, one: pd.DataFrame, other: pd.DataFrame, measure: str) -> Estimate:
        """The two have the same episodes, under the same index."""
        values = _values(one, measure) - _values(other, measure)
        if measure in (*_SHARES, *_RATIOS):
            return self._bounded(values, one, (-1, 1))
        if measure == "penalised_cost":
            return self._bounded(values, one, (-_most_penalised(one), _most_penalised(one)))
        return self.unbounded(values, one)

    def collision_rate(self, rows: pd.DataFrame) -> Estimate:
        """For each 1,000 moves."""
        moves = rows["moves"].mean()
        if not moves > 0:
            return UNKNOWN
        share = rows["collisions"].mean() / moves
        found = self.unbounded(rows["collisions"] - share * (rows["moves"] - moves), rows)
        return Estimate(*(_MOVES * end / moves for end in found))

    def worst_tenth(self, rows: pd.DataFrame) -> Estimate:
        """The mean of the highest tenth of the penalised costs."""
        costs = rows["penalised_cost"]
        if costs.count() == 0:
            return UNKNOWN
        threshold = costs.nlargest(math.ceil(_WORST * len(costs))).min()
        return self.unbounded(threshold + (costs - threshold).clip(0) / _WORST, rows)


def _columns(name: str, found: Estimate, floor: float = 0.0) -> dict[str, float]:
    return found._replace(low=np.maximum(found.low, floor)).columns(name)


def _episode_figures(own: pd.DataFrame, common: pd.DataFrame, estimator: Estimator) -> dict[str, float]:
    row = dict[str, float]()
    for name in (*_SHARES, *_RATIOS, "throughput", "collisions"):
        if name in own:
            row |= _columns(name, estimator.mean(own, name))
    for name in ("cost", "makespan"):
        row |= _columns(name, estimator.mean(common, name))
    row |= _columns("regret", estimator.unbounded(own["penalised_cost"] - own["bound"], own), -np.inf)
    row |= _columns("penalised_cost", estimator.mean(own, "penalised_cost"))
    row |= _columns("worst_tenth_cost", estimator.worst_tenth(own))
    row |= _columns("collisions_per_1000_moves", estimator.collision_rate(own))
    return row | {"collided": has_collided(own).mean(), "cut_off": is_cut_off(own).mean()}


def _job_figures(jobs: pd.DataFrame, strict: bool) -> dict[str, float]:
    row = _columns("solved", rate(jobs["status"] == "solved", jobs["scenario"]))
    row |= {"safe": (jobs["collision_bound"] == 0).mean(), "optimal": jobs["optimal"].mean()}
    for name in ("plan_seconds", "action_seconds"):
        row |= _columns(name, estimate(jobs[name], jobs["scenario"], strict=strict, reach=0.0))
    return row


def summary(episodes: pd.DataFrame, jobs: pd.DataFrame, strict: bool = False) -> pd.DataFrame:
    estimator = Estimator.of(episodes, strict)
    is_common = _common(episodes)
    rows = {}
    for method, every in episodes.groupby("method", sort=False):
        own = ran(every)
        common = own[is_common[own.index]]
        counts = {"episodes": len(own), "played": int(own["solved"].sum()), "common": len(common)}
        figures = _episode_figures(own, common, estimator)
        figures |= _job_figures(ran(jobs[jobs["method"] == method]), strict)
        unplayed = {"pending": len(every) - len(own), "unsupported": (own["status"] == "unsupported").sum()}
        rows[method] = figures | counts | unplayed
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def aligned(one: pd.DataFrame, other: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each row of `one`, that of the same episode in `other`."""
    one = ran(one)
    one = one[
        pd.MultiIndex.from_frame(one[EPISODE_KEY]).isin(pd.MultiIndex.from_frame(ran(other)[EPISODE_KEY]))
    ]
    return one, one[EPISODE_KEY].merge(other, how="left", on=EPISODE_KEY).set_index(one.index)


def won_by_both(one: pd.DataFrame, other: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    both_won = one["success"].astype(bool) & other["success"].astype(bool)
    return one[both_won], other[both_won]


def paired(episodes: pd.DataFrame, method: str, baseline: str, strict: bool = False) -> pd.DataFrame:
    """Over the episodes that have run for both."""
    estimator = Estimator.of(episodes, strict)
    played = aligned(*(episodes[episodes["method"] == name] for name in (method, baseline)))
    won = won_by_both(*played)
    rows = {}
    for name in (*_SHARES, *_RATIOS, "throughput", "collisions", "cost", "makespan", "penalised_cost"):
        if name in episodes:
            one, other = won if name in ("cost", "makespan") else played
            count = (one[name].notna() & other[name].notna()).sum()
            rows[name] = (*estimator.difference(one, other, name), count)
    columns = ["difference", "low", "high", "episodes"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("measure")
