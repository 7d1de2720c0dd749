"""The results of a comparison."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from evaluation.outputs import PICTURE_MARK, write_beside
from evaluation.reporting import notes, overview, paths, statistics
from evaluation.reporting.episodes import episodes_and_jobs
from evaluation.reporting.exports import Exports, write_exports
from evaluation.reporting.overview import Overview
from evaluation.reporting.parameters import parameter_table, swept_columns
from evaluation.running.cases import Case, matching_order
from evaluation.running.job import JobKey, Record, track_in, unusual_settings
from evaluation.running.tracks import Track
from evaluation.running.trainings import Trainings, merge_trainings
from evaluation.store.folder import Store
from ndmapf_env import InputError
from ndmapf_env.checks import check_bool, check_choice, check_int
from ndmapf_env.files.storage import FilePath, encoded
from ndmapf_env.printing import printable
from ndmapf_env.render.frame import Frame, replayed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = str | Sequence[str] | None


class Results:
    """This class holds the results that `compare` returns, or that `load` reads from a run's folder.

    Attributes:
        episodes (pd.DataFrame): A row for each method and episode, whether it was played or not.
        jobs (pd.DataFrame): A row for each method and instance.
        methods (list[str]): The names of the methods.
        instances (dict): The instances, by name.
        swept (list[str]): The columns that the run varies, such as "agents" and "delay".
    """

    def __init__(
        self,
        methods: list[str],
        cases: list[Case],
        records: Mapping[JobKey, Record],
        tracks: Mapping[str, Track] | None = None,
        trainings: Trainings | None = None,
    ) -> None:
        self._labels = methods
        self._trainings = trainings or {}
        self._cases = cases
        self._records = records
        names = {label: name for name, labels in self._trainings.items() for label in labels}
        self.methods = list(dict.fromkeys(names.get(label, label) for label in methods))
        self._tracks = {name: tracks[name] if tracks else self._widest_track(name) for name in self.methods}
        self.instances = {case.labels["instance"]: case.instance for case in cases}
        self._parameters = parameter_table(cases)
        by_label = {label: self._tracks[names.get(label, label)] for label in methods}
        self.episodes, self.jobs = episodes_and_jobs(by_label, cases, records, self._parameters)
        if self._trainings:
            self.episodes = merge_trainings(self.episodes, self._trainings)
            self.jobs = merge_trainings(self.jobs, self._trainings)

    @classmethod
    def load(cls, folder: FilePath) -> "Results":
        """Read the run in `folder`. Jobs that have not run yet have the status "pending"."""
        store = Store.opened(folder)
        cases = store.cases()
        return cls(store.methods, cases, store.records(cases), trainings=store.trainings)

    @classmethod
    def join(cls, runs: "Iterable[Results | FilePath]") -> "Results":
        """Put the methods of several `runs`, given as results or as folders, into one table.

        Raises:
            InputError: If the runs have different episodes, or share the name of a method.
        """
        parts = [run if isinstance(run, Results) else cls.load(run) for run in runs]
        if not parts:
            raise InputError("Give a list of the runs to join.")
        cases = parts[0]._cases
        rows: dict[str, list[Record]] = {}
        trainings: dict[str, list[str]] = {}
        for number, part in enumerate(parts, 1):
            order = matching_order(part._cases, cases, f"Run {number}")
            if taken := [name for name in (*part.methods, *part._labels) if name in rows | trainings]:
                raise InputError(f"Two runs have a method named {taken[0]!r}, so they cannot be joined.")
            trainings |= part._trainings
            for label in part._labels:
                own = part._records_of(label)
                rows[label] = [own[at] for at in order]
        return cls.of_rows(cases, rows, trainings=trainings)

    @classmethod
    def of_rows(
        cls,
        cases: list[Case],
        rows: Mapping[str, list[Record]],
        tracks: Mapping[str, Track] | None = None,
        trainings: Trainings | None = None,
    ) -> "Results":
        """Build results from `rows`, which has each method's record for each case."""
        records = {
            JobKey(number, at): one for number, row in enumerate(rows.values()) for at, one in enumerate(row)
        }
        return cls(list(rows), cases, records, tracks, trainings)

    def _records_of(self, label: str) -> list[Record]:
        """The name of a method with several trainings stands for its first training."""
        label = check_choice(label, "method", dict.fromkeys([*self.methods, *self._labels]))
        number = self._labels.index(self._trainings.get(label, [label])[0])
        return [self._records[JobKey(number, at)] for at in range(len(self._cases))]

    def _widest_track(self, method: str) -> Track:
        labels = self._trainings.get(method, [method])
        return max((track_in(self._records_of(label)) for label in labels), key=Track.rank)

    @cached_property
    def swept(self) -> list[str]:
        """The columns whose values the sweep varied."""
        return swept_columns(self._parameters)

    def _keys(self, by: Columns) -> list[str]:
        if by is None:
            return self.swept
        names = [by] if isinstance(by, str) or not isinstance(by, Iterable) else by
        return list(dict.fromkeys(check_choice(name, "column", self._parameters.columns) for name in names))

    @property
    def _measured(self) -> pd.DataFrame:
        return statistics.with_one_shot_costs(self.episodes)

    @property
    def _has_one_shot(self) -> bool:
        return not all(case.lifelong for case in self._cases)

    def summary(self, by: Columns = None, *, strict: bool = False) -> pd.DataFrame:
        """Return a row for each method, with every measure and its 95% interval.

        `success`, `home`, `efficiency` and `score` depend on that method alone, and cover all its episodes.
        `cost` and `makespan` cover the `common` episodes, which were won by every method that won any. It
        warns if few episodes are common. The figures are NaN for a method that has raised an error, or that
        can play none of the instances.

        Args:
            by: Columns such as "agents" and "delay". Each combination of their values gets its own rows. By
                default they are the `swept` columns, and `()` pools all instances.
            strict: Whether to compute intervals that hold in the worst case. They are wider.
        """
        summary = self._summary(self._keys(by), check_bool(strict, "strict"))
        for line in notes.cautions(summary, self._has_one_shot):
            warnings.warn(line, stacklevel=2)
        return summary

    def _summary(self, keys: list[str], strict: bool = False) -> pd.DataFrame:
        return statistics.grouped(keys, partial(statistics.summary, strict=strict), self._measured, self.jobs)

    def paired(self, method: str, baseline: str, *, by: Columns = None, strict: bool = False) -> pd.DataFrame:
        """Compare two methods on the same episodes.

        Args:
            method: The name of one method.
            baseline: The name of the method to subtract from it.
            by: Columns such as "agents" and "delay". Each combination of their values gets its own rows. By
                default they are the `swept` columns, and `()` pools all instances.
            strict: Whether to compute intervals that hold in the worst case. They are wider.

        Returns:
            A row for each measure. `difference`, `low` and `high` give the mean difference and its 95%
            interval. `wins` and `losses` count the scenarios in which `method` is better and worse, and
            `p_value` is from a two-sided sign test on them, which allows for several trainings. Cost and
            makespan cover the episodes that both methods won.
        """
        one, other = (check_choice(name, "method", self.methods) for name in (method, baseline))
        compare = partial(statistics.paired, method=one, baseline=other, strict=check_bool(strict, "strict"))
        return statistics.grouped(self._keys(by), compare, self._measured)

    def errors(self) -> list[str]:
        """Return a line for each job that was lost, or whose method raised, overran or killed its worker."""
        words = {"error": "failed", "lost": "was lost"}
        jobs = self.jobs[self.jobs["status"].isin(list(words))].itertuples()
        return [f"{job.method} {words[job.status]} on {job.instance}: {_gist(job.message)}" for job in jobs]

    @cached_property
    def _setting(self) -> str:
        modes = sorted({case.options["on_collision"] for case in self._cases})
        unusual = unusual_settings(self._cases, self._records.values())
        return f"Collision mode: {', '.join(modes)}." + (f" With {', '.join(unusual)}." if unusual else "")

    @property
    def overview(self) -> Overview:
        """The summary, the paired differences and their notes, as the tables show them."""
        return self._overview(self.swept)

    def _overview(self, keys: list[str]) -> Overview:
        episodes = self._measured
        summary = self._summary(keys)
        summary["track"] = [str(self._tracks[name]) for name in summary.index.get_level_values("method")]
        pairs = statistics.grouped(keys, partial(overview.ranked_pairs, all_pairs=not keys), episodes)
        lines = notes.cautions(summary, self._has_one_shot) + notes.step_limit_notes(episodes)
        lines += notes.error_notes(episodes)
        lines += [track.objection(name) for name, track in self._tracks.items() if track.is_refuted]
        lines += notes.withheld_claims(self.jobs) + notes.sample_size_notes(episodes, summary, keys)
        lines += [
            f"{name} has {len(labels)} trainings, and its intervals cover their spread too."
            for name, labels in self._trainings.items()
        ]
        if pooled := self._pooled(keys):
            lines.append(f"The rows pool all values of {', '.join(pooled)}.")
        return Overview(summary, pairs, self._setting, lines, self._has_one_shot, "throughput" in episodes)

    def _pooled(self, keys: list[str]) -> list[str]:
        """Return the swept columns that still vary within a group."""
        if not keys:
            return self.swept
        return [name for name in self.swept if self._parameters.groupby(keys)[name].nunique().max() > 1]

    def to_text(self, by: Columns = None, *, all_columns: bool = False) -> str:
        """Return the main figures and who beat whom, for a terminal.

        Args:
            by: Columns to group the rows by, as for `summary`.
            all_columns: Whether to add the other measures, such as regret and planning time.
        """
        shown = self._overview(self._keys(by))
        return printable(overview.as_text(shown, check_bool(all_columns, "all_columns")))

    def to_markdown(self, by: Columns = None) -> str:
        """Return all tables in Markdown, with the rows grouped `by` columns as for `summary`."""
        return overview.as_markdown(self._overview(self._keys(by)))

    def to_latex(self, by: Columns = None) -> str:
        """Return all tables in LaTeX, with the rows grouped `by` columns as for `summary`."""
        return overview.as_latex(self._overview(self._keys(by)))

    def plot_curves(self, x: str | None = None, by: Columns = None, measures: Columns = None) -> "Figure":
        """Draw each method's score against a parameter of a sweep, with 95% intervals.

        Args:
            x: The column on the x-axis. By default a swept parameter of the dynamics, or else "agents".
            by: The columns whose values get a panel each. By default the other swept columns.
            measures: What to draw. By default score and success, and with lifelong goals throughput too.

        Returns:
            A Matplotlib figure. Save it with its `savefig`.
        """
        from evaluation.reporting import curves  # Matplotlib takes a while to import.

        episodes = self._measured
        if x is None:
            x = next((name for name in curves.AXES if name in self.swept and name != "agents"), "agents")
        [x] = self._keys([x])
        others = [name for name in self.swept if name != x]
        keys = others if by is None else self._keys(by)
        if by is None and not curves.fits_a_page(episodes, keys):
            raise InputError(f"{', '.join(keys)} give too many panels. Pool some, by naming fewer in by=.")
        known = [name for name in curves.MEASURES if name in episodes]
        usual = [name for name in ("score", "success", "throughput") if name in known]
        names = [measures] if isinstance(measures, str) else measures or usual
        pooled = self._pooled([x, *keys])
        caveat = self._setting + (f" Pooled over {', '.join(pooled)}." if pooled else "")
        return curves.curves(
            episodes, x, keys, [check_choice(name, "measure", known) for name in names], caveat
        )

    def _case_index(self, instance: str | None) -> int:
        names = list(self.instances)
        return 0 if instance is None else names.index(check_choice(instance, "instance", names))

    def can_replay(self, method: str, instance: str, episode: int) -> bool:
        """Return whether the actions of `method` in an `episode` of an `instance` were kept."""
        return self._records_of(method)[self._case_index(instance)].actions_in(episode) is not None

    def frames(self, method: str, instance: str, episode: int) -> list[Frame]:
        """Return a frame for each step of a recorded episode, played again from its seed and actions."""
        at = self._case_index(instance)
        case = self._cases[at]
        record = self._records_of(method)[at]
        check_int(episode, "episode", 0, len(case.seeds) - 1)
        if record.status != "solved":
            raise InputError(f"{method} played no episode of {instance}: its status is {record.status}.")
        if (actions := record.actions_in(episode)) is None:
            raise InputError(f"The actions of {method} in episode {episode} of {instance} were not kept.")
        return replayed(case.instance, case.seeds[episode], actions, case.replay_options)

    def paths(self, method: str, instance: str | None = None, episode: int = 0) -> pd.DataFrame:
        """Return where each agent is at each time of an episode. The arguments are as for `replay`."""
        name = list(self.instances)[self._case_index(instance)]
        return paths.table(self.instances[name], self.frames(method, name, episode))

    def replay(
        self, path: FilePath, methods: Sequence[str] = (), instance: str | None = None, episode: int = 0
    ) -> None:
        """Write a recorded episode to a file.

        Args:
            path: A .gif or .png file gets an animation, and a .csv file the table of `paths`. A .txt or
                .paths file gets the paths for MAPF visualisers, a .json file the episode for PlanViz, and a
                .map file the map that they need.
            methods: The methods to show, by default the first. Only an animation can show several.
            instance: The name of the instance, by default the first.
            episode: The number of the episode.
        """
        from ndmapf_env.render.animation import write_gif

        name = list(self.instances)[self._case_index(instance)]
        played = self.instances[name]
        chosen = [methods] if isinstance(methods, str) else methods or self.methods[:1]
        suffix = Path(path).suffix.lower()
        if suffix not in paths.SUFFIXES:
            films = {method: self.frames(method, name, episode) for method in chosen}
            write_gif(path, played, films, comment=PICTURE_MARK)
        elif suffix == ".map":
            write_beside(Path(path), encoded(paths.map_text(played)))
        elif len(chosen) == 1:
            text = paths.as_text(
                played,
                self.frames(chosen[0], name, episode),
                suffix,
                self._cases[self._case_index(name)].lifelong,
            )
            write_beside(Path(path), encoded(text))
        else:
            raise InputError(f"{path}: a {suffix} file holds the paths of one method, not of {len(chosen)}.")

    def exports(self) -> Exports:
        """Return the tables and pages that `export` writes."""
        shown = self.overview
        summary = shown.summary.assign(setting=shown.setting).reset_index()
        texts = {"summary.md": overview.as_markdown(shown), "summary.tex": overview.as_latex(shown)}

        def drawn() -> dict[str, bytes | str]:
            from evaluation.reporting import curves, report  # Matplotlib takes a while to import.

            panels = {x: [name for name in self.swept if name != x] for x in curves.AXES if x in self.swept}
            figures = {x: self.plot_curves(x) for x in panels if curves.fits_a_page(self.episodes, panels[x])}
            files = {
                f"curves-{x}.{kind}": curves.as_file(figure, kind)
                for x, figure in figures.items()
                for kind in ("pdf", "png")
            }
            run = report.Run(self._measured, self.jobs, shown, self.instances, self.frames)
            return {**files, "report.html": report.page(run, figures)}

        return Exports({"episodes": self.episodes, "jobs": self.jobs, "summary": summary}, texts, drawn)

    def export(self, folder: FilePath) -> None:
        """Write episodes.csv, jobs.csv, the summary as CSV, Markdown and LaTeX, and report.html to `folder`.

        For a sweep, the summary is grouped by the `swept` columns, and the curves are saved as PDF and PNG.
        A file of the same name that ndmapf did not write, or that has been changed, is kept under another.
        """
        write_exports(Path(folder), self.exports())


def _gist(message: str) -> str:
    died = "TerminatedWorkerError" in message or "KilledWorker" in message
    return "its worker died" if died else "".join(message.strip().splitlines()[-1:])
