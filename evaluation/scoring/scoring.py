"""Playing one method on a suite, and setting it beside the stored baselines."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from evaluation.comparison import checked_method
from evaluation.locking import locked
from evaluation.results import Results
from evaluation.runner import ExecutionOptions, Runner
from evaluation.running.cases import Case
from evaluation.running.job import JobKey, Record, track_in, unusual_settings
from evaluation.running.tracks import Track
from evaluation.running.trainings import training_labels
from evaluation.scoring.scorecard import Entry, Scorecard
from evaluation.scoring.stored import StoredBaselines, as_scored
from evaluation.scoring.suites import VIEW_RADIUS, Suite, suite_named
from evaluation.store.folder import Store
from ndmapf_env.checks import check_bool, check_choice
from ndmapf_env.files.storage import FilePath
from ndmapf_env.protocol import TRACKS


def _named_apart(entry: Entry, stored: StoredBaselines) -> Entry:
    is_taken = any(entry.name in task["jobs"] for task in stored.tasks.values())
    return entry._replace(name=f"{entry.name} (yours)") if is_taken else entry


def scorecard_of(
    suite: Suite, entry: Entry, cases: list[Case], records: Mapping[JobKey, Record]
) -> Scorecard:
    """Build a scorecard. `cases` are those of all tasks, in their order, and `records` the entry's."""
    stored = StoredBaselines.load(suite)
    entry = _named_apart(entry, stored)  # A stored score can be older than the baseline with its name.
    own_cases = {task: [case for case in cases if case.labels["map"] == task.name] for task in suite.tasks}
    rows = {}
    for number, (task, own) in enumerate(own_cases.items()):
        places = range(number * suite.instances, (number + 1) * suite.instances)
        rows[task] = {
            label: [as_scored(suite, task, records[JobKey(training, at)]) for at in places]
            for training, label in enumerate(entry.labels)
        }
        rows[task] |= stored.records(task, own)
    tracks = {}
    for label in {label for own_rows in rows.values() for label in own_rows}:
        every = [record for own_rows in rows.values() for record in own_rows.get(label, [])]
        tracks[label] = track_in(every, entry.track if label in entry.labels else "")
    tracks |= dict.fromkeys(entry.labels, max((tracks[label] for label in entry.labels), key=Track.rank))
    tasks = {task.name: Results.of_rows(own_cases[task], rows[task], tracks) for task in suite.tasks}
    # The baselines have played under the same actual dynamics.
    unusual = [*unusual_settings(cases, records.values(), with_actual=False), *entry.limits]
    return Scorecard(suite, entry, tasks, tracks, unusual)


def play_suite(
    agents: Sequence[Any],
    suite: Suite,
    entry: Entry,
    view_radius: int,
    execution: ExecutionOptions,
    out: FilePath | None,
) -> Scorecard:
    """Score a method, as `score` does. `agents` has one agent for each of the entry's trainings."""
    if entry.track:
        check_choice(entry.track, "track", TRACKS)
    training_labels(entry.name, len(agents))  # This checks their number.
    methods = [checked_method(entry.name, agent) for agent in agents]
    entry = _named_apart(entry, StoredBaselines.load(suite))
    if execution.job_time_limit is not None:
        entry = entry._replace(limits=(f"job_time_limit={execution.job_time_limit:g}",))
    cases = [case for task in suite.tasks for case in suite.cases(task, view_radius)]
    runner = Runner(dict(zip(entry.labels, methods)), cases, execution, entry.track)
    with nullcontext() if out is None else locked(Path(out)):
        card = scorecard_of(suite, entry, cases, runner.run(0, None if out is None else Store(out)))
        if out is not None:
            card.export(out)
    return card


def score(
    agent: Any,
    suite: str = "quick",
    *,
    tasks: Sequence[str] | None = None,
    name: str = "yours",
    track: str | None = None,
    on_collision: str | None = None,
    view_radius: int = VIEW_RADIUS,
    strict: bool = False,
    workers: int = 1,
    out: FilePath | None = None,
    resume: bool = False,
    progress: bool = True,
    job_time_limit: float | None = None,
) -> Scorecard:
    """Play a method on a frozen suite, and compare it with the stored baselines on the same episodes.

    Args:
        agent: Any method that `compare` takes, or a list with one for each training seed. The intervals then
            cover the training too.
        suite: "quick", "standard", "robust" or "headings", which mean "quick-v2", "standard-v2", "robust-v1"
            and "headings-v1"; or "quick-v1" or "standard-v1".
        tasks: The names of the tasks to play, if not all. The result is then no score of the suite.
        name: The name of the method in the tables.
        track: What the method sees: "offline", "local", "messages" or "team". By default it is the method's
            attribute `track`. With messages it has its attribute `rounds`, or else one round.
        on_collision: "count" or "block". By default collisions count. "robust-v1" and "headings-v1" always
            count them, and "quick-v1" and "standard-v1" always block them.
        view_radius: The view radius that the method needs. The tables say so if the baselines have another.
        strict: Whether to compute intervals that hold in the worst case. They are wider.
        workers: The number of processes that play.
        out: A folder for the tables and the report. With it, the same call resumes.
        resume: Whether to reuse the stored jobs of a method of yours that has no attribute `fingerprint`.
        progress: Whether to show a progress bar.
        job_time_limit: The seconds after which the method has failed on an instance.

    Returns:
        A `Scorecard`. Its `score` is the figure to quote, with its interval.

    Raises:
        InputError: If an argument is invalid, or `out` holds another run.
    """
    agents = list(agent) if isinstance(agent, list | tuple) else [agent]
    execution = ExecutionOptions(
        workers, None, job_time_limit, isolate=False, progress=progress, resume=resume
    )
    entry = Entry(name, len(agents), track or "", check_bool(strict, "strict"))
    card = play_suite(
        agents,
        suite_named(suite).with_collisions(on_collision).only(tasks),
        entry,
        view_radius,
        execution,
        out,
    )
    if errors := card.errors():
        warnings.warn(f"{errors[0]} (the tracebacks of all {len(errors)} are in its jobs)", stacklevel=2)
    for objection in card.objections():
        warnings.warn(objection, stacklevel=2)
    return card
