"""Playing every method on the same episodes."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from evaluation.progress import progress_bar
from evaluation.results import Results
from evaluation.running.cases import make_cases
from evaluation.running.identity import describe
from evaluation.running.job import Job, Record, run_job
from evaluation.running.methods import Method, as_agent, parse_method
from evaluation.running.store import Store
from evaluation.running.workers import Lost, in_processes, on_cluster
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import whole
from ndmapf_env.model.instance import FilePath


def _checked(label: str, method: Any) -> Any:
    if not isinstance(label, str) or not label:
        raise InputError(f"A method's name must be some text, not {label!r}.")
    method = replace(parse_method(method), label=label) if isinstance(method, str) else method
    if isinstance(method, Method):
        method.check()
        return method
    return as_agent(method, label)


def compare(
    methods: Mapping[str, Any],
    instances: Iterable[Instance],
    episodes: int = 50,
    seed: int = 0,
    *,
    workers: int = 1,
    scheduler: str | None = None,
    out: FilePath | None = None,
    progress: bool = True,
    **env_options: Any,
) -> Results:
    """Play each method on the same `episodes` episodes of each instance.

    A method is any object with `act(obs)`, an SB3 model, or a name as the command line takes it. Its
    `plan(instance)` and `reset()` are called if it has them. With `out`, each finished job is kept there,
    the same call resumes, and the tables and the report are written. `env_options` go to the env;
    `max_cycles` defaults to four times the longest expected trip, and at least 256.
    """
    if not isinstance(methods, Mapping):
        raise InputError(f"methods must be a dict from a name to an agent, not {methods!r}.")
    listed: list[Instance] = [instances] if isinstance(instances, Instance) else list(instances)
    results = run(
        methods,
        listed,
        episodes,
        seed,
        env_options,
        workers=workers,
        scheduler=scheduler,
        out=out,
        progress=progress,
        isolate=False,
    )
    for line in results.errors():
        warnings.warn(f"{line} (the traceback is in results.jobs)", stacklevel=2)
    return results


def run(
    methods: Mapping[str, Any],
    instances: list[Instance],
    episodes: int,
    seed: int,
    env_options: dict[str, Any],
    *,
    maps: Sequence[str] = (),
    workers: int = 1,
    scheduler: str | None = None,
    out: FilePath | None = None,
    progress: bool = True,
    isolate: bool = True,
) -> Results:
    """`compare` for the commands. With `isolate` even one worker is a process of its own, so it may die."""
    if not methods or not instances or not all(isinstance(instance, Instance) for instance in instances):
        raise InputError("Give at least one method, and a list of at least one Instance.")
    methods = {label: _checked(label, method) for label, method in methods.items()}
    workers, seed = whole(workers, "workers", 1, 1024), whole(seed, "seed", 0)
    cases = make_cases(instances, whole(episodes, "episodes", 1, 10**6), seed, env_options, maps)
    jobs = [
        Job((m, c), method, case) for c, case in enumerate(cases) for m, method in enumerate(methods.values())
    ]
    store, records = None if out is None else Store(out), {}
    if store:
        store.open({label: describe(method) for label, method in methods.items()}, cases, seed)
        for job in jobs:
            # A damaged file is made again, and so is a job that ended in an error.
            with suppress(InputError):
                if (kept := store.read(job.key)) and kept.status != "error":
                    records[job.key] = kept
        jobs = [job for job in jobs if job.key not in records]
        if jobs:
            store.require_same_release()
    if scheduler:
        finished = on_cluster(run_job, jobs, scheduler)
    else:
        finished = (
            in_processes(run_job, jobs, workers)
            if isolate or workers > 1
            else ((job, run_job(job)) for job in jobs)
        )
    with closing(finished), progress_bar("jobs", len(jobs), progress) as advance:
        for job, record in finished:
            records[job.key] = Record("error", record.traceback) if isinstance(record, Lost) else record
            if store:
                store.write(job.key, records[job.key])
            advance(1)
    results = Results(list(methods), cases, records)
    if store:
        results.export(store.folder)
    return results
