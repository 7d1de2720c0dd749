"""A method's results on a suite, beside the baselines'."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from evaluation.reporting import statistics, tables
from evaluation.reporting.exports import Exports, write_exports
from evaluation.reporting.intervals import Estimate
from evaluation.reporting.notes import error_notes, step_limit_notes
from evaluation.reporting.tables import Cells, figure
from evaluation.results import Results
from evaluation.running.tracks import Track
from evaluation.running.trainings import merge_trainings, training_labels
from evaluation.scoring.baseline_methods import kind_of
from evaluation.scoring.standings import Standings, column_of
from evaluation.scoring.suites import GRAPH, LIFELONG, WRONG_MODEL, Suite, Task
from ndmapf_env.checks import check_choice
from ndmapf_env.files.storage import FilePath
from ndmapf_env.printing import printable
from ndmapf_env.protocol import TRACKS

_NO_TRACK = "not stated"
_SCORED = "(scored)"  # in place of its difference to itself
_ROLES = {"planned": "best planner", "learned": "best learner"}
_SCORE_DEFINITION = (
    "For each instance, score = success rate x lower bound / mean cost. The lower bound is the sum of the "
    "agents' expected costs when each is alone. With lifelong goals, the score is the share of their time "
    "that the agents' progress would have taken alone, and 0 after a collision. Collided and cut off are the "
    "shares of the episodes that were lost to a collision and to the step limit. The worst tenth is the mean "
    "of the highest costs, where a failure costs agents x steps. Proven counts the instances with a proven "
    "optimum."
)
_WRONG_MODEL_NOTE = (
    " In the wrong-model tasks, every method is told a model that differs from the actual dynamics, and the "
    "lower bound is that of the actual dynamics."
)
_EFFICIENCY_DEFINITION = (
    "Efficiency is the agents' expected costs when alone over the episode's cost, and 0 for a failure; with "
    "lifelong goals it is the share of their time that their finished trips would have taken alone. The "
    "score is the mean efficiency over all tasks, where one that a method cannot play counts 0."
)
_DEFINITIONS = {"score": _SCORE_DEFINITION, "efficiency": _EFFICIENCY_DEFINITION}
_LEGEND = (
    "A difference is the scored method's figure minus that row's, on the same episodes. It is better or "
    "worse only if that interval excludes 0. While it plays, a method on the offline track knows its own "
    "cell and the time, on the local track its own view, on the messages track also what the agents in its "
    "view send, and on the team track every agent's state."
)


class Entry(NamedTuple):
    """The scored method, as the caller has described it."""

    name: str
    trainings: int = 1
    track: str = ""
    strict: bool = False
    limits: tuple[str, ...] = ()  # that the baselines did not have
    part_of: str = ""  # In a folder's description: the suite, if only some of its tasks were played.

    @property
    def labels(self) -> list[str]:
        """One for each training."""
        return training_labels(self.name, self.trainings)


class ScoreSection(NamedTuple):
    title: str
    cells: Cells


class _Score(NamedTuple):
    """One of a suite's scores, with its two columns in `Scorecard.overall`."""

    title: str
    tasks: list[str]
    column: str
    lead: str


