"""The summary of each method's episodes, and paired differences."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from evaluation.reporting.estimator import RATIOS, SHARES, Estimator, has_trainings
from evaluation.reporting.intervals import estimate, rate

NOT_RUN = ("pending", "lost")
"""The statuses that say nothing about the method. Such jobs are left out of every figure."""

EPISODE_KEY = ["instance", "episode"]
PAIRED_COLUMNS = ["difference", "low", "high", "episodes", "wins", "losses", "p_value"]
_HIGHER_IS_BETTER = (*SHARES, *RATIOS, "throughput")
_COSTS = ("cost", "makespan", "penalised_cost")
_TIE = 1e-9


def ran(table: pd.DataFrame) -> pd.DataFrame:
    return table[~table["status"].isin(NOT_RUN)]


def has_raised(episodes: pd.DataFrame) -> pd.Series:
    return (episodes["status"] == "error") & episodes["score"].isna()


def measured(episodes: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that figures are made of.

    A method has none if it can play no instance, or has raised on any. Counting an error as a failure would
    flatter the others, and leaving it out would flatter the method.
    """
    rows = ran(episodes)
    can_play = (rows["status"] != "unsupported").groupby(rows["method"]).transform("any")
    return rows[can_play & ~has_raised(rows).groupby(rows["method"]).transform("any")]


def has_collided(episodes: pd.DataFrame) -> pd.Series:
    return episodes["collisions"] > 0


def is_cut_off(episodes: pd.DataFrame) -> pd.Series:
    """Return which episodes the step limit alone has failed."""
    return (episodes["collisions"] == 0) & ~episodes["finished"].fillna(True).astype(bool)


def _common(episodes: pd.DataFrame) -> pd.Series:
    """Return which rows are of episodes that every method won, of those methods that won any."""
    won = episodes["success"].fillna(False).astype(bool)
    has_won = won.groupby(episodes["method"]).transform("any")
    return has_won & (won | ~has_won).groupby([episodes[key] for key in EPISODE_KEY]).transform("all")


def with_one_shot_costs(episodes: pd.DataFrame) -> pd.DataFrame:
    """If one-shot and lifelong episodes are mixed, blank the meaningless costs of the lifelong ones."""
    if (episodes["on_goal"] == "next").nunique() < 2:
        return episodes
    has_cost = episodes["on_goal"] != "next"
    return episodes.assign(has_cost=has_cost, **{name: episodes[name].where(has_cost) for name in _COSTS})


def _episode_figures(own: pd.DataFrame, common: pd.DataFrame, estimator: Estimator) -> dict[str, float]:
    row = dict[str, float]()
    for name in (*_HIGHER_IS_BETTER, "collisions"):
        if name in own:
            row |= estimator.mean(own, name).columns(name)
    for name in ("cost", "makespan"):
        row |= estimator.mean(common, name).columns(name)
    row |= estimator.regret(own).columns("regret")
    row |= estimator.mean(own, "penalised_cost").columns("penalised_cost")
    row |= estimator.worst_tenth(own).columns("worst_tenth_cost")
    row |= estimator.collision_rate(own).columns("collisions_per_1000_moves")
    return row | {"collided": has_collided(own).mean(), "cut_off": is_cut_off(own).mean()}


def _job_figures(jobs: pd.DataFrame, estimator: Estimator) -> dict[str, float]:
    row = rate(jobs["status"] == "solved", jobs["scenario"]).columns("solved")
    # For a method that makes no claims, both are missing.
    row["safe"] = jobs["safe"].astype(float).mean()
    row["optimal"] = jobs["optimal"].astype(float).where(jobs["safe"].notna()).mean()
    for name in ("plan_seconds", "action_seconds"):
        found = estimate(jobs[name], jobs["scenario"], strict=estimator.strict, reach=0.0)
        row |= found.within(0, np.inf).columns(name)
    return row


