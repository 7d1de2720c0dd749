"""Reading the stored episodes of a suite's baselines."""

from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.job import Record
from evaluation.running.play import OUTCOME, STEPS, with_all_columns
from evaluation.scoring.suites import GRAPH, Suite, Task, suite_named
from ndmapf_env import InputError
from ndmapf_env.arrays import Array
from ndmapf_env.files.archive import read_archive, unless_damaged

KIND = "baselines"
IF_BLOCKED = ", if blocked"  # after a label: its other episodes, where blocking makes a difference


def as_scored(suite: Suite, task: Task, record: Record) -> Record:
    """Return a record as the suite counts it.

    A method that was made for grids fails on a graph with any kind of error.
    """
    if task.part == GRAPH and record.status == "error":
        return replace(record, status="unsupported")
    if not suite.counts_unfinished_trips:
        outcomes = record.outcomes.copy()
        outcomes[:, OUTCOME.index("under_way")] = 0.0
        return replace(record, outcomes=outcomes)
    return record


class StoredBaselines(NamedTuple):
    suite: Suite  # for a quick suite, the standard one of which it is a part
    path: str
    tasks: dict[str, dict[str, Any]]
    arrays: dict[str, Array]

    @classmethod
    def load(cls, suite: Suite) -> "StoredBaselines":
        suite = suite_named(suite.baselines)
        path = str(files(__package__) / f"{suite.name}.npz")
        header, arrays = read_archive(path, KIND)
        return cls(suite, path, header.get("tasks", {}), arrays)

    def records(self, task: Task, cases: list[Case]) -> dict[str, list[Record]]:
        """Return each baseline's records, for the first instances of a task and their first episodes."""
        with unless_damaged(self.path):
            stored = self.tasks[task.name]
            if [case.instance.fingerprint for case in cases] != stored["fingerprints"][: len(cases)]:
                raise InputError(
                    f"{self.path} is of other instances than this ndmapf makes. Install it again."
                )
            names = {label: label for label in stored["jobs"] if not label.endswith(IF_BLOCKED)}
            if cases[0].options["on_collision"] == "block":
                names |= {
                    label: label + IF_BLOCKED for label in names if label + IF_BLOCKED in stored["jobs"]
                }
            return {label: self._unpacked(task, name, cases) for label, name in names.items()}

    def _unpacked(self, task: Task, name: str, cases: list[Case]) -> list[Record]:
        stored = self.tasks[task.name]
        rows = with_all_columns(self.arrays[f"{task.name}/{name}/outcomes"])
        outcomes = iter(rows.reshape(-1, self.suite.episodes, len(OUTCOME)))
        actions = self.arrays.get(f"{task.name}/{name}/actions", np.empty((0, task.agents), np.int8))
        records = [Record(**job) for job in stored["jobs"][name][: len(cases)]]
        for record in records:
            if record.status == "solved":
                own = next(outcomes)
                steps = int(own[: stored.get("episodes_with_actions", 1), STEPS].sum())
                record.outcomes = own[: len(cases[0].seeds)]
                record.actions = actions[:steps]
                actions = actions[steps:]
        return records
