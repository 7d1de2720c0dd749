"""The tables of a run: the main figures, who beat whom, and the details, as text, Markdown and LaTeX."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import pandas as pd

from evaluation.reporting import statistics
from evaluation.reporting.notes import why_unmeasured
from evaluation.reporting.tables import Cells, figure, latex, markdown, markdown_text, paragraph, plain

_SIGNIFICANT = 0.05
_MOST_METHODS_FOR_ALL_PAIRS = 5
_SCORE = "Score is 1 if every agent is as fast as it would be alone, and 0 for a failure."
_COST = "Cost covers the episodes that were won by every method that won any."
_THROUGHPUT = "Throughput is goals per step, with lifelong goals."
_SIGN_TEST = (
    "A method is better if the interval of the difference is above 0. Wins and losses count scenarios, and p "
    "is from a two-sided sign test, which says who wins more often and not by how much."
)
_ONE_SHOT_DETAILS = (
    "Home is the share of agents that end on their goals. Efficiency is the score of each episode by itself. "
    "Makespan covers the same (common) episodes as cost. Penalised cost covers all episodes, and a failure "
    "costs agents x max_cycles. Regret is that minus the best proven lower bound, and the worst tenth is the "
    "mean of the highest penalised costs."
)
_LIFELONG_DETAILS = (
    "With lifelong goals, success is the share of episodes without a collision, and home is the share of "
    "agents that reached any goal. Score and efficiency are the share of the agents' time that their "
    "progress would have taken alone."
)

Column = Callable[[Any], str]
"""Formats one cell from a row of the summary."""


class Overview(NamedTuple):
    """What every form of a run's tables shows."""

    summary: pd.DataFrame  # by the groups' keys and the method, with each method's "track"
    pairs: pd.DataFrame  # by the groups' keys: `ranked_pairs`
    setting: str
    notes: list[str]
    has_one_shot: bool
    has_lifelong: bool


def ranked_pairs(episodes: pd.DataFrame, all_pairs: bool) -> pd.DataFrame:
    """Compare the scores of each method and the next best one, or with few methods of `all_pairs`."""
    scores = statistics.measured(episodes).groupby("method", sort=False)["score"].mean().round(9)
    ranking = list(scores.sort_values(ascending=False, kind="stable").index)
    shows_all = all_pairs and len(ranking) <= _MOST_METHODS_FOR_ALL_PAIRS
    rows = [
        [*pair, *statistics.paired(episodes, *pair, only="score").loc["score"]]
        for pair in (combinations(ranking, 2) if shows_all else pairwise(ranking))
    ]
    table = pd.DataFrame(rows, columns=["method", "against", *statistics.PAIRED_COLUMNS])
    return table.astype(dict.fromkeys(statistics.PAIRED_COLUMNS, float)).set_index(["method", "against"])


def _interval(row: Any, name: str, digits: int = 2) -> str:
    return figure(row[name], row[f"{name}_low"], row[f"{name}_high"], digits)


def _mean(name: str, digits: int = 2, scale: float = 1.0) -> Column:
    return lambda row: figure(row[name] * scale, digits=digits)


def _key_cells(key: Any) -> list[str]:
    parts = key if isinstance(key, tuple) else (key,)
    return [f"{part:.12g}" if isinstance(part, float) else str(part) for part in parts]


def _cells(summary: pd.DataFrame, columns: Mapping[str, Column]) -> Cells:
    rows = [[*map(str, summary.index.names), *columns]]
    for (key, row), reason in zip(summary.iterrows(), why_unmeasured(summary)):
        cells = [reason, *"-" * (len(columns) - 1)] if reason else [text(row) for text in columns.values()]
        rows.append([*_key_cells(key), *cells])
    return rows


def main_cells(overview: Overview) -> Cells:
    columns: dict[str, Column] = {"track": lambda row: row["track"]}
    columns |= {name: partial(_interval, name=name) for name in ("success", "score", "collisions")}
    if overview.has_one_shot:
        columns["cost"] = partial(_interval, name="cost", digits=1)
    if overview.has_lifelong:
        columns["throughput"] = partial(_interval, name="throughput")
    return _cells(overview.summary, columns)


