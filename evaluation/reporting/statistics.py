"""Means with 95% intervals that resample whole scenarios, and paired differences."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

_RESAMPLES = 2000


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float


def estimate(values: pd.Series, clusters: pd.Series, *, sole: bool = False) -> Estimate:
    """The mean of the values that are not NaN, with an interval from a bootstrap over their clusters.

    The bootstrap gives the standard error, and Student's t the width, as its percentiles are too narrow for
    a few dozen clusters. If the experiment has one cluster alone (`sole`), the interval is about that one.
    """
    values = values.astype(float).dropna()
    if values.empty:
        return Estimate(math.nan, math.nan, math.nan)
    mean, groups = float(values.mean()), values.groupby(clusters[values.index])
    count = len(values) if sole else groups.ngroups
    if count < 2:
        return Estimate(mean, math.nan, math.nan)
    if sole:
        error = float(values.sem())
    else:
        sums, sizes = groups.sum().to_numpy(), groups.size().to_numpy()
        rng = np.random.default_rng(0)
        picks = (rng.integers(0, count, (_RESAMPLES // 10, count)) for _ in range(10))
        means = np.concatenate([sums[pick].sum(axis=1) / sizes[pick].sum(axis=1) for pick in picks])
        error = float(means.std()) * math.sqrt(count / (count - 1))
    half = float(stats.t.ppf(0.975, count - 1)) * error
    return Estimate(mean, mean - half, mean + half)


def rate(flags: pd.Series, clusters: pd.Series, *, sole: bool = False) -> Estimate:
    """The same for a share: the exact binomial interval for as many trials as the bootstrap's width implies.

    This is Korn and Graubard's interval. It stays within 0 and 1, and is never a point.
    """
    mean, _, high = estimate(flags, clusters, sole=sole)
    trials = float(len(flags) if sole else clusters.nunique())  # No spread at all shows nothing more.
    if not sole and high > mean + 1e-12:
        trials = min(mean * (1 - mean) * (stats.norm.ppf(0.975) / (high - mean)) ** 2, len(flags))
        trials = max(trials, clusters.nunique())
    hits, misses = mean * trials, (1 - mean) * trials
    low = stats.beta.ppf(0.025, hits, misses + 1) if hits else 0.0
    return Estimate(mean, float(low), float(stats.beta.ppf(0.975, hits + 1, misses)) if misses else 1.0)


def _columns(name: str, found: Estimate) -> dict[str, float]:
    return {name: found.mean, f"{name}_low": found.low, f"{name}_high": found.high}


def summary(episodes: pd.DataFrame, jobs: pd.DataFrame) -> pd.DataFrame:
    sole = episodes["scenario"].nunique() == 1
    winners = episodes[episodes.groupby("method")["success"].transform("any")]
    common = (
        winners.groupby(["instance", "episode"])["success"]
        .transform("all")
        .reindex(episodes.index, fill_value=False)
    )
    rows = {}
    for method, own in episodes.assign(regret=episodes["cost"] - episodes["bound"]).groupby(
        "method", sort=False
    ):
        planned, shared, clusters = jobs[jobs["method"] == method], own[common[own.index]], own["scenario"]
        row = _columns("solved", rate(planned["status"] == "solved", planned["scenario"]))
        row |= {"safe": (planned["collision_bound"] == 0).mean(), "optimal": planned["optimal"].mean()}
        row |= _columns("success", rate(own["success"], clusters, sole=sole))
        for name, covered in (
            ("collisions", own),
            ("cost", shared),
            ("makespan", shared),
            ("regret", shared),
            ("penalised_cost", own),
        ):
            found = estimate(covered[name], clusters, sole=sole)
            row |= _columns(name, found if name == "regret" else found._replace(low=max(found.low, 0.0)))
        for name in ("plan_seconds", "action_seconds"):
            found = estimate(planned[name], planned["scenario"])
            row |= _columns(name, found._replace(low=max(found.low, 0.0)))
        rows[method] = row | {"episodes": len(own), "played": int(own["solved"].sum()), "common": len(shared)}
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def paired(episodes: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    one, other = (
        episodes[episodes["method"] == name].set_index(["instance", "episode"]) for name in (method, baseline)
    )
    both, rows = one["success"] & other["success"], {}
    for name in ("success", "collisions", "cost", "makespan", "penalised_cost"):
        difference = one[name].astype(float) - other[name].astype(float)
        difference = difference[both] if name in ("cost", "makespan") else difference
        found = estimate(difference, one["scenario"], sole=one["scenario"].nunique() == 1)
        rows[name] = {
            "difference": found.mean,
            "low": found.low,
            "high": found.high,
            "episodes": difference.count(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("measure")
