"""Checking a run's folder without its methods: the stored actions must give every figure in it."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evaluation.reporting import tables
from evaluation.results import Results
from evaluation.running.cases import Case, make_cases
from evaluation.running.job import Key, Record
from evaluation.running.play import OUTCOME, STEPS
from evaluation.running.replaying import outcomes_of
from evaluation.scoring.scorecard import Entry, Scorecard
from evaluation.scoring.scoring import scorecard_of
from evaluation.scoring.suites import SUITES, Suite
from evaluation.store.folder import Store
from ndmapf_env import InputError
from ndmapf_env.files.storage import FilePath, read_text

_TOLERANCE = 1e-6
_MOST_BYTES = 8 << 30
_LATER_OUTCOMES = ("moves", "under_way")  # Folders of earlier formats lack them.
_THE_CALLERS_WORD = ("track", "track_check", "setting")


class Verification(NamedTuple):
    faults: list[str]
    episodes: int  # that were played again
    found: Results | Scorecard | None  # what the folder's jobs give


def _case_faults(store: Store, cases: list[Case]) -> Iterator[str]:
    """Against what the manifest's instances and seed give."""
    given = store.manifest["configuration"]
    made = make_cases([case.instance for case in cases], given["episodes"], given["seed"], {})
    for at, (case, anew) in enumerate(zip(cases, made)):
        name = f"{case.labels['instance']} (instances/{at}.json)"
        if not math.isclose(case.least, anew.least, rel_tol=_TOLERANCE):
            yield f"The agents' costs when alone in {name} are {anew.least:g}, not {case.least:g}."
        if case.seeds != anew.seeds and not store.is_first_format:
            yield f"The episodes' seeds of {name} do not follow from it and the run's seed."


def _job_faults(store: Store, key: Key, case: Case, record: Record) -> Iterator[str]:
    name = f"{store.methods[key.method]} on {case.labels['instance']} (jobs/{key.method}-{key.case}.npz)"
    steps = np.nan_to_num(record.outcomes[:, STEPS]).clip(0, case.options["max_cycles"]).astype(int)
    actions = record.actions
    has_all_actions = actions.shape == (steps.sum(), case.instance.num_agents) and actions.dtype.kind == "i"
    if not has_all_actions or not np.isin(actions, range(case.instance.graph.num_actions)).all():
        yield f"{name}: it does not hold one action for each agent and step."
        return
    if not store.has_its_own_actions(key):
        yield f"{name}: its actions have been changed."
    played = outcomes_of(case, steps, actions)
    differs = ~np.isclose(played, record.outcomes, rtol=_TOLERANCE)
    if store.manifest["version"] < 3:
        differs[:, [OUTCOME.index(name) for name in _LATER_OUTCOMES]] = False
    for episode in np.flatnonzero(differs.any(axis=1)):
        column = differs[episode].argmax()
        yield (
            f"{name}, episode {episode}: the actions give {OUTCOME[column]} {played[episode, column]:g}, "
            f"but it has {record.outcomes[episode, column]:g}."
        )


def _suite_of(cases: list[Case]) -> Suite | None:
    tasks = [case.labels["map"] for case in cases]
    for suite in SUITES.values():
        if tasks == [task.name for task in suite.tasks for _ in range(suite.instances)]:
            return suite.with_collisions(cases[0].options["on_collision"])
    return None


def _suite_faults(suite: Suite, cases: list[Case]) -> Iterator[str]:
    radius = cases[0].options["view_radius"]
    for case, frozen in zip(cases, (own for task in suite.tasks for own in suite.cases(task, radius))):
        if case.instance.fingerprint != frozen.instance.fingerprint:
            yield f"The instance {case.labels['instance']} is not that of {suite.name}."
        elif (case.seeds, case.options) != (frozen.seeds, frozen.options):
            yield f"The episodes or the rules of {case.labels['instance']} are not those of {suite.name}."


def _read(text: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def _table_faults(path: Path, table: pd.DataFrame, left_out: tuple[str, ...]) -> Iterator[str]:
    """It leaves out the columns whose names end in one of `left_out`."""
    try:
        stored = _read(read_text(path, _MOST_BYTES))
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(f"{path}: this is no table ({error}).") from None
    true = _read(tables.csv(table))
    if len(stored) != len(true) or "method" not in stored:
        yield f"{path.name} should have {len(true)} rows with a method each, and has {len(stored)}."
        return
    # A scorecard's methods stand in the order of their tracks, which are the caller's word.
    stored, true = (one.sort_values("method", kind="stable", ignore_index=True) for one in (stored, true))
    keys = [key for key in ("method", "instance", "episode") if key in true]
    for column in (name for name in stored if name in true and not name.endswith(left_out)):
        said, found = (pd.to_numeric(one[column], errors="coerce").astype(float) for one in (stored, true))
        is_same = (stored[column] == true[column]) | np.isclose(said, found, rtol=_TOLERANCE)
        for row in np.flatnonzero(~is_same):
            where = ", ".join(f"{key} {true[key][row]}" for key in keys)
            yield f"{path.name}, {where}: {column} is {stored[column][row]}, not {true[column][row]}."


def _entry_of(labels: list[str], strict: bool) -> Entry:
    name = labels[0] if len(labels) == 1 else labels[0].removesuffix(" #1")
    return Entry(name, len(labels), strict=strict)


def _export_faults(store: Store, episodes: pd.DataFrame, summary: pd.DataFrame) -> list[str]:
    left_out: tuple[str, ...] = _THE_CALLERS_WORD
    if store.manifest["version"] < 4:  # Its intervals were worked out in another way.
        left_out += ("_low", "_high")
    if store.is_first_format:  # And its regret left the failures out.
        left_out += ("regret",)
    return [
        *_table_faults(store.folder / "episodes.csv", episodes, left_out),
        *_table_faults(store.folder / "summary.csv", summary.reset_index(), left_out),
    ]


def _against_the_tables(
    store: Store, cases: list[Case], records: dict[Key, Record]
) -> tuple[list[str], Results | Scorecard | None]:
    suite = _suite_of(cases)
    if suite is None:
        results = Results(store.methods, cases, records)
        return _export_faults(store, results.episodes, results.overview.summary), results
    if faults := list(_suite_faults(suite, cases)):
        return faults, None
    attempts = []
    for strict in (False, True):  # The folder does not say which intervals were asked for.
        card = scorecard_of(suite, _entry_of(store.methods, strict), cases, records)
        attempts.append((_export_faults(store, card.episodes, card.overall), card))
        if not attempts[-1][0]:
            break
    return min(attempts, key=lambda attempt: len(attempt[0]))


def verify(folder: FilePath) -> Verification:
    store = Store.opened(folder)
    try:
        cases = store.cases()
        records = store.records(cases)
    except InputError as error:
        return Verification([str(error)], 0, None)
    faults = list(_case_faults(store, cases))
    solved = {key: record for key, record in records.items() if record.status == "solved"}
    for key, record in solved.items():
        faults += _job_faults(store, key, cases[key.case], record)
    if pending := sum(record.status == "pending" for record in records.values()):
        faults.append(f"The run is not finished: {pending} jobs are missing.")
    episodes = sum(len(record.outcomes) for record in solved.values())
    if faults:
        return Verification(faults, episodes, None)
    faults, found = _against_the_tables(store, cases, records)
    return Verification(faults, episodes, found)
