"""The results of a comparison."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from evaluation.outputs import PICTURE_MARK, write_beside, write_files
from evaluation.reporting import paths, statistics, tables
from evaluation.reporting.episodes import WITHHELD, episodes_and_jobs
from evaluation.running.cases import Case
from evaluation.running.job import Key, Record, track_in, unusual_settings
from evaluation.running.tracks import Track
from evaluation.store.folder import Store
from ndmapf_env import InputError
from ndmapf_env.checks import choice, flag, whole
from ndmapf_env.files.storage import FilePath, encoded
from ndmapf_env.render.frame import Frame, replayed


class Results:
    """What `compare` returns, and `load` reads from a run's folder.

    Attributes:
        episodes (pd.DataFrame): A row for each method and episode, played or not.
        jobs (pd.DataFrame): A row for each method and instance.
        methods (list[str]): Their names.
        instances (dict): By name.
    """

    def __init__(
        self,
        methods: list[str],
        cases: list[Case],
        records: Mapping[Key, Record],
        tracks: Mapping[str, Track] | None = None,
    ) -> None:
        self.methods = methods
        self._cases = cases
        self._records = records
        self._tracks = {
            name: tracks[name] if tracks else track_in(self._records_of(name)) for name in methods
        }
        self.instances = {case.labels["instance"]: case.instance for case in cases}
        self.episodes, self.jobs = episodes_and_jobs(self._tracks, cases, records)

    @classmethod
    def load(cls, folder: FilePath) -> "Results":
        """Read a run's folder. Jobs that have not run yet have the status "pending"."""
        store = Store.opened(folder)
        cases = store.cases()
        return cls(store.methods, cases, store.records(cases))

    @classmethod
    def join(cls, runs: "Iterable[Results | FilePath]") -> "Results":
        """The methods of several runs, or of their folders, side by side. All must have the same episodes."""
        parts = [run if isinstance(run, Results) else cls.load(run) for run in runs]
        if not parts:
            raise InputError("Give a list of the runs to join.")
        cases = parts[0]._cases
        rows: dict[str, list[Record]] = {}
        for number, part in enumerate(parts, 1):
            order = _order_of(part._cases, cases, f"Run {number}")
            for method in part.methods:
                if method in rows:
                    raise InputError(f"Two runs have a method named {method!r}, so they cannot be joined.")
                own = part._records_of(method)
                rows[method] = [own[at] for at in order]
        return cls.of_rows(cases, rows)

    @classmethod
    def of_rows(
        cls, cases: list[Case], rows: Mapping[str, list[Record]], tracks: Mapping[str, Track] | None = None
    ) -> "Results":
        """`rows` has each method's record for each case."""
        records = {
            Key(number, at): one for number, row in enumerate(rows.values()) for at, one in enumerate(row)
        }
        return cls(list(rows), cases, records, tracks)

    def _records_of(self, method: str) -> list[Record]:
        number = self.methods.index(choice(method, "method", self.methods))
        return [self._records[Key(number, at)] for at in range(len(self._cases))]

    def summary(self, by: str | Sequence[str] = (), *, strict: bool = False) -> pd.DataFrame:
        """A row for each method, with 95% intervals. `by` splits it by columns such as "agents".

        `success`, `home`, `efficiency` and `score` depend on that method alone, and cover all its episodes.
        `cost` and `makespan` cover the `common` episodes, won by every method that won any. It warns if few
        are. With `strict` the intervals hold in the worst case, and are several times wider.
        """
        summary = self._summary(by, flag(strict, "strict"))
        for line in tables.cautions(summary):
            warnings.warn(line, stacklevel=2)
        return summary

    def _summary(self, by: str | Sequence[str] = (), strict: bool = False) -> pd.DataFrame:
        keys = [choice(key, "column", self._cases[0].labels) for key in ([by] if isinstance(by, str) else by)]
        if not keys:
            return statistics.summary(self.episodes, self.jobs, strict)
        jobs = dict(list(self.jobs.groupby(keys)))
        groups = self.episodes.groupby(keys)
        parts = {key: statistics.summary(group, jobs[key], strict) for key, group in groups}
        return pd.concat(parts, names=keys)

    def paired(self, method: str, baseline: str, *, strict: bool = False) -> pd.DataFrame:
        """`method` minus `baseline`, episode by episode. Cost and makespan cover those that both won."""
        one, other = (choice(name, "method", self.methods) for name in (method, baseline))
        return statistics.paired(self.episodes, one, other, flag(strict, "strict"))

    def errors(self) -> list[str]:
        """A line for each job that was lost, or whose method raised, overran or killed its worker."""
        words = {"error": "failed", "lost": "was lost"}
        jobs = self.jobs[self.jobs["status"].isin(list(words))].itertuples()
        return [f"{job.method} {words[job.status]} on {job.instance}: {_gist(job.message)}" for job in jobs]

    @cached_property
    def overview(self) -> tables.Overview:
        modes = sorted({case.options["on_collision"] for case in self._cases})
        unusual = unusual_settings(self._cases, self._records.values())
        setting = f"Collision mode: {', '.join(modes)}." + (f" With {', '.join(unusual)}." if unusual else "")
        summary = self._summary().assign(track=pd.Series({name: str(t) for name, t in self._tracks.items()}))
        notes = [*tables.cautions(summary), *tables.step_limit_notes(self.episodes)]
        withheld = self.jobs[self.jobs["message"].str.startswith(WITHHELD)].groupby(["method", "message"])
        notes += [f"{name}, on {count} instance(s): {why}" for (name, why), count in withheld.size().items()]
        notes += [track.objection(method) for method, track in self._tracks.items() if track.is_refuted]
        return tables.Overview(summary, setting, notes)

    def to_text(self) -> str:
        """The summary, for a terminal."""
        return tables.as_text(self.overview)

    def to_markdown(self) -> str:
        """The summary as a Markdown table."""
        return tables.as_markdown(self.overview)

    def to_latex(self) -> str:
        """The summary as a LaTeX table."""
        return tables.as_latex(self.overview)

    def can_replay(self, method: str, instance: str, episode: int) -> bool:
        key = Key(self.methods.index(method), list(self.instances).index(instance))
        return self._records[key].actions_in(episode) is not None

    def frames(self, method: str, instance: str, episode: int) -> list[Frame]:
        """A recorded episode, played again from its seed and its actions."""
        at = list(self.instances).index(choice(instance, "instance", self.instances))
        case = self._cases[at]
        record = self._records_of(method)[at]
        whole(episode, "episode", 0, len(case.seeds) - 1)
        if record.status != "solved":
            raise InputError(f"{method} played no episode of {instance}: its status is {record.status}.")
        if (actions := record.actions_in(episode)) is None:
            raise InputError(f"The actions of {method} in episode {episode} of {instance} were not kept.")
        return replayed(case.instance, case.seeds[episode], actions, case.options)

    def paths(self, method: str, instance: str | None = None, episode: int = 0) -> pd.DataFrame:
        """Where each agent is at each time of an episode. By default it is of the first instance."""
        instance = next(iter(self.instances)) if instance is None else instance
        frames = self.frames(method, instance, episode)
        return paths.table(self.instances[instance], frames)

    def replay(
        self, path: FilePath, methods: Sequence[str] = (), instance: str | None = None, episode: int = 0
    ) -> None:
        """Write an episode, by default of the first method and instance.

        A .gif or .png is an animation, with the methods side by side. A .csv has one method's `paths`, and
        a .txt or .paths has them as MAPF visualisers read them.
        """
        from ndmapf_env.render.animation import write_gif

        instance = next(iter(self.instances)) if instance is None else instance
        chosen = [methods] if isinstance(methods, str) else methods or self.methods[:1]
        suffix = Path(path).suffix.lower()
        if suffix not in paths.SUFFIXES:
            films = {method: self.frames(method, instance, episode) for method in chosen}
            write_gif(path, self.instances[instance], films, comment=PICTURE_MARK)
        elif len(chosen) == 1:
            write_beside(Path(path), encoded(paths.as_text(self.paths(chosen[0], instance, episode), suffix)))
        else:
            raise InputError(f"{path}: a {suffix} file holds the paths of one method, not of {len(chosen)}.")

    def export(self, folder: FilePath) -> None:
        """Write episodes.csv, jobs.csv, the summary as CSV, Markdown and LaTeX, and report.html.

        A file of such a name that was not written so, or has been changed, is kept under another.
        """
        from evaluation.reporting.report import Run, page  # Matplotlib takes a while to import.

        overview = self.overview
        summary = overview.summary.assign(setting=overview.setting).reset_index()
        listings = {"episodes": self.episodes, "jobs": self.jobs, "summary": summary}
        files = {f"{name}.csv": tables.csv(table) for name, table in listings.items()}
        write_files(Path(folder), files | {"summary.md": self.to_markdown(), "summary.tex": self.to_latex()})
        run = Run(self.episodes, self.jobs, overview, self.instances, self.frames)
        write_files(Path(folder), {"report.html": page(run)})


def _gist(message: str) -> str:
    died = "TerminatedWorkerError" in message or "KilledWorker" in message
    return "its worker died" if died else "".join(message.strip().splitlines()[-1:])


def _order_of(cases: list[Case], wanted: list[Case], name: str) -> list[int]:
    """Where each of the `wanted` cases is among those of another run."""

    def differs(what: str) -> InputError:
        return InputError(f"{name} is not on the episodes of the first run: {what}.")

    def rules(case: Case) -> dict[str, Any]:
        return {"on_goal": "stay", "mask": "walls"} | case.options  # Not every release stored these.

    if sorted(case.instance.fingerprint for case in cases) != sorted(c.instance.fingerprint for c in wanted):
        raise differs("its instances differ")
    places = {(case.instance.fingerprint, *case.seeds): at for at, case in enumerate(cases)}
    order = []
    for case in wanted:
        if (at := places.get((case.instance.fingerprint, *case.seeds))) is None:
            raise differs("its seed or its number of episodes differs")
        if changed := [option for option, value in rules(case).items() if rules(cases[at])[option] != value]:
            raise differs(f"it has another {' and '.join(changed)}")
        order.append(at)
    return order