def summary(episodes: pd.DataFrame, jobs: pd.DataFrame, strict: bool = False) -> pd.DataFrame:
    estimator = Estimator.of(episodes, strict)
    is_mixed = "has_cost" in episodes
    counted = measured(episodes)
    rivals = episodes[episodes["method"].isin(counted["method"])]
    is_common = _common(rivals[rivals["has_cost"]] if is_mixed else rivals)
    is_common = is_common.reindex(episodes.index, fill_value=False)
    rows = {}
    for method, every in episodes.groupby("method", sort=False):
        own = ran(every)
        common = own[is_common[own.index]]
        counts = {"episodes": len(own), "played": int(own["solved"].sum()), "common": len(common)}
        figures = _episode_figures(counted[counted["method"] == method], common, estimator)
        figures |= _job_figures(ran(jobs[jobs["method"] == method]), estimator)
        unplayed = {"pending": len(every) - len(own), "unsupported": (own["status"] == "unsupported").sum()}
        unplayed["errors"] = has_raised(own).sum()
        rows[method] = figures | counts | unplayed
        if is_mixed:
            rows[method]["one_shot_episodes"] = int(own["has_cost"].sum())
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="method"))


def grouped(keys: Sequence[str], make: Callable[..., pd.DataFrame], *tables: pd.DataFrame) -> pd.DataFrame:
    """Call `make` on each group's rows of the tables, and stack the results under the groups' keys."""
    if not keys:
        return make(*tables)
    groups = [dict(list(table.groupby(list(keys)))) for table in tables]
    return pd.concat({key: make(*(own[key] for own in groups)) for key in groups[0]}, names=list(keys))


def aligned(one: pd.DataFrame, other: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Pair the rows of two methods by episode. Each training of one meets each training of the other."""
    tables = ran(one), ran(other)
    left, right = (table[EPISODE_KEY].assign(row=np.arange(len(table))) for table in tables)
    pairs = left.merge(right, on=EPISODE_KEY)
    return (
        tables[0].iloc[pairs["row_x"]].reset_index(drop=True),
        tables[1].iloc[pairs["row_y"]].reset_index(drop=True),
    )


def won_by_both(one: pd.DataFrame, other: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    both_won = one["success"].astype(bool) & other["success"].astype(bool)
    return one[both_won], other[both_won]


def _p_over_trainings(leads: pd.Series, one: pd.DataFrame, other: pd.DataFrame) -> float:
    """Test whether the median lead would keep its sign with other training seeds, by Student's test.

    Scenarios that one training has played are not independent, so the sign test alone would take its luck
    for the method's.
    """

    def median(own: pd.Series) -> float:
        by_scenario = own.groupby(one["scenario"]).mean()
        return np.nan_to_num(by_scenario[by_scenario.abs() > _TIE].median())

    sides = [leads.groupby(side["training"]).apply(median) for side in (one, other) if has_trainings(side)]
    error = math.hypot(*(side.sem() for side in sides))
    if error == 0:
        return 0.0
    return 2 * float(stats.t.sf(abs(median(leads)) / error, min(map(len, sides)) - 1))


def sign_test(one: pd.DataFrame, other: pd.DataFrame, measure: str) -> tuple[int, int, float]:
    """Count the scenarios in which `one` is better and worse, and return the two-sided p-value too.

    It is exact for single trainings. With several, it is at least that of the test over the trainings.
    """
    leads = one[measure].astype(float) - other[measure].astype(float)
    lead = leads.groupby(one["scenario"]).mean() * (1 if measure in _HIGHER_IS_BETTER else -1)
    wins = int((lead > _TIE).sum())
    losses = int((lead < -_TIE).sum())
    exact = min(2 * float(stats.binom.cdf(min(wins, losses), wins + losses, 0.5)), 1.0)
    return wins, losses, max(exact, _p_over_trainings(leads, one, other))


def paired(
    episodes: pd.DataFrame, method: str, baseline: str, strict: bool = False, only: str | None = None
) -> pd.DataFrame:
    """Compare two methods on the episodes that have run for both, in all measures or `only` in one."""
    estimator = Estimator.of(episodes, strict)
    played = aligned(*(measured(episodes[episodes["method"] == name]) for name in (method, baseline)))
    won = won_by_both(*played)
    rows = {}
    for name in [only] if only else (*_HIGHER_IS_BETTER, "collisions", *_COSTS):
        if name in episodes:
            one, other = won if name in ("cost", "makespan") else played
            count = len(one.loc[one[name].notna() & other[name].notna(), EPISODE_KEY].drop_duplicates())
            rows[name] = (*estimator.difference(one, other, name), count, *sign_test(one, other, name))
    return pd.DataFrame.from_dict(rows, orient="index", columns=PAIRED_COLUMNS).rename_axis("measure")
