"""Playing the baselines of a suite, and writing the file that keeps their episodes."""

from pathlib import Path
from typing import Any

import numpy as np

from evaluation.locking import locked
from evaluation.results import Results
from evaluation.runner import ExecutionOptions, Runner
from evaluation.running.cases import Case
from evaluation.running.claims import CLAIMS
from evaluation.running.job import JobKey, Record
from evaluation.running.methods import Method
from evaluation.running.play import OUTCOME, STEPS
from evaluation.scoring.baseline_methods import baselines_of
from evaluation.scoring.stored import IF_BLOCKED, KIND, StoredBaselines, as_scored
from evaluation.scoring.suites import LIFELONG, Suite, Task
from evaluation.store.folder import Store
from ndmapf_env.arrays import Array
from ndmapf_env.files.archive import write_archive

_KEPT_FIGURES = (*CLAIMS, "track", "rounds", "found_track", "stopped_by")  # Timings belong to one machine.
_COLLISIONS = OUTCOME.index("collisions")
_LARGE_TEAM = 50  # With lifelong goals, the actions of all its episodes would make the file too large.


def _played(
    suite: Suite, task: Task, methods: dict[str, Method], work: Path, execution: ExecutionOptions
) -> dict[str, list[Record]]:
    cases = suite.cases(task)
    played = {}
    for label, method in methods.items():
        store = Store(work / task.name / f"{suite.on_collision}, {label}")
        with locked(store.folder):
            records = Runner({label: method}, cases, execution).run(0, store)
        played[label] = [as_scored(suite, task, records[JobKey(0, at)]) for at in range(len(cases))]
        if broken := next((record for record in played[label] if record.status in ("error", "lost")), None):
            raise RuntimeError(f"{label} failed on {task.name}: {broken.message}")
    return played


def _best(cases: list[Case], played: dict[str, list[Record]]) -> str:
    return str(Results.of_rows(cases, played).episodes.groupby("method")["score"].mean().idxmax())


def _described(record: Record) -> dict[str, Any]:
    figures = {name: value for name, value in record.figures.items() if name in _KEPT_FIGURES}
    message = "".join(record.message.strip().splitlines()[-1:])  # A traceback names one machine's paths.
    return {"status": record.status, "message": message, "figures": figures}


def _first_actions(record: Record, episodes: int) -> Array:
    return record.actions[: int(record.outcomes[:episodes, STEPS].sum())]


def _every_record(
    suite: Suite, task: Task, methods: dict[str, Method], work: Path, execution: ExecutionOptions
) -> dict[str, list[Record]]:
    """Play the methods. Only those that collide play again with blocking, which changes no other."""
    counted = _played(suite, task, methods, work, execution)
    if "block" not in suite.collision_modes:
        return counted
    colliding = {
        label: method
        for label, method in methods.items()
        if any(record.outcomes[:, _COLLISIONS].any() for record in counted[label])
    }
    blocked = _played(suite.with_collisions("block"), task, colliding, work, execution)
    return counted | {label + IF_BLOCKED: records for label, records in blocked.items()}


def _best_in_each_mode(cases: list[Case], every: dict[str, list[Record]]) -> set[str]:
    counted = [label for label in every if not label.endswith(IF_BLOCKED)]
    blocked = [label + IF_BLOCKED if label + IF_BLOCKED in every else label for label in counted]
    return {_best(cases, {label: every[label] for label in labels}) for labels in (counted, blocked)}


def make_baselines(
    suite: Suite, out: Path, work: Path, execution: ExecutionOptions, kept: StoredBaselines | None = None
) -> None:
    """Play the baselines, except those that are `kept`. The jobs are in `work`, so the same call resumes.

    The file has every outcome, and for the report the actions of each task's best baseline.
    """
    tasks = {}
    arrays = dict(kept.arrays) if kept else {}
    for task in suite.tasks:
        old_jobs = kept.tasks[task.name]["jobs"] if kept else {}
        methods = {label: method for label, method in baselines_of(task).items() if label not in old_jobs}
        cases = suite.cases(task)
        every = _every_record(suite, task, methods, work, execution)
        shown = set() if kept else _best_in_each_mode(cases, every)
        episodes = 1 if task.part == LIFELONG and task.agents > _LARGE_TEAM else suite.episodes
        for label, records in every.items():
            arrays[f"{task.name}/{label}/outcomes"] = np.concatenate([record.outcomes for record in records])
            if label in shown:  # Agent by agent, they compress better.
                solved = [record for record in records if record.status == "solved"]
                actions = np.concatenate([_first_actions(record, episodes) for record in solved])
                arrays[f"{task.name}/{label}/actions"] = np.asfortranarray(actions, np.int8)
        jobs = old_jobs | {label: list(map(_described, records)) for label, records in every.items()}
        tasks[task.name] = {
            "fingerprints": [case.instance.fingerprint for case in cases],
            "episodes_with_actions": episodes,
            "jobs": {label: jobs[label] for label in baselines_of(task)} | jobs,
        }
    write_archive(out, KIND, {"suite": suite.name, "tasks": tasks}, arrays)
