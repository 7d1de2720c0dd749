"""Which of a folder's results belong to the run that is asked for."""

import secrets
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from evaluation.running.cases import Case
from evaluation.running.dependencies import CHANGING, MISSING, Dependencies, content_hash
from evaluation.running.job import Key, Record
from evaluation.store import first_format
from evaluation.store.folder import Manifest, Store, manifest_for
from evaluation.store.identity import Identity
from ndmapf_env import InputError

_UNIDENTIFIED = "unidentified-"


def _refuse(store: Store, changed: list[str]) -> InputError:
    return InputError(
        f"{store.folder} holds a different configuration (changed: {', '.join(changed)}). "
        "Use another output folder, or delete this one."
    )


def _comparable(configuration: dict[str, Any], is_first_format: bool) -> dict[str, Any]:
    """Without what cannot be compared."""
    if not is_first_format:
        methods = [
            [label, name.startswith(_UNIDENTIFIED) or name] for label, name in configuration["methods"]
        ]
        return configuration | {"methods": methods}
    return configuration | {
        "methods": [label for label, _ in configuration["methods"]],
        "instances": [labels | {"scenario": ""} for labels in configuration["instances"]],
        "env": [{"on_goal": "stay"} | options for options in configuration["env"]],
    }


def _require_same(store: Store, wanted: Manifest, methods: Mapping[str, Any]) -> None:
    stored = store.manifest["configuration"]
    then, now = (_comparable(one, store.is_first_format) for one in (stored, wanted["configuration"]))
    if changed := [key for key in now if then.get(key) != now[key]]:
        raise _refuse(store, changed)
    if store.is_first_format and not all(
        first_format.is_same_method(described, methods[label]) for label, described in stored["methods"]
    ):
        raise _refuse(store, ["methods, or they cannot be told from those of an earlier release"])


def _require_same_files(store: Store, label: str, identity: Identity, files: Dependencies) -> None:
    """A file that has moved is still the same one."""
    named = {content_hash(path) for path in (*identity.sources, *identity.named)}
    for path, then in files.items():
        now = content_hash(path)
        if then == CHANGING or (now != then and not (now == MISSING and then in named)):
            raise _refuse(store, [f"methods, for {label} used {path} as it was then"])


def _kept_records(store: Store, cases: list[Case], identities: Mapping[str, Identity]) -> dict[Key, Record]:
    """A damaged file is made again, and so is a job that ended in an error."""
    records = {}
    for method, (label, identity) in enumerate(identities.items()):
        files: set[tuple[str, str]] = set()
        for at, case in enumerate(cases):
            with suppress(InputError):
                if (kept := store.read((method, at), case)) and kept.status != "error":
                    records[method, at] = kept
                    files |= kept.files.items()
        for path, content in files:
            _require_same_files(store, label, identity, {path: content})
    return records


def resume(
    store: Store, methods: Mapping[str, Any], identities: Mapping[str, Identity], cases: list[Case], seed: int
) -> dict[Key, Record]:
    """Begin the run in a locked folder, or go on with it. Returns the records that need no playing."""
    names = {label: one.digest or _UNIDENTIFIED + secrets.token_hex(8) for label, one in identities.items()}
    wanted = manifest_for(names, cases, seed)
    if (stored := store.stored_manifest(wanted, cases)) is not None:
        store.manifest = stored
        _require_same(store, wanted, methods)
        if (release := stored["versions"]["ndmapf"]) != wanted["versions"]["ndmapf"] or store.is_first_format:
            return _finished_by(release, store, cases, identities)
        if unknown := [label for label, identity in identities.items() if identity.digest is None]:
            warnings.warn(
                f"{', '.join(unknown)} cannot be identified, for something in it cannot be pickled. Its "
                "stored results are played again. To resume it, name it by text, as in agents.py:Mine.",
                stacklevel=2,
            )
    store.manifest = wanted
    records = _kept_records(store, cases, identities)
    store.begin(wanted, cases)
    return records


def _finished_by(
    release: str, store: Store, cases: list[Case], identities: Mapping[str, Identity]
) -> dict[Key, Record]:
    """Another release's planners may give other results, so nothing is added to its run."""
    records = _kept_records(store, cases, identities)
    is_identified = store.is_first_format or all(identity.digest for identity in identities.values())
    if len(records) < len(identities) * len(cases) or not is_identified:
        raise InputError(
            f"{store.folder} was begun with ndmapf {release}. Finish it with that, or use another folder."
        )
    store.keep()
    return records
