"""Playing every method on the same episodes."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from evaluation.locking import locked
from evaluation.reporting.notes import step_limit_notes
from evaluation.results import Results
from evaluation.runner import ExecutionOptions, Runner
from evaluation.running.cases import check_options, make_cases
from evaluation.running.methods import Method, parse_method
from evaluation.running.play import ObservationFunction
from evaluation.running.trainings import split_trainings
from evaluation.store.folder import Store
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import InputTypeError, check_int
from ndmapf_env.files.storage import FilePath
from ndmapf_env.protocol import rounds_of
from planners.local.sb3 import as_policy

_MOST_EPISODES = 10**6
_MOST_ROWS = 20_000_000


@dataclass
class Experiment:
    """The methods to compare, and the instances and episodes to compare them on."""

    methods: Mapping[str, Any]
    instances: list[Instance]
    episodes: int = 50
    seed: int = 0
    env_options: dict[str, Any] = field(default_factory=dict)
    maps: Sequence[str] = ()  # for each instance
    observation_fn: ObservationFunction | None = None


def checked_method(label: str, method: Any) -> Any:
    if not isinstance(label, str) or not label:
        raise InputError(f"A method's name must be some text, not {label!r}.")
    method = replace(parse_method(method), label=label) if isinstance(method, str) else method
    if isinstance(method, Method):
        method.check()
        return method
    agent = as_policy(method, f"Method {label!r} must be")
    rounds_of(agent)  # That checks its track too.
    return agent


def run(experiment: Experiment, execution: ExecutionOptions, out: FilePath | None = None) -> Results:
    """Run an experiment, as `compare` does. It checks all that it can before any work starts."""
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
    runner = Runner(methods, cases, execution, observation_fn=experiment.observation_fn)
    if out is None:
        return Results(list(methods), cases, runner.run(seed, None), trainings=trainings)
    store = Store(out)
    with locked(store.folder):
        results = Results(list(methods), cases, runner.run(seed, store, trainings), trainings=trainings)
        store.require_still_ours()
        results.export(store.folder)
    return results


def _safe_solutions_cut_off(results: Results) -> list[str]:
    """Return a warning for each safe solution that was cut off.

    Only a step limit that the user has set can fail a solution that is proven safe.
    """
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
    resume: bool = False,
    progress: bool = True,
    job_time_limit: float | None = None,
    observation_fn: ObservationFunction | None = None,
    **env_options: Any,
) -> Results:
    """Play several methods on the same episodes, and return their results.

    An error in a method does not stop the run. The method then has no figures, and there is a warning.

    Args:
        methods: The methods by name. Each is an object with `act(obs)`, a Stable-Baselines3 model, or a text
            such as "lns:risk=0.001". Its `plan(instance)` and `reset()` are called if it has them. A list
            holds the training seeds of one method.
        instances: The instances to play. One method on one instance is a job.
        episodes: The number of episodes of each instance.
        seed: The seed from which, together with an instance's content, its episodes' seeds follow.
        workers: The number of processes that run jobs.
        scheduler: The address of a Dask cluster that runs the jobs instead.
        out: A folder for each finished job, the tables and the report. With it, the same call resumes.
        resume: Whether to reuse the stored jobs of your own methods that have no attribute `fingerprint`.
            Otherwise they are played again, and the earlier results are kept in a folder inside `out`.
        progress: Whether to show a progress bar.
        job_time_limit: The seconds after which a job has failed.
        observation_fn: A function `f(obs, rng)` that returns what the methods see in a step, such as a view
            with noise. Its generator is seeded by the episode. To resume, it needs a `fingerprint` too.
        **env_options: Options of `parallel_env`, which override an instance's own. `max_cycles` defaults to
            four times the longest expected trip, and at least 256. That default is raised if it cuts off a
            solution that is proven to finish.

    Returns:
        The `Results`, with a row for each method and episode.

    Raises:
        InputError: If an argument is invalid, or `out` holds another run.

    Examples:
        >>> from ndmapf_env import preset
        >>> instances = [preset("tiny", "test")(seed) for seed in range(3)]
        >>> results = compare({"planner": "dpcbs", "reactive": "pibt"}, instances, episodes=2)
        >>> results.summary()["success"].to_dict()
        {'planner': 1.0, 'reactive': 1.0}
    """
    if not isinstance(methods, Mapping):
        raise InputError(f"methods must be a dict from a name to an agent, not {methods!r}.")
    if observation_fn is not None and not callable(observation_fn):
        raise InputTypeError(f"observation_fn takes a function f(obs, rng), not {observation_fn!r}.")
    listed: list[Any] = list(instances) if isinstance(instances, Iterable) else [instances]
    execution = ExecutionOptions(
        workers, scheduler, job_time_limit, isolate=False, progress=progress, resume=resume
    )
    results = run(
        Experiment(methods, listed, episodes, seed, env_options, observation_fn=observation_fn),
        execution,
        out,
    )
    for line in results.errors():
        warnings.warn(f"{line} (the traceback is in results.jobs)", stacklevel=2)
    for line in _safe_solutions_cut_off(results):
        warnings.warn(line, stacklevel=2)
    return results
