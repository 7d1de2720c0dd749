"""The figures of a scorecard: each method's score, and the scored method's lead over it."""

import pandas as pd

from evaluation.reporting.estimator import Estimator
from evaluation.reporting.intervals import UNKNOWN, Estimate
from evaluation.reporting.statistics import aligned, ran, won_by_both
from evaluation.scoring.suites import LIFELONG, ONE_SHOT, Suite


class Standings:
    """Computes the figures of a scorecard.

    `episodes` has those of all tasks, in which `name` is the scored method.
    """

    def __init__(self, suite: Suite, name: str, episodes: pd.DataFrame, strict: bool, legacy: bool) -> None:
        self._suite = suite
        self._name = name
        self._episodes = dict(list(episodes.groupby("method")))
        self.estimator = Estimator(
            False, strict or suite.has_legacy_intervals, legacy or suite.has_legacy_intervals
        )
        self.measure = suite.measure

    def tasks_in(self, part: str) -> list[str]:
        return [task.name for task in self._suite.tasks if task.part == part]

    def rows(self, method: str, tasks: list[str]) -> pd.DataFrame:
        own = self._episodes[method]
        return ran(own[own["task"].isin(tasks)])

    def refused(self, method: str, tasks: list[str]) -> list[str]:
        """Return those of the tasks that the method cannot play at all."""
        rows = self.rows(method, tasks)
        is_refused = (rows["status"] == "unsupported").groupby(rows["task"], sort=False).all()
        return list(is_refused.index[is_refused])

    def _has_no_score(self, method: str, tasks: list[str]) -> bool:
        """A score of the other tasks alone would reward a method for refusing the hard ones."""
        return not self._suite.has_one_score and bool(self.refused(method, tasks))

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

    def was_run_on_all_tasks(self, method: str) -> bool:
        return self._episodes[method]["task"].nunique() == len(self._suite.tasks)

    def overall(self, method: str) -> dict[str, float]:
        one_shot = self.tasks_in(ONE_SHOT)
        lifelong = self.tasks_in(LIFELONG)
        scored = one_shot + lifelong if self._suite.has_one_score else one_shot
        figures = {
            "score": self.mean(method, scored, self.measure),
            "one_shot": self.mean(method, one_shot, self.measure),
            "lifelong": self.mean(method, lifelong, self.measure),
            "difference": self.lead(method, scored, self.measure),
            "lifelong_difference": self.lead(method, lifelong, self.measure),
        }
        row = {key: value for name, found in figures.items() for key, value in found.columns(name).items()}
        return row | {
            "collisions_per_1000_moves": self.estimator.collision_rate(self.rows(method, scored)).mean
        }
