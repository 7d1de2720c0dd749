"""Playing every method on the same episodes."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from evaluation.outputs import locked
from evaluation.reporting.notes import step_limit_notes
from evaluation.results import Results
from evaluation.runner import ExecutionOptions, Runner
from evaluation.running.cases import check_options, make_cases
from evaluation.running.methods import Method, parse_method
from evaluation.running.trainings import split_trainings
from evaluation.store.folder import Store
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import check_bool, check_int
from ndmapf_env.files.storage import FilePath
from planners.local.sb3 import as_policy

_MOST_EPISODES = 10**6
_MOST_ROWS = 20_000_000


@dataclass
class Experiment:
    """What is compared, on what."""

    methods: Mapping[str, Any]
    instances: list[Instance]
    episodes: int = 50
    seed: int = 0
    env_options: dict[str, Any] = field(default_factory=dict)
    maps: Sequence[str] = ()  # for each instance


def checked_method(label: str, method: Any) -> Any:
    if not isinstance(label, str) or not label:
        raise InputError(f"A method's name must be some text, not {label!r}.")
    method = replace(parse_method(method), label=label) if isinstance(method, str) else method
    if isinstance(method, Method):
        method.check()
        return method
    return as_policy(method, f"Method {label!r} must be")


def run(experiment: Experiment, execution: ExecutionOptions, out: FilePath | None = None) -> Results:
    """`compare` for the commands. All that can be checked is checked before any work."""
    instances, options = experiment.instances, experiment.env_options
    if not experiment.methods or not instances or not all(isinstance(one, Instance) for one in instances):
        raise InputError("Give at least one method, and a list of at least one Instance.")
    episodes = check_int(experiment.episodes, "episodes", 1, _MOST_EPISODES)
    seed = check_int(experiment.seed, "seed", 0)
    labelled, trainings = split_trainings(experiment.methods)
    check_int(len(labelled) * len(instances) * episodes, "Methods × instances × episodes", 1, _MOST_ROWS)
    check_options(instances, options)
    methods = {label: checked_method(label, method) for label, method in labelled.items()}
    cases = make_cases(instances, episodes, seed, options, experiment.maps)
    runner = Runner(methods, cases, instances, execution)
    if out is None:
        return Results(list(methods), cases, runner.run(seed, None), trainings=trainings)
    store = Store(out)
    with locked(store.folder):
        results = Results(list(methods), cases, runner.run(seed, store, trainings), trainings=trainings)
        store.require_still_ours()
        results.export(store.folder)
    return results


def _safe_solutions_cut_off(results: Results) -> list[str]:
    """Only the step limit can fail a solution that is proven safe, and nobody expects it to."""
    safe = results.jobs.loc[results.jobs["collision_bound"] == 0, ["method", "instance"]]
    notes = step_limit_notes(results.episodes.merge(safe.drop_duplicates()))
    return [f"{note} Its solution is safe, so raise max_cycles." for note in notes]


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
    job_time_limit: float | None = None,
    **env_options: Any,
) -> Results:
    """Play each method on the same episodes.

    Args:
        methods: By name: any object with `act(obs)`, an SB3 model, or a text as the command line takes it.
            Its `plan(instance)` and `reset()` are called if it has them. A list holds the training seeds
            of one method, whose intervals then cover the training too.
        instances: What they play. One method on one instance is a job.
        episodes: How many of each instance.
        seed: With an instance's content, it decides the episodes' seeds.
        workers: How many processes run jobs.
        scheduler: The address of a Dask cluster that runs them instead.
        out: A folder that keeps each finished job, so that the same call resumes. It gets the tables and the
            report.
        progress: Whether to show it.
        job_time_limit: A job fails if it takes more seconds.
        **env_options: As for `parallel_env`; they go before an instance's own. `max_cycles` defaults to four
            times the longest expected trip, and at least 256.
    """
    if not isinstance(methods, Mapping):
        raise InputError(f"methods must be a dict from a name to an agent, not {methods!r}.")
    listed: list[Any] = list(instances) if isinstance(instances, Iterable) else [instances]
    execution = ExecutionOptions(
        workers, scheduler, job_time_limit, isolate=False, progress=check_bool(progress, "progress")
    )
    results = run(Experiment(methods, listed, episodes, seed, env_options), execution, out)
    for line in results.errors():
        warnings.warn(f"{line} (the traceback is in results.jobs)", stacklevel=2)
    for line in _safe_solutions_cut_off(results):
        warnings.warn(line, stacklevel=2)
    return results
