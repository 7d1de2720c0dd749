"""The results of a comparison."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evaluation.outputs import PICTURE_MARK, write_files
from evaluation.reporting import statistics, tables
from evaluation.reporting.statistics import NOT_RUN
from evaluation.running.cases import Case
from evaluation.running.job import FIGURES, Key, Record
from evaluation.running.play import OUTCOME
from evaluation.store.folder import Store
from ndmapf_env import InputError
from ndmapf_env.arrays import Array
from ndmapf_env.checks import choice, whole
from ndmapf_env.files.storage import FilePath
from ndmapf_env.render.frame import Frame, replayed


class Results:
    """For each method, `episodes` has a row for each episode, played or not, and `jobs` for each instance."""

    def __init__(self, methods: list[str], cases: list[Case], records: Mapping[Key, Record]) -> None:
        self.methods = methods
        self._cases = cases
        self._records = records
        self.instances = {case.labels["instance"]: case.instance for case in cases}
        bounds = [
            _bound(case, [records[Key(m, c)] for m in range(len(methods))]) for c, case in enumerate(cases)
        ]
        jobs, parts = [], []
        for m, method in enumerate(methods):
            for c, case in enumerate(cases):
                jobs.append(_job_row(method, case, records[Key(m, c)]))
                parts.append(_episode_columns(method, case, records[Key(m, c)], bounds[c]))
        self.jobs = pd.DataFrame(jobs)
        self.episodes = _episode_table(parts, [len(case.seeds) for _ in methods for case in cases])

    @classmethod
    def load(cls, folder: FilePath) -> "Results":
        """Read a run's folder. Jobs that have not run yet have the status "pending"."""
        store = Store(folder)
        store.manifest = store.read_manifest()
        cases = store.cases()
        records = {key: store.read(key, cases[key.case]) or Record("pending") for key in store.all_jobs()}
        return cls(store.methods, cases, records)

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """A row for each method, with 95% intervals. `by` splits it by columns such as "agents".

        `success`, `home` and `efficiency` depend on that method alone, and cover all its episodes. `cost`
        and `makespan` cover the `common` episodes, won by every method that won any. It warns if few are.
        """
        summary = self._summary(by)
        for line in tables.cautions(summary):
            warnings.warn(line, stacklevel=2)
        return summary

    def _summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        keys = [choice(key, "column", self._cases[0].labels) for key in ([by] if isinstance(by, str) else by)]
        if not keys:
            return statistics.summary(self.episodes, self.jobs)
        jobs = dict(list(self.jobs.groupby(keys)))
        parts = {key: statistics.summary(group, jobs[key]) for key, group in self.episodes.groupby(keys)}
        return pd.concat(parts, names=keys)

    def paired(self, method: str, baseline: str) -> pd.DataFrame:
        """`method` minus `baseline`, episode by episode. Cost and makespan cover those that both won."""
        return statistics.paired(
            self.episodes, *(choice(name, "method", self.methods) for name in (method, baseline))
        )

    def errors(self) -> list[str]:
        """A line for each job that was lost, or whose method raised, overran or killed its worker."""
        words = {"error": "failed", "lost": "was lost"}
        jobs = self.jobs[self.jobs["status"].isin(list(words))].itertuples()
        return [f"{job.method} {words[job.status]} on {job.instance}: {_gist(job.message)}" for job in jobs]

    @cached_property
    def _setting(self) -> str:
        """What a reader of a table must know of the env."""
        modes = sorted({case.options["on_collision"] for case in self._cases})
        return f"Collision mode: {', '.join(modes)}."

    def to_text(self) -> str:
        return tables.as_text(self._summary(), self._setting)

    def to_markdown(self) -> str:
        return tables.as_markdown(self._summary(), self._setting)

    def to_latex(self) -> str:
        return tables.as_latex(self._summary(), self._setting)

    def frames(self, method: str, instance: str, episode: int) -> list[Frame]:
        """A recorded episode, played again from its seed and its actions."""
        at = list(self.instances).index(choice(instance, "instance", self.instances))
        case = self._cases[at]
        record = self._records[Key(self.methods.index(choice(method, "method", self.methods)), at)]
        whole(episode, "episode", 0, len(case.seeds) - 1)
        if record.status != "solved":
            raise InputError(f"{method} played no episode of {instance}: its status is {record.status}.")
        steps = record.outcomes[: episode + 1, OUTCOME.index("steps")].astype(int)
        if steps.sum() > len(record.actions):
            raise InputError(f"The actions of {method} in episode {episode} of {instance} were not kept.")
        return replayed(
            case.instance, case.seeds[episode], record.actions[steps[:-1].sum() : steps.sum()], case.options
        )

    def replay(
        self, path: FilePath, methods: Sequence[str] = (), instance: str | None = None, episode: int = 0
    ) -> None:
        """Write an episode as a GIF, the methods side by side. By default the first method and instance."""
        from ndmapf_env.render.animation import write_gif

        instance = next(iter(self.instances)) if instance is None else instance
        chosen = [methods] if isinstance(methods, str) else methods or self.methods[:1]
        films = {method: self.frames(method, instance, episode) for method in chosen}
        write_gif(path, self.instances[instance], films, comment=PICTURE_MARK)

    def export(self, folder: FilePath) -> None:
        """Write episodes.csv, jobs.csv, the summary as CSV, Markdown and LaTeX, and report.html.

        A file of such a name that was not written so, or has been changed, is kept under another.
        """
        from evaluation.reporting.report import Run, page  # Matplotlib takes a while to import.

        summary = self._summary()
        listings = {"episodes": self.episodes, "jobs": self.jobs, "summary": summary.reset_index()}
        files = {f"{name}.csv": tables.csv(table) for name, table in listings.items()}
        files["summary.md"] = tables.as_markdown(summary, self._setting)
        files["summary.tex"] = tables.as_latex(summary, self._setting)
        write_files(Path(folder), files)
        run = Run(self.episodes, self.jobs, summary, self.instances, self.frames, self._setting)
        write_files(Path(folder), {"report.html": page(run)})


