"""Which of a folder's results belong to the run that is asked for."""

import secrets
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from evaluation.running.cases import Case
from evaluation.running.files import CHANGING, MISSING, content_hash
from evaluation.running.job import JobKey, Record
from evaluation.running.trainings import Trainings
from evaluation.store.earlier_methods import fits_first_format, fits_second_format
from evaluation.store.folder import Manifest, Store, manifest_for
from evaluation.store.identity import Identity
from evaluation.store.inputs import NamedInputs
from ndmapf_env import InputError

PlaysAlike = Callable[[JobKey, Record], bool]
"""Whether a job's first episode, played again, gives the stored actions."""

# A method's name in the manifest is this mark, its digest, and after a "+" the edition of its results.
_MARK = "pickled-"
_NOT_WHOLE = (
    "cannot be identified, for something in it cannot be pickled. Its stored results are played again. To "
    "resume it, give it an attribute `fingerprint`, or name it by text, as in agents.py:Mine."
)
_PLAYED_AGAIN = (
    ", so all its jobs are played again. If its results do not depend on that, give it an attribute "
    "`fingerprint`, which then identifies it."
)
_PLAYS_OTHERWISE = (
    "did not repeat a stored episode, so all its jobs are played again. Something that it reads has changed, "
    "or it depends on the clock, on its earlier jobs, or on a generator that `reset(seed)` does not seed."
)


def _refusal(store: Store, changed: list[str]) -> InputError:
    return InputError(
        f"{store.folder} holds a different configuration (changed: {', '.join(changed)}). "
        "Use another output folder, or delete this one."
    )


def _comparable(configuration: dict[str, Any], is_first_format: bool) -> dict[str, Any]:
    """Return a configuration without the methods' identities, and without what the first format lacks."""
    comparable = configuration | {"methods": [label for label, _ in configuration["methods"]]}
    if is_first_format:
        comparable["instances"] = [labels | {"scenario": ""} for labels in configuration["instances"]]
        comparable["env"] = [{"on_goal": "stay"} | options for options in configuration["env"]]
    return comparable


def _name(identity: Identity) -> str:
    return _MARK + (identity.digest if identity.is_whole else "unknown")


class Resumption:
    """Decides which stored jobs a run can reuse. The store must be locked."""

    def __init__(
        self, store: Store, methods: Mapping[str, Any], identities: Mapping[str, Identity], cases: list[Case]
    ) -> None:
        self._store = store
        self._methods = methods
        self._identities = identities
        self._cases = cases
        self.inputs = NamedInputs(store.folder, identities)

    def records(self, seed: int, trainings: Trainings, plays_alike: PlaysAlike) -> dict[JobKey, Record]:
        """Begin the run, or go on with it. Return the records that need no playing."""
        store = self._store
        names = {label: _name(identity) for label, identity in self._identities.items()}
        wanted = manifest_for(names, self._cases, seed, trainings)
        store.manifest = store.stored_manifest(wanted, self._cases) or wanted
        self._require_same_configuration(wanted)
        names = dict(store.manifest["configuration"]["methods"])
        records = self._stored_records()
        doubts = self._doubts(records, plays_alike)
        is_named_as_now = all(str(name).startswith(_MARK) for name in names.values())
        if store.manifest["versions"]["ndmapf"] != wanted["versions"]["ndmapf"] or not is_named_as_now:
            self._require_finished(records, doubts)
            store.keep()
            return self._announced(records)
        for label, doubt in doubts.items():
            warnings.warn(f"{label} {doubt}", stacklevel=2)
            # A new edition invalidates the old results at once, even if the run is then interrupted.
            names[label] = f"{_name(self._identities[label])}+{secrets.token_hex(8)}"
        store.begin(manifest_for(names, self._cases, seed, trainings), self._cases)
        labels = list(self._methods)
        return self._announced({key: one for key, one in records.items() if labels[key.method] not in doubts})

    def _announced(self, records: dict[JobKey, Record]) -> dict[JobKey, Record]:
        if records:
            labels = list(self._methods)
            reused = ", ".join(labels[method] for method in sorted({key.method for key in records}))
            line = (
                f"ndmapf: reusing {len(records)} stored job(s) of {reused} from {self._store.folder}. "
                "To force a new run, delete that folder or choose another."
            )
            print(" ".join(line.splitlines()), file=sys.stderr)
        return records

    def _require_same_configuration(self, wanted: Manifest) -> None:
        stored = self._store.manifest["configuration"]
        is_first_format = self._store.is_first_format
        then = _comparable(stored, is_first_format)
        now = _comparable(wanted["configuration"], is_first_format)
        if changed := [key for key in now if then.get(key) != now[key]]:
            raise _refusal(self._store, changed)
        for label, name in stored["methods"]:
            if str(name).startswith(_MARK):
                if name.partition("+")[0] != _name(self._identities[label]):
                    raise _refusal(self._store, ["methods"])
            elif not (fits_first_format if is_first_format else fits_second_format)(
                name, self._methods[label]
            ):
                raise _refusal(self._store, ["methods, or they cannot be told from an earlier release's"])

    def _stored_records(self) -> dict[JobKey, Record]:
        """Return the stored records.

        It leaves out damaged files and jobs that ended in an error, so that they run again.
        """
        records = {}
        for method, label in enumerate(self._methods):
            files: set[tuple[str, str]] = set()
            for at, case in enumerate(self._cases):
                with suppress(InputError):
                    if (record := self._store.read(JobKey(method, at), case)) and record.status != "error":
                        records[JobKey(method, at)] = record
                        files |= record.files.items()
            for path, content in sorted(files):
                self._require_same_file(label, path, content)
        return records

    def _require_same_file(self, label: str, path: str, then: str) -> None:
        now = content_hash(path)
        files = self._identities[label].files
        has_moved = now == MISSING and then in map(content_hash, (*files.sources, *files.named))
        if then == CHANGING or (now != then and not has_moved):
            raise _refusal(self._store, [f"methods, for {label} used {path} as it was then"])

    def _doubts(self, records: dict[JobKey, Record], plays_alike: PlaysAlike) -> dict[str, str]:
        """Return, by label, why a method's stored results cannot be trusted."""
        doubts = {}
        for method, (label, identity) in enumerate(self._identities.items()):
            own = {key: record for key, record in records.items() if key.method == method}
            if not own:
                continue
            first = next((key for key, record in own.items() if record.status == "solved"), next(iter(own)))
            recorded = {content for record in own.values() for content in record.files.values()}
            if not identity.is_whole:
                doubts[label] = _NOT_WHOLE
            elif not identity.is_built_in and not plays_alike(first, own[first]):
                doubts[label] = _PLAYS_OTHERWISE
            elif doubt := self.inputs.doubt(label, recorded):
                doubts[label] = doubt + _PLAYED_AGAIN
        return doubts

    def _require_finished(self, records: dict[JobKey, Record], doubts: dict[str, str]) -> None:
        """Another release's planners may give other results, so nothing is added to its run."""
        if doubts or len(records) < len(self._methods) * len(self._cases):
            release = self._store.manifest["versions"]["ndmapf"]
            raise InputError(
                f"{self._store.folder} was begun with another release, ndmapf {release}. Finish it with "
                "that, or use another folder."
            )
