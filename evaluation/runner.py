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
from evaluation.running.job import Job, Key, Record, run_job
from evaluation.running.lending import lent
from evaluation.running.methods import Method
from evaluation.running.trainings import Trainings
from evaluation.running.watching import Silence
from evaluation.running.workers import Lost, in_processes
from evaluation.store.folder import Store
from evaluation.store.identity import Identity, identity_of
from evaluation.store.inputs import Inputs
from evaluation.store.resuming import Resumption
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import number, whole

_MOST_WORKERS = 1024
_REMEMBERED_METHODS = 256
_MOST_TRACK_CHECKS = 20  # of a method

_before_their_runs: dict[tuple[str, str, tuple[str, ...]], Identity] = {}
"""A run may change an object, as when `plan` stores things in it, and the same call must still resume.

So this has each one's identity before its latest run, by the folder, the label and its state after that run.
"""


@dataclass(frozen=True)
class Where:
    """Where jobs run. With `isolate` even one worker is a process of its own, so it may die."""

    workers: int = 1
    scheduler: str | None = None
    job_time_limit: float | None = None
    isolate: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        whole(self.workers, "workers", 1, _MOST_WORKERS)
        if self.job_time_limit is not None:
            number(self.job_time_limit, "job_time_limit", 1e-3, 1e9)

    @property
    def is_here(self) -> bool:
        return not (self.isolate or self.scheduler or self.workers > 1 or self.job_time_limit)


class _FileCheck:
    """It sees to it that all of a method's jobs use the same files."""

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
    """The first of the most crowded cases on each map, or of each task."""
    chosen: dict[str, int] = {}
    for at in sorted(range(len(cases)), key=lambda at: -cases[at].instance.num_agents):
        chosen.setdefault(cases[at].labels["map"], at)
    return set(list(chosen.values())[:_MOST_TRACK_CHECKS])


class Runner:
    """`originals` are the caller's own instances, one for each case. A `track` is declared for all."""

    def __init__(
        self,
        methods: Mapping[str, Any],
        cases: list[Case],
        originals: Sequence[Instance],
        where: Where,
        track: str = "",
    ) -> None:
        self._track = track
        self._track_checks = _to_check_tracks_on(cases)
        self._methods = methods
        self._cases = cases
        self._originals = originals
        self._where = where
        self._identities = {label: identity_of(method) for label, method in methods.items()}

    def run(self, seed: int, store: Store | None, trainings: Trainings | None = None) -> dict[Key, Record]:
        """The store must be locked."""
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

    def _job(self, key: Key) -> Job:
        label, method = list(self._methods.items())[key.method]
        case = self._cases[key.case]
        files = self._identities[label].files
        if self._where.is_here and not isinstance(method, Method):
            files = files._replace(sources=())  # Its code is loaded already, whatever becomes of the files.
        name = f"{label} on {case.labels['instance']}"
        return Job(key, name, method, case, files, key.case in self._track_checks, self._track)

    def _here(self, jobs: list[Job], silence: Silence) -> Generator[tuple[Job, Any], None, None]:
        for job in jobs:
            silence.began(job.name)
            with lent(self._originals[job.key.case]) as instance:
                record = run_job(job, instance)
            yield job, record

    def _finishing(self, jobs: list[Job], silence: Silence) -> Generator[tuple[Job, Any], None, None]:
        """Each job with its `Record`, or with `Lost`."""
        where = self._where

        def began(job: Job) -> None:
            silence.began(job.name)

        if where.scheduler:
            return on_cluster(run_job, jobs, where.scheduler, where.job_time_limit, began)
        if where.is_here:
            return self._here(jobs, silence)
        return in_processes(run_job, jobs, where.workers, where.job_time_limit, began)

    def _plays_alike(self, key: Key, stored: Record) -> bool:
        job = self._job(key)
        job.case = replace(job.case, seeds=job.case.seeds[:1])
        job.checks_track = False
        with Silence(self._where.progress) as silence:
            [(_, again)] = self._finishing([job], silence)
        if stored.status != "solved":
            return isinstance(again, Record) and again.status == stored.status
        then = stored.actions_in(0)
        return isinstance(again, Record) and then is not None and np.array_equal(again.actions, then)

    def _play(
        self, records: dict[Key, Record], store: Store | None, inputs: Inputs | None
    ) -> dict[Key, Record]:
        checks = [_FileCheck(label, identity) for label, identity in self._identities.items()]
        keys = [Key(method, case) for case in range(len(self._cases)) for method in range(len(self._methods))]
        jobs = [self._job(key) for key in keys if key not in records]
        with (
            Silence(self._where.progress) as silence,
            closing(self._finishing(jobs, silence)) as finished,
            progress_bar("jobs", len(jobs), self._where.progress) as advance,
        ):
            for job, record in finished:
                silence.ended(job.name)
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
