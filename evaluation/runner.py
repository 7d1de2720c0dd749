"""Running every method on every case, and keeping the records."""

from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from evaluation.progress import progress_bar
from evaluation.running.cases import Case
from evaluation.running.cluster import on_cluster
from evaluation.running.fingerprints import OURS, file_hashes, name_in_manifest
from evaluation.running.job import Job, JobKey, Record, run_job
from evaluation.running.play import ObservationFunction
from evaluation.running.trainings import Trainings
from evaluation.running.watchdog import Watchdog
from evaluation.running.workers import Lost, in_processes
from evaluation.store.folder import Store, manifest_for, raise_limit
from evaluation.store.resuming import Records, resumed
from ndmapf_env import InputError
from ndmapf_env.checks import check_bool, check_float, check_int

_MOST_WORKERS = 1024
_TRACK_CHECKS = 20  # of a user's method, if there are so many instances
_LEAST_TRACK_CHECKS_ON_A_MAP = 3


@dataclass(frozen=True)
class ExecutionOptions:
    """Where and how jobs run.

    With `isolate`, even a single worker is a separate process, so that it may crash. With `resume`, the
    stored jobs of a user's method are reused although it states no fingerprint.
    """

    workers: int = 1
    scheduler: str | None = None
    job_time_limit: float | None = None
    isolate: bool = True
    progress: bool = True
    resume: bool = False

    def __post_init__(self) -> None:
        check_int(self.workers, "workers", 1, _MOST_WORKERS)
        check_bool(self.progress, "progress")
        check_bool(self.resume, "resume")
        if self.job_time_limit is not None:
            check_float(self.job_time_limit, "job_time_limit", 1e-3, 1e9)

    @property
    def is_here(self) -> bool:
        return not (self.isolate or self.scheduler or self.workers > 1 or self.job_time_limit)


def _to_check_tracks_on(cases: list[Case], is_ours: bool) -> set[int]:
    """Return the most crowded cases of each map, or of each task. Our own methods have tests, and get one."""
    by_map: dict[str, list[int]] = {}
    for at in sorted(range(len(cases)), key=lambda at: -cases[at].instance.num_agents):
        by_map.setdefault(cases[at].labels["map"], []).append(at)
    count = 1 if is_ours else max(_TRACK_CHECKS // len(by_map), _LEAST_TRACK_CHECKS_ON_A_MAP)
    return {at for own in list(by_map.values())[:_TRACK_CHECKS] for at in own[:count]}


class Runner:
    """Runs every method on every case. A `track` is declared for all.

    If a proven solution needs more steps than a case's default limit, the case is replaced in `cases`, and
    all methods play it with the longer limit.
    """

    def __init__(
        self,
        methods: Mapping[str, Any],
        cases: list[Case],
        execution: ExecutionOptions,
        track: str = "",
        observation_fn: ObservationFunction | None = None,
    ) -> None:
        self._track = track
        self._observation_fn = observation_fn
        self._methods = methods
        self._cases = cases
        self._execution = execution
        self._files = [file_hashes(method) for method in methods.values()]
        self._names = {label: name_in_manifest(method) for label, method in methods.items()}
        self._track_checks = {is_ours: _to_check_tracks_on(cases, is_ours) for is_ours in (False, True)}

    def run(self, seed: int, store: Store | None, trainings: Trainings | None = None) -> Records:
        """Run the jobs that `store` lacks, and return all records. The store must be locked."""
        cases = self._cases
        records = Records()
        if store:
            wanted = manifest_for(self._names, cases, seed, trainings or {})
            if self._observation_fn:
                wanted["configuration"]["observation_fn"] = True
            store.manifest = store.stored_manifest(wanted, cases) or wanted
            for at, default, limit in store.manifest.get("raised_limits", ()):
                if at < len(cases) and cases[at].has_default_limit and cases[at].max_cycles == default:
                    cases[at] = cases[at].with_limit(limit)
                    raise_limit(wanted, at, limit)
            records = resumed(
                store, wanted, self._methods, cases, self._execution.resume, self._observation_fn
            )
        keys = [JobKey(method, case) for case in range(len(cases)) for method in range(len(self._methods))]
        while jobs := [self._job(key) for key in keys if key not in records]:
            self._play(jobs, records, store)
        return records

    def _job(self, key: JobKey) -> Job:
        label, method = list(self._methods.items())[key.method]
        case = self._cases[key.case]
        is_ours = self._names[label].startswith(OURS)
        name = f"{label} on {case.labels['instance']}"
        return Job(
            key,
            name,
            method,
            case,
            is_ours,
            key.case in self._track_checks[is_ours],
            self._track,
            self._observation_fn,
        )

    def _finishing(self, jobs: list[Job], watchdog: Watchdog) -> Generator[tuple[Job, Any], None, None]:
        """Yield each job with its `Record`, or with `Lost`, as it ends."""
        execution = self._execution

        def began(job: Job) -> None:
            watchdog.began(job.name)

        if execution.scheduler:
            yield from on_cluster(run_job, jobs, execution.scheduler, execution.job_time_limit, began)
        elif execution.is_here:
            for job in jobs:
                began(job)
                yield job, run_job(job)
        else:
            yield from in_processes(run_job, jobs, execution.workers, execution.job_time_limit, began)

    def _require_same_files(self, job: Job) -> None:
        if changed := self._files[job.key.method].items() - file_hashes(job.method).items():
            raise InputError(
                f"{min(changed)[0]} has changed during the run, so the results would mix two methods. "
                "Put it back as it was to resume, or begin again in another output folder."
            )

    def _raise_limit(self, at: int, limit: int, records: Records, store: Store | None) -> None:
        self._cases[at] = self._cases[at].with_limit(limit)
        outdated = [JobKey(method, at) for method in range(len(self._methods))]
        for key in outdated:
            records.pop(key, None)
        if store:
            store.discard(outdated)
            raise_limit(store.manifest, at, limit)
            store.begin(store.manifest, [])

    def _play(self, jobs: list[Job], records: Records, store: Store | None) -> None:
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
                self._require_same_files(job)
                limit = record.figures.pop("max_cycles", job.case.max_cycles)
                if limit > self._cases[job.key.case].max_cycles:
                    self._raise_limit(job.key.case, limit, records, store)
                if limit == self._cases[job.key.case].max_cycles:
                    records[job.key] = record
                    if store and record.status != "lost":
                        store.write(job.key, record)
                advance(1)
