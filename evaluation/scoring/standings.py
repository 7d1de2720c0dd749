"""The figures of a scorecard: each method's score, and the scored method's lead over it."""

import pandas as pd

from evaluation.reporting.estimator import Estimator
from evaluation.reporting.intervals import UNKNOWN, Estimate
from evaluation.reporting.statistics import aligned, has_raised, ran, won_by_both
from evaluation.scoring.suites import ONE_SHOT, Suite


def column_of(part: str) -> str:
    return part.replace("-", "_")


class Standings:
    """Computes the figures of a scorecard.

    `episodes` has those of all tasks, in which `name` is the scored method.
    """

    def __init__(self, suite: Suite, name: str, episodes: pd.DataFrame, strict: bool) -> None:
        self._suite = suite
        self._name = name
        self._episodes = dict(list(episodes.groupby("method")))
        self._rows: dict[tuple[str, ...], pd.DataFrame] = {}
        self._refused: dict[str, list[str]] = {}
        self.estimator = Estimator(False, strict or suite.has_strict_intervals)
        self.measure = suite.measure

    def tasks_in(self, *parts: str) -> list[str]:
        return [task.name for part in parts for task in self._suite.tasks if task.part == part]

    def rows(self, method: str, tasks: list[str]) -> pd.DataFrame:
        if (key := (method, *tasks)) not in self._rows:
            own = self._episodes[method]
            self._rows[key] = ran(own[own["task"].isin(tasks)])
        return self._rows[key]

    def refused(self, method: str, tasks: list[str]) -> list[str]:
        """Return those of the tasks that the method cannot play at all."""
        if method not in self._refused:
            rows = ran(self._episodes[method])
            is_refused = (rows["status"] == "unsupported").groupby(rows["task"], sort=False).all()
            self._refused[method] = list(is_refused.index[is_refused])
        return [task for task in self._refused[method] if task in tasks]

    def has_error(self, method: str, tasks: list[str]) -> bool:
        return bool(has_raised(self.rows(method, tasks)).any())

    def _has_no_score(self, method: str, tasks: list[str]) -> bool:
        """A score of the other tasks alone would reward a method for refusing the hard ones."""
        has_refused = not self._suite.has_one_score and bool(self.refused(method, tasks))
        return has_refused or self.has_error(method, tasks)

    def mean(self, method: str, tasks: list[str], measure: str) -> Estimate:
        if self._has_no_score(method, tasks):
            return UNKNOWN
        return self.estimator.mean(self.rows(method, tasks), measure)

    def lead(self, method: str, tasks: list[str], measure: str) -> Estimate:
        """Return the scored method's figure minus this one's."""
        if self._has_no_score(method, tasks) or self._has_no_score(self._name, tasks):
            return UNKNOWN
        if method == self._name:
            return Estimate(0.0, 0.0, 0.0)
        pair = aligned(self.rows(self._name, tasks), self.rows(method, tasks))
        return self.estimator.difference(*(won_by_both(*pair) if measure == "cost" else pair), measure)

    def collision_rate(self, method: str, tasks: list[str]) -> float:
        rows = self.rows(method, tasks)
        return UNKNOWN.mean if has_raised(rows).any() else self.estimator.collision_rate(rows).mean

    def was_run_on_all_tasks(self, method: str) -> bool:
        return self._episodes[method]["task"].nunique() == len(self._suite.tasks)

    def overall(self, method: str) -> dict[str, float]:
        scored = self.tasks_in(*self._suite.headline_parts)
        parts = {column_of(part): self.tasks_in(part) for part in self._suite.parts}
        figures = {
            name: self.mean(method, tasks, self.measure) for name, tasks in {"score": scored, **parts}.items()
        }
        parts.pop(column_of(ONE_SHOT), None)  # It has no column of differences beside that of `score`.
        leads = {"difference": scored} | {f"{name}_difference": tasks for name, tasks in parts.items()}
        figures |= {name: self.lead(method, tasks, self.measure) for name, tasks in leads.items()}
        row = {key: value for name, found in figures.items() for key, value in found.columns(name).items()}
        return row | {"collisions_per_1000_moves": self.collision_rate(method, scored)}
