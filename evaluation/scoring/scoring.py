"""Playing one method on a suite, and setting it beside the stored baselines."""

import copy
import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from evaluation.comparison import checked_method
from evaluation.outputs import locked
from evaluation.results import Results
from evaluation.runner import Runner, Where
from evaluation.running.job import Key
from evaluation.scoring.baselines import Stored
from evaluation.scoring.scorecard import TRACKS, Scorecard
from evaluation.scoring.suites import suite_named
from evaluation.store.folder import Store
from ndmapf_env.checks import choice, flag
from ndmapf_env.files.storage import FilePath


def play_suite(
    agent: Any,
    suite_name: str,
    name: str,
    track: str | None,
    view_radius: int,
    where: Where,
    out: FilePath | None,
) -> Scorecard:
    """`score` for the command."""
    suite = suite_named(suite_name)
    method = checked_method(name, agent)
    stored = Stored.load()
    declared = {} if track is None else {"track": choice(track, "track", TRACKS)}
    cases = {task: suite.cases(task, view_radius) for task in suite.tasks}
    baselines = {task: stored.records(task, own) for task, own in cases.items()}
    if any(name in records for records in baselines.values()):
        name += " (yours)"
    every = [case for own in cases.values() for case in own]
    runner = Runner({name: method}, every, copy.deepcopy([case.instance for case in every]), where)
    with nullcontext() if out is None else locked(Path(out)):
        records = runner.run(0, None if out is None else Store(out))
        played = (records[Key(0, at)] for at in range(len(every)))
        tasks = {}
        for task, own in cases.items():
            mine = [replace(record, figures=record.figures | declared) for record in islice(played, len(own))]
            rows = {name: mine} | baselines[task]
            keyed = {Key(m, c): record for m, row in enumerate(rows.values()) for c, record in enumerate(row)}
            tasks[task.name] = Results(list(rows), own, keyed)
        card = Scorecard(suite, name, tasks)
        if out is not None:
            card.export(out)
    return card


def score(
    agent: Any,
    suite: str = "quick",
    *,
    name: str = "yours",
    track: str | None = None,
    view_radius: int = 5,
    workers: int = 1,
    out: FilePath | None = None,
    progress: bool = True,
    job_time_limit: float | None = None,
) -> Scorecard:
    """Play a method on the suite "quick" or "standard", on the episodes that the baselines have played.

    `agent` is any method that `compare` takes. `track` says what it sees, if its own attribute does not:
    "offline", "local" or "team". With `out`, the tables and the report are written there, and the same call
    resumes.
    """
    where = Where(workers, None, job_time_limit, isolate=False, progress=flag(progress, "progress"))
    card = play_suite(agent, suite, name, track, view_radius, where, out)
    if errors := card.errors():
        warnings.warn(f"{errors[0]} (the tracebacks of all {len(errors)} are in its jobs)", stacklevel=2)
    return card
