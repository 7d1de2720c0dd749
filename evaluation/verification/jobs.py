"""Checking a run's instances, seeds and jobs, by playing the stored actions again."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from evaluation.reporting.statistics import NOT_RUN
from evaluation.running.cases import Case, make_cases
from evaluation.running.job import JobKey, Record
from evaluation.running.play import MOST_KEPT_ACTIONS, OUTCOME, STEPS
from evaluation.running.replaying import outcomes_of
from evaluation.store.folder import Store
from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray

_TOLERANCE = 1e-6
_OUTCOMES_SINCE_FORMAT_3 = [OUTCOME.index(name) for name in ("moves", "under_way")]
_FAILED = ("timeout", "infeasible", "unsupported", "error")


@dataclass
class Findings:
    faults: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)  # what had to be taken on trust
    episodes: int = 0  # that were played again


def case_faults(store: Store, cases: list[Case]) -> Iterator[str]:
    """Compare the cases with those that the manifest's instances and seed give."""
    given = store.manifest["configuration"]
    made = make_cases([case.instance for case in cases], given["episodes"], given["seed"], {})
    derived = ["agents", "delay", "wrong_turn", *([] if store.is_first_format else ["scenario"])]
    for at, (case, anew) in enumerate(zip(cases, made)):
        name = f"{case.labels['instance']} (instances/{at}.json)"
        if not math.isclose(case.least, anew.least, rel_tol=_TOLERANCE):
            yield f"The agents' costs when alone in {name} are {anew.least:g}, not {case.least:g}."
        if case.seeds != anew.seeds and not store.is_first_format:
            yield f"The episodes' seeds of {name} do not follow from it and the run's seed."
        for label in derived:
            if case.labels.get(label) != anew.labels[label]:
                yield f"The {label} of {name} is {anew.labels[label]}, not {case.labels.get(label)}."


def _name(store: Store, key: JobKey, case: Case) -> str:
    return f"{store.methods[key.method]} on {case.labels['instance']} (jobs/{key.method}-{key.case}.npz)"


def _replay(store: Store, key: JobKey, case: Case, record: Record, found: Findings) -> None:
    name = _name(store, key, case)
    steps = np.nan_to_num(record.outcomes[:, STEPS]).clip(0, case.options["max_cycles"]).astype(int)
    actions = record.actions
    if steps.sum() * case.instance.num_agents > MOST_KEPT_ACTIONS:
        steps = steps[steps.cumsum() <= len(actions)]
        found.unchecked.append(f"{name} is so long that only {len(steps)} episodes' actions were kept.")
    has_all_actions = actions.shape == (steps.sum(), case.instance.num_agents) and actions.dtype.kind == "i"
    if not has_all_actions or not np.isin(actions, range(case.instance.graph.num_actions)).all():
        found.faults.append(f"{name}: it does not hold one action for each agent and step.")
        return
    if not store.has_its_own_actions(key):
        found.faults.append(f"{name}: its actions have been changed.")
    if len(steps) == 0:
        return
    played = outcomes_of(case, steps, actions, with_mask=store.manifest["version"] >= 4)
    found.episodes += len(played)
    differs = ~np.isclose(played, record.outcomes[: len(played)], rtol=0, atol=_atol(played))
    if store.manifest["version"] < 3:
        differs[:, _OUTCOMES_SINCE_FORMAT_3] = False
    for episode in np.flatnonzero(differs.any(axis=1)):
        column = differs[episode].argmax()
        found.faults.append(
            f"{name}, episode {episode}: the actions give {OUTCOME[column]} {played[episode, column]:g}, "
            f"but it has {record.outcomes[episode, column]:g}."
        )


def _atol(played: FloatArray) -> FloatArray:
    """Sums of floats may be rounded differently, but a count that is off by one is a fault at any size."""
    return np.minimum(_TOLERANCE * np.maximum(np.abs(played), 1), 0.5)


def _check_job(store: Store, key: JobKey, case: Case, record: Record, found: Findings) -> None:
    if record.status == "solved":
        _replay(store, key, case, record, found)
    elif record.status not in _FAILED:
        kind = "unfinished" if record.status in NOT_RUN else "unknown"
        found.faults.append(f"{_name(store, key, case)} has the {kind} status {record.status!r}.")
    elif len(record.outcomes) or len(record.actions):
        found.faults.append(f"{_name(store, key, case)} has the status {record.status}, but holds episodes.")


def checked_records(store: Store, cases: list[Case], found: Findings) -> Mapping[JobKey, Record]:
    """Read and check every job, and account for every file among the jobs."""
    records = {}
    missing = []
    for key in store.all_jobs():
        try:
            record = store.read(key, cases[key.case])
        except InputError as error:
            found.faults.append(str(error))
            continue
        if record is None:
            missing.append(_name(store, key, cases[key.case]))
        else:
            records[key] = record
            _check_job(store, key, cases[key.case], record, found)
    if missing:
        found.faults.append(f"The run is not finished: {len(missing)} jobs are missing.")
        found.faults += [f"{name} is missing." for name in missing]
    found.faults += [f"jobs/{name} belongs to no job of the manifest." for name in store.other_job_files()]
    failed = Counter((store.methods[key.method], one.status) for key, one in records.items())
    found.unchecked += [
        f"{count} job(s) of {method} have the status {status}. They count as failures, and have no actions."
        for (method, status), count in failed.items()
        if status in _FAILED
    ]
    return records