def _gist(message: str) -> str:
    died = "TerminatedWorkerError" in message or "KilledWorker" in message
    return "its worker died" if died else "".join(message.strip().splitlines()[-1:])


def _bound(case: Case, records: list[Record]) -> float:
    """The best lower bound that one of our planners has proven."""
    proven = (
        record.figures.get("lower_bound", 0)
        for record in records
        if record.figures.get("bound_is_ours", True)
    )
    return math.nan if case.lifelong else round(max(case.least, *proven, 0), 9)


def _job_row(method: str, case: Case, record: Record) -> dict[str, Any]:
    figures = {
        name: record.figures.get(name, math.nan) for name in (*FIGURES, "plan_seconds", "action_seconds")
    }
    figures["optimal"] = record.figures.get("optimal") is True
    notes = {"message": record.message, "track": record.figures.get("track", "")}
    notes["stopped_by"] = record.figures.get("stopped_by") or ""
    return {"method": method, **case.labels, "status": record.status, **figures, **notes}


def _episode_columns(method: str, case: Case, record: Record, bound: float) -> dict[str, Any]:
    """Each is an array over the episodes, or one value for them all."""
    solved = record.status == "solved"
    agents = case.instance.num_agents
    max_cycles = case.options["max_cycles"]
    table = record.outcomes if solved else np.full((len(case.seeds), len(OUTCOME)), np.nan)
    played: dict[str, Array] = dict(zip(OUTCOME, table.T))
    home, goals, covered = (np.nan_to_num(played.pop(name)) for name in ("agents_home", "goals", "covered"))
    won = played["success"] == 1
    cost = played["cost"]
    alone = covered if case.lifelong else case.least
    own = {
        "success": won,
        "finished": played["finished"] == 1,
        "penalised_cost": np.where(won, cost, agents * max_cycles),
        "home": home / agents,
        "efficiency": np.where(won, np.where(cost > 0, alone / np.maximum(cost, 1), 1.0), 0.0),
    }
    if case.lifelong:
        own["throughput"] = goals / max_cycles
    if record.status in NOT_RUN:
        own = dict.fromkeys(own, np.full(len(case.seeds), np.nan))
    head = {"method": method, "instance": case.labels["instance"], "seed": np.array(case.seeds)}
    status = {"solved": solved, "status": record.status, "episode": np.arange(len(case.seeds))}
    return head | played | status | case.labels | {"bound": bound} | own | {"max_cycles": max_cycles}


def _episode_table(parts: list[dict[str, Any]], sizes: list[int]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values = [part.get(name, np.full(size, np.nan)) for part, size in zip(parts, sizes)]
        if isinstance(values[0], np.ndarray):
            columns[name] = np.concatenate(values)
        else:
            columns[name] = pd.Series(values).repeat(sizes).reset_index(drop=True)
    table = pd.DataFrame(columns)
    for name in ("success", "finished"):  # They are missing, not false, where a job has not run.
        table[name] = table[name].astype("boolean" if table[name].isna().any() else bool)
    return table