class Scorecard:
    """A scorecard holds the results that `score` returns: one method beside the baselines of a suite.

    Attributes:
        tasks (dict[str, Results]): The method beside the baselines, for each task.
        episodes (pd.DataFrame): Those of all tasks.
        jobs (pd.DataFrame): Those of all tasks.
        setting (str): The suite, the collision mode, and whatever differs from the baselines' settings.
    """

    def __init__(
        self,
        suite: Suite,
        entry: Entry,
        tasks: dict[str, Results],
        tracks: Mapping[str, Track],
        unusual: Sequence[str],
    ) -> None:
        self._suite = suite
        self._entry = entry
        self.suite = suite.name
        self.on_collision = suite.on_collision
        self.name = entry.name
        self.tasks = tasks
        self.setting = f"{suite.name}. Collision mode: {suite.on_collision}."
        if not suite.is_whole:
            self.setting += (
                f" Only {', '.join(task.name for task in suite.tasks)}, so this is no suite score."
            )
        if unusual:
            self.setting += f" Unlike the baselines, the scored method has {', '.join(unusual)}."
        self.episodes = self._of_all_tasks([results.episodes for results in tasks.values()])
        self.jobs = self._of_all_tasks([results.jobs for results in tasks.values()])
        named = {**tracks, self.name: tracks[entry.labels[0]]}
        in_order = sorted(self.jobs["method"].unique(), key=lambda one: named[one].rank()[0])
        self._tracks = {method: named[method] for method in in_order}
        self._standings = Standings(suite, self.name, self.episodes, entry.strict)

    def _of_all_tasks(self, parts: list[pd.DataFrame]) -> pd.DataFrame:
        """Join the tables of all tasks, and merge the trainings into one method."""
        table = pd.concat(parts, ignore_index=True).rename(columns={"map": "task"})
        return merge_trainings(table, {self.name: self._entry.labels}).assign(setting=self.setting)

    @cached_property
    def overall(self) -> pd.DataFrame:
        """Each method's `score`, and as `difference` the scored method's lead in it.

        `kind` says whether a baseline is planned or learned. `score` covers the one-shot tasks, and
        `lifelong` the others. In the robust suite `score` covers all tasks, and `known_model` and
        `wrong_model` cover its two parts. In the -v1 standard and quick suites it covers all tasks too. A
        score is NaN if the method cannot play one of its tasks, or has raised an error in one.
        """
        rows = {
            method: {"track": track.name or _NO_TRACK, **self._standings.overall(method)}
            | {"track_check": track.standing, "kind": "-" if method == self.name else kind_of(method)}
            for method, track in self._tracks.items()
            if self._standings.was_run_on_all_tasks(method)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    @property
    def score(self) -> Estimate:
        """The scored method's, with the ends of its interval."""
        return self._estimate(self.name, "score")

    def _estimate(self, method: str, column: str) -> Estimate:
        return Estimate(*map(float, self.overall.loc[method, [column, f"{column}_low", f"{column}_high"]]))

    def errors(self) -> list[str]:
        """Return a line for each job that was lost, or in which the method raised, overran or killed its
        worker.
        """
        return [line for results in self.tasks.values() for line in results.errors()]

    def objections(self) -> list[str]:
        """Return why the scored method is on another track than was said."""
        track = self._tracks[self.name]
        if track.is_refuted:
            return [track.objection(self.name)]
        if self._entry.track not in ("", track.name):
            return [f"{self.name} is on the {track.name} track, as it says itself."]
        return []

    def _proven(self, method: str, tasks: list[str]) -> str:
        jobs = self.jobs[(self.jobs["method"] == method) & self.jobs["task"].isin(tasks)]
        return f"{jobs['optimal'].sum()}/{len(jobs)}" if jobs["lower_bound"].notna().any() else "-"

    def _task_figures(self, task: Task, method: str) -> dict[str, str]:
        standings = self._standings
        own = [task.name]
        rows = standings.rows(method, own)
        is_lifelong = task.part == LIFELONG

        def lead(measure: str, digits: int = 2) -> str:
            return _SCORED if method == self.name else figure(*standings.lead(method, own, measure), digits)

        first = "throughput" if is_lifelong else "success"
        figures = {name: figure(*standings.mean(method, own, name)) for name in (first, standings.measure)}
        figures["difference"] = lead(standings.measure)
        if not self._suite.counts_collisions:
            finer = "throughput" if is_lifelong else "cost"
            figures[f"{finer} difference"] = lead(finer, 2 if is_lifelong else 1)
        else:
            figures["collided"] = figure(statistics.has_collided(rows).mean())
            figures["per 1000 moves"] = figure(standings.collision_rate(method, own), digits=1)
        if not is_lifelong:
            figures["cut off"] = figure(statistics.is_cut_off(rows).mean())
            figures["worst tenth"] = figure(standings.estimator.worst_tenth(rows).mean, digits=0)
            figures["proven"] = self._proven(method, own)
        if standings.refused(method, own):
            return dict.fromkeys(figures, "-") | {first: "unsupported"}
        if standings.has_error(method, own):
            return dict.fromkeys(figures, "-") | {first: "error"}
        return figures

    def _section(self, title: str, figures: dict[str, dict[str, str]]) -> ScoreSection:
        rows = [[method, str(self._tracks[method]), *own.values()] for method, own in figures.items()]
        return ScoreSection(title, [["method", "track", *figures[self.name]], *rows])

    @cached_property
    def task_sections(self) -> dict[str, ScoreSection]:
        """The table of each task, by its name."""
        sections = {}
        for task in self._suite.tasks:
            played = set(self.jobs.loc[self.jobs["task"] == task.name, "method"])
            title = f"{task.name}: {task.agents} agents, {task.about}, {task.max_cycles} steps"
            sections[task.name] = self._section(
                title + (" (in no score)" if task.part == GRAPH else ""),
                {method: self._task_figures(task, method) for method in self._tracks if method in played},
            )
        return sections

    def _overall_section(self, title: str, tasks: list[str], score: str, lead: str) -> ScoreSection:
        figures = {}
        for method, row in self.overall.iterrows():
            own = {"kind": row["kind"], "score": figure(*self._estimate(method, score), digits=3)}
            if self._suite.has_one_score:
                own |= {part: figure(row[column_of(part)], digits=3) for part in self._suite.parts}
            elif self._standings.refused(method, tasks):
                own["score"] = "unsupported"
            if self._standings.has_error(method, tasks):
                own["score"] = "error"
            own["difference"] = (
                _SCORED if method == self.name else figure(*self._estimate(method, lead), digits=3)
            )
            if self._suite.counts_collisions:
                own["collisions per 1000 moves"] = figure(self._standings.collision_rate(method, tasks))
            if score == "score":
                own["proven"] = self._proven(method, tasks)
            figures[method] = own
        size = f"{len(tasks)} task(s) x {self._suite.instances} instances x {self._suite.episodes} episodes"
        trainings = f" x {self._entry.trainings} trainings" if self._entry.trainings > 1 else ""
        return self._section(
            f"{title} on {'part of ' * (not self._suite.is_whole)}{self.suite}: {size}{trainings}", figures
        )

    @cached_property
    def _scores(self) -> list[_Score]:
        headline, tasks_in = self._suite.headline_parts, self._standings.tasks_in
        title = "Overall" if len(headline) > 1 else f"{headline[0].capitalize()} score"
        scores = [_Score(title, tasks_in(*headline), "score", "difference")]
        for part in self._suite.parts:
            if not self._suite.has_one_score and (part,) != headline:
                column = column_of(part)
                scores.append(
                    _Score(f"{part.capitalize()} score", tasks_in(part), column, f"{column}_difference")
                )
        return scores

    @cached_property
    def overall_sections(self) -> list[ScoreSection]:
        """The tables of the overall scores."""
        return [self._overall_section(*score) for score in self._scores]

    def best(self, kind: str, column: str = "score", track: str | None = None) -> str | None:
        """Return the baseline with the highest score on a track, or None if the track has none of that kind.

        Args:
            kind: "planned" or "learned".
            column: The score in `overall` that decides.
            track: By default, the scored method's.
        """
        track = self._tracks[self.name].name if track is None else check_choice(track, "track", TRACKS)
        own = self.overall[self.overall["kind"] == check_choice(kind, "kind", list(_ROLES))]
        scores = own.loc[own["track"] == track, column].dropna()
        return str(scores.idxmax()) if len(scores) else None

    def _against(self, method: str | None, score: _Score) -> list[str]:
        if method is None:
            return ["none", "-", "-", "-"]
        lead = self._estimate(method, score.lead)
        verdict = "better" if lead.low > 0 else "worse" if lead.high < 0 else "not clear"
        compared = [figure(*lead, digits=3), "-" if math.isnan(lead.mean) else verdict]
        own = figure(*self._estimate(method, score.column), digits=3)
        return [method, own, *([_SCORED, ""] if method == self.name else compared)]

    @cached_property
    def track_section(self) -> ScoreSection:
        """The table of the scored method against the best planner and the best learner of its own track."""
        track = self._tracks[self.name].name
        cells = [["on", "role", "method", "score", "difference", "the scored method is"]]
        for score in self._scores:
            cells.append([score.title, "scored", *self._against(self.name, score)])
            cells += [
                [score.title, role, *self._against(self.best(kind, score.column), score)]
                for kind, role in _ROLES.items()
                if track
            ]
        return ScoreSection(
            f"Within the {track} track" if track else "State the method's track, to compare it within one",
            cells,
        )

    @cached_property
    def legend(self) -> str:
        """The text that defines the scores and their intervals."""
        kind = "strict " if self._standings.estimator.strict else ""
        trainings = ", which cover the trainings too" if self._entry.trainings > 1 else ""
        measure = _DEFINITIONS[self._suite.measure]
        if WRONG_MODEL in self._suite.parts:
            measure += _WRONG_MODEL_NOTE
        narrower = " The standard suite has more scenarios, and so narrower ones." * (
            self._suite.kind == "quick"
        )
        return f"Brackets hold {kind}95% intervals{trainings}.{narrower} {measure} {_LEGEND}"

    @cached_property
    def cautions(self) -> list[str]:
        """The warnings that are shown with the scores."""
        statuses = self.jobs.loc[self.jobs["method"] == self.name, "status"]
        own = self.episodes[self.episodes["method"] == self.name]
        notes = self.objections() + step_limit_notes(own) + error_notes(own)
        if lost := statuses.isin(statistics.NOT_RUN).sum():
            notes.append(f"The score is incomplete: {lost} jobs have not run, and no figure counts them.")
        return notes

    def to_text(self) -> str:
        """Return the comparison within the method's track, each task's table and the scores."""
        sections = [self.track_section, *self.task_sections.values(), *self.overall_sections]
        parts = [f"{title}\n{self.setting}\n{tables.plain(cells)}" for title, cells in sections]
        return printable("\n\n".join([*parts, *map(tables.paragraph, [self.legend, *self.cautions])]))

    def to_markdown(self) -> str:
        """Return the same tables in Markdown."""
        sections = [self.track_section, *self.task_sections.values(), *self.overall_sections]
        setting = tables.markdown_text(self.setting)
        parts = [f"**{title}**\n\n{tables.markdown(cells)}\n{setting}\n" for title, cells in sections]
        return "\n".join(
            [*parts, *(f"{tables.markdown_text(note)}\n" for note in (self.legend, *self.cautions))]
        )

    def to_latex(self) -> str:
        """Return the same tables in LaTeX, with the scores before the tasks."""
        (title, cells), *others = [self.track_section, *self.overall_sections, *self.task_sections.values()]
        first = tables.latex(cells, self.setting, [title, self.legend, *self.cautions])
        return "\n".join([first, *(tables.latex(cells, self.setting, [title]) for title, cells in others)])

    def exports(self) -> Exports:
        """Return the tables and pages that `export` writes."""

        def drawn() -> dict[str, str]:
            from evaluation.scoring.page import page  # Matplotlib takes a while to import.

            return {"report.html": page(self, self._entry.labels)}

        summary = self.overall.assign(setting=self.setting).reset_index()
        described = {key: getattr(self._entry, key) for key in ("name", "track", "strict", "limits")}
        described |= {} if self._suite.is_whole else {"part_of": self.suite}
        return Exports(
            {"episodes": self.episodes, "jobs": self.jobs, "summary": summary},
            {"summary.md": self.to_markdown(), "summary.tex": self.to_latex()},
            drawn,
            described,
        )

    def export(self, folder: FilePath) -> None:
        """Write the same files to `folder` as `Results.export`. The CSV summary is `overall`."""
        write_exports(Path(folder), self.exports())
