"""The CSV files as earlier releases wrote them, made from today's tables."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from evaluation.reporting import statistics
from evaluation.reporting.estimator import Estimator
from evaluation.results import Results
from evaluation.scoring.scorecard import Scorecard

LAST_FORMAT_WITHOUT_RECIPE = 3

_PARAMETERS = r"on_goal|extra|rule|pause|pause_steps|\w+_cells|\w+_\d+"
_ADDED_COLUMNS = {  # by the release that added them: 2 for version 0.2, and so on
    4: {"episodes": _PARAMETERS, "jobs": f"{_PARAMETERS}|safe"},
    3: {
        "episodes": "score|on_collision|moves|training|setting",
        "jobs": "track_check|stopped_by|training|setting",
        "summary": r"(score|worst_tenth|collisions_per).*|collided|cut_off|track|setting",
        "scores": r"(one_shot|lifelong)_.*|collisions_per.*|track_check|setting",
    },
    2: {
        "episodes": "home|efficiency|max_cycles",
        "jobs": "track",
        "summary": "(home|efficiency).*|pending|unsupported",
    },
}


class EarlierTable(NamedTuple):
    name: str
    table: pd.DataFrame
    skipped: list[str]  # the columns that cannot be computed any more


def _summary(results: Results, version: int) -> pd.DataFrame:
    summary = statistics.summary(results.episodes, results.jobs, strict=version < 3, legacy=True)
    shown = results.overview
    summary = summary.assign(track=shown.summary["track"], setting=shown.setting)
    return summary.fillna({"safe": 0.0, "optimal": 0.0}).reset_index()


def _scores(card: Scorecard, version: int) -> pd.DataFrame:
    scores = card.overall.assign(setting=card.setting)
    if version == 2:  # The scored method's difference to itself had an interval too.
        own = card.episodes[card.episodes["method"] == card.name]
        found = Estimator(sole=False, strict=True, legacy=True).difference(own, own, "efficiency")
        scores.loc[card.name, ["difference_low", "difference_high"]] = found.low, found.high
    return scores.reset_index()


def earlier_tables(found: Results | Scorecard, version: int) -> Iterator[EarlierTable]:
    """Yield the tables as ndmapf 0.`version` wrote them. That is also the format of its folders."""
    tables = {"episodes": found.episodes, "jobs": found.jobs}
    if isinstance(found, Results):
        tables["summary"] = _summary(found, version)
    else:
        tables["scores"] = _scores(found, version)
    for kind, table in tables.items():
        later = "|".join(
            added[kind] for since, added in _ADDED_COLUMNS.items() if since > version and kind in added
        )
        table = table[[name for name in table if not re.fullmatch(later, name)]]
        # The first release had other intervals, and its regret left out the failures.
        skipped = [name for name in table if version == 1 and re.fullmatch(r"\w+_(low|high)|regret", name)]
        yield EarlierTable("summary.csv" if kind == "scores" else f"{kind}.csv", table, skipped)
