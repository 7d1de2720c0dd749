"""The figures of a scorecard: each method's score, and the scored method's lead over it."""

import math
from collections.abc import Callable
from functools import partial

import pandas as pd

from evaluation.reporting.intervals import UNKNOWN, Estimate, over_trainings
from evaluation.reporting.statistics import Estimator, aligned, ran, won_by_both
from evaluation.scoring.suites import LIFELONG, ONE_SHOT, Suite

_AT_MOST_ONE = ("success", "score", "efficiency")


def _with_trainings(
    rows: pd.DataFrame, figure: Callable[[pd.DataFrame], Estimate], ends: tuple[float, float]
) -> Estimate:
    found = figure(rows)
    if rows["training"].nunique() < 2:
        return found
    means = pd.Series([figure(own).mean for _, own in rows.groupby("training")])
    return over_trainings(found, means, ends)


def _most(measure: str) -> float:
    return 1.0 if measure in _AT_MOST_ONE else math.inf


class Standings:
    """`episodes` has those of all tasks, in which `name` is the scored method."""

    def __init__(self, suite: Suite, name: str, episodes: pd.DataFrame, strict: bool) -> None:
        self._suite = suite
        self._name = name
        self._episodes = dict(list(episodes.groupby("method")))
        self.estimator = Estimator(sole=False, strict=strict or suite.is_first_version)
        self.measure = "efficiency" if suite.is_first_version else "score"

    def tasks_in(self, part: str) -> list[str]:
        return [task.name for task in self._suite.tasks if task.part == part]

    def rows(self, method: str, tasks: list[str]) -> pd.DataFrame:
        own = self._episodes[method]
        return ran(own[own["task"].isin(tasks)])

    def refused(self, method: str, tasks: list[str]) -> list[str]:
        """Those of the tasks that it cannot play at all."""
        rows = self.rows(method, tasks)
        is_refused = (rows["status"] == "unsupported").groupby(rows["task"], sort=False).all()
        return list(is_refused.index[is_refused])

    def _has_no_score(self, method: str, tasks: list[str]) -> bool:
        """A score of the other tasks alone would reward a method for refusing the hard ones."""
        return not self._suite.is_first_version and bool(self.refused(method, tasks))

    def mean(self, method: str, tasks: list[str], measure: str) -> Estimate:
        if self._has_no_score(method, tasks):
            return UNKNOWN
        figure = partial(self.estimator.mean, measure=measure)
        return _with_trainings(self.rows(method, tasks), figure, (0, _most(measure)))

    def lead(self, method: str, tasks: list[str], measure: str) -> Estimate:
        """The scored method's figure minus this one's."""
        if self._has_no_score(method, tasks) or self._has_no_score(self._name, tasks):
            return UNKNOWN
        if method == self._name:
            return Estimate(0.0, 0.0, 0.0)

        def difference(mine: pd.DataFrame) -> Estimate:
            pair = aligned(mine, self.rows(method, tasks))
            return self.estimator.difference(*(won_by_both(*pair) if measure == "cost" else pair), measure)

        return _with_trainings(self.rows(self._name, tasks), difference, (-_most(measure), _most(measure)))

    def was_run_on_all_tasks(self, method: str) -> bool:
        return self._episodes[method]["task"].nunique() == len(self._suite.tasks)

    def overall(self, method: str) -> dict[str, float]:
        one_shot = self.tasks_in(ONE_SHOT)
        lifelong = self.tasks_in(LIFELONG)
        scored = one_shot + lifelong if self._suite.is_first_version else one_shot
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
