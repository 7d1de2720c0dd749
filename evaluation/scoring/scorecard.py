"""A method's results on a suite, beside the baselines'."""

import textwrap
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from evaluation.outputs import write_files
from evaluation.reporting import statistics, tables
from evaluation.reporting.intervals import Estimate, bounded, estimate, rate
from evaluation.reporting.tables import Cells, figure
from evaluation.results import Results
from evaluation.scoring.suites import COLLISION_MODE, Suite, Task
from ndmapf_env.files.storage import FilePath

TRACKS = ("offline", "local", "team")
_NO_TRACK = "not stated"
_SCORED = "(scored)"  # in place of its difference to itself
_EPISODE = ["instance", "episode"]
_LEGEND = (
    f"Collision mode: {COLLISION_MODE}. Brackets hold 95% intervals. Efficiency is the agents' expected "
    "costs when alone over the episode's cost, and 0 for a failure; with lifelong goals it is the share of "
    "their time that their finished trips would have taken alone. The score is the mean efficiency over all "
    "tasks, where one that a method cannot play counts 0. A difference is the scored method's figure minus "
    "that row's, on the same episodes; for cost, on those that both won. While it plays, a method on the "
    "offline track knows its own cell and the time, on the local track its own view, and on the team track "
    "every agent's state."
)


class ScoreSection(NamedTuple):
    title: str
    cells: Cells


def _mean(rows: pd.DataFrame, measure: str) -> Estimate:
    return (estimate if measure == "throughput" else rate)(rows[measure], rows["scenario"])


class Scorecard:
    """`overall` has each method's score. `tasks` has `Results` for each task."""

    def __init__(self, suite: Suite, name: str, tasks: dict[str, Results]) -> None:
        self._suite = suite
        self.suite = suite.name
        self.name = name
        self.tasks = tasks
        self.episodes, self.jobs = (
            pd.concat([getattr(results, table) for results in tasks.values()], ignore_index=True).rename(
                columns={"map": "task"}
            )
            for table in ("episodes", "jobs")
        )

    @cached_property
    def _tracks(self) -> dict[str, str]:
        """Each method's, in the order of the tracks."""
        stated = self.jobs.groupby("method", sort=False)["track"].max()
        tracks = {str(method): track if track in TRACKS else _NO_TRACK for method, track in stated.items()}
        return dict(sorted(tracks.items(), key=lambda pair: (*TRACKS, _NO_TRACK).index(pair[1])))

    @cached_property
    def overall(self) -> pd.DataFrame:
        """The methods that were run on all tasks. `difference` is the scored method's lead over each."""
        everyone = {method: own.set_index(_EPISODE) for method, own in self.episodes.groupby("method")}
        mine = everyone[self.name]
        rows = {}
        for method, track in self._tracks.items():
            if len(own := everyone[method]) == len(mine):
                is_lifelong = own["throughput"].notna()
                lead = bounded(mine["efficiency"] - own["efficiency"], own["scenario"], (-1, 1))
                parts = (own["efficiency"][chosen].mean() for chosen in (~is_lifelong, is_lifelong))
                rows[method] = (track, *_mean(own, "efficiency"), *parts, *lead)
        columns = ["track", "score", "score_low", "score_high", "one_shot", "lifelong"]
        columns += ["difference", "difference_low", "difference_high"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("method")

    @property
    def score(self) -> Estimate:
        """The scored method's overall figure, with the ends of its interval."""
        return Estimate(*map(float, self.overall.loc[self.name, ["score", "score_low", "score_high"]]))

    def errors(self) -> list[str]:
        """A line for each job that was lost, or in which the method raised, overran or killed its worker."""
        return [line for results in self.tasks.values() for line in results.errors()]

    def _task_section(self, task: Task) -> ScoreSection:
        results = self.tasks[task.name]
        lead, finer = ("throughput", "throughput") if task.on_goal == "next" else ("success", "cost")
        cells = [["method", "track", lead, "efficiency", "efficiency difference", f"{finer} difference"]]
        for method in (method for method in self._tracks if method in results.methods):
            own = results.episodes[results.episodes["method"] == method]
            figures = [figure(*_mean(own, measure)) for measure in (lead, "efficiency")]
            if (own["status"] == "unsupported").all():
                figures = ["unsupported", "-", "-", "-"]
            elif method == self.name:
                figures += [_SCORED, ""]
            else:
                paired = statistics.paired(results.episodes, self.name, method)
                for measure, digits in (("efficiency", 2), (finer, 1 if finer == "cost" else 2)):
                    mean, low, high = paired.loc[measure, ["difference", "low", "high"]]
                    figures.append(figure(mean, low, high, digits))
            cells.append([method, self._tracks[method], *figures])
        return ScoreSection(f"{task.name}: {task.agents} agents, {task.about}", cells)

    def _overall_section(self) -> ScoreSection:
        cells = [["method", "track", "score", "one-shot", "lifelong", "difference"]]
        for row in self.overall.itertuples():
            score = figure(row.score, row.score_low, row.score_high, digits=3)
            lead = figure(row.difference, row.difference_low, row.difference_high, digits=3)
            parts = [figure(part, digits=3) for part in (row.one_shot, row.lifelong)]
            cells.append([row.Index, row.track, score, *parts, _SCORED if row.Index == self.name else lead])
        suite = self._suite
        size = f"{len(suite.tasks)} tasks x {suite.instances} instances x {suite.episodes} episodes"
        return ScoreSection(f"Overall on {suite.name}: {size}", cells)

    @cached_property
    def _sections(self) -> list[ScoreSection]:
        return [*map(self._task_section, self._suite.tasks), self._overall_section()]

    @cached_property
    def _notes(self) -> list[str]:
        statuses = self.jobs[self.jobs["method"] == self.name]["status"]
        notes = [_LEGEND]
        if errors := (statuses == "error").sum():
            notes.append(f"The scored method failed with an error on {errors} instances, which count 0.")
        if lost := statuses.isin(statistics.NOT_RUN).sum():
            notes.append(f"The score is incomplete: {lost} jobs were lost, and no figure counts them.")
        return notes

    def to_text(self) -> str:
        parts = [f"{title}\n{tables.plain(cells)}" for title, cells in self._sections]
        return "\n\n".join([*parts, *(textwrap.fill(note, 100) for note in self._notes)])

    def to_markdown(self) -> str:
        parts = [f"**{title}**\n\n{tables.markdown(cells)}" for title, cells in self._sections]
        return "\n".join([*parts, *(f"{note}\n" for note in self._notes)])

    def to_latex(self) -> str:
        *tasks, (title, cells) = self._sections
        parts = [tables.latex(cells, [title, *self._notes])]
        return "\n".join(parts + [tables.latex(cells, [title]) for title, cells in tasks])

    def export(self, folder: FilePath) -> None:
        """Write the files that `Results.export` does. The summary is `overall`, with each task's table."""
        from evaluation.scoring.page import page  # Matplotlib takes a while to import.

        listings = {"episodes": self.episodes, "jobs": self.jobs, "summary": self.overall.reset_index()}
        files = {f"{name}.csv": tables.csv(table) for name, table in listings.items()}
        write_files(Path(folder), files | {"summary.md": self.to_markdown(), "summary.tex": self.to_latex()})
        report = page(self.name, self.overall, self._sections, self._notes, self.tasks)
        write_files(Path(folder), {"report.html": report})
