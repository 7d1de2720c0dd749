"""The summary of each method's episodes, and paired differences."""

import numpy as np
import pandas as pd

from evaluation.reporting.intervals import Estimate, bounded, estimate, rate

__all__ = ["NOT_RUN", "estimate", "paired", "rate", "summary"]

NOT_RUN = ("pending", "lost")
"""The statuses that say nothing about the method. Such jobs are left out of every figure."""

SHARES = ("success", "home", "efficiency")
_EPISODE = ["instance", "episode"]


def _columns(name: str, found: Estimate, floor: float = 0.0) -> dict[str, float]:
    return {name: found.mean, f"{name}_low": np.maximum(found.low, floor), f"{name}_high": found.high}


def _ran(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["status"].isin(NOT_RUN)]


def _common(episodes: pd.DataFrame) -> pd.Series:
    """Which rows are of episodes that every method won, of those methods that won any."""
    won = episodes["success"].fillna(False).astype(bool)
    has_won = won.groupby(episodes["method"]).transform("any")
    return has_won & (won | ~has_won).groupby([episodes[key] for key in _EPISODE]).transform("all")


def _most_penalised(episodes: pd.DataFrame) -> float:
    return float((episodes["agents"] * episodes["max_cycles"]).max())


def _episode_figures(own: pd.DataFrame, common: pd.DataFrame, sole: bool) -> dict[str, float]:
    clusters = own["scenario"]
    row = dict[str, float]()
    for name in SHARES:
        row |= _columns(name, rate(own[name], clusters, sole=sole))
    if "throughput" in own:
        row |= _columns("throughput", estimate(own["throughput"], clusters, sole=sole))
    for name, covered in (("collisions", own), ("cost", common), ("makespan", common)):
        row |= _columns(name, estimate(covered[name], clusters, sole=sole))
    row |= _columns("regret", estimate(own["penalised_cost"] - own["bound"], clusters, sole=sole), -np.inf)
    ends = (0, _most_penalised(own))
    return row | _columns("penalised_cost", bounded(own["penalised_cost"], clusters, ends, sole=sole))


def _job_figures(jobs: pd.DataFrame) -> dict[str, float]:
    row = _columns("solved", rate(jobs["status"] == "solved", jobs["scenario"]))
    row |= {"safe": (jobs["collision_bound"] == 0).mean(), "optimal": jobs["optimal"].mean()}
    for name in ("plan_seconds", "action_seconds"):
        row |= _columns(name, estimate(jobs[name], jobs["scenario"], reach=0.0))
    return row


def summary(episodes: pd.DataFrame, jobs: pd.DataFrame) -> pd.DataFrame:
    sole = episodes["scenario"].nunique() == 1
    is_common = _common(episodes)
    rows = {}
    for method, every in episodes.groupby("method", sort=False):
        own = _ran(every)
        common = own[is_common[own.index]]
        counts = {"episodes": len(own), "played": int(own["solved"].sum()), "common": len(common)}
        figures = _episode_figures(own, common, sole) | _job_figures(_ran(jobs[jobs["method"] == method]))
        unplayed = {"pending": len(every) - len(own), "unsupported": (own["status"] == "unsupported").sum()}
        rows[method] = figures | counts | unplayed
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def paired(episodes: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Over the episodes that have run for both."""
    one, other = (
        _ran(episodes[episodes["method"] == name]).set_index(_EPISODE) for name in (method, baseline)
    )
    one, other = one.align(other, join="inner", axis=0)
    clusters = one["scenario"]
    sole = episodes["scenario"].nunique() == 1
    both_won = one["success"].astype(bool) & other["success"].astype(bool)
    most = _most_penalised(episodes)
    measures = [*SHARES, *(["throughput"] if "throughput" in one else []), "collisions", "cost", "makespan"]
    rows = {}
    for name in (*measures, "penalised_cost"):
        difference = one[name].astype(float) - other[name].astype(float)
        difference = difference[both_won] if name in ("cost", "makespan") else difference
        if name in SHARES or name == "penalised_cost":
            end = 1 if name in SHARES else most
            found = bounded(difference, clusters, (-end, end), sole=sole)
        else:
            found = estimate(difference, clusters, sole=sole)
        rows[name] = {
            "difference": found.mean,
            "low": found.low,
            "high": found.high,
            "episodes": difference.count(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("measure")