def _common(row: Any) -> str:
    episodes = row.get("one_shot_episodes", row["episodes"])
    return f"{row['common']:.0f}/{episodes:.0f}" if episodes else "-"


def detail_cells(overview: Overview, brief: bool = False) -> list[Cells]:
    """Return the other columns, in tables that each fit a page. With `brief`, costs have no intervals."""

    def cost(name: str) -> Column:
        return _mean(name, 1) if brief else partial(_interval, name=name, digits=1)

    own: dict[str, Column] = {name: partial(_interval, name=name) for name in ("home", "efficiency")}
    own["collisions per 1000 moves"] = _mean("collisions_per_1000_moves", 1)
    costs = {"makespan": cost("makespan"), "common": _common, "penalised": cost("penalised_cost")}
    costs |= {"regret": cost("regret"), "worst tenth": _mean("worst_tenth_cost", 1)}
    planning = {name: _mean(name) for name in ("solved", "safe", "optimal")}
    planning |= {"plan s": _mean("plan_seconds", 3), "action µs": _mean("action_seconds", 1, 1e6)}
    parts = [own, (costs if overview.has_one_shot else {}) | planning]
    return [_cells(overview.summary, columns) for columns in parts]


def _verdicts(row: Any) -> list[str]:
    """The sign test and the mean can disagree, as when a method is mostly faster but sometimes fails."""
    by_sign = "wins more often" if row["wins"] > row["losses"] else "loses more often"
    return [by_sign if row["p_value"] < _SIGNIFICANT else "-", "better" if row["low"] > 0 else "not clear"]


def pair_cells(overview: Overview) -> Cells:
    columns = ["score difference", "wins", "losses", "p", "sign test", "verdict"]
    rows = [[*map(str, overview.pairs.index.names), *columns]]
    for key, row in overview.pairs.iterrows():
        counts = [f"{row['wins']:.0f}", f"{row['losses']:.0f}", f"{row['p_value']:.2g}"]
        rows.append([*_key_cells(key), figure(*row[["difference", "low", "high"]]), *counts, *_verdicts(row)])
    return rows


def _main_tables(overview: Overview) -> list[Cells]:
    return [main_cells(overview), *([pair_cells(overview)] if len(overview.pairs) else [])]


def main_legend(overview: Overview) -> str:
    sentences = [overview.setting, "Brackets hold 95% intervals.", _SCORE]
    sentences += [_COST] * overview.has_one_shot + [_THROUGHPUT] * overview.has_lifelong
    return " ".join(sentences + [_SIGN_TEST] * (len(overview.pairs) > 0))


def detail_legend(overview: Overview) -> str:
    return " ".join([_ONE_SHOT_DETAILS] * overview.has_one_shot + [_LIFELONG_DETAILS] * overview.has_lifelong)


def _all_notes(overview: Overview) -> list[str]:
    return [main_legend(overview), detail_legend(overview), *overview.notes]


def as_text(overview: Overview, all_columns: bool) -> str:
    tables = _main_tables(overview) + (detail_cells(overview, brief=True) if all_columns else [])
    notes = _all_notes(overview) if all_columns else [main_legend(overview), *overview.notes]
    return "\n\n".join([*map(plain, tables), *map(paragraph, notes)])


def as_markdown(overview: Overview) -> str:
    tables = [*_main_tables(overview), *detail_cells(overview)]
    return "\n".join([*map(markdown, tables), *(f"{markdown_text(note)}\n" for note in _all_notes(overview))])


def as_latex(overview: Overview) -> str:
    first, *others = [*_main_tables(overview), *detail_cells(overview, brief=True)]
    parts = [latex(first, overview.setting, _all_notes(overview))]
    return "\n".join(parts + [latex(cells, overview.setting) for cells in others])
