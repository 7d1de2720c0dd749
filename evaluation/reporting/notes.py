"""The notes under a run's tables. They say what could mislead a reader."""

import math
from collections.abc import Sequence

import pandas as pd

from evaluation.reporting.episodes import WITHHELD
from evaluation.reporting.estimator import episode_values
from evaluation.reporting.statistics import has_raised, is_cut_off, ran

_FEW_COMMON = 0.5  # of the episodes
_WIDE = 0.05  # for the interval of a score
_NOISE_SHARE = 0.5  # of an interval's width. Without that much noise it would be only 13% narrower.


def why_unmeasured(summary: pd.DataFrame) -> pd.Series:
    """Return "error" or "unsupported" for each row that has no figures, and otherwise an empty text."""
    is_unsupported = (summary["unsupported"] > 0) & (summary["unsupported"] == summary["episodes"])
    return is_unsupported.map({True: "unsupported", False: ""}).mask(summary["errors"] > 0, "error")


def error_notes(episodes: pd.DataFrame) -> list[str]:
    counts = episodes[has_raised(episodes)].groupby("method", sort=False)["instance"].nunique()
    return [
        f"{method} raised an error on {count} instance(s). It has no figure that would cover those."
        for method, count in counts.items()
    ]


def step_limit_notes(episodes: pd.DataFrame) -> list[str]:
    """Return a line for each method that has lost episodes to the step limit."""
    lines = []
    for method, own in episodes.groupby("method", sort=False):
        limits = own["max_cycles"][is_cut_off(own)]
        if len(limits):
            span = " to ".join(map(str, sorted({limits.min(), limits.max()})))
            lines.append(
                f"The step limit (max_cycles, {span}) cut off {len(limits)} of the {len(own)} episodes of "
                f"{method}, in which nothing had collided. They count as failures."
            )
    return lines


def cautions(summary: pd.DataFrame, has_costs: bool) -> list[str]:
    """Return a line if jobs are pending, and one if the costs cover few episodes."""
    lines = []
    if pending := int(summary["pending"].sum()):
        lines.append(f"{pending} episodes are pending: their jobs have not run, and no figure counts them.")
    episodes = summary.get("one_shot_episodes", summary["episodes"])
    is_few = (summary["success"] > 0) & (summary["common"] < _FEW_COMMON * episodes)
    if has_costs and is_few.any():
        lines.append(
            f"Only {summary['common'][is_few].iloc[0]} of {episodes[is_few].iloc[0]} episodes are common, "
            "and they are likely the easy ones. Compare the score, not cost or makespan."
        )
    return lines


def withheld_claims(jobs: pd.DataFrame) -> list[str]:
    counts = jobs[jobs["message"].str.startswith(WITHHELD)].groupby(["method", "message"]).size()
    return [f"{method}, on {count} instance(s): {message}" for (method, message), count in counts.items()]


def _episode_noise(rows: pd.DataFrame) -> float:
    """Return the width that the luck of the episodes alone would give to the interval of a score."""
    values = episode_values(rows, "score")
    # With one episode of each instance the episodes' noise is unknown, but at most the whole spread.
    variances = values.groupby(rows["instance"]).transform("var").fillna(values.var())
    return 2 * 1.96 * math.sqrt(variances.sum()) / len(values)


def sample_size_notes(episodes: pd.DataFrame, summary: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """Say where more scenarios would help and more episodes would not."""
    if episodes["scenario"].nunique() == 1:
        return [
            "There is one scenario, so the intervals are about its episodes alone. More episodes say nothing "
            "about other starts and goals: add more scenarios."
        ]
    widths = (summary["score_high"] - summary["score_low"]).dropna()
    methods = dict[str, None]()
    has_single_scenarios = False
    for key, rows in ran(episodes).groupby([*keys, "method"], sort=False):
        width = widths.get(key if keys else key[0], 0.0)
        if rows["scenario"].nunique() == 1:
            has_single_scenarios = True
        elif width > _WIDE and _episode_noise(rows) < _NOISE_SHARE * width:
            methods[key[-1]] = None
    lines = []
    if methods:
        whose = "" if len(methods) == episodes["method"].nunique() else f" of {', '.join(methods)}"
        lines.append(f"To narrow the intervals{whose}, add more scenarios. More episodes would hardly help.")
    if has_single_scenarios:
        lines.append("Some rows have one scenario, so their intervals are about its episodes alone.")
    return lines
