"""Which of a folder's results belong to the run that is asked for. docs/evaluation.md has the rules."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import compress
from typing import Any

from evaluation.running.cases import Case
from evaluation.running.fingerprints import OURS, fingerprint_of
from evaluation.running.job import JobKey, Record
from evaluation.running.play import agent_of, borrowed_generators
from evaluation.store.folder import Manifest, Store
from ndmapf_env import InputError

Records = dict[JobKey, Record]


def _tell(line: str) -> None:
    print("ndmapf:", *line.splitlines(), file=sys.stderr)


def _other_release(store: Store) -> InputError:
    """Another release's planners may give other results, so nothing is added to its run."""
    return InputError(
        f"{store.folder} was begun with another release, ndmapf {store.manifest['versions']['ndmapf']}. "
        "Results.load and `ndmapf verify` open it. To play on, use that release, or another folder."
    )


def _require_same_configuration(store: Store, wanted: Manifest) -> None:
    """A user's own method may have changed, since it is then played again."""
    now = wanted["configuration"]
    is_ours = [name.startswith(OURS) for _, name in now["methods"]]

    def comparable(configuration: dict[str, Any]) -> dict[str, Any]:
        labels, names = zip(*configuration["methods"])
        return configuration | {"methods": (labels, *compress(names, is_ours))}

    then = comparable(store.manifest["configuration"])
    if changed := [key for key in now | then if then.get(key) != comparable(now).get(key)]:
        if changed == ["methods"] and store.manifest["versions"]["ndmapf"] != wanted["versions"]["ndmapf"]:
            raise _other_release(store)  # It may have described the same method otherwise.
        raise InputError(
            f"{store.folder} holds a different configuration (changed: {', '.join(changed)}). "
            "Use another output folder, or delete this one."
        )


def _stored(store: Store, cases: list[Case]) -> Records:
    """Return the stored records, without damaged files and errors, so that those jobs run again."""
    records = {}
    for key in store.all_jobs():
        with suppress(InputError):
            if (record := store.read(key, cases[key.case])) and record.status != "error":
                records[key] = record
    return records


def _stale(records: Records, method: Any, resume: bool, observation_fn: Any) -> list[JobKey]:
    """Return those of the stored jobs of a user's method that another method may have played."""
    stated = {key: record.figures.get("fingerprint") for key, record in records.items()}
    now = ""
    if any(stated.values()):
        with borrowed_generators():
            now = fingerprint_of(agent_of(method, 0), observation_fn)
    return [key for key, then in stated.items() if (then != now if then and now else not resume)]


def resumed(
    store: Store,
    wanted: Manifest,
    methods: Mapping[str, Any],
    cases: list[Case],
    resume: bool,
    observation_fn: Any,
) -> Records:
    """Begin a run, or go on with it. Return the records that need no playing. The store must be locked.

    `store.manifest` is the folder's own if it has one, and otherwise the `wanted` one.
    """
    stored = store.manifest
    is_other_release = stored["versions"]["ndmapf"] != wanted["versions"]["ndmapf"]
    has_other_rules = stored["version"] < 3 or any("mask" in case.options for case in cases)
    if stored["version"] < wanted["version"] and has_other_rules:
        raise _other_release(store)
    _require_same_configuration(store, wanted)
    records = _stored(store, cases)
    labels = list(methods)
    stale: list[JobKey] = []
    for at, (label, name) in enumerate(wanted["configuration"]["methods"]):
        own = {key: record for key, record in records.items() if key.method == at}
        if stored["configuration"]["methods"][at][1] != name and not is_other_release:
            stale += own
        elif observation_fn or not name.startswith(OURS):
            stale += _stale(own, methods[label], resume, observation_fn)
    if is_other_release:
        if stale or len(records) < len(methods) * len(cases):
            raise _other_release(store)
        store.keep()
    else:
        if stale:
            _tell(
                f"playing {', '.join(dict.fromkeys(labels[key.method] for key in stale))} again, for it may "
                f"have changed. The earlier results are in {store.keep_a_copy()}. To reuse stored jobs, give "
                "the method an attribute `fingerprint`, or give resume=True (--resume)."
            )
        records = {key: records[key] for key in sorted(records.keys() - set(stale))}
        store.discard(stale)
        store.begin(wanted, cases)
    if records:
        reused = ", ".join(dict.fromkeys(labels[key.method] for key in records))
        _tell(
            f"reusing {len(records)} stored job(s) of {reused} from {store.folder}. "
            "To force a new run, delete that folder or choose another."
        )
    return records
