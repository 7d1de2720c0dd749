"""Running every method on every case, and keeping the records."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evaluation.progress import progress_bar
from evaluation.running.cases import Case
from evaluation.running.cluster import on_cluster
from evaluation.running.files import CHANGING, Hashes, content_hash
from evaluation.running.job import Job, JobKey, Record, run_job
from evaluation.running.methods import Method
from evaluation.running.restoring import restoring
from evaluation.running.trainings import Trainings
from evaluation.running.watchdog import Watchdog
from evaluation.running.workers import Lost, in_processes
from evaluation.store.folder import Store
from evaluation.store.identity import Identity, identity_of
from evaluation.store.inputs import NamedInputs
from evaluation.store.resuming import Resumption
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import check_float, check_int

_MOST_WORKERS = 1024
_REMEMBERED_METHODS = 256
_MOST_TRACK_CHECKS = 20  # of a method

_before_their_runs: dict[tuple[str, str, tuple[str, ...]], Identity] = {}
"""A run may change an object, as when `plan` stores things in it, and the same call must still resume.

So this has each one's identity before its latest run, by the folder, the label and its state after that run.
"""


@dataclass(frozen=True)
class ExecutionOptions:
    """Where and how jobs run.

    With `isolate`, even a single worker is a separate process, so that it may crash.
    """

    workers: int = 1
    scheduler: str | None = None
    job_time_limit: float | None = None
    isolate: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        check_int(self.workers, "workers", 1, _MOST_WORKERS)
        if self.job_time_limit is not None:
            check_float(self.job_time_limit, "job_time_limit", 1e-3, 1e9)

    @property
    def is_here(self) -> bool:
        return not (self.isolate or self.scheduler or self.workers > 1 or self.job_time_limit)


class _FileCheck:
    """Checks that all of a method's jobs use the same files."""

    def __init__(self, label: str, identity: Identity) -> None:
        self._label = label
        self.sources = {path: content_hash(path) for path in identity.files.sources}
        self._known = {path: content_hash(path) for path in identity.files.named} | self.sources

    def require_same(self, files: Hashes) -> None:
        for path, content in files.items():
            if content == CHANGING or self._known[path] != content:
                raise InputError(
                    f"{path} has changed during the run, so the results of {self._label} would mix two "
                    "methods. Put it back as it was to resume, or begin again in another output folder."
                )


def _to_check_tracks_on(cases: list[Case]) -> set[int]:
    """Return the first of the most crowded cases on each map, or of each task."""
    chosen: dict[str, int] = {}
    for at in sorted(range(len(cases)), key=lambda at: -cases[at].instance.num_agents):
        chosen.setdefault(cases[at].labels["map"], at)
    return set(list(chosen.values())[:_MOST_TRACK_CHECKS])


class Runner:
    """Runs every method on every case.

    `originals` are the caller's own instances, one for each case. A `track` is declared for all.
    """

    def __init__(
        self,
        methods: Mapping[str, Any],
        cases: list[Case],
        originals: Sequence[Instance],
        execution: ExecutionOptions,
        track: str = "",
    ) -> None:
        self._track = track
        self._track_checks = _to_check_tracks_on(cases)
        self._methods = methods
        self._cases = cases
        self._originals = originals
        self._execution = execution
        self._identities = {label: identity_of(method) for label, method in methods.items()}

    def run(self, seed: int, store: Store | None, trainings: Trainings | None = None) -> dict[JobKey, Record]:
        """Run the jobs that `store` lacks, and return all records. The store must be locked."""
        if store is None:
            return self._play({}, None, None)
        folder = str(store.folder.resolve())
        for label, identity in self._identities.items():
            self._identities[label] = _before_their_runs.get((folder, label, identity.state), identity)
        resumption = Resumption(store, self._methods, self._identities, self._cases)
        records = resumption.records(seed, trainings or {}, self._plays_alike)
        resumption.inputs.begin()
        try:
            return self._play(records, store, resumption.inputs)
        finally:
            self._remember_changes(folder)
            if store.is_still_ours():
                resumption.inputs.end()

    def _remember_changes(self, folder: str) -> None:
        for label, method in self._methods.items():
            if not isinstance(method, Method):
                _before_their_runs[folder, label, identity_of(method).state] = self._identities[label]
        for key in list(_before_their_runs)[:-_REMEMBERED_METHODS]:
            del _before_their_runs[key]

    def _job(self, key: JobKey) -> Job:
        label, method = list(self._methods.items())[key.method]
        case = self._cases[key.case]
        files = self._identities[label].files
        if self._execution.is_here and not isinstance(method, Method):
            files = files._replace(sources=())  # Its code is already loaded, whatever happens to the files.
        name = f"{label} on {case.labels['instance']}"
        return Job(key, name, method, case, files, key.case in self._track_checks, self._track)

    def _here(self, jobs: list[Job], watchdog: Watchdog) -> Generator[tuple[Job, Any], None, None]:
        for job in jobs:
            watchdog.began(job.name)
            with restoring(self._originals[job.key.case]) as instance:
                record = run_job(job, instance)
            yield job, record

    def _finishing(self, jobs: list[Job], watchdog: Watchdog) -> Generator[tuple[Job, Any], None, None]:
        """Yield each job with its `Record`, or with `Lost`, as it ends."""
        execution = self._execution

        def began(job: Job) -> None:
            watchdog.began(job.name)

        if execution.scheduler:
            return on_cluster(run_job, jobs, execution.scheduler, execution.job_time_limit, began)
        if execution.is_here:
            return self._here(jobs, watchdog)
        return in_processes(run_job, jobs, execution.workers, execution.job_time_limit, began)

    def _plays_alike(self, key: JobKey, stored: Record) -> bool:
        job = self._job(key)
        job.case = replace(job.case, seeds=job.case.seeds[:1])
        job.checks_track = False
        with Watchdog(self._execution.progress) as watchdog:
            [(_, again)] = self._finishing([job], watchdog)
        if stored.status != "solved":
            return isinstance(again, Record) and again.status == stored.status
        then = stored.actions_in(0)
        return isinstance(again, Record) and then is not None and np.array_equal(again.actions, then)

    def _play(
        self, records: dict[JobKey, Record], store: Store | None, inputs: NamedInputs | None
    ) -> dict[JobKey, Record]:
        checks = [_FileCheck(label, identity) for label, identity in self._identities.items()]
        keys = [
            JobKey(method, case) for case in range(len(self._cases)) for method in range(len(self._methods))
        ]
        jobs = [self._job(key) for key in keys if key not in records]
        with (
            Watchdog(self._execution.progress) as watchdog,
            closing(self._finishing(jobs, watchdog)) as finished,
            progress_bar("jobs", len(jobs), self._execution.progress) as advance,
        ):
            for job, record in finished:
                watchdog.ended(job.name)
                if isinstance(record, Lost):
                    record = Record("error" if record.is_own_fault else "lost", record.traceback)
                if store:
                    store.require_still_ours()
                check = checks[job.key.method]
                check.require_same(record.files)
                record.files = check.sources | record.files
                records[job.key] = record
                if store and record.status != "lost":
                    store.write(job.key, record)
                if inputs:
                    inputs.after_a_job(list(self._methods)[job.key.method])
                advance(1)
        return records
