"""The results of a comparison."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evaluation.reporting import statistics, tables
from evaluation.running.job import FIGURES, OUTCOME, Case, Record
from evaluation.running.store import Store
from ndmapf_env import InputError
from ndmapf_env.checks import choice, whole
from ndmapf_env.files.storage import write_atomically
from ndmapf_env.model.instance import FilePath
from ndmapf_env.render.frame import Frame, replayed


class Results:
    """For each method, `episodes` has a row for each episode, played or not, and `jobs` for each instance."""

    def __init__(
        self, methods: list[str], cases: list[Case], records: Mapping[tuple[int, int], Record]
    ) -> None:
        self.methods, self._cases, self._records = methods, cases, records
        self.instances = {case.labels["instance"]: case.instance for case in cases}
        jobs, episodes = [], []
        for m, method in enumerate(methods):
            for c, case in enumerate(cases):
                record = records[m, c]
                figures = {
                    name: record.figures.get(name, math.nan)
                    for name in (*FIGURES, "plan_seconds", "action_seconds")
                }
                jobs.append(
                    {
                        "method": method,
                        **case.labels,
                        "status": record.status,
                        **figures,
                        "message": record.message,
                    }
                )
                bound = max(
                    case.least,
                    *(records[rival, c].figures.get("lower_bound", 0) for rival in range(len(methods))),
                )
                episodes.append(_episodes(method, case, record, bound))
        self.jobs = pd.DataFrame(jobs).assign(optimal=lambda jobs: jobs["optimal"].eq(True))
        self.episodes = pd.concat(episodes, ignore_index=True)

    @classmethod
    def load(cls, folder: FilePath) -> "Results":
        """Read a run's folder. Jobs that have not run yet have the status "pending"."""
        store = Store(folder)
        methods, cases = [label for label, _ in store.manifest()["configuration"]["methods"]], store.cases()
        keys = [(m, c) for m in range(len(methods)) for c in range(len(cases))]
        return cls(methods, cases, {key: store.read(key) or Record("pending") for key in keys})

    def summary(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """A row for each method, with 95% intervals. `by` splits it by columns such as "agents".

        `cost`, `makespan` and `regret` cover the `common` episodes: those won by every method
        that won any. `penalised_cost` covers all episodes, and charges a failure agents × max_cycles.
        """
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
        """A line for each job in which the method raised or its worker died."""
        failed = self.jobs[self.jobs["status"] == "error"]
        return [f"{job.method} failed on {job.instance}: {_gist(job.message)}" for job in failed.itertuples()]

    def to_markdown(self) -> str:
        return tables.markdown(tables.summary_cells(self.summary()))

    def to_latex(self) -> str:
        return tables.latex(tables.summary_cells(self.summary()))

    def _frames(self, method: str, instance: str, episode: int) -> list[Frame]:
        """A recorded episode, played again from its seed and its actions."""
        at = list(self.instances).index(choice(instance, "instance", self.instances))
        case, record = (
            self._cases[at],
            self._records[self.methods.index(choice(method, "method", self.methods)), at],
        )
        whole(episode, "episode", 0, len(case.seeds) - 1)
        if record.status != "solved":
            raise InputError(f"{method} played no episode of {instance}: its status is {record.status}.")
        steps = record.outcomes[: episode + 1, OUTCOME.index("steps")]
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
        films = {method: self._frames(method, instance, episode) for method in chosen}
        write_gif(path, self.instances[instance], films)

    def export(self, folder: FilePath) -> None:
        """Write episodes.csv, jobs.csv, the summary as CSV, Markdown and LaTeX, and report.html."""
        from evaluation.reporting.report import page

        folder, summary = Path(folder), self.summary()
        for name, table in (
            ("episodes", self.episodes),
            ("jobs", self.jobs),
            ("summary", summary.reset_index()),
        ):
            write_atomically(folder / f"{name}.csv", tables.csv(table))
        write_atomically(folder / "summary.md", tables.markdown(tables.summary_cells(summary)))
        write_atomically(folder / "summary.tex", tables.latex(tables.summary_cells(summary)))
        write_atomically(folder / "report.html", page(self, summary, self._frames))


def _gist(traceback: str) -> str:
    died = "TerminatedWorkerError" in traceback or "KilledWorker" in traceback
    return "its worker died" if died else traceback.strip().splitlines()[-1]


def _episodes(method: str, case: Case, record: Record, bound: float) -> pd.DataFrame:
    solved, count = record.status == "solved", len(case.seeds)
    outcome = dict(
        zip(OUTCOME, record.outcomes.T.astype(float) if solved else np.full((len(OUTCOME), count), np.nan))
    )
    outcome |= {name: outcome[name] == 1 for name in ("success", "finished")}
    worst = case.instance.num_agents * case.options["max_cycles"]
    head = {"method": method, "instance": case.labels["instance"], "seed": case.seeds, **outcome}
    tail = {
        "solved": solved,
        "status": record.status,
        "episode": range(count),
        **case.labels,
        "bound": round(bound, 9),
    }
    return pd.DataFrame(
        head | tail | {"penalised_cost": np.where(outcome["success"], outcome["cost"], worst)}
    )
