"""Running every method on every case, and keeping the records."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from evaluation.progress import progress_bar
from evaluation.running.cases import Case
from evaluation.running.cluster import on_cluster
from evaluation.running.dependencies import CHANGING, Dependencies, Watchlist, content_hash
from evaluation.running.job import Job, Key, Record, run_job
from evaluation.running.lending import lent
from evaluation.running.methods import Method
from evaluation.running.watching import Silence
from evaluation.running.workers import Lost, in_processes
from evaluation.store.folder import Store
from evaluation.store.identity import Changes, Identity, Walk
from evaluation.store.resuming import resume
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import number, whole

_MOST_WORKERS = 1024
_REMEMBERED_RUNS = 16

_changes: dict[tuple[str, str], Changes] = {}
"""By folder and label: what the latest run there did to the method, so that the same call resumes."""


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


class _Witness:
    """It sees to it that all of a method's jobs have used the same files."""

    def __init__(self, label: str, identity: Identity) -> None:
        self._label = label
        self._known: Dependencies = {
            path: content_hash(path) for path in (*identity.sources, *identity.named)
        }
        self.sources = {path: self._known[path] for path in identity.sources}

    def recall(self, files: Dependencies) -> None:
        """Those of a stored job, which have been checked."""
        self._known = files | self._known

    def hear(self, files: Dependencies) -> None:
        for path, content in files.items():
            if content == CHANGING or self._known.setdefault(path, content) != content:
                raise InputError(
                    f"{path} has changed during the run, so the results of {self._label} would mix two "
                    "methods. Put it back as it was to resume, or begin again in another output folder."
                )


def _watchlist(method: Any, identity: Identity, where: Where, is_stored: bool) -> Watchlist:
    """An object that plays in this process has its code loaded already, whatever becomes of the files."""
    loads_code = isinstance(method, Method) or not where.is_here
    return Watchlist(identity.sources if loads_code else (), identity.named, all_reads=is_stored)


def _here(
    jobs: list[Job], originals: Sequence[Instance], silence: Silence
) -> Generator[tuple[Job, Any], None, None]:
    for job in jobs:
        silence.began(job.name)
        with lent(originals[job.key[1]]) as instance:
            record = run_job(job, instance)
        yield job, record


def _finishing(
    jobs: list[Job], originals: Sequence[Instance], where: Where, silence: Silence
) -> Generator[tuple[Job, Any], None, None]:
    def began(job: Job) -> None:
        silence.began(job.name)

    if where.scheduler:
        return on_cluster(run_job, jobs, where.scheduler, where.job_time_limit, began)
    if where.is_here:
        return _here(jobs, originals, silence)
    return in_processes(run_job, jobs, where.workers, where.job_time_limit, began)


class Runner:
    """`originals` are the caller's own instances, one for each case."""

    def __init__(
        self, methods: Mapping[str, Any], cases: list[Case], originals: Sequence[Instance], where: Where
    ) -> None:
        self._methods, self._cases, self._originals, self._where = methods, cases, originals, where

    def run(self, seed: int, store: Store | None) -> dict[Key, Record]:
        """The store must be locked."""
        folder = str(store.folder.resolve()) if store else ""
        walks = {label: Walk(_changes.get((folder, label), {})) for label in self._methods}
        identities = {label: walks[label].identity(method) for label, method in self._methods.items()}
        if store is None:
            return self._play({}, identities, None)
        records = resume(store, self._methods, identities, self._cases, seed)
        try:
            return self._play(records, identities, store)
        finally:
            for label, method in self._methods.items():
                _changes.pop((folder, label), None)
                _changes[folder, label] = walks[label].changes_since(method)
            for key in list(_changes)[: -_REMEMBERED_RUNS * len(self._methods)]:
                del _changes[key]

    def _jobs(self, identities: Mapping[str, Identity], is_stored: bool) -> list[Job]:
        watchlists = [
            _watchlist(one, identities[label], self._where, is_stored) for label, one in self._methods.items()
        ]
        return [
            Job((m, c), f"{label} on {case.labels['instance']}", method, case, watchlists[m])
            for c, case in enumerate(self._cases)
            for m, (label, method) in enumerate(self._methods.items())
        ]

    def _play(
        self, records: dict[Key, Record], identities: Mapping[str, Identity], store: Store | None
    ) -> dict[Key, Record]:
        witnesses = [_Witness(label, identity) for label, identity in identities.items()]
        for (method, _), kept in records.items():
            witnesses[method].recall(kept.files)
        jobs = [job for job in self._jobs(identities, store is not None) if job.key not in records]
        with (
            Silence(self._where.progress) as silence,
            closing(_finishing(jobs, self._originals, self._where, silence)) as finished,
            progress_bar("jobs", len(jobs), self._where.progress) as advance,
        ):
            for job, record in finished:
                silence.ended(job.name)
                if isinstance(record, Lost):
                    record = Record("error" if record.is_own_fault else "lost", record.traceback)
                if store:
                    store.require_still_ours()
                witness = witnesses[job.key[0]]
                witness.hear(record.files)
                record.files, records[job.key] = witness.sources | record.files, record
                if store and record.status != "lost":
                    store.write(job.key, record)
                advance(1)
        return records
