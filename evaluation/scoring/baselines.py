"""The baselines of the suites, and the file that keeps their episodes."""

from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evaluation.outputs import locked
from evaluation.runner import Runner, Where
from evaluation.running.cases import Case
from evaluation.running.job import FIGURES, Key, Record
from evaluation.running.methods import Method, parse_method
from evaluation.running.play import OUTCOME
from evaluation.scoring.suites import STANDARD, Task
from evaluation.store.folder import Store
from ndmapf_env import InputError, WrongTurn
from ndmapf_env.arrays import Array
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive

KIND = "baselines"
_FILE = f"{STANDARD.name}.npz"
_PROVABLE = ("grid", "grid-mixed", "warehouse-mixed")
_LNS_ITERATIONS = {"random-turns": 10}  # There one takes a third of a second.
_STEPS = OUTCOME.index("steps")


def baselines_of(task: Task) -> dict[str, Method]:
    """They count their work and have no clock, so they repeat. DeltaPolicyCBS does where it has a proof."""
    risk = ":risk=0.001" if isinstance(task.dynamics, WrongTurn) else ""
    texts = {
        "DeltaPolicyCBS": "dpcbs",
        "PolicyLNS": f"lns:iterations={_LNS_ITERATIONS.get(task.name, 200)}{risk}",
        "Independent": "independent",
        "Generalist": "generalist",
        "PPO": "ppo",
        "LaCAM": f"lacam:iterations={50 * task.agents}",
        "PIBT": "pibt",
        "Shielded generalist": "generalist:shield=true",
    }
    if task.name not in _PROVABLE:
        del texts["DeltaPolicyCBS"]
    return {label: parse_method(f"{label}={text}") for label, text in texts.items()}


def make_baselines(out: Path, work: Path, where: Where) -> None:
    """Play them all on the standard suite. The jobs are kept in `work`, so the same call resumes.

    The file has every outcome, and the actions of each task's first episode for the report to show.
    """
    tasks = {}
    arrays = dict[str, Array]()
    for task in STANDARD.tasks:
        methods = baselines_of(task)
        cases = STANDARD.cases(task)
        store = Store(work / task.name)
        with locked(store.folder):
            records = Runner(methods, cases, [case.instance for case in cases], where).run(0, store)
        jobs = {}
        for number, label in enumerate(methods):
            own = [records[Key(number, at)] for at in range(len(cases))]
            if broken := next((record for record in own if record.status in ("error", "lost")), None):
                raise RuntimeError(f"{label} failed on {task.name}: {broken.message}")
            jobs[label] = list(map(_described, own))
            outcomes = np.concatenate([record.outcomes for record in own])
            arrays[f"{task.name}/{label}/outcomes"] = outcomes
            arrays[f"{task.name}/{label}/actions"] = own[0].actions[: int(own[0].outcomes[:1, _STEPS].sum())]
        tasks[task.name] = {"fingerprints": [case.instance.fingerprint for case in cases], "jobs": jobs}
    write_archive(out, KIND, {"suite": STANDARD.name, "tasks": tasks}, arrays)


def _described(record: Record) -> dict[str, Any]:
    """Without the timings, which belong to one machine."""
    figures = {name: value for name, value in record.figures.items() if name in (*FIGURES, "track")}
    return {"status": record.status, "message": record.message, "figures": figures}


class Stored(NamedTuple):
    path: str
    tasks: dict[str, dict[str, Any]]
    arrays: dict[str, Array]

    @classmethod
    def load(cls) -> "Stored":
        path = str(files(__package__) / _FILE)
        header, arrays = read_archive(path, KIND)
        return cls(path, header.get("tasks", {}), arrays)

    def records(self, task: Task, cases: list[Case]) -> dict[str, list[Record]]:
        """Each baseline's, for the first instances of a task and their first episodes."""
        with unless_damaged(self.path):
            stored = self.tasks[task.name]
            if [case.instance.fingerprint for case in cases] != stored["fingerprints"][: len(cases)]:
                raise InputError(
                    f"{self.path} is of other instances than this ndmapf makes. Install it again."
                )
            return {
                label: self._unpacked(f"{task.name}/{label}", jobs[: len(cases)], len(cases[0].seeds))
                for label, jobs in stored["jobs"].items()
            }

    def _unpacked(self, name: str, jobs: list[dict[str, Any]], episodes: int) -> list[Record]:
        outcomes = iter(self.arrays[f"{name}/outcomes"].reshape(-1, STANDARD.episodes, len(OUTCOME)))
        records = [Record(**job) for job in jobs]
        for record in records:
            if record.status == "solved":
                record.outcomes = next(outcomes)[:episodes]
        records[0].actions = self.arrays[f"{name}/actions"]
        return records
